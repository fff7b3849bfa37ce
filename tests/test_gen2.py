import pickle

import pytest

from nur_async import ANY_TAG, Bank, Filter, InventoryRead, Select, TagRead
from nur_async._checks import octets
from nur_async.errors import CommandTimeout, tag_error, write_failure
from nur_async.gen2 import lock_areas, password_value, selection, with_origin
from nur_async.sim import SimTag


@pytest.mark.parametrize(
    "text",
    ["a5030A", "A5 03 0a", "a5:03:0a", "A5-03-0A", "0xA5030A", "0xA5, 0x3, 0XA", " a503\t0a\n"],
)
def test_hex_as_people_type_it(text):
    assert octets("data", text) == b"\xa5\x03\x0a"


@pytest.mark.parametrize("text", ["a5g3", "a50", "１２"])  # noqa: RUF001
def test_what_is_not_hex_is_named(text):
    with pytest.raises(ValueError, match="data must be"):
        octets("data", text)


def test_every_way_to_name_a_tag():
    wanted = Select(Bank.EPC, 32, b"\x30\x34")
    assert {selection(tag) for tag in ("3034", b"\x30\x34", TagRead(b"\x30\x34"), wanted)} == {
        wanted
    }
    assert selection(ANY_TAG) is None


@pytest.mark.parametrize(
    "make",
    [
        lambda: selection(b""),
        lambda: selection(""),
        lambda: selection(None),
        lambda: selection(TagRead(b"")),
        lambda: selection(Select(Bank.EPC, 32, "30", invert=True)),
        lambda: selection(Select(Bank.EPC, 32, b"")),
        lambda: Select(Bank.EPC, 32, "30", bits=0),
        lambda: Select(Bank.EPC, 32, "30", bits=9),
        lambda: Select(Bank.RESERVED, 0, "30"),
        lambda: Select(Bank.EPC, -1, "30"),
        lambda: InventoryRead(Bank.TID, 0, 256),
        lambda: lock_areas(Bank.EPC),
        lambda: lock_areas(0),
    ],
)
def test_nothing_selects_every_tag_or_the_wrong_area_by_accident(make):
    with pytest.raises(ValueError, match="must"):
        make()


def test_an_odd_number_of_hex_digits_is_a_mask_of_nibbles():
    assert Select(Bank.TID, 0, "E28") == Select(Bank.TID, 0, b"\xe2\x80", bits=12)


def test_password_forms_agree():
    assert {password_value(p) for p in (0xDEADC0DE, "dead c0de", b"\xde\xad\xc0\xde")} == {
        0xDEADC0DE
    }


@pytest.mark.parametrize("password", [0x1DEADC0DE, "DEADC0DEX", "DEADC0DE00", -3735929054])
def test_a_bad_password_is_not_quoted(password):
    with pytest.raises(ValueError, match="password must") as caught:
        password_value(password)
    assert str(password) not in str(caught.value) and "DEAD" not in str(caught.value)


def test_errors_cross_process_boundaries():
    for error in (write_failure(tag_error("write", 0x42, 4), 3, 9), CommandTimeout("late")):
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


def test_a_filter_may_have_an_empty_mask():
    assert Filter(Select("user", 0xE0, b"")).select == Select(Bank.USER, 0xE0, "", bits=0)


def test_a_read_prints_as_the_value_that_it_is():
    read = TagRead(b"\x30\x34", rssi=-50, data=b"", xpc=b"\x00\xab")
    assert "epc=bytes.fromhex('3034')" in repr(read)
    assert eval(repr(read)) == read


def test_data_from_the_reserved_bank_stays_out_of_reprs():
    plain = TagRead(b"\x30\x34", data=b"PASSWORD")
    (read,) = with_origin([plain], InventoryRead("reserved", 0, 4))
    assert read == plain == pickle.loads(pickle.dumps(read))
    shown = f"{read} {read.data} {read._asdict()} {pickle.loads(pickle.dumps(read))}"
    assert "PASS" not in shown and "5041" not in shown and "8 bytes of the reserved bank" in shown


def test_a_simulated_tag_has_its_own_tid_and_no_stray_attributes():
    tag = SimTag("AAAA")
    assert tag.tid != SimTag("AAAA").tid
    with pytest.raises(AttributeError, match="rssi"):
        tag.rssi = -40


def test_a_mask_in_groups_of_words_may_end_in_one_digit():
    assert Select(Bank.EPC, 32, "3034 257B F") == Select(Bank.EPC, 32, "3034257BF")


def test_defaults_show_on_the_class_as_in_any_dataclass():
    made = Filter(Select(Bank.EPC, 32, "30"))
    assert (Filter.action, Filter.target) == (made.action, made.target)
    assert InventoryRead.data_only is False
