import pytest

from nur_async import Batch, TagRead
from nur_async.services import (
    Arrived,
    Crossed,
    Departed,
    Direction,
    GtinTotal,
    ListRow,
    Passage,
    SideEvidence,
    compare_tags,
    decode_epc,
    encode_epc,
)

SHIRT, SHOE = "80614141123458", "00614141123452"
ORDER = [
    ListRow(2, gtin=SHIRT, serial="1"),
    ListRow(3, gtin=SHOE, quantity=2),
    ListRow(4, b"\xaa\xaa"),
]


def sgtin(gtin, serial, **options):
    return encode_epc(f"(01){gtin}(21){serial}", prefix_length=7, **options)


def event(kind, epc, reads=3, **more):
    return kind(epc, None, "door", 1, 0.0, reads, -50, 1.0, **more)


def passage(*epcs):
    side = SideEvidence(1, -50, 0.0)
    way = {"portal": None, "direction": Direction.IN}
    crossings = (event(Crossed, e, confidence=1, outside=side, inside=side, **way) for e in epcs)
    return Passage(reader=None, time=1.0, opened_at=0.0, crossings=tuple(crossings), **way)


@pytest.mark.parametrize(
    "form",
    [
        bytes,
        bytes.hex,
        TagRead,
        passage,
        lambda epc: decode_epc(epc).uri,
        lambda epc: decode_epc(epc).element_string,
        lambda epc: decode_epc(epc).digital_link,
        lambda epc: Batch([TagRead(epc)]),
        lambda epc: event(Arrived, epc),
        lambda epc: compare_tags([], [TagRead(epc)]).tags[0],
    ],
)
def test_tags_in_any_form_match_by_identity_and_count_once(form):
    epcs = [sgtin(SHIRT, 1, filter=3), sgtin(SHIRT, 2), sgtin(SHOE, 9, scheme="sgtin+")]
    assert compare_tags(ORDER, map(form, epcs * 2)).totals == [
        GtinTotal(SHOE, 1, expected=2, found=1, missing=1, unexpected=0),
        GtinTotal(SHIRT, 2, expected=1, found=1, missing=0, unexpected=1),
        GtinTotal(None, 0, expected=1, found=0, missing=1, unexpected=0),
    ]


def test_a_passage_is_taken_as_it_is():
    found, missing = compare_tags(ORDER, passage(b"\xaa\xaa")).tags
    assert (found.status, found.row, found.reads, found.antennas) == ("found", 4, 3, (1,))
    assert (missing.status, missing.row) == ("missing", 2)


def test_the_events_of_one_visit_do_not_add_up_their_reads():
    events = [event(Arrived, b"\xaa\xaa", 1), event(Departed, b"\xaa\xaa", 7)]
    assert compare_tags([], events).tags[0].reads == 7


def test_an_iso_tag_is_no_product_and_a_missing_tag_was_not_seen():
    first = compare_tags(ORDER, [TagRead(sgtin(SHIRT, 1), pc=0x31AE)])
    assert [tag.status for tag in first.tags] == ["unexpected", "missing", "missing"]
    assert compare_tags(ORDER, first.tags) == first


@pytest.mark.parametrize(
    "expected, tags, name",
    [("a.csv", [], "expected"), (None, [], "expected"), ([], "AAAA", "tags"), ([], [7], "tags")],
)
def test_a_bad_argument_is_named(expected, tags, name):
    with pytest.raises(ValueError, match=name):
        compare_tags(expected, tags)


@pytest.mark.parametrize("order", [1, -1])
def test_a_tag_given_by_its_epc_and_by_its_identity_counts_once(order):
    uri = "urn:epc:id:sgtin:0614141.812345.1"
    tags = [epc := encode_epc(uri, filter=3), uri, "(01)80614141123458(21)1"][::order]
    count = compare_tags([ListRow(2, gtin="80614141123458", quantity=2)], tags)
    assert [tag.epc for tag in count.tags] == [epc] and count.totals[0].missing == 1


def test_a_row_made_by_hand_may_have_a_short_gtin_but_no_senseless_quantity():
    tags = ["urn:epc:id:sgtin:4012345.012345.1"]
    (total,) = compare_tags([ListRow(2, gtin="4012345123456", quantity=3)], tags).totals
    assert (total.gtin, total.found, total.missing) == ("04012345123456", 1, 2)
    for quantity in (-1, 1.5, "2"):
        with pytest.raises(ValueError, match="quantity of row 2"):
            compare_tags([ListRow(2, gtin="04012345123456", quantity=quantity)], tags)
