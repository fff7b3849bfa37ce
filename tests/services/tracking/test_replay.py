import asyncio
import json
import time

import pytest

from nur_async import Bank, InputChanged, InventoryRead, TagRead, open_reader
from nur_async.cli.output import Format, Lines
from nur_async.services import Arrived, Departed, Moved, Portal, Presence, Replay
from tests.services.tracking.test_portal import BARRIER, carry_in
from tests.support.clock import now
from tests.support.rigs import served
from tests.support.site import EPC, EPOCH, in_full, kinds

READS = [
    TagRead(EPC, -50, 0, received_at=EPOCH, data=b"\xe2\x00", phase_deg=1.5),
    TagRead(b"", None, None, received_at=EPOCH),
    TagRead(b"\x12\x34", -61, 1, received_at=EPOCH + 10.25, pc=0x0800),
]


@pytest.fixture(autouse=True)
async def wall_clock_keeps_up(monkeypatch):
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(time, "time", lambda: EPOCH + loop.time())


async def all_of(items):
    return [item async for item in items]


async def come_and_go(sim):
    await asyncio.sleep(3)
    tags = list(sim.field)
    sim.field.clear()
    await asyncio.sleep(8)
    sim.field.add(tags[0])
    await asyncio.sleep(3)
    sim.unplug()
    await asyncio.sleep(20)
    sim.plug_in()
    await asyncio.sleep(8)
    sim.field.clear()
    await asyncio.sleep(70)


async def record(sim, path, consume, script=come_and_go, name=None, **options):
    async with (
        served(sim, "memory") as url,
        open_reader(url, record=path, name=name) as reader,
        reader.inventory_stream(**options) as stream,
    ):
        found = asyncio.ensure_future(all_of(consume(stream)))
        await script(sim)
        await stream.stop()
        return await found


def without_notes(path):
    """As the first release would have written it."""
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for line in lines if '"watched"' not in line))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("adaptive", [False, True])
async def test_a_replay_gives_the_very_events_of_the_live_run(sim, tmp_path, adaptive):
    def presence(source):
        return Presence(source, adaptive=adaptive, zones={"dock": ["door"]})

    sim.interval = 0.25
    live = await record(sim, path := tmp_path / "door", presence, name="door")
    assert kinds(live) == [*[Arrived] * 3, *[Departed] * 3, Arrived, Departed]
    for speed in (None, 50):
        assert in_full(await all_of(presence(Replay(path, speed=speed)))) == in_full(live)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.slow
async def test_a_capture_made_without_presence_has_the_silences_and_outages(sim, tmp_path, is_old):
    sim.interval = 0.25
    reads = await record(sim, path := tmp_path / "door", lambda stream: stream)
    if is_old:
        without_notes(path)
    replayed = await all_of(Replay(path))
    assert [r._replace(received_at=0) for r in replayed] == [
        r._replace(received_at=0) for r in reads
    ]
    assert [r.received_at for r in replayed] == pytest.approx([r.received_at for r in reads], 1e-14)
    events = await all_of(Presence(Replay(path)))
    assert kinds(events) == [*[Arrived] * 3, *[Departed] * 3, Arrived, Departed]
    assert all(3 <= e.time - e.last.time <= 4.25 for e in events if type(e) is Departed)


async def briefly(sim):
    await asyncio.sleep(1)


@pytest.mark.parametrize("data_only", [False, True])
async def test_reads_keep_the_meaning_that_the_host_had_set_up(module, tmp_path, data_only):
    path, read = tmp_path / "door", InventoryRead(Bank.TID, 0, 2, data_only)
    async with open_reader(module.url, record=path) as reader:
        await reader.setup.set(op_flags="phase")
        await reader.inventory()  # which the stream does not give, nor its replay
        async with reader.inventory_stream(read=read) as stream:
            await briefly(module)
            await stream.stop()
            reads = await all_of(stream)
    assert reads[0].phase_deg is not None and reads[0].data
    assert await all_of(Replay(path)) == reads


async def test_single_inventories_replay_too(sim, tmp_path):
    async with served(sim, "memory") as url, open_reader(url, record=tmp_path / "door") as reader:
        reads = await reader.inventory() + await reader.inventory()
    assert [read[:3] for read in await all_of(Replay(tmp_path / "door"))] == [r[:3] for r in reads]


async def test_a_passage_replays_with_its_inputs(module, tmp_path):
    module.field.clear()
    sides = {"outside": [0], "inside": [1], "trigger_pin": 0}
    async with open_reader(module.url, record=tmp_path / "door") as reader:
        await reader.set_antennas([0, 1])
        await reader.gpio.configure({0: BARRIER})
        async with reader.inventory_stream() as stream:
            portal = Portal(stream, **sides, inputs=reader.notifications(InputChanged))
            found = asyncio.ensure_future(all_of(portal))
            await carry_in(module)
            await asyncio.sleep(5)
            await stream.stop()
            (live,) = await found
    (replayed,) = await all_of(Portal(Replay(tmp_path / "door"), **sides))
    assert in_full(replayed.crossings) == in_full(live.crossings) and replayed.direction == "in"


async def test_appended_runs_and_a_cut_off_line(sim, tmp_path, caplog):
    path = tmp_path / "door"
    reads = await record(sim, path, lambda stream: stream, briefly)
    path.write_bytes(path.read_bytes()[:-9])
    reads += await record(sim, path, lambda stream: stream, briefly)
    batches = await all_of(Replay(path).batches())
    assert [tag for batch in batches for tag in batch.tags] == reads
    assert (watched := [batch.watched for batch in batches]) == sorted(watched)
    assert "is cut off or damaged" in caplog.text


def log(tmp_path, style, reads=READS, name="log", change=lambda text: text, encoding="utf-8"):
    lines = Lines(style, TagRead._fields)
    (tmp_path / name).write_bytes(change(lines.header() + lines.text(reads)).encode(encoding))
    return tmp_path / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("style", "change"),
    [
        (Format.JSONL, lambda text: text),
        (Format.JSONL, lambda text: text.replace("\n", "\r\n\r\n")),
        (Format.CSV, lambda text: text),
        (Format.CSV, lambda text: "sep=;\n" + text.upper().replace(",", ";").replace(".", ",")),
        (Format.CSV, lambda text: "Door 1\n\n" + text.replace(",", "\t") + "\t\t\n"),
    ],
)
async def test_the_output_of_nur_stream_however_it_was_saved(tmp_path, style, change, encoding):
    path = log(tmp_path, style, change=change, encoding=encoding)
    assert await all_of(Replay(path)) == READS
    events = await all_of(Presence(Replay(path)))
    assert [event.time - EPOCH for event in events] == [0, 0, 3.75, 3.75, 10.25]


@pytest.mark.parametrize("style", [Format.JSONL, Format.CSV])
async def test_a_readers_name_survives_and_a_damaged_line_is_named(tmp_path, style, caplog):
    reads = [read._replace(reader='=a,"b') for read in READS]
    path = log(tmp_path, style, reads, change=lambda text: text.replace("-50", "500")[:-9])
    assert await all_of(Replay(path)) == reads[1:2]
    first, last = caplog.messages
    assert "rssi must be" in first and f"line {3 + (style is Format.CSV)} was skipped" in last


async def test_warnings_are_bounded(tmp_path, caplog):
    await all_of(Replay(log(tmp_path, Format.JSONL, change=lambda text: text + "{}\n" * 50)))
    assert len(caplog.messages) == 11 and "50 lines were skipped" in caplog.messages[-1]


async def test_a_log_without_one_good_line_is_an_error(tmp_path):
    path = log(tmp_path, Format.CSV, change=lambda text: text.replace("18000", "x"))
    with pytest.raises(ValueError, match="holds no reads that can be used; 3 lines"):
        await all_of(Replay(path))


async def test_several_files_play_as_a_fleet(tmp_path):
    files = {
        name: log(tmp_path, Format.JSONL, [TagRead(EPC, received_at=at) for at in times], name)
        for name, times in {"b": (3, 4, 5), "a": (1, 2)}.items()
    }
    assert [read.reader for read in await all_of(Replay(files))] == ["a", "a", "b", "b", "b"]
    assert kinds(await all_of(Presence(Replay(files)))) == [Arrived, Moved]


async def test_the_pace_and_two_impatient_consumers(tmp_path):
    reads = [TagRead(bytes([n]), received_at=EPOCH + n) for n in range(11)]
    replay, began = Replay(log(tmp_path, Format.JSONL, reads), speed=2), now()

    async def consume():
        found = []
        while True:
            try:
                found.append(await asyncio.wait_for(anext(replay), 0.21))
            except TimeoutError:
                continue
            except StopAsyncIteration:
                return found

    one, other = await asyncio.gather(consume(), consume())
    assert sorted(one + other) == reads and now() - began == pytest.approx(5)


async def test_a_step_of_the_clock_in_a_log_takes_no_day_to_play(tmp_path):
    reads = [TagRead(EPC, received_at=EPOCH + at) for at in (0, 86_400, 0)]
    began = now()
    assert await all_of(Replay(log(tmp_path, Format.JSONL, reads), speed=1)) == reads
    assert now() - began == pytest.approx(60)


async def test_what_is_no_recording_is_refused(tmp_path):
    (path := tmp_path / "notes").write_text(json.dumps({"a": 1}))
    with pytest.raises(FileNotFoundError):
        Replay(tmp_path / "absent")
    for wrong, message in ((path, "neither a capture"), (tmp_path, "not a file"), (3, "path must")):
        with pytest.raises(ValueError, match=message):
            Replay(wrong)
    with pytest.raises(ValueError, match="speed must be"):
        Replay(path, speed=0)


async def test_a_log_of_which_nothing_is_left_names_the_cause(tmp_path):
    (path := tmp_path / "units.csv").write_text("epc,rssi,received_at\n3034,-50 dBm,1\n")
    with pytest.raises(ValueError, match=r"no reads .* first line 2: rssi must be a number"):
        await anext(Replay(path))


def stalling_for(seconds):
    async def stall(sim):
        await asyncio.sleep(3.5)
        sim.hang()
        await asyncio.sleep(seconds)
        sim.resume()
        await asyncio.sleep(5)

    return stall


def adaptive_presence(source):
    return Presence(source, adaptive=True)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seconds", [1, 2.5, 3.3, 5])
@pytest.mark.parametrize("consume", [adaptive_presence, lambda stream: stream])
async def test_a_stall_in_a_busy_field_is_no_silence(module, tmp_path, seconds, consume):
    await record(module, path := tmp_path / "door", consume, stalling_for(seconds))
    notes = [line for line in map(json.loads, path.read_text().splitlines()) if "watched" in line]
    batches = await all_of(Replay(path).batches(heartbeat=0.1))
    assert [batch.watched for batch in batches] == [note["watched"] for note in notes]
    assert kinds(await all_of(adaptive_presence(Replay(path)))) == [Arrived] * 3


async def test_a_plain_streams_silence_after_a_stall_still_counts(module, tmp_path):
    async def stall_and_hide(sim):
        await asyncio.sleep(2)
        tags = list(sim.field)
        sim.hang()
        sim.field.clear()
        await asyncio.sleep(1.9)
        sim.resume()
        await asyncio.sleep(4)
        sim.field.add(tags[0])
        await asyncio.sleep(1)

    await record(module, path := tmp_path / "door", lambda stream: stream, stall_and_hide)
    events = await all_of(Presence(Replay(path)))
    assert kinds(events) == [*[Arrived] * 3, *[Departed] * 3, Arrived]
    assert all(e.time - e.last.time >= 4.8 for e in events if type(e) is Departed)


@pytest.mark.parametrize("interval", [4, 6])
async def test_slow_rounds_get_no_heartbeats_that_the_live_run_lacked(module, tmp_path, interval):
    async def script(sim):
        await asyncio.sleep(30)

    module.interval = interval
    live = await record(module, path := tmp_path / "door", lambda s: s.batches(heartbeat=9), script)
    assert await all_of(Replay(path).batches(heartbeat=9)) == live


async def test_a_plain_stream_after_one_with_heartbeats_has_its_silences(module, tmp_path):
    async with open_reader(module.url, record=(path := tmp_path / "door")) as reader:
        async with reader.inventory_stream() as stream:
            stream.batches(heartbeat=0.2)
            module.field.clear()
            await asyncio.sleep(1)
        async with reader.inventory_stream():
            module.field.add(EPC)
            await asyncio.sleep(1)
            module.field.clear()
            await asyncio.sleep(6)
    assert kinds(await all_of(Presence(Replay(path)))) == [Arrived, Departed]


async def test_a_metratec_round_whose_end_is_damaged_keeps_its_reads(tmp_path):
    def round_of(epc, end, at):
        lines = [{"time": at, "direction": "in", "line": line} for line in (epc, epc, "-50", end)]
        return [*lines, {"time": at, "watched": at, "at": at}]

    entries = [
        {"format": "nur-capture", "version": 1, "family": "metratec"},
        {"time": 0, "direction": "out", "line": "CNR INV"},
        *round_of("3034", "\xc9VF 001", 0.1),
        *round_of("3035", "IVF 001", 0.2),
    ]
    (path := tmp_path / "door").write_text("".join(f"{json.dumps(e)}\n" for e in entries))
    batches = await all_of(Replay(path).batches())
    assert [[tag.epc.hex() for tag in batch.tags] for batch in batches] == [["3034"], ["3035"]]


async def test_a_heartbeat_that_repeats_its_time_replays_as_an_interruption(tmp_path):
    notes = (
        {"time": EPOCH + at, "watched": watched, "at": EPOCH + at, "heartbeat": True}
        for at, watched in enumerate([0.5, 1, 1, 1.5, 0.5, 0.5])
    )
    header = {"format": "nur-capture", "version": 1, "family": "nur"}
    (path := tmp_path / "v1").write_text("".join(f"{json.dumps(e)}\n" for e in (header, *notes)))
    batches = await all_of(Replay(path).batches(heartbeat=0.5))
    assert [batch.watched for batch in batches] == [0.5, 1, 1, 1.5, 2, 2]
    assert [batch.watched for batch in batches if batch.interrupted] == [1, 2]
