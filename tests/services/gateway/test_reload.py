"""Changing a gateway's configuration while it runs."""

import asyncio
import signal
import sys
from dataclasses import replace

import pytest

from nur_async import StreamError, UnsupportedError
from nur_async.services import (
    Gateway,
    GatewayConfig,
    HttpConfig,
    PortalConfig,
    PresenceConfig,
    ReaderConfig,
    SpoolConfig,
    WebhookConfig,
)
from nur_async.sim import MetratecAtSimulator, MetratecSimulator, NurSimulator
from tests.support.clock import until
from tests.support.gateway import STEADY, Hook, running

pytestmark = pytest.mark.real_time


def holding(epc):
    sim = NurSimulator(0, interval=0.01)
    sim.field.add(epc)
    return sim


def site(hook, readers, **parts):
    parts = {"presence": PresenceConfig(STEADY, 0.05), "webhook": WebhookConfig(hook.url)} | parts
    return GatewayConfig(readers, **parts)


def story(hook):
    return sorted((one["event"], one["epc"]) for one in hook.events if "epc" in one)


@pytest.mark.parametrize("spooled", [False, True])
@pytest.mark.slow_after_first
async def test_only_the_readers_that_changed_are_touched_and_presence_is_kept(path, spooled):
    same, changed, gone, added = map(holding, ("AAAA", "BBBB", "CCCC", "DDDD"))
    readers = {"same": same.url, "changed": changed.url}
    async with Hook() as hook:
        spool = SpoolConfig(path) if spooled else None
        config = site(hook, readers | {"gone": gone.url}, spool=spool)
        async with running(config) as gateway:
            await until(lambda: len(hook.events) == 3)
            reader, since = gateway.fleet["same"], gateway.fleet.health()["same"].since
            readers |= {"changed": ReaderConfig(changed.url, power_dbm=12), "added": added.url}
            assert await gateway.reload(replace(config, readers=readers)) == []
            await until(lambda: len(hook.events) == 5 and changed.streaming)
            assert (gateway.fleet["same"], gateway.fleet.health()["same"].since) == (reader, since)
            assert changed.power_dbm == 12 and not gone.connected
            assert ("departed", "BBBB") not in story(hook)
            changed.field.clear()
            await until(lambda: len(hook.events) == 6)
    assert story(hook) == [
        *(("arrived", epc) for epc in ("AAAA", "BBBB", "CCCC", "DDDD")),
        *(("departed", epc) for epc in ("BBBB", "CCCC")),
    ]


async def test_new_zones_move_the_tags_that_are_present(path):
    sim = holding("AAAA")
    async with Hook() as hook:
        config = site(hook, {"door": sim.url}, spool=SpoolConfig(path))
        async with running(config) as gateway:
            await until(lambda: hook.events)
            zoned = PresenceConfig(STEADY, 0.05, zones={"dock": ["door"]})
            await gateway.reload(replace(config, presence=zoned))
            sim.field.clear()
            await until(lambda: ("departed", "AAAA") in story(hook))
    assert [(one["event"], one["zone"]) for one in hook.events] == [
        ("arrived", None),
        ("moved", "dock"),
        ("departed", "dock"),
    ]


@pytest.mark.slow
async def test_a_new_portal_gets_its_trigger_and_a_new_input_its_events():
    sim = holding("AAAA")
    gate = PortalConfig(outside=[1], inside=[2], trigger_pin=2, depart_after=STEADY)
    async with Hook() as hook, running(config := site(hook, {"door": sim.url})) as gateway:
        await until(lambda: hook.events)
        door = ReaderConfig(sim.url, inputs=[2])
        await gateway.reload(replace(config, readers={"door": door}, portals={"gate": gate}))
        await gateway.fleet.ready()
        reads = sim.reads_reported
        await until(lambda: sim.reads_reported > reads + 20)
        for count, high in enumerate((True, False), 2):
            sim.set_input(2, high)
            await until(lambda count=count: len(hook.events) >= count)
        await until(lambda: len(hook.events) == 4)
    assert [one["event"] for one in hook.events] == ["arrived", "input", "input", "passage"]


async def test_a_paused_reader_stays_paused_through_a_change():
    sim = holding("AAAA")
    async with Hook() as hook, running(config := site(hook, {"door": sim.url})) as gateway:
        await until(lambda: sim.streaming)
        await gateway.fleet.pause()
        reads = sim.reads_reported
        await gateway.reload(replace(config, readers={"door": ReaderConfig(sim.url, power_dbm=9)}))
        await gateway.fleet.ready()
        assert gateway.fleet.health()["door"].paused and sim.reads_reported == reads


@pytest.mark.parametrize("paused", [True, False])
async def test_a_pause_or_resume_while_a_reader_is_replaced_holds_for_its_successor(paused):
    sim = holding("AAAA")
    async with Hook() as hook, running(config := site(hook, {"door": sim.url})) as gateway:
        fleet = gateway.fleet
        await until(lambda: fleet.health()["door"].connected)
        await (fleet.resume() if paused else fleet.pause())
        changes = fleet.health_changes()
        other = replace(config, readers={"door": ReaderConfig(sim.url, power_dbm=9)})
        reloading = asyncio.create_task(gateway.reload(other))
        while (await anext(changes)).error != "removed":
            pass
        await (fleet.pause() if paused else fleet.resume())
        await reloading
        await fleet.ready()
        assert (fleet.health()["door"].paused, sim.streaming) == (paused, not paused)


async def test_what_needs_a_restart_is_named_and_a_mistake_changes_nothing():
    sim = holding("AAAA")
    async with Hook() as hook:
        config = site(hook, {"door": sim.url})
        with pytest.raises(StreamError, match="not running"):
            await Gateway(config).reload(config)
        async with running(config) as gateway:
            await until(lambda: sim.streaming)
            bad = {"new": "sim://", "desk": ReaderConfig("metratec+sim://", min_rssi=-50)}
            with pytest.raises(UnsupportedError, match=r"desk: .*min_rssi"):
                await gateway.reload(replace(config, readers=bad))
            assert list(gateway.fleet.health()) == ["door"] and sim.streaming
            webhook = WebhookConfig(f"{hook.url}/secret", batch=7)
            other = replace(config, webhook=webhook, http=HttpConfig("127.0.0.1:0"), gateway="x")
            for _ in range(2):
                left = await gateway.reload(other)
                assert left == ["gateway", "webhook.url", "webhook.batch", "http"]
        with pytest.raises(StreamError, match="not running"):
            await gateway.reload(config)


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (NurSimulator, {"power_dbm": 32}),
        (NurSimulator, {"power_dbm": -5}),
        (NurSimulator, {"antenna_power_dbm": {1: 32}}),
        (NurSimulator, {"antennas": [0, 4]}),
        (NurSimulator, {"antenna_power_dbm": {4: 20}}),
        (MetratecAtSimulator, {"antennas": [9]}),
        (MetratecSimulator, {"power_dbm": 30}),
        (MetratecAtSimulator, {"power_dbm": 32}),
        (NurSimulator, {"serial": "K123"}),
        (MetratecAtSimulator, {"serial": "K123"}),
        (NurSimulator, {"inputs": [5]}),
        (NurSimulator, {"outputs": [0, 7]}),
    ],
)
async def test_a_value_that_the_running_reader_lacks_changes_nothing(kind, setting):
    sim = kind(0)
    door = ReaderConfig(sim.url, region="etsi" if kind is MetratecSimulator else None)
    async with Hook() as hook, running(config := site(hook, {"door": door})) as gateway:
        await until(lambda: gateway.fleet.health()["door"].connected)
        reader = gateway.fleet["door"]
        with pytest.raises(ValueError, match=rf"readers\.door\.{next(iter(setting))} must be"):
            await gateway.reload(replace(config, readers={"door": replace(door, **setting)}))
        assert gateway.fleet["door"] is reader and sim.streaming


async def test_a_reader_that_does_not_count_its_pins_is_asked_for_a_new_input():
    sim = MetratecAtSimulator(0)
    async with Hook() as hook, running(config := site(hook, {"door": sim.url})) as gateway:
        await until(lambda: sim.streaming)
        reader = gateway.fleet["door"]
        lacking, having = ({"door": ReaderConfig(sim.url, inputs=[0, pin])} for pin in (5, 1))
        with pytest.raises(ValueError, match=r"readers\.door\.inputs must be .* no input 5"):
            await gateway.reload(replace(config, readers=lacking))
        assert gateway.fleet["door"] is reader
        await until(lambda: sim.streaming)
        await gateway.reload(replace(config, readers=having))
        assert gateway.fleet["door"] is not reader


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGHUP")
async def test_sighup_reloads_the_file_and_the_flags_still_override_it(tmp_path):
    async def reloaded(text):
        file.write_text(text)
        process.send_signal(signal.SIGHUP)
        return (await asyncio.wait_for(process.stderr.readline(), 60)).decode()

    file, door = tmp_path / "site.toml", "readers.door.url = 'sim://?tags=1'\n"
    file.write_text(door)
    async with Hook() as hook:
        command = "-m", "nur_async", "publish", "--config", file, "--webhook", hook.url
        process = await asyncio.create_subprocess_exec(
            sys.executable, *command, stderr=asyncio.subprocess.PIPE
        )
        try:
            await until(lambda: hook.events)
            told = await reloaded(f"{door}readers.desk.ulr = 'sim://'")
            assert "was not reloaded" in told and "ulr" in told
            told = await reloaded(f"gateway = 'x'\n{door}readers.desk.url = 'sim://?tags=1&seed=9'")
            assert told.endswith("was reloaded, but a restart is needed for gateway\n")
            await until(lambda: len(hook.events) == 2)
        finally:
            process.terminate()
            await process.communicate()
    assert [one["reader"] for one in hook.events] == ["door", "desk"] and process.returncode == 0


@pytest.mark.slow
async def test_a_portal_that_is_taken_out_reports_what_it_has_open_just_once(path):
    sim = NurSimulator(0, interval=0.01)
    gate = PortalConfig(outside=[0], inside=[1], depart_after=60)
    async with Hook() as hook:
        readers = {"door": ReaderConfig(sim.url, antennas=[0, 1])}
        config = site(hook, readers, portals={"gate": gate}, spool=SpoolConfig(path))
        async with running(config) as gateway:
            for antenna in (0, 1):
                tag, reads = sim.field.add("AAAA", antenna=antenna), sim.reads_reported
                await until(lambda reads=reads: sim.reads_reported >= reads + 20)
                sim.field.remove(tag)
            await gateway.reload(config := replace(config, portals={}))
            await until(lambda: ("crossed", "AAAA") in story(hook))
        async with running(config):
            await until(lambda: ("departed", "AAAA") in story(hook))
    assert story(hook).count(("crossed", "AAAA")) == 1
