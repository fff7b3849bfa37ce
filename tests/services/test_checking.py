import asyncio
import re
from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path

import pytest

from nur_async import MetratecReader, NurReader
from nur_async.protocol.capture import read_capture
from nur_async.services import Verdict, checkup
from nur_async.services.checking.metratec import MetratecExaminer
from nur_async.services.checking.nur import NurExaminer
from nur_async.sim import MetratecSimulator, NurSimulator, serve_tcp
from nur_async.wire.nur import broadcast
from tests.support.bench import benches
from tests.support.udp import announcement, responder

TX_LEVEL, REGION = 0x04, 0x10
WRITING = {0x13, 0x16, 0x17, 0x28, 0x34, 0x35, 0x36, 0x37, 0x40, 0x42, 0x44, 0x66, 0x73, 0x79}


def verdicts(result):
    return {found.subject: found.verdict for found in result.findings}


def faults(result):
    return " | ".join(f"{found.subject}: {found.message}" for found in result.faults)


async def setup_of(url, **changes):
    async with NurReader(url) as reader:
        if changes:
            await reader.setup.set(**changes)
        return await reader.setup.get()


@benches()
async def test_a_sound_reader_passes_and_is_left_as_it_was(bench):
    before = await setup_of(bench.url, antenna_mask=5, tx_level=4, inventory_session=2)
    writes = await bench.flash_writes()
    result = await checkup(bench.url, duration=0.5)
    found = verdicts(result)
    assert result.passed, faults(result)
    for subject in ("link", "region", "power", "antenna 0 (AUX1)", "stream", "tag reads", "line"):
        assert found[subject] is Verdict.OK
    assert "antenna 2 (AUX3)" in found
    assert found["acknowledgements"] is found["empty rounds"] is found["safe moment"] is Verdict.OK
    assert all(f.seconds >= 0.02 for f in result.findings if f.subject == "round time")
    assert (await setup_of(bench.url), await bench.flash_writes()) == (before, writes)
    async with NurReader(bench.url) as reader:
        assert len({tag.epc for tag in await reader.inventory()}) == 3  # none was left silent


@benches("nur2", "nur3")
@pytest.mark.parametrize(
    ("inject", "named"),
    [
        (lambda bench: bench.fault(0x61, 1), r"^antenna 1 \(AUX2\): the antenna is bad[^|]*$"),
        (lambda bench: bench.fault(0x60), "the radio has a fault"),
        (lambda bench: bench.temperature(82), "hot"),
        (lambda bench: bench.temperature(95), "too hot"),
    ],
    ids=["antenna", "radio", "hot", "too-hot"],
)
async def test_a_fault_is_named(bench, inject, named):
    before = await setup_of(bench.url, antenna_mask=3)
    await inject(bench)
    assert re.search(named, faults(await checkup(bench.url, duration=0.3)))
    assert await setup_of(bench.url) == before


@benches("nur2")
async def test_a_weak_supply_is_named(bench):
    await bench.fault(0x62)
    assert "supply" in faults(await checkup(bench.url, duration=0.3))


@pytest.mark.parametrize("model", ["nur2", "nur3", "l2", "nur05", "exa51", "exa21"])
async def test_nothing_is_written_and_no_assumption_fails_on_the_simulator(model):
    sim = NurSimulator(2, model=model)
    result = await checkup(sim.url, duration=0.3)
    assert result.passed and Verdict.DIFFERS not in verdicts(result).values(), result.findings
    assert not {body[0] for body in sim.requests} & WRITING and not sim.flash_writes
    changed = [body[1] for body in sim.requests if body[0] == 0x22 and len(body) > 5]
    forbidden = REGION if model == "nur05" else REGION | TX_LEVEL  # its power is lowered once
    assert not any(flags & forbidden for flags in changed) and not sim.transmitting


@pytest.mark.parametrize(
    ("habit", "subject"),
    [("asks_for_acks", "acknowledgements"), ("reports_empty_rounds", "empty rounds")],
)
async def test_other_habits_are_reported_and_are_no_fault(habit, subject):
    result = await checkup(NurSimulator(**{habit: False}).url, duration=0.3)
    assert result.passed and verdicts(result)[subject] is Verdict.DIFFERS


async def test_a_long_check_sees_the_readers_own_stop():
    result = await checkup(NurSimulator(1, interval=0.4).url, duration=22)
    assert verdicts(result)["own stop"] is Verdict.OK


async def test_an_empty_field_and_a_filter_are_warnings():
    sim = NurSimulator(0)
    await setup_of(sim.url, inventory_rssi_filter=(-30, 0), tx_level=20)
    result = await checkup(sim.url, duration=0.3)
    assert result.passed
    assert {verdicts(result)[name] for name in ("tag reads", "filters", "power")} == {"warning"}


async def test_another_region_than_the_urls_is_a_fault_and_stays():
    sim = NurSimulator()
    assert "the region is EU" in faults(await checkup(sim.url + "?region=fcc"))
    assert not sim.reads_reported and (await setup_of(sim.url)).region == 0


@pytest.mark.parametrize("trouble", ["unplugged", "stuck", "noise", "reboot"])
async def test_a_bad_link_is_named(trouble):
    sim = NurSimulator(1, interval=0.2)
    later = asyncio.get_running_loop().call_later
    sim.bootloader = trouble == "stuck"
    if trouble == "unplugged":
        sim.unplug()
    elif trouble != "stuck":
        later(1, sim.reboot if trouble == "reboot" else lambda: sim.faults.inject("corrupt", 2))
    named = {"stuck": "^link: .*bootloader", "noise": "line: .*frame", "reboot": "rebooted"}
    assert re.search(named.get(trouble, "^link"), faults(await checkup(sim.url)))


@pytest.mark.parametrize("seconds", [0.02, 0.3, 0.52, 0.8, 1.1])
async def test_a_cancelled_check_puts_everything_back(seconds):
    sim = NurSimulator(3)
    before = await setup_of(sim.url)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(checkup(sim.url, duration=0.3), seconds)
    assert not sim.transmitting and await setup_of(sim.url) == before


@pytest.mark.io
async def test_an_ethernet_reader_is_asked_by_udp(monkeypatch):
    sim = NurSimulator(0)
    flash = sim._board.flash
    flash.network = replace(flash.network, address=IPv4Address("127.0.0.1"))
    async with serve_tcp(sim) as url, responder(announcement()) as (address, queries):
        monkeypatch.setattr(broadcast, "PORT", int(address.partition(":")[2]))
        assert verdicts(await checkup(url, duration=0.1))["UDP query"] is Verdict.OK
    assert len(queries) == 1


@pytest.mark.parametrize("model", ["pulsar-mx", "deskid", "dwarfg2", "dwarfg2-mini"])
async def test_metratec_passes(model):
    sim = MetratecSimulator(model=model)
    result = await checkup(sim.url + "?region=etsi", duration=0.3)
    assert result.passed and Verdict.DIFFERS not in verdicts(result).values(), result.findings
    assert verdicts(result)["tag reads"] is verdicts(result)["antenna"] is Verdict.OK
    assert not [line for line in sim.requests if re.match(b"WDT|LCK|KIL|CFG (PWR|SPE)", line)]


async def test_metratec_keeps_its_region_and_needs_one():
    sim = MetratecSimulator()
    assert "no region yet" in faults(await checkup(sim.url))
    async with MetratecReader(sim.url, region="fcc"):
        pass
    sim.requests.clear()
    assert (await checkup(sim.url + "?region=etsi", duration=0.1)).passed
    assert not [line for line in sim.requests if b"STD" in line]


@pytest.mark.parametrize("model", ["pulsar-mx", "deskid"])
async def test_metratecs_missing_antenna_is_named(model):
    sim = MetratecSimulator(model=model)
    sim.antenna_connected = False
    assert faults(await checkup(sim.url + "?region=etsi", duration=0.1)).startswith("antenna: ")


def test_the_manual_lists_exactly_the_assumptions_that_are_tried():
    page = (Path(__file__).parents[2] / "docs" / "departures.md").read_text("utf-8")
    tables = re.findall(r"^### Still open on .*?(?=^#|\Z)", page, re.M | re.S)
    for table, examiner in zip(tables, (NurExaminer, MetratecExaminer), strict=True):
        rows = re.findall(r"^\| \*([^*]+)\* \|.*\| (Yes|No)[^|]*\|$", table, re.M)
        tried = dict.fromkeys(examiner.trials, "Yes")
        assert dict(rows) == tried | dict.fromkeys(examiner.untriable, "No")


def test_the_command_and_its_report(cli, tmp_path):
    sim, report = NurSimulator(interval=0.004), tmp_path / "report.jsonl"
    sim.set_antenna_fault(2)
    result = cli("check", sim.url, "--duration", 0.1, "--report", report, "--format", "table")
    assert result.status == 1 and "FAULT    antenna 2 (AUX3)" in result.out
    assert result.err.endswith("nur: not in order: antenna 2 (AUX3)\n")
    entries = list(read_capture(report))
    assert entries[0]["check"]["version"] == 1 and any("frame" in entry for entry in entries)
    assert [e["finding"]["verdict"] for e in entries if "finding" in e].count("fault") == 1
    (tmp_path / "notes.txt").write_text("mine")
    assert cli("check", sim.url, "--report", tmp_path / "notes.txt").status == 2
