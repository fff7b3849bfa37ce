"""The vendors' own clients drive the simulators, which the driver's agreeing could never prove."""

import asyncio
import ctypes
import queue
import struct

import pytest
from metratec_rfid import PulsarMX
from nurapy import NurAPY

from nur_async import Bank, InputChanged, NurReader, TagError
from nur_async.nur import PinConfig, PinFunction
from nur_async.sim import MetratecSimulator, NurSimulator, serve_pty, serve_tcp
from tests.support import vendor as c_library
from tests.support.clock import until
from tests.support.rigs import ScriptedMetratec
from tests.support.vectors import vectors
from tests.support.vendor import STREAM_EVENT, vendor_library

pytestmark = pytest.mark.real_time
needs_library = pytest.mark.skipif(
    not c_library.AVAILABLE, reason="the wheel's library is for Linux x86-64"
)


@needs_library
@pytest.mark.parametrize(
    ("model", "serve"), [("nur2", serve_tcp), ("l2", serve_pty), ("nur05", serve_tcp)]
)
@pytest.mark.slow_after_first
async def test_the_c_library_connects_inventories_and_streams(model, serve):
    sim = NurSimulator(5, model=model, interval=0.005, stream_timeout=0.3)
    wanted = sorted((tag.epc, tag.antenna) for tag in sim.field)

    def session(url):
        with vendor_library(url) as vendor:
            counts, stops = (ctypes.c_int * 5)(), queue.Queue()
            assert (
                vendor.Ping(None)
                == vendor.SimpleInventory(counts)
                == vendor.FetchTags(1, None)
                == 0
            )
            assert counts[0] == 5 and sorted((t[0], t[2]) for t in vendor.take_tags()) == wanted

            def on_event(kind, data):
                if kind == STREAM_EVENT:
                    stops.put(ctypes.cast(data, ctypes.POINTER(ctypes.c_int))[1])

            vendor.on_event(on_event)
            assert vendor.StartInventoryStream(0, 0, 0) == 0
            while not stops.get(timeout=10):
                pass
            assert sorted((t[0], t[2]) for t in vendor.take_tags()) == wanted

    async with serve(sim) as url:
        await asyncio.to_thread(session, url)
    assert sim.reads_reported > 5, "the stream did not get past its first acknowledgement"


@needs_library
async def test_the_c_library_gets_read_data_from_an_inventory_and_a_stream():
    sim = NurSimulator(5, interval=0.005)
    wanted = sorted((tag.epc, tag.tid) for tag in sim.field)

    def take(vendor):
        array, count = vendor.take_array()
        return sorted(
            (bytes(t.epc)[: t.epc_length], bytes(t.data)[: t.data_length]) for t in array[:count]
        )

    def session(url):
        with vendor_library(url) as vendor:
            assert vendor.InventoryRead(1, 0, Bank.TID, 0, 6) == 0
            assert vendor.SimpleInventory((ctypes.c_int * 5)()) == vendor.FetchTags(1, None) == 0
            assert take(vendor) == wanted
            events = queue.Queue()
            vendor.on_event(lambda kind, _: events.put(kind))
            assert vendor.StartInventoryStream(0, 0, 0) == 0
            seen = set()
            while len(seen) < len(wanted):  # each antenna has its own report
                if events.get(timeout=10) == STREAM_EVENT:
                    seen.update(take(vendor))
            assert sorted(seen) == wanted

    async with serve_tcp(sim) as url:
        await asyncio.to_thread(session, url)


@needs_library
async def test_the_driver_sees_what_the_c_library_changed():
    sim = NurSimulator(2)
    kept, doomed = sim.field
    one, two = (kept.epc, 12), (doomed.epc, 12)

    def session(url):
        with vendor_library(url) as vendor:
            data, traced = ctypes.create_string_buffer(12), ctypes.create_string_buffer(128)
            assert vendor.ReadTagByEPC(0, 0, *one, Bank.TID, 0, 12, data) == 0
            assert data.raw == kept.tid
            assert vendor.TraceTag32(Bank.EPC, 32, 96, kept.epc, 0, traced) == 0
            assert kept.epc in traced.raw and -80 < struct.unpack_from("i", traced)[0] < -25
            assert vendor.WriteTagByEPC(0, 0, *one, Bank.USER, 1, 4, b"\xca\xfe\xf0\x0d") == 0
            assert vendor.SetAccessPasswordByEPC(0, 0, *one, 0x01020304) == 0
            assert vendor.SetLockByEPC(0x01020304, *one, 1, 2) == 0
            assert vendor.WriteTagByEPC(0, 0, *one, Bank.USER, 1, 2, bytes(2)) == 0x100F
            assert vendor.SetKillPasswordByEPC(0, 0, *two, 0x0A0B0C0D) == 0
            assert vendor.KillTagByEPC(0x0A0B0C0D, *two) == 0
            setup = (ctypes.c_int * 72)(0, 0, 7, 0, 1)  # TX level and region
            assert vendor.SetModuleSetup(0x14, setup, ctypes.sizeof(setup)) == 0
            # A count, then for each pin: available, enabled, type, edge, action.
            pins = (ctypes.c_int * 36)(2, 1, 1, 0, 0, 0, 1, 1, 1, 2, 1)
            assert vendor.SetGPIOConfig(pins, ctypes.sizeof(pins)) == 0
            assert vendor.SetGPIOStatus(0, 1) == 0

    async with serve_tcp(sim) as url:
        await asyncio.to_thread(session, url)
        async with NurReader(url) as reader, reader.notifications() as events:
            assert [tag.epc for tag in await reader.inventory()] == [kept.epc]
            assert await reader.read(Bank.USER, 1, 2, tag=kept.epc) == b"\xca\xfe\xf0\x0d"
            with pytest.raises(TagError, match="locked"):
                await reader.write(Bank.USER, 0, "1111", tag=kept.epc)
            await reader.write(Bank.USER, 0, "1111", tag=kept.epc, password=0x01020304)
            assert (await reader.get_power(), await reader.get_region()) == (23, 1)
            assert (await reader.gpio.get_config())[0] == PinConfig(PinFunction.OUTPUT)
            assert await reader.gpio.get(0)
            sim.set_input(1, True)
            assert await anext(events) == InputChanged(1, True)


async def test_nurapy_connects_inventories_and_streams_over_a_pty():
    sim = NurSimulator(5, model="l2", interval=0.005, factory=True)
    wanted = [tag.epc for tag in sim.field]

    def session(path):
        client, batches = NurAPY(path), queue.Queue()
        try:
            client.set_notification_callback(lambda _, tags: batches.put(tags))
            assert client.ping() and client.get_reader_info().name == "NUR05WL2"
            assert client.simple_inventory().tags_found == 5
            assert [tag.epc for tag in client.get_id_buffer_with_metadata(clear=True)] == wanted
            assert client.start_inventory_stream()
            for _ in range(3):
                assert [tag.epc for tag in batches.get(timeout=10)] == wanted
                client.clear_notified_tags()
            assert client.stop_inventory_stream()
        finally:
            client.disconnect()

    async with serve_pty(sim) as path:
        await asyncio.to_thread(session, path)
    assert not sim.streaming


async def test_metratecs_sdk_connects_inventories_streams_reads_and_writes():
    sim, streamed = MetratecSimulator(3, interval=0.01), []
    wanted = [tag.epc.hex().upper() for tag in sim.field]
    async with serve_tcp(sim) as url:
        sdk = PulsarMX("test", "127.0.0.1", int(url.rpartition(":")[2]))
        await sdk.connect()
        try:
            await sdk.set_power(20)
            assert await sdk.get_power() == sim.power_dbm == 20
            assert [tag.get_epc() for tag in await sdk.get_inventory()] == wanted
            sdk.set_cb_inventory(streamed.extend)
            await sdk.start_inventory()
            await until(lambda: len(streamed) >= 9, within=10)
            await sdk.stop_inventory()
            assert [tag.get_epc() for tag in streamed[:9]] == wanted * 3
            await sdk.set_epc_mask(wanted[1])
            assert len((await sdk.write_tag_data("CAFEF00D", 1))["transponders"]) == 1
            (read,) = (await sdk.read_tag_data(0, 3))["transponders"]
            assert read.get_data() == "0000CAFEF00D" == sim.field[1].user[:6].hex().upper()
        finally:
            await sdk.disconnect()


@pytest.mark.parametrize("line", vectors("metratec/vendor-requests.jsonl"))
async def test_the_simulator_knows_every_line_that_the_sdk_sent(line):
    # A misspelling, a value out of range, and two that need a mode which is not on here.
    refused = {"HWR": "UCO", "CFG PWR 99": "NOR", "COF 4F5E": "UPA", "BRK": "NCM"}
    for text in line["lines"]:
        sim, answers = ScriptedMetratec(1), []
        sim._say = lambda lines, kind="", answers=answers: answers.extend(lines)
        for command in ("STD ETS", text):
            sim._received(f"{command}\r".encode())
        sim._cancel_timers()
        errors = [a for a in answers if a in ("UCO", "UPA", "NOR", "EDX", "EHX", "WDL", "NCM")]
        assert answers[1:] and errors == ([refused[text]] if text in refused else [])
