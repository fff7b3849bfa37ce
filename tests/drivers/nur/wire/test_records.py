import pytest
from hypothesis import given
from hypothesis import strategies as st

from nur_async import TagRead
from nur_async.drivers.nur.wire import notifications
from nur_async.drivers.nur.wire.frame import Frame
from nur_async.drivers.nur.wire.records import (
    RECORDS,
    RecordFormat,
    count_records,
    decode_records,
    encode_record,
)

u8, u16 = st.integers(0, 255), st.integers(0, 0xFFFF)
META = {
    "rssi": st.integers(-128, 127),
    "scaled_rssi": u8,
    "timestamp_ms": u16,
    "frequency_khz": st.integers(0, 2**32 - 1),
    "pc": u16,
    "channel": u8,
    "antenna": u8,
}
XPC = st.sampled_from([b"", b"", b"\x00\x66", b"\x80\xdd\xe3\x6c"])
GOOD = bytes.fromhex("0ec44c1b00543a0d0000080201abcd")


@st.composite
def batches(draw):
    with_data, alike = draw(st.booleans()), draw(st.booleans())
    sizes, tags = st.tuples(st.integers(0, 62), st.integers(0, 64)), []
    shared = draw(sizes)
    for _ in range(draw(st.integers(0, 6))):
        epc_size, data_size = shared if alike else draw(sizes)
        meta, xpc = draw(st.fixed_dictionaries(META)), b"" if alike else draw(XPC)
        meta["pc"] = meta["pc"] & ~0x200 | 0x200 * bool(xpc)
        epc, data = (draw(st.binary(min_size=n, max_size=n)) for n in (epc_size, data_size))
        tags.append(TagRead(epc, data=data if with_data else None, xpc=xpc or None, **meta))
    return with_data, tags


def declared(tags, with_data):
    rows = [
        t._asdict()
        | {
            "data_length": len(t.data or b""),
            "epc_and_data": (t.xpc or b"") + t.epc + (t.data or b""),
        }
        for t in tags
    ]
    return RECORDS.build(rows, with_data=with_data)


@given(batches())
def test_the_fast_path_equals_the_declaration(batch):
    with_data, tags = batch
    data = declared(tags, with_data)
    assert decode_records(data, with_data, 0.0, RecordFormat()) == (tags, True)
    assert b"".join(map(encode_record, tags)) == data
    assert count_records(data) == len(RECORDS.parse(data, with_data=with_data)) == len(tags)


@given(st.booleans(), u8, u16, u8)
def test_the_fast_round_header_equals_the_declaration(stopped, rounds, collisions, q):
    header = notifications.ROUND_HEADER.build(locals())
    batch, _ = notifications.decode_batch(notifications.Arrival(Frame(1, b"\x82\0" + header)))
    assert (batch.stopped, batch.rounds, batch.collisions, batch.q) == (
        stopped,
        rounds,
        collisions,
        q,
    )


def test_records_of_one_size_may_differ_in_where_the_data_starts():
    tags = [TagRead(bytes(n), -50, 0, 1, 0, bytes(12 - n), 0, None, 0, 0, 0) for n in (8, 4)]
    assert decode_records(declared(tags, True), True, 0, RecordFormat())[0] == tags


@pytest.mark.parametrize(
    ("data", "count", "intact"),
    [
        (GOOD + GOOD[:-1], 1, False),
        (GOOD + b"\x02ab" + GOOD, 2, False),
        (GOOD + bytes([12 + 63]) + bytes(12 + 63) + GOOD, 2, False),
        (GOOD + b"\0" + GOOD, 1, False),
        (GOOD + bytes(5), 1, True),
    ],
)
def test_a_bad_record_costs_only_itself(data, count, intact):
    tags, whole = decode_records(data, False, 0, RecordFormat())
    assert ([tag.epc for tag in tags], whole) == ([b"\xab\xcd"] * count, intact)


def test_phase_and_link_frequency_are_never_shown_as_what_they_replace():
    (tag,), _ = decode_records(GOOD, False, 0, RecordFormat(phase=True, link_frequency=True))
    assert (tag.timestamp_ms, tag.phase_deg) == (None, 2.7)
    assert (tag.frequency_khz, tag.link_frequency_hz) == (None, 866_900)


def test_a_read_is_immutable_and_shows_hex():
    tag = TagRead(b"\xab\xcd", -50)
    assert repr(tag) == "TagRead(epc=bytes.fromhex('ABCD'), rssi=-50, received_at=0.0)"
    with pytest.raises(AttributeError):
        tag.rssi = 0
