"""The link and the runner, step by step on a toy family."""

import asyncio
import json
import logging

import pytest

from nur_async import (
    CommandError,
    CommandTimeout,
    Connected,
    ConnectError,
    ConnectionLost,
    NotReadyError,
    ReaderWarning,
    SetupRejectedError,
)
from nur_async.core.exchange import Rebooted
from tests.core.toy import Toy
from tests.core.toy_steps import GREETING, fails, operate, told
from tests.support.clock import now


@pytest.mark.parametrize("name", ["timeout", "connect_timeout", "keepalive", "serial"])
@pytest.mark.parametrize("value", [-1, " "])
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        Toy(**{name: value})


@pytest.mark.parametrize(
    ("step", "outcomes", "words", "after"),
    [
        ("connect", [ConnectError("no")], "no", 0),
        ("connect", [KeyError(1)], "door cannot be opened: KeyError(1)", 0),
        ("attention", [False] * 9, "no answer from door within 5 s; a hint", 5),
        ("attention", [NotReadyError("busy", 13)] * 99, "door failed while connecting: busy", 5),
        ("handshake", [OSError("odd")], "door failed while connecting: odd", 0),
    ],
)
async def test_why_an_open_fails(step, outcomes, words, after):
    toy = Toy()
    await fails(
        ConnectionLost,
        "door is not connected: the reader is not open; use `async with`",
        operate(toy),
    )
    toy.plan[step] += outcomes
    await fails(ConnectError, words, toy.open(), after)
    assert ("sent_shutdown" in toy.steps) == (step == "handshake") and toy.steps[-1] == "released"
    toy.plan.clear()
    await toy.open()
    assert toy.protocol.silence_limit == pytest.approx(10, abs=0.001) and not toy.events.ended
    await fails(ConnectError, "door is already open; share the one `async with` block", toy.open())
    toy.runner.adoptable = True
    await toy.open()
    assert toy.runner.adoptable is False
    await toy.runner.close()


async def test_a_close_during_open_and_an_open_during_close():
    toy = Toy()
    toy.plan["handshake"].append(1.0)
    opening = asyncio.create_task(toy.open())
    await asyncio.sleep(0.5)
    await toy.runner.close()
    await fails(ConnectError, "door was closed while it was being opened", opening)
    await toy.open()
    toy.plan["shutdown"].append(0.5)
    await asyncio.gather(toy.runner.close(), toy.open())
    assert toy.up
    toy.plan["shutdown"].append(0.5)
    ends = await asyncio.gather(
        toy.runner.close(), toy.open(), toy.runner.close(), return_exceptions=True
    )
    assert type(ends[1]) is ConnectError and not toy.up


@pytest.mark.parametrize(
    ("shut_down", "steps", "takes"),
    [(None, "", 0), (9.0, " sent_shutdown", 1), (CommandTimeout("no"), " sent_shutdown", 0)],
)
async def test_close_undoes_and_shuts_down(toy, shut_down, steps, takes):
    stream, began = await toy.stream().__aenter__(), now()
    toy.plan["shutdown"].append(shut_down)
    await toy.runner.close()
    assert (toy.took(), now() - began) == (f"start stop shutdown{steps} released", takes)
    assert [read async for read in stream] == [event async for event in toy.heard] == []
    await fails(ConnectionLost, "door is not connected: the reader is closed", operate(toy))
    await fails(ConnectionLost, "door is not connected: the reader is closed", anext(toy.stream()))


async def test_an_outage_is_told_logged_and_timed(toy, caplog):
    caplog.set_level(logging.DEBUG, "nur_async.link")
    await asyncio.sleep(6)
    toy.plan["connect"] += [ConnectError("no"), ConnectError("no"), 9.0]
    assert toy.blind_for == 0
    toy.cut()
    await fails(ConnectionLost, "door is not connected: no", operate(toy), after=3)
    assert toy.blind_for == 4
    async with toy.stream():
        await asyncio.sleep(5)
        assert toy.took() == f"probe {'released connect ' * 3}{GREETING} start probe"
    assert await told(toy) == ["down: cut", "up"]
    assert toy.stats.reconnects == 1 and 10 < toy.stats.blind_seconds < 10.4
    assert [(r.levelname, r.message) for r in caplog.records if r.name == "nur_async.link"] == [
        ("WARNING", "door: cut"),
        ("INFO", "no"),
        ("DEBUG", "no"),
        ("INFO", "door: connected"),
    ]
    blind = toy.stats.blind_seconds
    toy.cut()
    await asyncio.sleep(1)
    assert toy.stats.reconnects == 2 and toy.stats.blind_seconds > blind


async def test_a_link_that_is_lost_for_good_ends_streams_and_subscriptions_with_its_reason():
    toy = Toy(reconnect=False)
    await toy.open()
    events = toy.events.subscribe((Connected,), 9)
    async with toy.stream() as stream:
        toy.cut()
        await fails(ConnectionLost, "cut", anext(stream))
    await fails(ConnectionLost, "cut", anext(events))


@pytest.mark.parametrize(("announced", "takes"), [(True, 1), (False, 2)])
async def test_a_restart_reuses_the_connection(toy, announced, takes):
    began = now()
    async with toy.rebooting(2):
        if announced:
            asyncio.get_running_loop().call_later(1, toy.protocol.interrupt, Rebooted("booted"))
    assert (toy.took(), now() - began) == (GREETING, takes)
    reason = "booted" if announced else "the reader was told to restart"
    assert await told(toy) == [f"down: {reason}", "up"]


async def test_another_reader_is_named_after_the_connect_or_refused(toy):
    toy.serial = None
    toy.cut()
    await operate(toy)
    swap = "Toy with serial number unknown in place of Toy with serial number 1"
    assert await told(toy) == ["down: cut", "up", f"another reader answers: {swap}"]
    assert toy.is_same is False
    words = (
        "door is Toy with serial number 1, but serial number 2 was asked for; connect that "
        "reader, or change the serial option"
    )
    await fails(ConnectError, words, Toy(serial="2").open())


async def test_desired_settings_are_applied_anew_and_a_refused_power_keeps_the_radio_off(toy):
    toy.desired.remember("power", 20, "lowered")
    toy.desired.remember("other", 1)
    assert await told(toy) == ["lowered"]
    toy.plan["power=20"].append(CommandError("no", 5))
    toy.plan["other=1"].append("nearly")
    toy.cut()
    await operate(toy)
    off = "the setting 'power' is not in force: no; the radio stays off until another is set"
    assert await told(toy) == ["down: cut", "up", off, "nearly"]
    with pytest.raises(SetupRejectedError) as caught:
        toy.require_radio()
    assert (str(caught.value), caught.value.fields) == (off, ("power",))
    toy.took()
    async with toy.stream():
        assert toy.took() == ""
        toy.plan["power=20"].append("less")
        await toy.apply_desired(["power"])
        assert (await told(toy), toy.took()) == (["less"], "power=20 start")


async def test_a_refused_region_fails_only_the_first_connect():
    toy = Toy()
    toy.desired.set_initial("region", "eu")
    toy.plan["region=eu"] += [CommandError("no", 5), "nearly", CommandError("no", 5)]
    await fails(ConnectError, "door failed while connecting: no", toy.open())
    await toy.open()
    toy.cut()
    await operate(toy)
    assert toy.desired.blocking == "region" and toy.stats.reconnects == 1
    await toy.runner.close()


@pytest.mark.parametrize(
    ("error", "at_once"), [(None, True), (CommandError("no", 5), True), (KeyError(), False)]
)
async def test_an_override_is_undone(toy, error, at_once):
    try:
        await operate(toy, override=True, error=error)
    except (CommandError, KeyError):
        assert error
    assert toy.steps == (["work", "unmask"] if at_once else ["work"])
    await asyncio.sleep(0.001)
    assert toy.took() == "work unmask"


async def test_an_undo_that_fails_twice_drops_the_link(toy):
    toy.plan["unmask"] += [CommandTimeout("no")] * 2
    await operate(toy, override=True)
    await asyncio.sleep(1)
    assert await told(toy) == ["down: the reader is in an unknown state (no)", "up"]


async def test_a_capture_has_the_watched_time_and_the_outage(tmp_path):
    missing = tmp_path / "no" / "file"
    with pytest.raises(ConnectError, match=f"^cannot record to {missing}: No such"):
        await Toy(record=missing).open()
    toy = Toy(record=tmp_path / "capture")
    await toy.open()
    async with toy.stream(antennas=2) as stream:
        stream.batches(heartbeat=1)
        await asyncio.sleep(2)
        toy.job.receive([1])
        toy.machine.clock.seconds = 5
        toy.heartbeat_if_due()
        toy.cut()
        await asyncio.sleep(1)
    await toy.runner.close()
    header, *marks = map(json.loads, (tmp_path / "capture").read_text().splitlines())
    assert {"nur", "door"} <= set(header.values()) and toy.recorder is None
    asked, *marks, ended = marks
    assert (asked["heartbeat_every"], ended["heartbeat_every"]) == (1, None)
    found = [(mark.get("watched"), mark.get("heartbeat"), mark.get("lost")) for mark in marks]
    assert found == [
        (pytest.approx(2), None, None),
        (5, True, None),
        (None, None, "cut"),
        (5, True, None),
    ]
    assert marks[0]["at"] == 7 and marks[1]["at"] > 1e9 < marks[3]["at"]


async def test_desired_settings_go_by_rank_and_a_pinned_serial_is_accepted():
    toy = Toy(serial="1")
    toy.setting_rank = lambda name: -len(name)
    for name in ("a", "bb", "c"):
        toy.desired.remember(name, 1)
    await toy.open()
    assert toy.took() == f"connect {GREETING} bb=1 a=1 c=1"
    await toy.runner.close()


@pytest.mark.parametrize("reboots", [True, False])
async def test_a_connect_outlasts_a_reboot_but_not_a_hang_up(reboots):
    toy = Toy()

    async def probe():
        del toy.probe
        toy.protocol.interrupt(Rebooted("booted")) if reboots else toy.cut()
        raise toy.protocol.failure

    toy.probe = probe
    if reboots:
        await toy.open()
        assert toy.up
    else:
        await fails(ConnectError, "door failed while connecting: cut; a hint", toy.open())
    await toy.runner.close()


async def test_a_slow_restart_is_waited_for_and_is_no_cause_for_a_warning(toy, caplog):
    toy.plan["handshake"].append(7.5)
    connects = toy.events.subscribe((Connected,), 1)
    async with toy.rebooting(0):
        pass
    assert (await anext(connects)).blind_seconds == 7.5 and not caplog.messages


async def test_odd_errors_are_logged_with_the_readers_name(toy, caplog):
    caplog.set_level(logging.DEBUG, "nur_async.link")
    toy.plan["probe"].append(CommandTimeout("late"))
    await asyncio.sleep(5.5)
    toy.plan["released"].append(OSError("gone"))
    toy.plan["connect"].append(KeyError(1))
    toy.cut()
    await operate(toy)
    toy.warn(ReaderWarning("mind"))
    assert {
        "door: late",
        "door: the connection did not close cleanly: OSError('gone')",
        "door: an attempt to connect failed",
        "door cannot be opened: KeyError(1)",
        "door: mind",
    } <= set(caplog.messages)
    assert [r.exc_info[0] for r in caplog.records if r.exc_info] == [KeyError]


@pytest.mark.parametrize("step", ["start", "stop"])
async def test_a_fault_of_the_driver_itself_closes_the_reader_and_is_named(toy, caplog, step):
    async with toy.stream() as stream:
        await stream.pause() if step == "start" else None
        toy.plan[step].append(KeyError(1))
        await (stream.resume() if step == "start" else stream.pause())
        await fails(ConnectionLost, "the driver failed: KeyError(1)", anext(stream))
    assert caplog.messages == ["door: the driver failed"]
    caplog.clear()


@pytest.mark.parametrize("first_step_has_run", [True, False])
async def test_a_runner_that_is_cancelled_from_outside_closes_the_reader(first_step_has_run):
    toy = Toy()
    opening = asyncio.create_task(toy.open())
    await asyncio.sleep(1 if first_step_has_run else 0)
    (task,) = (task for task in asyncio.all_tasks() if task.get_name() == "nur_async door")
    task.cancel()
    await asyncio.gather(opening, task, return_exceptions=True)
    words = "door is not connected: the reader was closed when its event loop ended"
    await fails(ConnectionLost, words, operate(toy))


async def test_close_fails_the_callers_and_gives_a_round_half_a_second(toy):
    await (stream := toy.stream(antennas=1)).__aenter__()
    toy.plan["work"].append(0.1)
    toy.plan["stop"].append(0.2)
    calls = asyncio.gather(operate(toy, False), operate(toy, False), return_exceptions=True)
    await asyncio.sleep(0)
    closing, began = asyncio.create_task(toy.runner.close()), now()
    await asyncio.sleep(0.001)
    assert str(toy.protocol.failure) == "the reader is closed"
    assert toy.machine.scheduler.hold_requests_until() == began + 0.5
    await closing
    assert str((await calls)[1]) == "the reader is closed"
    await stream.aclose()
