"""An identity names a tag whatever its filter value and scheme."""

import pytest

from nur_async.services import encode_epc

URI = "urn:epc:id:sgtin:0614141.812345.6789"
FORMS = [URI, "(01)80614141123458(21)6789", "https://id.gs1.org/01/80614141123458/21/6789"]
CODINGS = [{"filter": 3}, {"filter": 1, "scheme": "sgtin-198"}, {"scheme": "sgtin+"}]


@pytest.mark.parametrize(("text", "coding"), list(zip(FORMS, CODINGS[::-1], strict=True)))
@pytest.mark.slow_after_first
def test_every_command_finds_the_tag(cli, sim, place, text, coding):
    tag = sim.field.add(encode_epc(URI, **coding))
    epc = tag.epc.hex().upper()
    assert [row["epc"] for row in cli("locate", place, text, "--count", 2).rows] == [epc, epc]
    assert cli("tag", place, "--tag", text).rows[0]["epc"] == epc
    assert cli("write", place, "user", 0, "CAFE", "--tag", text).status == 0
    assert cli("read", place, "user", 0, 1, "--tag", text).rows[0]["data"] == "CAFE"
    assert cli("write-epc", place, "AAAA", "--tag", text).status == 0 and tag.epc == b"\xaa\xaa"


def test_two_tags_with_one_identity_are_refused_and_a_tag_uri_tells_them_apart(cli, module):
    first, second = (module.field.add(encode_epc(URI, filter=value)) for value in (1, 2))
    result = cli("write-epc", module.url, "AAAA", "--tag", URI)
    assert result.status == 2 and first.epc.hex().upper() in result.err
    exact = "urn:epc:tag:sgtin-96:2.0614141.812345.6789"
    assert cli("write-epc", module.url, "AAAA", "--tag", exact).status == 0
    assert (len(first.epc), len(second.epc)) == (12, 2)


def test_an_identity_that_no_tag_has_is_named(cli, module):
    result = cli("tag", module.url, "--tag", URI)
    assert result.status == 1 and f"no tag with the identity {URI}" in result.err
