import pytest

from nur_async.drivers.nur.wire.frame import Frame
from nur_async.drivers.nur.wire.masking import RecordMask

SECRET = "0badf00d11223344"
WITH_EPC = f"17 c9 32 0500 543a0d00 08 0008 02 00 abcd {SECRET}"
DATA_ONLY = f"15 c9 32 0500 543a0d00 00 0010 02 00 {SECRET}"
PLAIN = "0e c9 32 0500 543a0d00 0008 02 00 abcd"
RESERVED, TID, OFF, CLEAR = "41 01 00 00 00000000 04", "41 01 00 02 00000000 04", "41 00", "05"
RESERVED_ONLY = "41 01 01 00 00000000 04"
CARRIERS = [(2, "0700"), (3, "8200 0001000004"), (3, "8800 0001000004"), (3, "8300" + "00" * 13)]


def masked(requests, flags, body):
    mask = RecordMask()
    for request in requests:
        mask.note_request(bytes.fromhex(request))
    return mask.mask(Frame(flags, bytes.fromhex(body)))


@pytest.mark.parametrize(("flags", "head"), CARRIERS)
@pytest.mark.parametrize(
    ("requests", "record"),
    [
        ([], WITH_EPC),
        ([], DATA_ONLY),
        ([OFF, CLEAR, RESERVED], WITH_EPC),
        ([OFF, CLEAR, RESERVED_ONLY, CLEAR], DATA_ONLY),
        ([RESERVED, TID], WITH_EPC),  # the buffer still holds it
        ([RESERVED, OFF, CLEAR, "41 01"], WITH_EPC),
        ([RESERVED, "41 01 00 02 00000000 21", CLEAR], WITH_EPC),  # a refused setting
    ],
)
def test_only_the_password_is_masked(flags, head, requests, record):
    body = f"{head} {record} {record}"
    assert masked(requests, flags, body) == bytes.fromhex(body.replace(SECRET, "00" * 8))


def test_data_in_an_ids_place_is_masked():
    assert masked([RESERVED_ONLY], 0, f"0600 09 01 {SECRET}").hex() == "06000901" + "00" * 8


@pytest.mark.parametrize(
    ("requests", "flags", "body"),
    [
        ([RESERVED, TID, CLEAR], 2, f"0700 {WITH_EPC}"),
        ([OFF, CLEAR, TID], 3, f"8200 0001000004 {WITH_EPC}"),
        ([], 0, f"0700 {PLAIN}"),
        ([RESERVED], 0, "0600 03 01 abcd"),
        ([RESERVED], 0, f"3300 {SECRET}"),
    ],
)
def test_the_rest_stays(requests, flags, body):
    assert masked(requests, flags, body) == bytes.fromhex(body)


def test_a_record_that_is_cut_off_gives_nothing_away():
    whole = bytes.fromhex(f"0700 {WITH_EPC}")
    for size in range(1, len(whole)):
        shown = masked([RESERVED], 2, whole[:size].hex())
        assert len(shown) == size and b"\x0b" not in shown
