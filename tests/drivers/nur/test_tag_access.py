"""Tag access on each model: simulated, and on the vendor's firmware if NUR_FIRMWARE names it."""

import contextlib

import pytest

from nur_async import (
    ANY_TAG,
    AccessDeniedError,
    Bank,
    CommandError,
    Filter,
    InventoryRead,
    NoTagError,
    NurReader,
    PartialWriteError,
    Select,
    SeveralTagsError,
    TagError,
    TagErrorCode,
    TagRead,
    UnsupportedError,
)
from nur_async.drivers.nur.limits import require_addresses
from nur_async.drivers.nur.wire.command import Command, Request
from nur_async.sim import NurSimulator
from tests.support.bench import MODELS, open_bench

TIDS = [f"E2801160{serial:016X}" for serial in range(3)]
FIRST, SECOND, THIRD = (Select(Bank.TID, 0, tid) for tid in TIDS)
ABSENT = {"tag": "FFFF", "password": 1}


@contextlib.asynccontextmanager
async def emulated(model):
    async with open_bench("image", model, "tcp") as bench:
        yield bench.url


@contextlib.asynccontextmanager
async def simulated(model):
    sim = NurSimulator(0, model=model)
    for serial, tid in enumerate(TIDS):
        sim.field.add(f"E280{serial:020X}", tid=tid, block_words=1)
    yield sim.url


@pytest.fixture(params=MODELS)
def model(request):
    return request.param


@pytest.fixture(params=[simulated, pytest.param(emulated, marks=pytest.mark.firmware)])
async def reader(request, model):
    """Three tags, and short waits for one that is not there."""
    wait_ms = 200 if request.param is emulated else 20  # an image's code runs slowly on a busy host
    async with request.param(model) as url, NurReader(url) as reader:
        waits = {f"{kind}_timeout_ms": wait_ms for kind in ("read", "write", "lock", "kill")}
        await reader.setup.set(**waits)
        yield reader


async def test_permalock_locks_the_blocks_that_are_named(reader):
    await reader.tags.permalock([2, 17], tag=FIRST)
    assert await reader.tags.get_permalock(0, 32, tag=FIRST) == {2, 17}
    with pytest.raises(TagError, match="locked"):
        await reader.write("user", 2, "1111", tag=FIRST)
    await reader.write("user", 13, "1111", tag=FIRST)


@pytest.mark.slow_after_first
async def test_no_tag_is_one_error_whatever_the_status(reader, model):
    calls = [
        lambda: reader.read("tid", 0, 1, **ABSENT),
        lambda: reader.write("user", 0, "1111", **ABSENT),
        lambda: reader.lock("epc", **ABSENT),
        lambda: reader.kill(**ABSENT),
        lambda: reader.tags.permalock([1], **ABSENT),
        lambda: reader.tags.get_permalock(**ABSENT),
        lambda: reader.gen2v2.untraceable(epc_words=2, **ABSENT),
        lambda: reader.gen2v2.authenticate(0, "1234", **ABSENT),
    ]
    for call in calls:
        with pytest.raises(NoTagError, match="no matching tag"):
            await call()
    for call in (
        lambda: reader.nxp.set_eas(True, **ABSENT),
        lambda: reader.nxp.set_read_protect(True, **ABSENT),
        lambda: reader.monza.get_qt(**ABSENT),
        lambda: reader.monza.set_qt(short_range=True, public=True, **ABSENT),
        lambda: reader.custom.exchange("E000", rx_bits=32, **ABSENT),
        lambda: reader.gen2v2.read_buffer(0, 8, **ABSENT),
    ):
        with pytest.raises(UnsupportedError if model == "nur3" else NoTagError):
            await call()


async def test_a_wrong_password_is_not_taken_for_an_absent_tag(reader):
    with pytest.raises(TagError, match="set one first"):
        await reader.kill(tag=FIRST, password=1)
    await reader.write("reserved", 0, "0BADF00D 11223344", tag=FIRST)
    wrong = {"tag": FIRST, "password": 1}
    for call in (
        lambda: reader.read("tid", 0, 1, **wrong),
        lambda: reader.write("user", 0, "1111", **wrong),
        lambda: reader.lock("epc", **wrong),
        lambda: reader.lock("epc", tag=FIRST),
        lambda: reader.tags.permalock([1], **wrong),
        lambda: reader.kill(**wrong),
    ):
        with pytest.raises(AccessDeniedError, match="password"):
            await call()
    await reader.kill(tag=FIRST, password="0BADF00D")
    assert len(await reader.inventory()) == 2


async def test_a_write_that_stops_says_how_far_it_got(reader):
    for write, data in ((reader.write, "0000" * 5), (reader.tags.block_write, "AABB" * 5)):
        with pytest.raises(PartialWriteError, match="3 of 5 words") as caught:
            await write("user", 29, data, tag=FIRST)
        assert (caught.value.words_written, caught.value.code) == (3, TagErrorCode.MEMORY_OVERRUN)
    await reader.lock("user", "permanently_locked", tag=FIRST)
    for address, data in ((0, "0000 1111"), (29, "AABB AABB")):
        with pytest.raises(TagError) as caught:
            await reader.write("user", address, data, tag=FIRST)
        assert caught.value.words_written == 0 and not isinstance(caught.value, PartialWriteError)


async def test_an_address_that_the_firmware_would_cut_short(reader, model):
    limits = {"nur2": 2**16, "nur3": 2**32, "l2": None}
    for address in (2**16 - 1, 2**16 + 4, 2**32 + 4):
        refused = limits[model] and address + 2 > limits[model]
        for call in (reader.write, reader.tags.block_write):
            with pytest.raises(UnsupportedError if refused else TagError):
                await call("user", address, "11112222", tag=FIRST)
    far = Select("tid", 2**32, "E2")
    with pytest.raises(NoTagError if model == "l2" else UnsupportedError):
        await reader.write("user", 0, "1111", tag=far)
    assert not any(await reader.read_bank("user", tag=FIRST))
    for place, refused in (
        (far, model != "l2"),
        (Filter(far), model != "l2"),
        (InventoryRead("user", 2**16, 1), model == "nur2"),
    ):
        with pytest.raises(ValueError, match="address") if refused else contextlib.nullcontext():
            require_addresses(reader._link, None, place)


@pytest.mark.slow_after_first
async def test_tags_that_share_an_epc(reader):
    for tag in (FIRST, SECOND, THIRD):
        await reader.write_epc("3000AAAA", tag=tag)
    await reader.set_antennas([0, 1])
    await reader.setup.set(inventory_session=2, inventory_target="b")
    with pytest.raises(SeveralTagsError, match="3 tags"):
        await reader.single_out("3000AAAA")
    await reader.write_epc("3000", tag=THIRD)
    assert await reader.single_out(TagRead(b"\x30\x00", antenna=1)) == THIRD
    assert (await reader.read_bank("tid", tag=SECOND)).hex().upper() == TIDS[1]


async def test_the_reader_judges_what_the_wire_can_carry(reader):
    with pytest.raises(CommandError, match="refused a parameter"):
        await reader.custom.exchange("E000", rx_bits=32, timeout=0.2, tag=ANY_TAG)
    with pytest.raises(CommandError, match="refused a parameter"):
        await reader.gen2v2.read_buffer(5000, 8, tag=ANY_TAG)


@pytest.mark.parametrize("model", ["nur2"])
async def test_nxp_commands_say_that_they_need_a_password(reader):
    with pytest.raises(CommandError, match="password of 0"):
        await reader.nxp.set_eas(True, tag=FIRST)


async def test_enumeration_warns_of_block_writes(caplog):
    reader = NurReader("sim://?model=l2")
    reader.tags.enumerate_epcs("AA" * 8, counter_address=48, counter_bits=16)
    assert not caplog.text
    reader.tags.enumerate_epcs("AA" * 8, counter_address=48, counter_bits=16, block_words=2)
    assert "block_words=0" in caplog.text


ANY, WRONG = "00 00000000", "01 01010101"
FOUR_AT_30 = "03 1e000000 04"
# In order: a request, and the replies of NUR2, NUR3 and L2, as the firmware gave them.
EXCHANGES = [
    (f"34 {ANY} 0e {FOUR_AT_30}" + "aabb" * 4, "344203", "344203", "34420300"),
    (f"42 {ANY} 0f {FOUR_AT_30} 01" + "aabb" * 4, "424203", "424203", "42420302"),
    (f"42 {ANY} 0f 03 00000000 04 03" + "aabb" * 4, "4200", "4200", "420004"),
    (f"40 {ANY} 06 {FOUR_AT_30}", "4001", "4001", "404203"),
    (f"40 {ANY} 06 03 1e000000 01", "4001", "4001", "4000"),
    (f"34 {ANY} 06 03 00000000 00", "3400", "3400", "340506"),
    (f"33 {ANY} 06 03 1f000000 00", "3300aabb", "3300aabb", "330507"),
    (f"33 {ANY} 06 03 01000100 01", "3300aabb", "334203", "334203"),
    ("33 08 00000000 0a 03 0100000001000000 01", "3300aabb", "3300aabb", "334203"),
    ("33 06 00000000 0c 02 0000000001000000 0800 e2 06 02 00000000 01", *["3300e280"] * 2, "3322"),
    ("33 02 00000000 07 01 00000000 0000 06 02 00000000 01", "3300e280", "3300e280", "330502"),
    (f"37 {WRONG}", "374200", "374200", "3742"),
    (f"3f {ANY} 0000 1000 2000 05 e000", "3f050c", "3f050c", "3f0506"),
    (f"3f {ANY} 0000 1000 0008 14 e000", "3f050c", "3f050c", "3f0507"),
    (f"46 {ANY} d200 0000 0600 00f0 0400 1900", "46050e", "46050e", "4605"),
    (f"44 {ANY} 07 00 03 00000000 00", "4400030000000000", "4400030000000000", "440509"),
    (f"34 {ANY} 0e 00 00000000 04 0badf00d 11223344", "3400", "3400", "340004"),
    (f"33 {WRONG} 06 02 00000000 01", "3324", "3324", "3322"),
    ("33 01 00000000 06 02 00000000 01", "3300e280", "3300e280", "3322"),
    (f"36 {WRONG} 04 3000 2000", "3624", "3624", "3640"),
    (f"36 {ANY} 04 3000 2000", "3622", "3622", "3640"),
    (f"37 {WRONG}", "3722", "3722", "3740"),
    (f"51 {WRONG} 01 01", "5124", "510d", "5140"),
    (f"53 {WRONG} 01 00", "53240000", "530d0000", "5320"),
    (f"53 {WRONG} 03 00 0080", "5324", "530d", "5320"),
]


async def test_the_simulator_answers_as_the_firmware_does(reader, model):
    for request, *replies in EXCHANGES:
        body = bytes.fromhex(request)
        async with reader._link.operation():
            raw = Request(Command("raw", body[0], repeatable=False), body[1:])
            reply = await reader._link.protocol.exchange(raw)
        assert reply.body.hex() == replies[MODELS.index(model)], request
