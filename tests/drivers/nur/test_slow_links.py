"""Streams over a network with a long round trip, simulated and on the firmware."""

import asyncio
import contextlib

import pytest

from nur_async import InputChanged, NurReader, ReaderWarning, Select
from nur_async._tasks import cancel_and_wait
from nur_async.nur import DiagnosticsFlag, Edge, PinConfig, PinFunction, TriggerAction
from nur_async.services import Presence
from nur_async.sim import NurSimulator
from tests.drivers.nur.test_firmware_streams import epcs, gathered, warning_with
from tests.support.bench import MODELS, benches, epc_of, epcs_up_to
from tests.support.clock import now, take, until
from tests.support.delay import Proxy, SlowEndpoint


@contextlib.asynccontextmanager
async def distant(url, round_trip=0.1):
    reader = NurReader(url)
    network = SlowEndpoint(reader, round_trip)
    async with reader:
        yield reader, network


async def reports_a_second(reader, seconds=1):
    before = reader.stats.frames
    await asyncio.sleep(seconds)
    return (reader.stats.frames - before) / seconds


def waits_for_acks(rate, round_trip=0.1):
    return rate <= 1 / round_trip


@benches()
@pytest.mark.parametrize(
    ("session", "asked", "acks"),
    [(0, None, False), (1, None, True), (2, None, True), (0, True, True), (2, False, False)],
)
async def test_the_session_decides_on_acks_unless_the_application_has(bench, session, asked, acks):
    async with distant(bench.url) as (reader, _):
        await reader.setup.set(auto_period=0)
        if asked is not None:
            await reader.system.set_acknowledgements(asked)
        async with reader.inventory_stream(session=session):
            assert waits_for_acks(await reports_a_second(reader)) is acks


async def test_the_choice_follows_the_round_trip_and_the_session():
    async with distant(NurSimulator(1, interval=0.02).url, 0) as (reader, network):
        await reader.set_antennas([0])
        async with reader.inventory_stream(overflow="drop_oldest"):
            network.round_trip = 0.1
            assert waits_for_acks(await reports_a_second(reader))
            await asyncio.sleep(21)
            assert not waits_for_acks(await reports_a_second(reader))
            await reader.setup.set(inventory_session=2)
            await asyncio.sleep(1)
            assert waits_for_acks(await reports_a_second(reader))
            await reader.setup.set(inventory_session=0)
            await asyncio.sleep(1)
            assert not waits_for_acks(await reports_a_second(reader))
            network.round_trip = 0
            await asyncio.sleep(21)
            network.round_trip = 0.1
            assert waits_for_acks(await reports_a_second(reader))
        assert reader.stats.reconnects == reader.stats.missed == 0


async def test_acks_are_back_when_the_stream_has_ended():
    sim = NurSimulator(1)
    async with distant(sim.url) as (reader, _):
        async with reader.inventory_stream() as stream:
            await take(stream)
        pings = [request for request in sim.requests if request[0] == 1]
        assert [ping[1] for ping in pings] == [1, 0, 1]


@benches()
async def test_connecting_takes_three_round_trips_and_starting_one(bench):
    began = now()
    async with distant(bench.url, 0.3) as (reader, _):
        connected = now()
        async with reader.inventory_stream() as stream:
            assert connected - began < 4 * 0.3 - 0.01 and now() - connected < 2 * 0.3 - 0.01
            assert epcs(await take(stream, 3)) == epcs_up_to(3)
        assert reader.stats.timeouts == reader.stats.late_replies == 0


@benches()
async def test_a_cut_round_in_session_0_is_counted_but_needs_no_warning(bench):
    async with distant(bench.url) as (reader, _), reader.inventory_stream() as stream:
        warnings, events = reader.notifications(ReaderWarning), Presence(stream, depart_after=1)
        await take(events, 3)
        for _ in range(8):
            await reader.ping()
        assert await gathered(events, 2) == [] and await gathered(warnings, 0.01) == []
        assert reader.stats.lost_rounds and not reader.stats.restarts
        await bench.tags(0)
        assert len(await take(events, 3, within=3)) == 3


@benches()
async def test_every_tag_of_session_2_comes_once_among_commands(bench):
    await bench.tags(0)
    async with distant(bench.url) as (reader, _), reader.inventory_stream(session=2) as stream:
        await bench.round(0.3)
        await bench.tags(100)
        for _ in range(5):
            await reader.ping()
        await stream.stop()
        assert epcs([tag async for tag in stream]) == epcs_up_to(100)


@benches("nur2", "nur3")
@pytest.mark.parametrize("status", [0x60, 0x61, 0x63])
@pytest.mark.slow_after_first
async def test_a_fault_is_named_within_ten_seconds_without_acks_or_log_lines(bench, status):
    async with distant(bench.url) as (reader, _):
        await reader.system.configure_diagnostics(DiagnosticsFlag(0))
        warnings = reader.notifications(ReaderWarning)
        async with reader.inventory_stream():
            await (bench.temperature(85) if status == 0x63 else bench.fault(status))
            await warning_with(status, warnings, within=10)


async def test_a_dead_link_is_noticed_without_acks():
    async with distant(NurSimulator(1).url) as (reader, network), reader.inventory_stream():
        network.round_trip = 1000
        await until(lambda: not reader.connected, within=15)


@benches("nur2")
@pytest.mark.parametrize("lost", ["report", "ack"])
async def test_a_report_that_is_sent_again_on_a_new_connection_comes_once(bench, lost):
    await bench.tags(0)
    async with (
        distant(bench.url, 0.2) as (reader, network),
        reader.inventory_stream(session=2) as stream,
    ):
        protocol = reader._link.protocol
        receive = protocol.data_received

        def until_the_tags_come(data):
            if len(data) < 100:
                return receive(data)
            if hasattr(bench, "sim"):  # which, unlike the firmware, starts afresh for each host
                network.on_connect = data
            protocol.write = lambda data: None
            if lost == "ack":
                protocol.buffer_updated = protocol.data_received = lambda data: None
                type(protocol).data_received(protocol, data)
            return protocol._transport.abort()

        protocol.data_received = until_the_tags_come
        await bench.tags(20)
        assert epcs(await gathered(stream, 5)) == epcs_up_to(20)
        assert reader.stats.reconnects == 1


@benches("nur3", "l2")
async def test_a_pin_starts_no_inventory_in_a_stream_that_selects(bench):
    trigger = PinConfig(PinFunction.INPUT, Edge.BOTH, TriggerAction.INVENTORY)
    async with NurReader(bench.url) as reader:
        await reader.setup.set(inventory_trigger_timeout_ms=200)
        await reader.gpio.configure({0: trigger})
        edges = reader.notifications(InputChanged)
        async with reader.inventory_stream(select=Select("epc", 32, epc_of(1))) as stream:
            await reader.gpio.configure({1: trigger})
            await take(stream)
            await asyncio.sleep(0.2)
            for pin in (0, 1):
                await bench.pin(pin, True)
                assert set(epcs(await gathered(stream, 1))) == {epc_of(1)}
            assert [edge.pin for edge in await take(edges, 2)] == [0, 1]
            assert (await reader.gpio.get_config())[0] == trigger
        assert [(await reader.gpio.get_config())[pin] for pin in (0, 1)] == [trigger] * 2


@benches("l2")
async def test_an_inventory_during_a_stream_is_no_missed_report(bench):
    async with NurReader(bench.url) as reader, reader.inventory_stream() as stream:
        for _ in range(3):
            await take(stream, 3)
            await reader.inventory()
            await asyncio.sleep(0.2)
        assert reader.stats.missed == 0


@benches("nur3", "l2")
async def test_a_pin_repeats_no_tag_in_a_stream_with_its_own_session(bench):
    trigger = PinConfig(PinFunction.INPUT, Edge.BOTH, TriggerAction.INVENTORY)
    async with NurReader(bench.url) as reader:
        await reader.setup.set(inventory_trigger_timeout_ms=200)
        await reader.gpio.configure({0: trigger})
        async with reader.inventory_stream(session=2) as stream:
            await take(stream, 3)
            await bench.pin(0, True)
            assert await gathered(stream, 1) == []


@pytest.mark.firmware  # a simulator starts afresh for each host
@pytest.mark.parametrize("bench", [("image", model, "tcp") for model in MODELS], indirect=True)
async def test_a_reconnect_spares_the_round_that_is_running_in_session_2(bench):
    await bench.tags(0)
    await bench.round(1.0)
    async with Proxy(bench.url, 0.1) as proxy, NurReader(proxy.url) as reader:
        async with reader.inventory_stream(session=2) as stream:
            await asyncio.sleep(0.3)
            frames = reader.stats.frames
            await bench.tags(40)
            await until(lambda: reader.stats.frames > frames)
            await asyncio.sleep(0.2)
            proxy.cut()
            assert epcs(await gathered(stream, 5)) == epcs_up_to(40)
        assert reader.stats.reconnects == 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", ["nur2", "l2"])
@pytest.mark.parametrize("apart", [0.1, 0.7, 2.5])
@pytest.mark.parametrize("round_seconds", [0.7, 0.3])
async def test_commands_without_acks_make_no_tag_depart(model, apart, round_seconds):
    async def command():
        while True:
            await asyncio.sleep(apart)
            await reader.ping()

    sim = NurSimulator(0, model=model, factory=True, interval=4 * round_seconds)
    for antenna in range(4):
        sim.field.add(epc_of(antenna), antenna=antenna)
    async with distant(sim.url, 0.02) as (reader, _):
        await reader.set_antennas(range(4))
        async with reader.inventory_stream() as stream:
            events = Presence(stream)
            await take(events, 4)
            busy = asyncio.create_task(command())
            assert await gathered(events, 40) == [] and reader.stats.lost_rounds > 5
            sim.field.clear()
            assert len(await take(events, 4, within=20)) == 4
            await cancel_and_wait(busy)
