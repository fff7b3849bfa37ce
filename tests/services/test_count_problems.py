"""A count is right, or says that it may not be. Most of this also runs on the firmware images."""

import asyncio
import contextlib
import time

import pytest

from nur_async import HardwareError, NurReader, Select, StreamError, open_reader
from nur_async.nur import DiagnosticsFlag
from nur_async.services import Fleet, ListRow, ReaderConfig, Replay, count_tags
from nur_async.services.commissioning.door_faults import DoorFaults
from nur_async.services.tags.selections import SelectionStream
from nur_async.sim import MetratecSimulator, NurSimulator
from tests.support.bench import benches, epcs_up_to
from tests.support.clock import now, until
from tests.support.rigs import served

ALL_FOUR = [0, 1, 2, 3]


def epcs(count):
    return [tag.epc for tag in count.tags if tag.status != "missing"]


def named_antennas(count):
    assert all("is bad or missing" in problem for problem in count.problems), count.problems
    return sorted(problem.split()[1] for problem in count.problems)


@contextlib.asynccontextmanager
async def reader_on(url, antennas=ALL_FOUR, **setup):
    async with NurReader(url) as reader:
        await reader.set_antennas(antennas)
        if setup:
            await reader.setup.set(**setup)
        yield reader


@benches("nur2", "nur3")
@pytest.mark.parametrize("fault", ["radio", "only antenna", "heat"])
@pytest.mark.parametrize("by_tid", [False, True])
async def test_where_no_antenna_could_transmit_there_is_no_count(bench, fault, by_tid):
    expected = [ListRow(2, epcs_up_to(1)[0])]
    async with reader_on(bench.url, [0] if fault == "only antenna" else [0, 1]) as reader:
        if fault == "heat":
            await bench.temperature(95)
        else:
            await bench.fault(0x60 if fault == "radio" else 0x61)
        for _ in range(2):
            with pytest.raises(HardwareError, match=f"could transmit: .*{fault[-5:]}|too hot"):
                await count_tags(reader, 0.3, expected=expected, by_tid=by_tid)


@benches("nur2")
async def test_a_supply_that_cannot_give_the_power_gives_no_count(bench):
    async with reader_on(bench.url) as reader:
        await bench.fault(0x62)
        with pytest.raises(HardwareError, match="voltage"):
            await count_tags(reader, 0.3)


@benches("nur2", "nur3")
@pytest.mark.parametrize(("tags", "dead"), [(3, 1), (3, 3), (0, 2), (0, 3)])
@pytest.mark.slow_after_first
async def test_a_dead_antenna_is_named_by_every_count_until_it_is_mended(bench, tags, dead):
    await bench.tags(tags)
    async with reader_on(bench.url) as reader:
        before = await reader.setup.get()
        await bench.fault(0x61, dead)
        for by_tid in (False, False, True):
            count = await count_tags(reader, 0.4, by_tid=by_tid)
            assert epcs(count) == epcs_up_to(tags) and named_antennas(count) == [str(dead)]
        assert [condition.antenna for condition in reader.conditions] == [dead]
        await bench.fault(0x61, dead, on=False)
        assert (await count_tags(reader, 0.4)).problems == ()
        assert await reader.setup.get() == before


@pytest.mark.parametrize("model", ["nur2", "nur3"])
async def test_each_dead_antenna_is_named_without_log_lines(model):
    sim = NurSimulator(0, model=model)
    async with reader_on(sim.url) as reader:
        await reader.system.configure_diagnostics(DiagnosticsFlag(0))
        sim.set_antenna_fault(0), sim.set_antenna_fault(2)
        assert named_antennas(await count_tags(reader, 0.5)) == ["0", "2"]
        sim.set_antenna_fault(1), sim.set_antenna_fault(3)
        with pytest.raises(HardwareError, match="antenna 3"):
            await count_tags(reader, 0.5)


@benches("nur2", "nur3")
async def test_a_fault_that_came_and_went_is_a_problem(bench):
    async with reader_on(bench.url) as reader:
        counting = asyncio.create_task(count_tags(reader, 3))
        for on in (True, False):
            await asyncio.sleep(0.5)
            await bench.fault(0x60, on=on)
        count = await counting
    assert len(count.tags) == 3 and "radio has a fault" in count.problems[0]


@benches()
async def test_an_empty_shelf_is_no_problem(bench):
    await bench.tags(0)
    async with reader_on(bench.url) as reader:
        count = await count_tags(reader, 0.5, expected=[ListRow(2, b"\xaa\xaa")])
    assert [tag.status for tag in count.tags] == ["missing"] and count.problems == ()


@benches()
@pytest.mark.parametrize(
    "setup",
    [
        {"inventory_session": 2},
        {"inventory_session": 3, "inventory_target": "b", "inventory_q": 1},
        {"inventory_epc_length": 4, "inventory_rssi_filter": (-2, -1)},
    ],
)
async def test_a_count_finds_the_tags_whatever_the_reader_was_left_with(bench, setup):
    async with reader_on(bench.url, [0], **setup) as reader:
        before, writes = await reader.setup.get(), await bench.flash_writes()
        await reader.inventory()
        for by_tid in (False, False, True):
            count = await count_tags(reader, 0.2, by_tid=by_tid)
            assert epcs(count) == epcs_up_to(3) and count.problems == ()
        assert await reader.setup.get() == before and await bench.flash_writes() == writes


@benches()
async def test_a_count_in_session_2_reads_each_tag_once_each_time(bench):
    async with reader_on(bench.url, [0]) as reader:
        for _ in range(2):
            count = await count_tags(reader, 0.3, session=2, q=5)
            assert [tag.reads for tag in count.tags] == [1, 1, 1] and count.problems == ()


async def test_a_metratec_reader_gets_enough_slots_for_the_count_only():
    sim, seen = MetratecSimulator(3), []
    async with open_reader(f"{sim.url}?region=etsi") as reader:
        await reader.setup.set_q(0)
        sim.requests.clear()
        await count_tags(reader, 0.2, progress=lambda _: seen.extend(sim.requests))
        assert b"SQV 4" in seen and await reader.setup.get_q() == 0


@benches()
@pytest.mark.parametrize(("duration", "is_enough"), [(0.8, False), (2.6, True)])
async def test_every_selection_gets_every_antenna_or_the_time_was_too_short(
    bench, duration, is_enough
):
    await bench.tags(2, antenna=3)
    async with reader_on(bench.url) as reader:
        await bench.round(0.6 if bench.__class__.__name__ == "Emulated" else 2.4)
        count = await count_tags(
            reader, duration, select=[Select("epc", 32, epc) for epc in epcs_up_to(2)]
        )
    if is_enough:
        assert epcs(count) == epcs_up_to(2) and count.problems == ()
    else:
        assert "too short" in count.problems[0]


@pytest.mark.parametrize(("duration", "is_enough"), [(1, False), (60, True)])
@pytest.mark.slow_after_first
async def test_selections_that_take_turns_each_get_every_antenna(sim, duration, is_enough):
    sim.field.clear()
    tags = [sim.field.add(epc, antenna=n % 4) for n, epc in enumerate(epcs_up_to(12))]
    selects = [Select("tid", 0, tag.tid) for tag in tags]  # more than any reader combines
    async with served(sim, "memory") as url, open_reader(url) as reader:
        await reader.set_antennas(ALL_FOUR)
        sim.interval = 0.3
        began = now()
        count = await count_tags(reader, duration, select=selects)
    if is_enough or not count.problems:
        assert epcs(count) == epcs_up_to(12) and count.problems == () and now() - began < 80
    else:
        assert len(count.tags) < 12 and "for each selection" in count.problems[0]


async def test_a_stream_with_slow_rounds_serves_each_selection_on_every_antenna():
    sim = NurSimulator(0, factory=True, interval=2.4)
    tags = [sim.field.add(epc, antenna=n % 4) for n, epc in enumerate(epcs_up_to(12))]
    selects = [Select("tid", 0, tag.tid) for tag in tags]
    async with (
        reader_on(sim.url) as reader,
        SelectionStream(reader, selects, duration=80, antennas=ALL_FOUR) as stream,
    ):
        assert len({read.epc async for reads in stream for read in reads}) == 12


@benches()
@pytest.mark.slow_after_first
async def test_a_full_buffer_is_a_problem_of_each_count(bench):
    await bench.tags(700)
    async with reader_on(bench.url, [0]) as reader:
        for _ in range(2):
            assert "buffer is full" in (await count_tags(reader, 0.1)).problems[0]


async def test_an_outage_is_a_problem(sim):
    async with served(sim, "memory") as url, open_reader(url) as reader:
        asyncio.get_running_loop().call_later(1, sim.disconnect)
        (problem,) = (await count_tags(reader, 5)).problems
    assert "was away for" in problem


@pytest.fixture
def shelves():
    left, right = NurSimulator(0), MetratecSimulator(0)
    for sim, own in ((left, "AAAA"), (right, "BBBB")):
        sim.field.add(own), sim.field.add("CCCC")
    return left, right, {"left": left.url, "right": f"{right.url}?region=etsi"}


def where(count):
    return {tag.epc.hex(): tag.readers for tag in count.tags}


async def test_several_readers_count_together_and_one_that_fails_is_named(shelves):
    left, right, urls = shelves
    async with open_reader(urls["left"]) as one, open_reader(urls["right"]) as other:
        began = now()
        count = await count_tags({"left": one, "right": other}, 2)
        assert where(count) == {"aaaa": ("left",), "bbbb": ("right",), "cccc": ("left", "right")}
        assert now() - began < 3 and count.problems == ()
        left.set_radio_fault()
        count = await count_tags([one, other], 1)
        assert len(count.tags) == 2 and "reader-1: no antenna could" in count.problems[0]
        right.unplug()
        with pytest.raises(HardwareError, match=r"reader-1: .*; reader-2: "):
            await count_tags([one, other], 1)
    for bad in ([], "sim://", [one, one], 7):
        with pytest.raises(ValueError, match="reader"):
            await count_tags(bad, 1)


@pytest.mark.parametrize("by_tid", [False, True])
async def test_a_fleet_is_counted_while_its_own_reading_goes_on(shelves, by_tid):
    left, _, urls = shelves
    async with Fleet(urls | {"left": ReaderConfig(left.url, session=2)}) as fleet:
        for _ in range(2):
            count = await count_tags(fleet, 1, by_tid=by_tid)
            assert {tag.epc.hex() for tag in count.tags} == {"aaaa", "bbbb", "cccc"}
            assert count.problems == ()
        await until(lambda: left.streaming)
        left.set_antenna_fault(1)
        await fleet.pause("right")
        count = await count_tags(fleet, 1, select=Select("epc", 32, "A"), by_tid=by_tid)
    assert where(count) == {"aaaa": ("left",)}
    assert [problem.split(" is ")[0] for problem in count.problems] == [
        "right: it counted nothing: it",
        "left: antenna 1",
    ]


async def test_a_fleet_that_is_not_running_is_refused(shelves):
    with pytest.raises(StreamError, match="not running"):
        await count_tags(Fleet(shelves[2]), 1)


@pytest.mark.parametrize(("config", "warns"), [({}, True), ({"session": 0}, False)])
async def test_a_fleet_warns_of_a_session_that_the_reader_was_left_in(config, warns, caplog):
    sim = NurSimulator(1)
    async with reader_on(sim.url, inventory_session=2):
        pass
    async with Fleet({"door": ReaderConfig(sim.url, **config)}) as fleet:
        await anext(fleet)
    assert ("door: the reader is in session 2" in caplog.text) is warns


async def test_a_replay_has_the_outages_and_the_damage_of_its_recording(sim, tmp_path):
    path = tmp_path / "run.jsonl"
    async with served(sim, "memory") as url, open_reader(url, record=path) as reader:
        asyncio.get_running_loop().call_later(1, sim.disconnect)
        await count_tags(reader, 5)
    header, *lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([header, '{"time": 17\n', *lines]))
    for seconds in (3, 60):
        damage, outage = (await count_tags(Replay(path), seconds)).problems
        assert "line 2" in damage and "the reader was away" in outage


@pytest.mark.parametrize(("selections", "duration"), [(0, 0.3), (0, 120), (12, 120)])
@pytest.mark.slow_after_first
async def test_with_slow_rounds_time_is_all_that_a_count_needs(sim, duration, selections):
    sim.field.clear()
    tags = [sim.field.add(epc, antenna=n % 4) for n, epc in enumerate(epcs_up_to(12))]
    selects = [Select("tid", 0, tag.tid) for tag in tags[:selections]]
    async with served(sim, "memory") as url, open_reader(url) as reader:
        await reader.set_antennas(ALL_FOUR)
        sim.interval = 1.5
        count = await count_tags(reader, duration, select=selects)
    if duration > 1:
        assert epcs(count) == epcs_up_to(12) and count.problems == ()
    else:
        assert len(count.tags) < 12 and "too short" in count.problems[0]


@pytest.mark.parametrize("by_tid", [False, True])
@pytest.mark.parametrize("family", ["nur", "metratec-at"])
@pytest.mark.slow_after_first
async def test_a_fleets_filter_hides_nothing_from_a_count_and_still_holds_for_the_fleet(
    sim, by_tid
):
    sim.field.clear()
    near, far = sim.field.add("AAAA"), sim.field.add("BBBB", min_power_dbm=19)
    async with open_reader(sim.url) as reader:
        await reader.set_power(20)
        levels = {read.epc: read.rssi for read in await reader.inventory()}
    config = ReaderConfig(sim.url, power_dbm=20, min_rssi=sum(levels.values()) // 2)
    async with Fleet({"door": config}) as fleet:
        count = await count_tags(fleet, 3, by_tid=by_tid)
        assert epcs(count) == [near.epc, far.epc] and count.problems == ()
        ended = time.time()
        async for read in fleet:
            assert read.epc == near.epc
            if read.received_at > ended:
                break


@pytest.mark.parametrize("config", [{"select": Select("epc", 32, "A")}, {"session": 2}])
async def test_a_tag_that_a_fleets_stream_leaves_out_is_asked_for_throughout(config):
    sim = NurSimulator(0)
    faint = sim.field.add("BBBB")
    async with Fleet({"door": ReaderConfig(sim.url, **config)}) as fleet:
        await asyncio.sleep(1)
        for delay, dbm in ((0, 99), (3, 0), (6, 99)):
            asyncio.get_running_loop().call_later(delay, setattr, faint, "min_power_dbm", dbm)
        assert epcs(await count_tags(fleet, 9)) == [faint.epc]


async def test_a_reader_that_is_paused_in_mid_count_stays_off_and_is_a_problem():
    sim = NurSimulator(1)
    async with Fleet({"door": ReaderConfig(sim.url, min_rssi=-90)}) as fleet:
        counting = asyncio.create_task(count_tags(fleet, 6))
        await asyncio.sleep(2.5)
        await fleet.pause()
        await asyncio.sleep(0.4)
        sim.field.add("BBBB")
        count = await counting
        assert len(count.tags) == 1 and "paused" in count.problems[0] and not sim.streaming


async def test_a_replay_has_the_full_buffer_of_its_recording(tmp_path):
    sim = NurSimulator(0, factory=True)
    sim.field.clear()
    for epc in epcs_up_to(700):
        sim.field.add(epc)
    async with NurReader(sim.url, record=tmp_path / "run.jsonl") as reader:
        await reader.inventory()
    (problem,) = (await count_tags(Replay(tmp_path / "run.jsonl"), 60)).problems
    assert "buffer is full" in problem


async def test_a_replay_of_a_dead_radio_gives_no_count(module, tmp_path):
    module.set_radio_fault()
    async with (
        NurReader(module.url, record=tmp_path / "run.jsonl") as reader,
        reader.inventory_stream(),
    ):
        await asyncio.sleep(3)
    with pytest.raises(HardwareError, match="radio has a fault"):
        await count_tags(Replay(tmp_path / "run.jsonl"), 60)


@benches("nur2", "nur3")
async def test_a_door_and_its_capture_both_have_a_dead_antenna(bench, tmp_path):
    async with NurReader(bench.url, record=tmp_path / "run.jsonl") as reader:
        await reader.set_antennas(ALL_FOUR)
        await bench.fault(0x61, 2)
        await reader.system.configure_diagnostics(DiagnosticsFlag(0))
        faults = DoorFaults(reader)
        async with reader.inventory_stream(), faults.following():
            await asyncio.sleep(2)
        (live,) = faults.problems()
    (recorded,) = (await count_tags(Replay(tmp_path / "run.jsonl"), 60)).problems
    assert "is bad or missing" in live and recorded.endswith(live)


@benches()
async def test_a_fleet_that_was_left_on_target_b_is_counted_and_left_so(bench):
    async with reader_on(bench.url, [0], inventory_session=2, inventory_target="b") as reader:
        before, writes = await reader.setup.get(), await bench.flash_writes()
    async with Fleet({"door": bench.url}) as fleet:
        count = await count_tags(fleet, 1.2)
        assert epcs(count) == epcs_up_to(3) and count.problems == ()
        assert await fleet["door"].setup.get() == before and await bench.flash_writes() == writes
