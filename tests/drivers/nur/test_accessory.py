import asyncio
from dataclasses import replace

import pytest

from nur_async import ConnectionLost, InputChanged, NurReader, UnsupportedError, nur
from tests.support.clock import now, take, until
from tests.support.rigs import ScriptedNur, frame

START = frame("5506 204e")


@pytest.fixture
def exa(request):
    return ScriptedNur(3, model=getattr(request, "param", "exa81"))


@pytest.fixture
async def reader(exa, no_task_is_left):
    async with NurReader(exa.url, keepalive=1) as reader:
        yield reader
    assert not exa.handheld.disturbances


async def reading(reader, exa):
    task = asyncio.create_task(reader.accessory.read_barcode(20))
    await until(lambda: exa.handheld.reading_barcode)
    return task


def after_the_start(exa):
    return exa.received.partition(START)[2]


async def test_nothing_is_sent_during_a_barcode_read(reader, exa):
    async with reader.inventory_stream() as stream:
        task = await reading(reader, exa)
        ping = asyncio.create_task(reader.ping())
        exa.send(frame("8100 64 00", 0x1005))  # it asks for an ACK
        await asyncio.sleep(19)
        assert after_the_start(exa) == b""
        exa.handheld.show_barcode("01\x1dä")
        assert await task == "01\x1dä"
        await ping
        await until(lambda: exa.streaming)
        assert await take(stream)
    assert frame("02") in after_the_start(exa)
    assert (exa.handheld.cancellations, reader.stats.reconnects) == (0, 0)


async def test_no_barcode_is_none_and_needs_no_cancel(reader, exa):
    began = now()
    assert await reader.accessory.read_barcode(3) is None
    assert now() - began == pytest.approx(3, abs=0.1)
    await reader.accessory.cancel_barcode()
    assert not exa.handheld.cancellations


@pytest.mark.parametrize("how", ["method", "task", "close", "lost link", "reboot"])
async def test_the_cancel_goes_before_anything_else(reader, exa, how):
    task = await reading(reader, exa)
    if how == "method":
        await reader.accessory.cancel_barcode()
    elif how == "task":
        task.cancel()
    elif how == "close":
        await reader.close()
    else:
        (exa.disconnect if how == "lost link" else exa.reboot)()
    (result,) = await asyncio.gather(task, return_exceptions=True)
    kinds = {"method": type(None), "task": asyncio.CancelledError}
    assert isinstance(result, kinds.get(how, ConnectionLost))
    if how != "close":
        await reader.ping()
    assert after_the_start(exa)[:2] == b"\xff\xa5"
    assert not exa.handheld.reading_barcode


async def test_a_read_that_has_long_ended_is_not_cancelled_after_a_reconnect(reader, exa):
    task = await reading(reader, exa)
    exa.unplug()
    await asyncio.gather(task, asyncio.sleep(30), return_exceptions=True)
    exa.plug_in()
    await until(lambda: reader.connected)
    assert after_the_start(exa)[:1] == b"\xa5"


async def test_the_end_of_a_cancelled_read_does_not_end_the_next(reader, exa):
    exa.answer(0x55, frame("900d 01", 1) + frame("5500") + frame("9000 01 3432", 1))
    assert await reader.accessory.read_barcode() == "42"


async def test_a_result_that_overtakes_the_reply_counts(reader, exa):
    exa.answer(0x55, frame("9000 01 3432", 1) + frame("5500"), frame("9008 01", 1) + frame("5500"))
    assert await reader.accessory.read_barcode(20) == "42"
    with pytest.raises(UnsupportedError, match="no imager"):
        await reader.accessory.read_barcode(20)
    assert after_the_start(exa) == START


async def test_the_barcode_of_a_cancelled_read_is_not_taken_for_the_next(reader, exa):
    task = await reading(reader, exa)
    await reader.accessory.cancel_barcode()
    await task
    exa.answer(0x55, frame("9000 01 31", 1) + frame("5500") + frame("9000 01 32", 1))
    assert await reader.accessory.read_barcode() == "2"


async def test_a_read_that_waits_for_its_turn_is_cancelled_too(reader, exa):
    tasks = [await reading(reader, exa), asyncio.create_task(reader.accessory.read_barcode(20))]
    await asyncio.sleep(1)
    await reader.accessory.cancel_barcode()
    assert await asyncio.gather(*tasks) == [None, None]
    assert exa.received.count(START) == 1


async def test_an_old_handheld_sends_its_barcode_as_0x83(reader, exa):
    exa.answer(0x55, frame("5500") + frame("8300 01 31323334", 1))
    async with reader.notifications() as events:
        assert await reader.accessory.read_barcode() == "1234"
        assert await anext(events) == nur.BarcodeRead(b"1234")


async def test_a_handheld_that_never_reports_is_cancelled(reader, exa):
    exa.answer(0x55, frame("5500"))
    assert await reader.accessory.read_barcode(20) is None
    assert after_the_start(exa)[:2] == b"\xff\xa5"


async def test_the_trigger_is_an_event_and_cancels_a_read(reader, exa):
    async with reader.accessory.triggers() as triggers, reader.notifications() as events:
        task = await reading(reader, exa)
        exa.handheld.press_trigger()
        assert await task is None
        exa.handheld.release_trigger()
        assert [event.pressed for event in await take(triggers, 2)] == [True, False]
        assert (await take(events, 3))[::2] == [InputChanged(100, True), InputChanged(100, False)]


@pytest.mark.parametrize("exa", ["exa21"], indirect=True)
@pytest.mark.parametrize("method", ["read_barcode", "vibrate", "get_wireless_charging"])
async def test_a_missing_part_is_unsupported(reader, method):
    with pytest.raises(UnsupportedError, match="this reader has no"):
        await getattr(reader.accessory, method)()


async def test_a_bare_module_has_no_accessories(scripted, script):
    assert not await scripted.accessory.is_present()
    with pytest.raises(UnsupportedError):
        await scripted.accessory.read_barcode(20)
    await scripted.ping()
    assert after_the_start(script)[:1] == b"\xa5"


@pytest.mark.parametrize("exa", ["exa31", "exa51"], indirect=True)
@pytest.mark.parametrize("sign", ["version", "hardware", "older configuration"])
async def test_sensors_are_never_listed_on_an_exa31_or_exa51(reader, exa, sign):
    handheld = exa.handheld
    if sign == "version":
        handheld.config = replace(handheld.config, hardware=nur.AccessoryHardware(0))
    elif sign == "hardware":
        handheld.version = replace(handheld.version, details="")
    else:
        exa.answer(0x55, frame(b"\x55\x001.0;1"), frame("5500 03980321" + "00" * 20))
    with pytest.raises(UnsupportedError, match="EXA31 or EXA51"):
        await reader.accessory.sensors()
    assert b"\x55\x13" not in exa.requests


async def test_sensors_report_and_their_settings_outlast_a_restart(reader, exa):
    accessory, near = reader.accessory, nur.SensorFilter(by_range=True, near_mm=10, far_mm=500)
    async with accessory.sensor_events() as events, reader.notifications(InputChanged) as changes:
        exa.handheld.plug_sensor(134)
        assert [sensor.source for sensor in await accessory.sensors()] == [134]
        await accessory.set_sensor(134, "report_changes, stream_values")
        await accessory.set_sensor_filter(134, near)
        await accessory.restart()
        exa.handheld.set_distance(134, 300)
        assert await accessory.read_sensor(134) == nur.SensorRange(134, 300)
        exa.handheld.unplug_sensor(134)
        assert await take(events, 3) == [
            nur.SensorPlugged(134, False),
            nur.SensorRange(134, 300),
            nur.SensorPlugged(134, True),
        ]
        assert await anext(changes) == InputChanged(6, True, sensor=True)


async def test_the_handheld_beeps_lights_vibrates_and_turns_off(reader, exa):
    await reader.accessory.beep()
    await reader.accessory.set_led("on")
    await reader.accessory.vibrate(times=3)
    assert (exa.handheld.beeps, exa.handheld.led, exa.handheld.vibrations) == (1, nur.Led.ON, 3)
    await reader.accessory.power_off()
    await asyncio.sleep(10)
    assert not reader.connected


@pytest.mark.parametrize("name", [b"Lager S\xfcd", b"\xff" * 20, b"\xff" * 32, b"Dock\0old"])
async def test_a_name_that_is_not_given_keeps_its_bytes(reader, exa, name):
    def config(name, max_tags):
        start = bytes.fromhex("07980321 04000000 01000000")
        return start + name.ljust(32, b"\0") + bytes.fromhex("8813 dc05") + bytes([max_tags, 0])

    for changes, written in (({}, name), ({"name": "Gate"}, b"Gate")):
        exa.answer(0x55, frame(b"\x55\0" + config(name, 7)), frame("5500"))
        await reader.accessory.configure(max_tags=9, **changes)
        assert exa.requests[-1] == b"\x55\2" + config(written, 9)


async def test_an_unchanged_configuration_is_not_written(reader, exa):
    await reader.accessory.configure(name=exa.handheld.config.name)
    assert not [body for body in exa.requests if body[:2] == b"\x55\x02"]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda a: a.read_barcode(0.4), "timeout"),
        (lambda a: a.beep(6), "duration"),
        (lambda a: a.vibrate(0.5, times=5), "times"),
        (lambda a: a.set_led("red"), "mode"),
        (lambda a: a.configure(name="ä" * 16), "name"),
        (lambda a: a.get_sensor(256), "source"),
        (lambda a: a.set_sensor_filter(1, nur.SensorFilter(far_mm=-1)), "far_mm"),
        (lambda a: a.imager_command("1b"), "command"),
    ],
)
async def test_a_bad_argument_is_named_and_nothing_is_sent(reader, exa, call, name):
    exa.received = b""
    with pytest.raises(ValueError, match=name):
        await call(reader.accessory)
    assert exa.received == b""
