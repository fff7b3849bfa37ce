"""Connecting, settings, pins and restarts of an AT reader."""

import asyncio
import contextlib

import pytest

from nur_async import (
    CommandError,
    Connected,
    ConnectError,
    InputChanged,
    MetratecAtReader,
    MetratecReader,
    NurError,
    SetupRejectedError,
    UnsupportedError,
    open_reader,
)
from nur_async.metratec import Heartbeat, Region
from nur_async.sim import MetratecAtSimulator, MetratecSimulator
from nur_async.sim.metratec_at.state import MODELS
from tests.support.cases import sampled
from tests.support.clock import now, take, until
from tests.support.rigs import ScriptedAt, served


def model(name):
    return pytest.mark.parametrize("sim", [{"model": name}], indirect=True)


def writes(sim):
    return [line for line in sim.lines if "=" in line and line != "AT+MSK=OFF"]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("echo", [False, True])
async def test_every_model_connects_without_a_write_and_reads(name, echo):
    sim = ScriptedAt(0, model=name, echo=echo)
    sim.answer("ATE0", "/|ATE0/|ERROR/|")  # so the echo stays as it is
    tag = sim.field.add("AAAA")
    async with open_reader(sim.url) as reader:
        assert (reader.info.model, reader.info.max_antennas) == (
            MODELS[name].name,
            MODELS[name].ports,
        )
        assert reader.info.max_power_dbm == MODELS[name].max_power_dbm == await reader.get_power()
        async with reader.inventory_stream() as stream:
            reads = await take(stream) + await reader.inventory()
        assert [(read.epc, read.antenna) for read in reads] == [(tag.epc, 0)] * 2
        assert writes(sim) == []
        await reader.write("user", 0, "1111", tag=reads[0])
        assert tag.user[:2] == b"\x11\x11" and reader.stats.framing_errors == 0


@pytest.mark.parametrize("fields", range(3, 9))
async def test_as_many_inventory_fields_are_written_as_were_read(fields):
    sim = ScriptedAt(1, inventory_fields=fields)
    sim._state.inventory[:3] = "1", "0", "1"
    async with open_reader(sim.url) as reader:
        async with reader.inventory_stream(read=("tid", 0, 2)) as stream:
            assert {(r.data, r.rssi < 0) for r in await take(stream, 2)} == {
                (b"\xe2\x80\x11\x05", True)
            }
        assert {line.count(",") + 1 for line in writes(sim)} == {fields}
        assert ("rssi_threshold" in await reader.setup.get()) == (fields == 8)
        if fields < 7:
            with pytest.raises(UnsupportedError, match="option target"):
                await reader.inventory(target="a")


@pytest.mark.parametrize(("digits", "firmware"), [("0110", "1.10"), ("0102", "1.2")])
async def test_no_version_is_refused_and_none_is_a_decimal(sim, digits, firmware):
    sim.answer("ATI", *[f"/|+SW: plrm {digits}/|+HW: PLRM 0100/|+SERIAL: 7/|/|OK/|"] * 2)
    async with open_reader(sim.url) as reader:
        assert (reader.info.firmware, reader.info.max_power_dbm) == (firmware, 30)


async def test_an_unknown_model_works_with_what_it_reports(sim):
    sim.answer("ATI", "/|+SW: Pulsar_Next 0200/|/|OK/|")
    async with open_reader(sim.url) as reader:
        assert (reader.info.max_power_dbm, reader.info.max_antennas) == (None, 4)
        await reader.set_power(11, antenna=3)
        assert sim._state.powers == [30, 30, 30, 11]


@pytest.mark.parametrize("start", ["AT+CINV", "AT+CMINV", "AT+CINVR=100"])
async def test_connecting_ends_what_an_earlier_host_left(start):
    sim = MetratecAtSimulator(2)
    for line in ("AT+MSK=EPC,0,FFFF", start):
        sim._run(line)
    async with open_reader(sim.url) as reader:
        assert not sim.streaming and len(await reader.inventory()) == 2


@pytest.mark.parametrize("state", ["idle", "crc", "streaming"])
async def test_each_prefix_names_the_other_at_once(link, state):
    older, newer = MetratecSimulator(1), MetratecAtSimulator(1)
    for line in {"idle": [], "crc": ["CON"], "streaming": ["STD ETS", "CNR INV"]}[state]:
        older._run(line)
    for sim, kind, wrong, right in (
        (older, MetratecAtReader, "metratec-at+", r"metratec\+"),
        (newer, MetratecReader, "metratec+", r"metratec-at\+"),
    ):
        if link == "memory":
            sim.family = wrong[:-1]  # or the URL itself would be refused
        async with served(sim, link) as url:
            began = now()
            with pytest.raises(ConnectError, match=f"start its URL with {right}"):
                await kind(wrong + url.partition("+")[2].partition("?")[0]).open()
            assert link != "memory" or now() - began < 1


async def configure(reader):
    await reader.set_region("fcc")
    await reader.setup.set(multiplexers=[2], q=7, session=2, target="a", rf_mode=103)
    await reader.set_power(20)
    await reader.set_power(12, antenna=4)
    await reader.set_antennas([4, 1])
    await reader.system.set_heartbeat(30)
    await reader.gpio.set_input_events(1)


def is_configured(sim):
    state = sim._state
    return (state.region, state.powers, state.sequence, state.q, state.session) == (
        ("FCC", [20, 20, 20, 20, 12], [2, 5], [7, 2, 15], "2")
    ) and (state.rf_mode, state.heartbeat, state.input_events) == (103, 30, 1)


async def test_settings_are_written_only_when_they_differ(at, sim):
    await configure(at)
    assert is_configured(sim)
    sim.requests.clear()
    await configure(at)
    sim.disconnect()
    await until(lambda: at.stats.reconnects)
    assert writes(sim) == []
    assert (await at.get_region(), await at.get_power(), await at.get_antennas()) == (
        "fcc",
        20,
        (1, 4),
    )


@pytest.mark.parametrize("noticed_by", ["a command", "the keep-alive", "a stream"])
async def test_a_silent_restart_is_mended_before_the_radio_is_used(at, sim, noticed_by):
    await configure(at)
    answering, unready = sim._answering, []
    sim._answering = lambda antenna: unready.append(not is_configured(sim)) or answering(antenna)
    events = at.notifications(Connected)
    if noticed_by == "a stream":
        stream = await at.inventory_stream().__aenter__()
    sim.reboot()
    await asyncio.sleep(0.1)
    if noticed_by == "a command":
        await at.inventory()
    await take(events, within=6)
    await at.inventory()
    assert is_configured(sim) and unready and not any(unready)
    if noticed_by == "a stream":
        await stream.aclose()


async def test_a_restart_within_a_write_never_lets_it_reach_other_tags(at, sim):
    meant, other = sim.field.add("AAAA"), sim.field.add("BBBB", antenna=0)
    run = sim._run

    def restart_once_masked(line):
        run(line)
        if line.startswith("AT+MSK=EPC"):
            sim._run = run
            sim._power_up()

    sim._run = restart_once_masked
    sim.faults.delay_seconds = 1
    send = sim._send
    sim._send = lambda data, kind="replies": (
        sim.lines[-1].startswith("AT+MSK=EPC") and sim.faults.inject("delay"),
        send(data, kind),
    )
    await at.write("user", 0, "1111", tag="AAAA")
    assert (meant.user[:2], other.user[:2]) == (b"\x11\x11", bytes(2))


async def test_an_override_is_undone_after_a_lost_link(at, sim):
    async with at.inventory_stream(q=1, session=3) as stream:
        assert (sim._state.q, sim._state.session) == ([1, 1, 15], "3")
        await stream.pause()
        await stream.resume()
        await until(lambda: sim.streaming)
        sim.disconnect()
        await until(lambda: at.stats.reconnects and sim.streaming)
    assert (sim._state.q, sim._state.session) == ([4, 2, 15], "AUTO")


async def test_a_power_keeps_only_weaker_powers_of_single_antennas(at, sim):
    await at.set_power(10, antenna=0)
    await at.set_power(25, antenna=1)
    await at.set_power(20)
    assert (sim._state.powers, await at.get_power()) == ([10, 20, 20, 20], 20)
    with pytest.raises(ValueError, match="antenna must"):
        await at.set_power(10, antenna=4)


async def test_one_antenna_is_that_port_alone(at, sim):
    await at.set_antennas([0, 1])
    await at.set_antennas([2])
    tags = [sim.field.add(bytes([n, n]), antenna=n) for n in range(4)]
    assert [(read.epc, read.antenna) for read in await at.inventory()] == [(tags[2].epc, 2)]
    with pytest.raises(SetupRejectedError, match="no antenna 4"):
        await at.set_antennas([0, 4])


@model("deskid-v2")
async def test_a_desk_reader_says_what_it_lacks(at, sim):
    await at.set_antennas([0])
    await at.set_region(Region.ETSI)
    assert writes(sim) == []
    for refused in (at.set_region("fcc"), at.set_power(17), at.set_antennas([1])):
        with pytest.raises(SetupRejectedError):
            await refused
    for lacking in (at.gpio.get(0), at.gpio.set(0, True), at.setup.set(rssi_threshold=-60)):
        with pytest.raises(UnsupportedError):
            await lacking
    await at.system.beep("bad")
    await at.system.play("C4xDs4", repeats=2)
    await at.system.set_startup_sound(False)
    assert sim.lines[-3:] == ["AT+FDB=2", "AT+PLY=C4xDs4,2,100", "AT+SUS=0"]
    with pytest.raises(ValueError, match="notes must"):
        await at.system.play("C4\rAT+RST")


async def test_a_refused_region_fails_the_connect():
    with pytest.raises(ConnectError, match="refuses region FCC"):
        await open_reader("metratec-at+sim://?model=qrg2&region=fcc").open()


async def test_a_weaker_reader_in_its_place_gets_its_highest_power(at, sim):
    await at.set_power(25)
    sim._model = MODELS["deskid-v2"]
    sim.reboot()
    sim.disconnect()
    await until(lambda: at.stats.reconnects)
    assert sim.power_dbm == 9 and "from 25 dBm to 9 dBm" in at.unmet_settings["power"]


async def test_every_field_reads_back(at, sim):
    fields = {
        "multiplexers": [0, 4, 0, 0],
        "q": 1,
        "min_q": 0,
        "max_q": 9,
        "session": 1,
        "target": "b",
        "select_state": "not_sl",
        "fast_start": True,
        "rssi_threshold": -70,
        "rf_mode": 285,
        "channel_mask": 0x10,
        "fast_id": True,
        "tag_focus": True,
    }
    await at.setup.set(**fields)
    assert await at.setup.get() == fields and at.info.max_antennas == 7
    sim.requests.clear()
    await at.setup.set(**fields)
    for bad in ({"q": 16}, {"session": 4}, {"target": "c"}, {"colour": 1}, {"fast_id": 2}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            await at.setup.set(rf_mode=223, **bad)
    assert writes(sim) == []
    await at.setup.set(min_q=5)
    await at.system.restart()
    assert sim._state.q == [5, 5, 9]


async def test_pins_count_from_0_and_are_kept_through_a_silent_restart(at, sim):
    levels = at.gpio.levels(1)
    assert await take(levels) == [False]
    await at.gpio.set(2, True, keep=True)
    assert "AT+OUT=,,1," in sim.lines
    events = at.notifications(InputChanged)
    sim.set_input(0, True), sim.set_input(1, True)
    assert await take(events) == [InputChanged(1, True)] and await take(levels) == [True]
    sim.reboot()
    sim.set_input(1, False)
    assert await take(levels, within=6) == [False] and sim.output(2)
    await at.gpio.set_input_events(1, False)
    assert not sim._state.input_events


@pytest.mark.parametrize("downtime", [0.05, 1, 2.5])
async def test_a_stream_goes_on_within_a_second_of_a_silent_restart(at, sim, downtime):
    async with at.inventory_stream() as stream:
        await asyncio.sleep(1)
        sim.reboot(downtime)
        sim.field.add("abcd")
        await take(stream, within=downtime + 1)
    assert at.stats.reconnects == 1


async def test_a_restart_before_the_first_round_is_noticed_soon(at, sim):
    async with at.inventory_stream() as stream:
        sim.reboot()
        sim.field.add("abcd")
        await take(stream, within=2)


async def test_rounds_that_are_suddenly_slow_are_no_restart_and_are_soon_left_alone(at, sim):
    sim.field.add("abcd")
    async with at.inventory_stream() as stream:
        await take(stream, 20)
        sim.interval = 3
        await asyncio.sleep(10)
        requests, reads = len(sim.requests), sim.reads_reported
        await asyncio.sleep(30)
        assert len(sim.requests) == requests and sim.reads_reported >= reads + 9
    assert not at.stats.reconnects


@pytest.mark.parametrize("seconds", [0.7, 2])
async def test_a_short_hang_in_a_stream_is_no_restart(at, sim, seconds):
    async with at.inventory_stream() as stream:
        await asyncio.sleep(1)
        sim.hang()
        await asyncio.sleep(seconds)
        sim.resume()
        sim.field.add("abcd")
        await take(stream, 5, within=1)
        assert await at.get_power()
    assert not at.stats.reconnects


async def test_outputs_are_spelt_as_words_if_digits_are_refused(at, sim):
    await at.gpio.set(3, True)
    sim.answer("AT+OUT=1", "/|ERROR/|")
    await at.gpio.set(0, True)
    assert sim.lines[-1] == "AT+OUT=HIGH,LOW,LOW,HIGH"


async def test_events_go_on_after_a_restart_although_their_switch_cannot_be_read(at, sim):
    sim.answer("AT+IEV?", *["/|ERROR/|"] * 9)
    await at.gpio.set_input_events(0)
    sim.reboot()
    await until(lambda: sim._state.input_events, within=6)


async def test_events_may_come_within_a_reply(at, sim):
    events = at.notifications(Heartbeat, InputChanged)
    sim.answer("AT+TEMP", "/|+HBT/|/|AT+TEMP/|+TEMP: 30,-5,40/|/|+IEV: 2,LOW/|/|OK/|")
    assert await at.system.temperatures() == {"cpu": 30, "radio": -5, "amplifier": 40}
    assert await take(events, 2) == [Heartbeat(), InputChanged(1, False)]


@pytest.mark.parametrize(
    ("reply", "kind", "words"),
    [
        ("/|+ERR: <22: No, never>/|/|ERROR/|", CommandError, "22: No, never"),
        ("/|+HOT: <Error (01 02 03 04)>/|/|ERROR/|", CommandError, "01 02 03 04"),
        ("/|ERROR/|", UnsupportedError, r"AT\+HOT"),
    ],
)
async def test_each_form_of_an_error(at, sim, reply, kind, words):
    sim.answer("AT+HOT", reply)
    with pytest.raises(kind, match=words):
        await at.raw("AT+HOT=1,200")


async def test_a_raw_change_is_not_taken_for_a_restart(at, sim):
    await at.raw("AT+PWR=5")
    assert await at.raw("AT+Q?") == ["+Q: 4,2,15"]
    assert (await at.get_power(), at.stats.reconnects) == (5, 0)
    for line in ("at+cinv", "AT+RST", "AT\rAT+RST"):
        with pytest.raises(ValueError):
            await at.raw(line)


def restart_at(sim, count):
    """Let the reader restart in place of running the command after the next `count`."""
    run, countdown = sim._run, iter(range(count, -1000, -1))
    sim._run = lambda line: run(line) if next(countdown) else sim.reboot(0.3)


@pytest.mark.parametrize("count", sampled(range(0, 40, 2), quick=range(0, 40, 8)))
@pytest.mark.parametrize("during", ["a change", "a raw command", "a restore"])
async def test_a_restart_while_settings_are_written_loses_none(at, sim, during, count):
    await at.set_region("fcc")
    await at.setup.set(session=2)
    await at.set_power(10)
    restart_at(sim, count)
    with contextlib.suppress(NurError):
        if during == "a change":
            await at.setup.set(q=6)
        elif during == "a raw command":
            await at.raw("AT+HOT=0")
        else:
            sim.reboot()
    for _ in range(10):
        await asyncio.sleep(1)
        with contextlib.suppress(NurError):
            await at.inventory()
    assert (sim._state.region, sim._state.session, sim.power_dbm) == ("FCC", "2", 10)


async def test_a_tag_commands_session_is_not_taken_for_the_readers_own(at, sim):
    sim.field.add("AAAA")
    sim._state.inventory[2] = "1"  # as another program has left it
    await at.setup.set(session=2)
    await at.read("user", 0, 1, tag="AAAA")
    await at.inventory()
    assert at.stats.reconnects == 0


async def test_a_switch_whose_query_gives_a_bare_ok_is_still_set(at, sim):
    for query in ("AT+HBT?", "AT+IEV?"):
        sim.answer(query, *["/|OK/|"] * 9)
    await at.system.set_heartbeat(5)
    await at.gpio.set_input_events(0)
    assert (sim._state.heartbeat, sim._state.input_events) == (5, 1)


@pytest.mark.parametrize(
    "fields", [{"q": 4, "min_q": 5}, {"q": 4, "max_q": 3}, {"min_q": 5, "max_q": 3}]
)
async def test_values_of_q_that_contradict_each_other_are_refused(at, sim, fields):
    with pytest.raises(ValueError, match="in this order"):
        await at.setup.set(**fields)
    assert sim.lines == []
