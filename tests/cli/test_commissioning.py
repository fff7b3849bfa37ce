"""`nur sweep` and `nur watch --expect`."""

import asyncio
import csv
import json
import signal

import pytest

from nur_async import NurReader
from nur_async.nur import DiagnosticsFlag
from nur_async.sim import NurSimulator, serve_tcp
from tests.cli.test_processes import nur_process
from tests.support.clock import until
from tests.support.rigs import needs_posix

LOAD = [f"3034257BF7194E400000000{serial}" for serial in range(1, 5)]


@pytest.fixture
def load(tmp_path):
    rows = "".join(f"{epc},box {number}\n" for number, epc in enumerate(LOAD, 1))
    (path := tmp_path / "load.csv").write_text(f"epc,name\n{rows}")
    return path


@pytest.mark.slow_after_first
def test_a_sweep_gives_a_row_for_each_setting_or_each_tag(cli, sim, place, load, tmp_path):
    sim.field.clear()
    for epc, dbm in zip(LOAD, (5, 5, 5, 16), strict=True):
        sim.field.add(epc, min_power_dbm=dbm)
    words = ("sweep", place, "--power", "14-24:4", "--duration", 0.15, "--expect", load)
    result = cli(*words, "--report", tmp_path / "site.html")
    rows = [(row["power_dbm"], row["share"], row["recommended"]) for row in result.rows]
    assert rows == [(14, 0.75, False), (18, 1, False), (22, 1, True)]
    assert "[3/3] 22 dBm: 4 of 4" in result.err and "22 dBm is the lowest" in result.err
    assert "box 4" in (tmp_path / "site.html").read_text("utf-8")
    hardest = cli(*words, "--by-tag").rows[0]
    assert (hardest["name"], hardest["least_power_dbm"], hardest["margin_db"]) == ("box 4", 18, 4)


@pytest.mark.parametrize(("powers", "status"), [("10,14", 1), ("14,18", 1), ("18,22", 0)])
@pytest.mark.slow_after_first
def test_a_sweep_fails_if_no_setting_is_good_enough(cli, module, load, powers, status):
    module.field.clear()
    for epc in LOAD:
        module.field.add(epc, min_power_dbm=16)
    result = cli("sweep", module.url, "--power", powers, "--duration", 0.15, "--expect", load)
    assert result.status == status and len(result.out.splitlines()) == 2


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--power 10,500", "500 mW is 27 dBm"),
        ("--power 1W", "30 dBm"),
        ("--power 20-10", "must rise"),
        ("--power 10 --antenna 0+4", "count from 0"),
        ("--power 10 --expect a.csv --report a.csv", "would overwrite"),
    ],
)
def test_a_mistake_is_named(cli, options, reason):
    result = cli("sweep", "sim://", "--duration", 1, *options.split())
    assert result.status == 2 and reason in result.err


@needs_posix
@pytest.mark.real_time
@pytest.mark.slow
async def test_ctrl_c_leaves_the_reader_as_it_was_and_keeps_the_steps_so_far(sim, tmp_path):
    before, report = sim.power_dbm, tmp_path / "site.html"
    async with serve_tcp(sim) as url:
        url += "?region=etsi" * (sim.family == "metratec")
        words = ("sweep", url, "--power", "13,15,17", "--duration", "2", "--report", str(report))
        async with nur_process(*words) as process:
            await until(lambda: sim.streaming and sim.power_dbm == 15, within=30)
            process.send_signal(signal.SIGINT)
            await process.communicate()
    assert process.returncode == 130
    assert sim.power_dbm == before and not sim.streaming
    assert "ended after 1 of 3" in report.read_text("utf-8")


@pytest.mark.parametrize("stays", [False, True])
def test_laps_without_a_trigger_each_get_their_share(cli, load, tmp_path, stays):
    laps = {10: LOAD, 40: LOAD[:3], 70: [*LOAD[:2], "AAAA"]}
    reads = [(at + n / 4, epc) for at, lap in laps.items() for epc in lap for n in range(4)]
    reads += [(n / 2, LOAD[0]) for n in range(20, 150) if stays] + [(25, "BBBB")] * (not stays)
    lines = "".join(f"{epc},{1.7e9 + at}\n" for at, epc in sorted(reads))
    (log := tmp_path / "door.csv").write_text(f"label,when\n{lines}")
    (tmp_path / "load.csv").write_text(load.read_text().replace("epc,", "label,"))
    words = ("watch", log, "--expect", load, "--column", "epc=label", "--column", "time=when")
    result = cli(*words)
    shares = [(row["share"], row["strays"]) for row in result.rows if row["event"] == "share"]
    assert shares == [(1, 0), (0.75, 0), (0.5, 1)]
    missed = [(r["other_columns"]["name"], r["missed"]) for r in result.rows if "missed" in r]
    assert missed == [("box 4", 2), ("box 3", 1)]
    assert "3 passages, 1 with every tag; 9 of 12 tags read (75.0%)" in result.err
    table = cli(*words, "--format", "table").out
    assert "passage 2: 3 of 4 expected" in table and f"missed 2 in 3 passages: {LOAD[3]}" in table


@pytest.mark.slow_after_first
def test_a_live_reader_is_compared_with_quantities(cli, sim, place, tmp_path):
    sim.field.clear()
    sim.field.add(LOAD[0])
    (path := tmp_path / "load.csv").write_text("gtin,quantity\n80614141123458,4\n")
    *_, share, missed = cli("watch", place, "--expect", path, "--duration", 0.3).rows
    assert (share["share"], missed["gtin"], missed["missed"]) == (0.25, "80614141123458", 3)


@needs_posix
@pytest.mark.real_time
@pytest.mark.slow
async def test_ctrl_c_judges_the_passage_that_is_still_undecided(module, load):
    module.field.clear()
    module.field.add(LOAD[0])
    async with (
        serve_tcp(module) as url,
        nur_process("watch", url, "--expect", str(load)) as process,
    ):
        assert b"arrived" in await process.stdout.readline()
        process.send_signal(signal.SIGINT)
        out, _ = await process.communicate()
    assert [json.loads(line)["event"] for line in out.splitlines()] == ["share", *["missed"] * 3]


@pytest.mark.parametrize("style", ["jsonl", "csv", "table"])
@pytest.mark.slow_after_first
def test_a_read_rate_names_a_dead_antenna_live_and_in_the_recording(
    cli, module, load, tmp_path, style
):
    module.field.clear()
    module.field.add(LOAD[0]), module.field.add(LOAD[1], antenna=1)
    module.set_antenna_fault(1)
    capture = tmp_path / "door.jsonl"
    for source in ([module.url, "--duration", 0.6, "--record", capture], [capture]):
        result = cli("watch", *source, "--expect", load, "--format", style)
        assert result.status == 0 and "(it may be too low)" in result.err
        if style == "table":
            assert "may be too low" in result.out and "antenna 1 is bad" in result.out
            continue
        lines = result.out.splitlines()
        rows = map(json.loads, lines) if style == "jsonl" else csv.DictReader(lines)
        flagged = [row["event"] for row in rows if "antenna 1 is" in row.get("problems", "")]
        assert flagged == ["share", *["missed"] * 3, "problem"]


@pytest.mark.slow
def test_a_read_rate_without_passages_says_which_readers_failed(cli, module, load):
    gone = NurSimulator(0)
    gone.unplug(), module.set_radio_fault()
    sources = (f"in={module.url}", f"out={gone.url}")
    first, second = cli("watch", *sources, "--expect", load, "--duration", 0.6).rows
    assert first["problems"].startswith("in: the radio has a fault")
    assert second["problems"].startswith("out: ")


@pytest.mark.slow
def test_a_read_rate_asks_for_a_fault_that_the_reader_does_not_speak_of(cli, module, load):
    async def turn_off_log_lines():
        async with NurReader(module.url) as reader:
            await reader.system.configure_diagnostics(DiagnosticsFlag(0))

    asyncio.run(turn_off_log_lines())
    module.field.add(LOAD[0]), module.set_antenna_fault(3)
    rows = cli("watch", module.url, "--expect", load, "--duration", 0.5).rows
    (share,) = (row for row in rows if row["event"] == "share")
    assert "is bad or missing" in share["problems"]


def test_a_read_rate_says_that_rows_or_lines_were_skipped(cli, load, tmp_path):
    (log := tmp_path / "door.csv").write_text(f"epc,time\n{LOAD[0]},1700000000\n{LOAD[1]},soon\n")
    load.write_text(load.read_text() + "30x4,box 5\n")
    rows = cli("watch", log, "--expect", load, "--skip-bad-rows").rows
    (share,) = (row for row in rows if row["event"] == "share")
    assert "line 3" in share["problems"] and "row 6" in share["problems"]
