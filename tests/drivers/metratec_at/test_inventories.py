"""Rounds, antennas and their faults, and memory that is read with each tag."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nur_async import HardwareError, Select, Stats, UnsupportedError
from nur_async.drivers.metratec_at.wire import lines, rounds
from tests.support.clock import take, until

DESK = pytest.mark.parametrize("sim", [{"model": "deskid-v2"}], indirect=True)
BOTH = pytest.mark.parametrize("sim", [{}, {"model": "deskid-v2"}], indirect=True)


def places(reads):
    return [(read.epc.hex().upper(), read.antenna) for read in reads]


async def test_antennas_of_two_digits_behind_multiplexers(at, sim):
    await at.setup.set(multiplexers=[8, 8])
    await at.set_antennas([1, 11])
    sim.field.add("AAAA", antenna=1), sim.field.add("BBBB", antenna=11)
    async with at.inventory_stream() as stream:
        streamed = await take(stream, 2)
    assert places(streamed) == places(await at.inventory()) == [("AAAA", 1), ("BBBB", 11)]
    await at.write("user", 0, "1111", tag="BBBB")
    assert sim.field[1].user[:2] == b"\x11\x11" and sim._state.antenna == 1


@pytest.mark.parametrize("read", [None, ("user", 0, 1)])
async def test_a_bad_antenna_is_a_condition_and_spoils_only_its_round(at, sim, read):
    await at.set_antennas([0, 1])
    sim.field.add("AAAA"), sim.field.add("BBBB", antenna=1)
    sim.set_antenna_fault(0)
    assert places(await at.inventory(read=read)) == [("BBBB", 1)]
    assert await at.read("user", 0, 1, tag="BBBB") == bytes(2)
    async with at.inventory_stream(read=read) as stream:
        assert places(await take(stream, 60)) == [("BBBB", 1)] * 60
        assert [(one.kind, one.antenna) for one in at.conditions] == [("antenna", 0)]
        sim.set_antenna_fault(0, False)
        await until(lambda: not at.conditions, within=2)


async def test_a_failed_antenna_is_no_empty_field(at, sim):
    sim.field.add("AAAA")
    sim.set_antenna_fault(0)
    for call in (at.inventory(), at.read("user", 0, 1, tag="AAAA"), at.single_out("AAAA")):
        with pytest.raises(HardwareError, match="antenna 0"):
            await call
    async with at.inventory_stream() as stream:
        with pytest.raises(TimeoutError):  # no time is watched, so no tag departs
            await take(stream.batches(heartbeat=0.1), within=20)
    assert at.stats.reconnects == at.stats.restarts == 0


@pytest.mark.parametrize(
    ("reply", "found"),
    [
        ("+INV: AAAA,-52/+INV: <ROUND FINISHED, ANT=3>", [("AAAA", -52, 2)]),
        ("+INV: aaaa,-52/|+INV: <ROUND FINISHED>", [("AAAA", -52, 0)]),
        ("+INV: AAAA,1807", [("AAAA", None, 0)]),
        ("+INV: AAAA,-52,120,-33", [("AAAA", -52, 0)]),
        ("+INV: <No Tags Found>", []),
        ("", []),
    ],
)
async def test_each_form_of_a_round(at, sim, reply, found):
    sim.answer("AT+INVS?", "/|+INVS: 0,1,0,0,1,ALL,A/|/|OK/|")
    sim.answer("AT+INV", f"/|{reply}/|/|OK/|")
    reads = await at.inventory()
    assert [(read.epc.hex().upper(), read.rssi, read.antenna) for read in reads] == found
    assert at.stats.malformed == 0


async def test_a_round_may_come_in_any_pieces_and_a_stop_cuts_none_off(at, sim):
    sim.interval = 100
    async with at.inventory_stream() as stream:
        for character in "/|+CINV: AAAA,-52/+CINV: BBBB,-61/+CINV: <ROUND FINISHED ANT=2>/|":
            sim.send(character)
        sim.send("/|+CINV: CCCC,-70/")
        await stream.stop()
        batches = [places(batch.tags) async for batch in stream.batches()]
    assert batches == [[("AAAA", 1), ("BBBB", 1)], [("CCCC", 0)]]


async def test_tags_before_a_damaged_line_get_no_other_antennas_number(at, sim):
    await at.set_antennas([0, 1])
    sim.interval = 100
    async with at.inventory_stream() as stream:
        sim.send("+CMINV: AAAA,-52/+CMINV: \xbcROUND FINISHED, ANT=1>/|")
        sim.send("+CMINV: BBBB,-52/+CMINV: <ROUND FINISHED, ANT=2>/|")
        assert places(await take(stream, 2)) == [("AAAA", None), ("BBBB", 1)]
    assert at.stats.malformed == 1


async def test_either_stop_of_several_antennas_will_do(at, sim):
    await at.set_antennas([0, 1])
    sim.answer("AT+BMINV", "/|ERROR/|")
    async with at.inventory_stream():
        pass
    assert not sim.streaming and at.connected and at.stats.reconnects == 0


@BOTH
@pytest.mark.parametrize("read", [("tid", 1, 3), ("tid", 0, 6), ("user", 3, 20), ("epc", 0, 8)])
async def test_any_memory_comes_with_each_read(at, sim, read):
    tag = sim.field.add("AB" * 12, user=bytes(range(64)))
    bank, address, words = read
    wanted = tag.memory[{"epc": 1, "tid": 2, "user": 3}[bank]][2 * address :][: 2 * words]
    async with at.inventory_stream(read=read, session=2, target="ab") as stream:
        batches = await take(stream.batches(), 50)
    reads = [one for batch in batches for one in batch.tags] + await at.inventory(read=read)
    assert len(reads) == 51 and all(one.data == wanted and one.rssi < 0 for one in reads)
    assert batches[-1].watched > 0.9
    assert (sim._state.inventory[2], sim._state.session) == ("0", "AUTO")


@DESK
async def test_a_tid_of_8_bytes_never_names_a_tag(at, sim):
    tags = [sim.field.add(epc, tid=f"E280B11720007801{epc}0000") for epc in ("AAAA", "BBBB")]
    async with at.inventory_stream(read=("tid", 0, 4)) as stream:
        first, second = await take(stream, 2)
    assert first.data == second.data
    await at.write("user", 0, "1111", tag=first)
    assert [any(tag.user) for tag in tags] == [True, False]


async def test_long_reads_of_twins_are_never_mixed(at, sim):
    for byte in (b"\x11", b"\x22"):
        sim.field.add("AAAA", user=byte * 64)
    assert [read.data for read in await at.inventory(read=("user", 0, 20))] == [None, None]
    assert await at.read("user", 0, 20, tag="AAAA") == b"\x11" * 40


async def test_sessions_selections_and_only_new(at, sim):
    sim.field.add("AAAA"), sim.field.add("ABBB")
    assert places(await at.inventory(select=Select("epc", 36, "B0", bits=3))) == [
        ("AAAA", 0),
        ("ABBB", 0),
    ]
    assert places(await at.inventory(select=Select("epc", 36, "B0", bits=4))) == [("ABBB", 0)]
    assert [len(await at.inventory(session=2, target="a")) for _ in range(2)] == [2, 0]
    assert (len(await at.inventory(rounds=3)), await at.inventory(single=True)) == (2, [])
    async with at.inventory_stream(only_new=True) as stream:
        await asyncio.sleep(1)
        await stream.stop()
        assert len([read async for read in stream]) == 2
    for options in ({"select": Select("epc", 0, "AA")}, {"transit_time": 1}, {"read": (2, 0, 0)}):
        with pytest.raises(UnsupportedError):
            await at.inventory(**options)


PARTS = ["+CINV: ", "AAAA", "30340001", ",", "-52", "\r", " ", "<", "ROUND FINISHED", "\xff", "?"]


@given(st.lists(st.sampled_from([*PARTS, "+CINV: BBBB,-61\r"]), max_size=12))
def test_the_quick_decoder_takes_a_round_only_as_the_careful_one_would(parts):
    text = "".join(parts) + "\r"
    splitter = rounds.RoundSplitter()
    for found in splitter.feed(text) + splitter.finish():
        quick = rounds._decode_usual(found.text, 1, 0.0, None)
        careful = [
            rounds._tag_fields(line, rounds.RecordFormat()) for line in found.text.split("\r")
        ]
        assert quick is None or [read[:2] for read in quick] == [one[:2] for one in careful if one]


def test_the_splitters_stay_bounded():
    splitter, collector = lines.LineSplitter(Stats()), rounds.RoundSplitter()
    assert [splitter.feed(b"A" * 600) for _ in range(3)] == [""] * 3
    assert splitter.feed(b"OK\rOK\r") == "?OK\rOK\r"
    for _ in range(30):
        collector.feed("+CINV: AAAA,-52\r" * 10_000)
    assert len(collector.finish()[0].text) < 1.2 * rounds.MAX_ROUND_CHARACTERS


@pytest.mark.parametrize("read", [None, ("user", 0, 1)])
@pytest.mark.slow_after_first
async def test_time_at_a_good_antenna_is_watched_while_another_is_bad(at, sim, read):
    await at.set_antennas([0, 1])
    sim.set_antenna_fault(0)
    async with at.inventory_stream(read=read) as stream:
        sim.field.add("BBBB", antenna=1)
        await asyncio.sleep(10)
        await stream.stop()
        assert [batch.watched async for batch in stream.batches()][-1] > 4


@pytest.mark.parametrize("line", ["+CINV: <Antenna Error>", "+ERR: <5: Operation Error (6AC0B)>"])
async def test_a_bad_antenna_that_fails_a_start_is_a_condition_too(at, sim, line):
    sim.field.add("AAAA")
    sim.answer("AT+CINV", *[f"/|{line}/|/|ERROR/|"] * 3)
    async with at.inventory_stream() as stream:
        assert [(one.kind, one.antenna) for one in at.conditions] == [("antenna", 0)]
        assert places(await take(stream, within=20)) == [("AAAA", 0)]
        await until(lambda: not at.conditions, within=5)
    assert at.stats.reconnects == 0
