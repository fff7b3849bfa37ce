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


@pytest.mark.parametrize("setup", ["inventory_target=b", "inventory_rssi_filter=-2,-1"])
@pytest.mark.slow_after_first
def test_an_identity_is_found_whatever_the_reader_was_left_with(cli, module, setup):
    epc = module.field.add(encode_epc(URI, filter=3)).epc.hex().upper()
    assert cli("setup", "set", module.url, setup).status == 0
    before = cli("setup", "show", module.url).rows
    assert cli("read", module.url, "tid", 0, 1, "--tag", URI).rows[0]["epc"] == epc
    assert cli("locate", module.url, URI, "--count", 1, "--duration", 2).rows[0]["epc"] == epc
    assert cli("setup", "show", module.url).rows == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("uri", "scheme"),
    [
        ("sgtin:0614141.812345.A%2FB007", "sgtin-198"),
        ("sgtin:0614141.812345.007", "sgtin-198"),
        ("sscc:0614141.1234567890", "sscc-96"),
        ("grai:0614141.12345.5678", "grai-170"),
        ("giai:0614141.5678", "giai-202"),
    ],
)
def test_long_serials_and_other_keys_are_found(cli, sim, place, uri, scheme):
    uri = f"urn:epc:id:{uri}"
    epc = sim.field.add(encode_epc(uri, filter=6, scheme=scheme)).epc.hex().upper()
    assert cli("locate", place, uri, "--count", 1, "--duration", 5).rows[0]["epc"] == epc
    assert cli("read", place, "tid", 0, 1, "--tag", uri).rows[0]["epc"] == epc
