import asyncio
import re
from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path
from types import MappingProxyType, SimpleNamespace

import pytest

from nur_async import MetratecReader, NurReader
from nur_async.core.capture import read_capture
from nur_async.core.checks import Checks
from nur_async.drivers import table
from nur_async.drivers.metratec.checks import MetratecChecks
from nur_async.drivers.metratec_at.checks import MetratecAtChecks
from nur_async.drivers.nur.checks import NurChecks
from nur_async.drivers.nur.wire import broadcast, setup
from nur_async.services import Verdict, checkup
from nur_async.sim import MetratecSimulator, NurSimulator, serve_tcp
from tests.support.bench import benches
from tests.support.rigs import SIMULATORS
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
        (lambda bench: bench.fault(0x60), "^radio: the radio has a fault[^|]*$"),
        (lambda bench: bench.temperature(82), "hot"),
        (lambda bench: bench.temperature(95), "^temperature: the reader is too hot[^|]*95[^|]*$"),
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
    assert re.match("supply: [^|]*$", faults(await checkup(bench.url, duration=0.3)))


@benches("nur2", "nur3")
async def test_an_earlier_dip_in_the_supply_is_a_warning(bench):
    async with NurReader(bench.url):
        await bench.dip()
        await asyncio.sleep(1)
    result = await checkup(bench.url, duration=0.1)
    assert result.passed and verdicts(result)["supply"] is Verdict.WARNING


def after(subject, act, delay=0.0):
    """An `on_finding` that acts when the check has got as far as `subject`."""

    def on_finding(found):
        if found.subject == subject:
            asyncio.get_running_loop().call_later(delay, act)

    return on_finding


async def test_a_dip_before_a_reboot_is_named():
    sim = NurSimulator(1, factory=True)

    def brown_out():
        sim.dip_supply()
        asyncio.get_running_loop().call_later(0.5, sim.reboot)

    result = await checkup(sim.url, on_finding=after("round time", brown_out))
    assert re.search("supply voltage.*link: .*rebooted", faults(result))


async def test_a_dip_during_the_trials_is_a_fault():
    sim = NurSimulator(1)
    result = await checkup(sim.url, duration=0.1, on_finding=after("line", sim.dip_supply))
    assert [f.verdict for f in result.findings if "supply voltage" in f.message] == ["fault"]


@pytest.mark.slow_after_first
@benches("nur2")
@pytest.mark.parametrize("moment", ["line", "own stop", "UDP query"])
@pytest.mark.parametrize(
    ("inject", "named"),
    [
        (lambda bench: bench.fault(0x60), "the radio has a fault"),
        (lambda bench: bench.fault(0x61), "is bad or missing"),
        (lambda bench: bench.fault(0x62), "supply"),
        (lambda bench: bench.temperature(95), "hot"),
    ],
    ids=["radio", "antenna", "supply", "heat"],
)
async def test_a_fault_during_the_trials_is_named_and_proves_nothing(bench, inject, named, moment):
    before, tasks = await setup_of(bench.url), []
    act = after(moment, lambda: tasks.append(asyncio.create_task(inject(bench))))
    result = await checkup(bench.url, duration=0.3, on_finding=act)
    await tasks[0]
    assert len(result.faults) == 1 and named in faults(result), faults(result)
    subjects = [found.subject for found in result.findings]
    later = {f.subject: f.verdict for f in result.findings[subjects.index(moment) + 1 :]}
    if named != "hot":  # the radio works on until the reader next looks at its thermometer
        assert Verdict.DIFFERS not in later.values() and later.get("RSSI filter") is not Verdict.OK
    assert await setup_of(bench.url) == before


async def test_a_fault_from_before_the_trials_refutes_nothing():
    sim = NurSimulator(3)
    result = await checkup(sim.url, on_finding=after("round time", sim.set_power_fault, 0.2))
    assert "supply" in faults(result) and Verdict.DIFFERS not in verdicts(result).values()


async def test_a_restart_without_a_word_during_the_trials_is_named():
    sim = NurSimulator(3)
    await setup_of(sim.url)
    await asyncio.sleep(60)
    act = after("line", lambda: sim.reboot(0.2, announce=False))
    result = await checkup(sim.url, duration=0.1, on_finding=act)
    assert "restarted" in faults(result) and Verdict.DIFFERS not in verdicts(result).values()


async def test_a_tag_that_has_left_says_nothing_about_the_rssi_filter():
    sim = NurSimulator(1)
    result = await checkup(sim.url, duration=0.1, on_finding=after("own stop", sim.field.clear))
    found = verdicts(result)
    assert result.passed and found["RSSI filter"] is found["whole-bank read"] is Verdict.UNTRIED


@pytest.mark.parametrize(("fault", "verdict"), [("corrupt", "fault"), ("drop", "warning")])
async def test_line_trouble_during_the_trials_is_named(fault, verdict):
    sim = NurSimulator(3)
    act = after("acknowledgements", lambda: sim.faults.inject(fault, on="replies"))
    result = await checkup(sim.url, duration=0.1, on_finding=act)
    assert [f.verdict for f in result.findings if f.subject == "line"] == ["ok", verdict]
    assert Verdict.DIFFERS not in verdicts(result).values()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("family", ["nur", "metratec"])
@pytest.mark.parametrize("moment", ["link", "line"])
@pytest.mark.parametrize(("tags", "interval"), [(3, 0.05), (0, 0.05), (1, 1)])
async def test_a_reader_that_does_not_stop_is_named(family, moment, tags, interval):
    sim = SIMULATORS[family](tags, interval=interval)
    act = after(moment, lambda: setattr(sim.faults, "ignore_stop", True))
    url = sim.url + "?region=etsi" * (family == "metratec")
    result = await checkup(url, duration=0.3, on_finding=act)
    assert re.match("stream: the reader goes on transmitting[^|]*$", faults(result))
    assert Verdict.DIFFERS not in verdicts(result).values()


@pytest.mark.parametrize(("moment", "delay"), [("round time", 0.06), ("line", 0)])
async def test_a_metratec_reader_that_hangs_is_not_said_to_transmit(moment, delay):
    sim = MetratecSimulator()
    act = after(moment, sim.hang, delay)
    result = await checkup(sim.url + "?region=etsi", duration=0.3, on_finding=act)
    assert not result.passed and "transmitting" not in faults(result)


@benches("nur2")
@pytest.mark.parametrize("period", [1, 4, 6])
async def test_rests_between_rounds_refute_nothing(bench, period):
    before = await setup_of(bench.url, auto_period=period)
    result = await checkup(bench.url, duration=0.3)
    assert result.passed, faults(result)
    assert {verdicts(result)[name] for name in ("empty rounds", "whole ACKs")} == {Verdict.OK}
    assert await setup_of(bench.url) == before


@pytest.mark.parametrize(("mode", "warnings"), [("gen2x", 1), ("both", 0)])
async def test_a_gen2x_mode_that_hides_ordinary_tags_is_a_warning(mode, warnings):
    sim = NurSimulator(1, model="nur3")
    async with NurReader(sim.url) as reader:
        await reader.gen2x.set(mode=mode)
    result = await checkup(sim.url, duration=0.1)
    assert [f.verdict for f in result.findings if f.subject == "filters"] == ["warning"] * warnings


@pytest.mark.parametrize(("fault", "subject"), [("delay", "link"), ("repeat", "line")])
async def test_late_and_repeated_answers_are_warnings(fault, subject):
    sim = NurSimulator(1)
    sim.faults.randomize(**{fault: 0.2})
    assert verdicts(await checkup(sim.url, duration=0.1))[subject] is Verdict.WARNING


def when_it_overrides(sim, field, act):
    """Act as soon as the reader has taken another value for this field."""
    take, has_acted = sim._take, []

    def watching(requests):
        take(requests)
        changes = [r.body for r in requests if r.code == 0x22 and len(r.body) > 5]
        flags = [int.from_bytes(body[1:5], "little") for body in changes]
        if not has_acted and any(field in setup.names_of(each) for each in flags):
            has_acted.append(asyncio.get_running_loop().call_later(0.01, act))

    sim._take = watching


@pytest.mark.parametrize("field", ["selected_antenna", "inventory_rssi_filter"])
async def test_a_link_that_drops_for_a_moment_leaves_no_setting_behind(field):
    sim = NurSimulator(3)
    before = await setup_of(sim.url)

    def drop():
        sim.unplug()
        asyncio.get_running_loop().call_later(3, sim.plug_in)

    when_it_overrides(sim, field, drop)
    assert re.match("link: [^|]*$", faults(await checkup(sim.url, duration=0.1)))
    await asyncio.sleep(3)
    assert await setup_of(sim.url) == before


async def test_a_setting_that_cannot_be_put_back_is_named():
    sim = NurSimulator(3)
    when_it_overrides(sim, "inventory_rssi_filter", sim.unplug)
    result = await checkup(sim.url, duration=0.1)
    assert "could not put back inventory_rssi_filter" in faults(result)


async def test_a_link_lost_in_a_trial_refutes_nothing_and_the_next_connection_tidies_up():
    sim = NurSimulator(3)
    before = await setup_of(sim.url)
    result = await checkup(sim.url, duration=0.1, on_finding=after("line", sim.unplug, 0.02))
    assert Verdict.DIFFERS not in verdicts(result).values()
    assert "could not put back op_flags" in faults(result)
    sim.plug_in()
    assert await setup_of(sim.url) == before


@pytest.mark.io
async def test_a_cancelled_checks_report_has_the_findings_so_far(tmp_path):
    report = tmp_path / "report.jsonl"
    stop = after("power", lambda: task.cancel())
    task = asyncio.create_task(checkup("sim://", report=report, on_finding=stop))
    await asyncio.wait([task])
    subjects = [e["finding"]["subject"] for e in read_capture(report) if "finding" in e]
    assert task.cancelled() and subjects[:3] == ["link", "region", "power"]


@pytest.mark.parametrize(("name", "value"), [("url", None), ("report", 10**6)])
async def test_a_wrong_type_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        await checkup(**{"url": "sim://", name: value})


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


@pytest.mark.slow
async def test_a_long_check_sees_the_readers_own_stop():
    result = await checkup(NurSimulator(1, interval=0.4).url, duration=22)
    assert verdicts(result)["own stop"] is Verdict.OK


async def test_an_empty_field_and_a_filter_are_warnings():
    sim = NurSimulator(0)
    await setup_of(sim.url, inventory_rssi_filter=(-30, 0), tx_level=20)
    result = await checkup(sim.url, duration=0.3)
    assert result.passed
    assert {verdicts(result)[name] for name in ("tag reads", "filters", "power")} == {"warning"}


async def test_target_b_is_named_as_what_hides_the_tags():
    sim = NurSimulator(1)
    await setup_of(sim.url, inventory_target=1)
    result = await checkup(sim.url, duration=0.1)
    assert [f for f in result.findings if f.subject == "filters" and "target is B" in f.message]


@pytest.mark.parametrize("family", ["nur", "metratec"])
async def test_long_rounds_are_no_fault_and_refute_nothing(family):
    sim = SIMULATORS[family](1, interval=1)
    result = await checkup(sim.url + "?region=etsi" * (family == "metratec"), duration=0.1)
    assert result.passed and Verdict.DIFFERS not in verdicts(result).values(), result.findings


async def test_a_stream_without_reports_says_nothing_about_acks():
    result = await checkup(NurSimulator(0, reports_empty_rounds=False).url, duration=0.1)
    assert verdicts(result)["acknowledgements"] is Verdict.UNTRIED


async def test_each_antenna_is_tried_under_a_duty_cycle():
    sim = NurSimulator(4)
    await setup_of(sim.url, region=25)
    result = await checkup(sim.url)
    antennas = [f for f in result.findings if f.subject.startswith("antenna ")]
    assert result.passed and [f.message[:14] for f in antennas] == ["it reads 1 tag"] * 4
    reasons = {found.subject: found.message for found in result.findings}
    for subject in ("stream", "tag reads", "whole ACKs", "RSSI filter", "whole-bank read"):
        assert "duty cycle" in reasons[subject]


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
@pytest.mark.slow_after_first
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


async def test_a_family_needs_only_its_own_checks(monkeypatch):
    async def trial(checks):
        return Verdict.OK, f"{len(checks.tags)} tags"

    class OtherChecks(Checks):
        trials = MappingProxyType({"its assumption": trial})
        untriable = MappingProxyType({"its other one": "it writes"})

        async def check_region(self):
            self.note("region", Verdict.OK, self.region)

        async def check_antennas(self):
            self.note_antenna("antenna", await self.reader.inventory(), "")

        async def nothing(self):
            pass

        check_power = check_stop = check_radio_again = nothing

    other = replace(table.NUR, checks=SimpleNamespace(load=lambda: OtherChecks))
    monkeypatch.setitem(table.DRIVERS, "nur", other)
    result = await checkup(NurSimulator(interval=0.004).url + "?region=eu", duration=0.3)
    subjects = ("link", "region", "antenna", "stream", "tag reads", "line", "its assumption")
    expected = dict.fromkeys(subjects, Verdict.OK) | {"its other one": Verdict.UNTRIED}
    assert verdicts(result) == expected


def test_the_manual_lists_exactly_the_assumptions_that_are_tried():
    page = (Path(__file__).parents[2] / "docs" / "departures.md").read_text("utf-8")
    tables = re.findall(r"^### Still open on .*?(?=^#|\Z)", page, re.M | re.S)
    for text, checks in zip(tables, (NurChecks, MetratecChecks, MetratecAtChecks), strict=True):
        rows = re.findall(r"^\| \*([^*]+)\* \|.*\| (Yes|No)[^|]*\|$", text, re.M)
        tried = dict.fromkeys(checks.trials, "Yes")
        assert dict(rows) == tried | dict.fromkeys(checks.untriable, "No")


@pytest.mark.slow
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
