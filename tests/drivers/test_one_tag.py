"""One tag means one tag, on every family."""

import pickle

import pytest

from nur_async import (
    ANY_TAG,
    Bank,
    InventoryRead,
    LockArea,
    LockState,
    MetratecReader,
    NoTagError,
    NurReader,
    Select,
    SeveralTagsError,
    TagError,
    TagRead,
    UnsupportedError,
)
from nur_async.drivers.table import abilities_of
from nur_async.gen2 import with_origin
from nur_async.metratec import PasswordSlot
from nur_async.sim import MetratecSimulator, NurSimulator

BLANK = "300833B2DDD9014000000000"
SGTIN = "3034257BF7194E4000001A85"


@pytest.fixture
def link():
    return "memory"


@pytest.fixture
def field(sim):
    sim.field.clear()
    return sim.field


def written(tags):
    return [any(tag.user) for tag in tags]


@pytest.mark.parametrize("tag", [BLANK, ANY_TAG, TagRead(bytes.fromhex(BLANK)), "3008"])
async def test_tags_that_share_an_epc_are_counted(reader, field, tag):
    for _ in range(3):
        field.add(BLANK)
    with pytest.raises(SeveralTagsError, match="3 tags match") as caught:
        await reader.single_out(tag)
    assert pickle.loads(pickle.dumps(caught.value)).count == 3


async def test_tids_of_every_length_are_counted(reader, field):
    for tid in ("E2001050", "E200600312345678", "E200600312345679", None):
        field.add(BLANK, tid=tid)
    with pytest.raises(SeveralTagsError) as caught:
        await reader.single_out(BLANK)
    assert caught.value.count == 4


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", ["nur2", "nur05"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("longer", ["E2001050AABBCCDD11223344", "E2001050AABBCCDC11223345"])
@pytest.mark.parametrize("words", [0, 2, 4])
async def test_a_tid_that_is_the_start_of_another_is_counted(model, order, longer, words):
    sim = NurSimulator(0, model=model)
    tags = {tid: sim.field.add(BLANK) for tid in (longer[: 4 * words], longer)[::order]}
    for tid, tag in tags.items():
        tag.memory[Bank.TID][:] = bytes.fromhex(tid)
    async with NurReader(sim.url) as reader:
        with pytest.raises(SeveralTagsError, match="2 tags"):
            await reader.single_out(BLANK)
        sim.field.remove(tags[longer])
        await reader.single_out(BLANK)


async def test_a_serial_number_longer_than_usual(reader, field):
    first, _ = (field.add(BLANK, tid="E28011056000" + "00" * 9 + end) for end in ("01", "02"))
    with pytest.raises(SeveralTagsError):
        await reader.single_out(BLANK)
    assert (await reader.single_out(Select("tid", 0, first.tid))).mask == first.tid


async def test_the_one_tag_is_named_by_its_tid(reader, field):
    tag, _ = field.add(BLANK), field.add(SGTIN)
    select = await reader.single_out(BLANK)
    assert select == Select(Bank.TID, 0, tag.tid)
    twin = field.add(BLANK, min_power_dbm=-10)
    await reader.write_epc("AAAA", tag=select)
    await reader.write("user", 0, "1111", tag=select)
    assert (tag.epc, written([tag, twin])) == (b"\xaa\xaa", [True, False])
    with pytest.raises(NoTagError):
        await reader.single_out("FFFF")


@pytest.mark.parametrize("tid", ["E2001050", "E2801105200011112222AAAA"])
async def test_a_tid_that_others_have_too_names_no_tag(reader, field, tid):
    tags = [field.add("AAAA", tid=tid, min_power_dbm=5), field.add("BBBB", tid=tid)]
    await reader.write("user", 0, "1111", tag=await reader.single_out("AAAA"))
    assert written(tags) == [True, False]
    assert (await reader.read_bank("user", tag="AAAA"))[:2] == b"\x11\x11"


async def test_long_epcs_that_differ_only_at_the_end(nur, module):
    tags = [module.field.add("AB" * 61 + end) for end in ("01", "02")]
    assert (await nur.single_out(tags[1].epc)).mask == tags[1].tid


@pytest.mark.parametrize("model", ["nur2", "l2", "nur05"])
async def test_what_hides_tags_from_inventories_does_not_hide_them_here(model):
    sim = NurSimulator(0, model=model)
    twins = [sim.field.add(BLANK, user=b"") for _ in range(2)]
    async with NurReader(sim.url) as reader:
        await reader.setup.set(
            inventory_session=2, inventory_epc_length=4, inventory_rssi_filter=(-20, -10)
        )
        if model != "nur05":
            await reader.buffer.set_read(("user", 0, 2))
        before = await reader.setup.get()
        with pytest.raises(SeveralTagsError, match="2 tags"):
            await reader.single_out(BLANK)
        sim.field.remove(twins[0])
        assert (await reader.single_out(BLANK)).mask == twins[1].tid
        assert await reader.setup.get() == before
        if model != "nur05":
            assert await reader.buffer.get_read() == InventoryRead(Bank.USER, 0, 2)


@pytest.mark.parametrize("reports", [True, False])
@pytest.mark.parametrize("ports", [(0, 0, 0), (0, 1, 3)])
async def test_metratec_gives_one_epc_to_one_tag(reports, ports):
    sim = MetratecSimulator(0)
    tags = [sim.field.add(BLANK, antenna=port) for port in ports]
    async with MetratecReader(sim.url, region="etsi") as reader:
        await reader.set_antennas(range(max(ports) + 1))
        await reader.setup.set_epc_report(reports)
        await reader.setup.set_rssi_report(reports)
        for call in (reader.single_out(BLANK), reader.write_epc(SGTIN, tag=BLANK)):
            with pytest.raises(SeveralTagsError) as caught:
                await call
            assert caught.value.count == 3
    assert {tag.epc.hex().upper() for tag in tags} == {BLANK}


async def test_single_out_inside_a_stream(reader, field):
    tag = field.add(BLANK)
    async with reader.inventory_stream() as stream:
        for _ in range(4):
            read = await anext(stream)
            assert read.data is None and (await reader.single_out(read)).mask == tag.tid


@pytest.mark.parametrize("short", ["AAAA", "AA" * 30, "AA" * 40])
@pytest.mark.parametrize("by_hand", [False, True])
async def test_a_read_never_reaches_a_longer_epc(reader, sim, field, short, by_hand):
    longer, tag = field.add(short + "0000", min_power_dbm=-10), field.add(short, min_power_dbm=5)
    (read,) = [read for read in await reader.inventory() if read.epc == tag.epc]
    read = TagRead(read.epc) if by_hand else read
    if sim.family == "metratec" and len(short) > 60:
        field.remove(longer)  # its masks end before such EPCs differ
        await reader.write("user", 0, "1111", tag=read)
        assert written([tag]) == [True]
        return
    await reader.write("user", 0, "1111", tag=read)
    field.remove(tag)
    with pytest.raises(NoTagError):
        await reader.write("user", 0, "1111", tag=read)
    assert written([longer, tag]) == [False, True]


async def test_a_read_still_names_its_tag_when_the_pc_has_changed(reader, field):
    tag = field.add(BLANK, xpc="0001")
    (read,) = await reader.inventory()
    tag.memory[Bank.EPC][2] |= 0x04  # as when user memory is first written
    assert await reader.read("tid", 0, 6, tag=read) == tag.tid


@pytest.mark.parametrize("address", [0, 2])
async def test_a_read_with_a_tid_reaches_that_tag_alone(reader, field, address):
    tag = field.add(BLANK, min_power_dbm=5)
    along = InventoryRead("tid", address, 6 - address)
    (read,) = with_origin(await reader.inventory(read=along), along)
    twin = field.add(BLANK)
    await reader.write("user", 0, "1111", tag=pickle.loads(pickle.dumps(read)))
    field.remove(tag)
    with pytest.raises(NoTagError):
        await reader.write("user", 0, "1111", tag=read)
    assert written([tag, twin]) == [True, False]


async def test_data_of_unknown_origin_is_a_tid_only_if_the_tag_says_so(reader, field):
    tags = [field.add(BLANK), field.add(BLANK, min_power_dbm=5), field.add(SGTIN)]
    await reader.write("user", 0, "1111", tag=TagRead(tags[1].epc, data=tags[1].tid))
    await reader.write("user", 0, "1111", tag=TagRead(tags[2].epc, data=tags[0].tid))
    assert written(tags) == [False, True, True]


async def test_a_reads_antenna_comes_first(reader, field):
    tags = [field.add(BLANK, antenna=0), field.add(BLANK, antenna=1, min_power_dbm=5)]
    await reader.set_antennas([0, 1])
    read = TagRead(tags[1].epc, antenna=1)
    await reader.write("user", 0, "1111", tag=read)
    assert written(tags) == [False, True]
    assert (await reader.single_out(read)).mask == tags[1].tid
    field.remove(tags[0])
    tags[1].antenna = 0
    assert await reader.read("user", 0, 1, tag=read) == b"\x11\x11"
    field.add(SGTIN, antenna=1)
    assert {read.antenna for read in await reader.inventory()} == {0, 1}


async def test_metratecs_own_commands_keep_to_a_reads_length():
    sim = MetratecSimulator(0)
    tags = [sim.field.add("AAAA0000"), sim.field.add("AAAA")]
    read = TagRead(tags[1].epc)
    async with MetratecReader(sim.url, region="etsi") as reader:
        assert len(await reader.tags.write("user", 0, "1111", tag=read)) == 1
        async with reader.continuous.write("user", 1, "2222", tag=read) as results:
            await anext(results)
        sim.field.remove(tags[1])
        assert await reader.tags.write("user", 0, "1111", tag=read) == []
        with pytest.raises(NoTagError):
            await anext(reader.continuous.write("user", 0, "1111", tag=read))
        async with reader.continuous.read("user", 0, 2, tag=read) as results:
            sim.field.add(tags[1])
            assert (await anext(results)).data.hex() == "11112222"
    assert written(tags) == [False, True]


@pytest.mark.parametrize("words", [0, 1, 2, 31, 32, 33, 43, 300])
async def test_read_bank_finds_the_size(reader, field, words):
    data = bytes(n % 251 + 1 for n in range(2 * words))
    field.add(BLANK, user=data)
    assert await reader.read_bank("user", tag=BLANK) == data


async def test_read_bank_reads_one_tag_and_needs_its_password(reader, field):
    tag = field.add(BLANK, user=b"\x11" * 8, access_password=7, min_power_dbm=-10)
    twin = field.add(BLANK, user=b"\x22" * 200, access_password=7)
    assert await reader.read_bank("user", tag=ANY_TAG) in (tag.user, twin.user)
    field.remove(twin)
    for bank in (Bank.EPC, Bank.TID):
        assert await reader.read_bank(bank, tag=BLANK) == tag.memory[bank]
    tag.locks[LockArea.ACCESS_PASSWORD] = LockState.SECURED
    with pytest.raises(TagError, match="locked"):
        await reader.read_bank("reserved", tag=BLANK)
    if abilities_of(reader).lacks_access_password:
        with pytest.raises(UnsupportedError, match="takes no password"):
            await reader.read_bank("reserved", tag=BLANK, password=7)
    else:
        assert await reader.read_bank("reserved", tag=BLANK, password=7) == (7).to_bytes(8)
    with pytest.raises(NoTagError):
        await reader.read_bank("user", tag="FFFF")


@pytest.mark.parametrize(
    ("before", "epc", "after"),
    [
        (0x35AE, SGTIN, 0x3400),
        (0x31AE, "F73795211411234538566CB0AFC4", 0x3800),
        (0x31AE, "F73795211411234538566CB0", 0x31AE),  # cut short, it is no EPC
        (0x3001, SGTIN, 0x3001),  # without the toggle these are attribute bits
        (0x31AE, "CB54D5CF3D35D35D35D35D35", 0x31AE),
        (0x31C2, b"4711-PALLET-0001", 0x41C2),  # it only starts like a GIAI
        (0x31C2, SGTIN + "0001", 0x39C2),
    ],
)
async def test_a_gs1_epc_clears_the_iso_toggle_and_afi(reader, field, before, epc, after):
    tag = field.add(BLANK)
    tag.memory[Bank.EPC][2:4] = before.to_bytes(2)
    await reader.write_epc(epc, tag=BLANK)
    assert tag.pc == after


async def test_a_lock_without_a_password_says_that_it_protects_nothing(reader, field, caplog):
    field.add(SGTIN, access_password=7), field.add(BLANK)
    await reader.lock("epc", tag=SGTIN, password=7)
    await reader.lock("epc", "open", tag=BLANK)
    assert "protects nothing" not in caplog.text
    await reader.lock("epc", tag=BLANK, password="00000000")
    assert "protects nothing" in caplog.text


async def test_a_password_in_a_metratec_slot_is_not_taken_for_zero(caplog):
    sim = MetratecSimulator(0)
    tag = sim.field.add(BLANK, access_password=7)
    async with MetratecReader(sim.url, region="etsi") as reader:
        await reader.raw("SET APS 00000007 1")
        await reader.lock("access_password", tag=BLANK, password=PasswordSlot(1))
        held = await reader.read_bank("reserved", tag=BLANK, password=PasswordSlot(1))
    assert held == tag.memory[Bank.RESERVED] and "protects nothing" not in caplog.text


async def test_a_trace_of_a_read_passes_over_a_longer_epc(nur, module):
    module.field.add("AAAA0000", min_power_dbm=-10)
    tag = module.field.add("AAAA", min_power_dbm=5)
    (read,) = [read for read in await nur.inventory() if read.epc == tag.epc]
    assert (await nur.tags.trace(read)).epc == tag.epc
