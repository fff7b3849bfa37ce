"""Accessories, Gen2X, tracking and the bootloader, against bytes spelled out without `wire`."""

from nur_async import Bank, Select, nur
from tests.support.rigs import enter

CONFIG = "07980321 15000000 {} 446f636b2033" + "00" * 26 + "8813 dc05 0700"
DOCK = nur.AccessoryConfig(0x15, 0x20, "Dock 3", 5000, 1500, 7)
FILTER = nur.SensorFilter(True, True, near_mm=400, far_mm=650, fall_ms=120, rise_ms=80)
SENSOR = nur.AccessorySensor(134, nur.SensorKind.TIME_OF_FLIGHT, 3, nur.SensorMode.REPORT_CHANGES)
GEN2X = "2600 02 01 00 02 03 00 01 56341200 44332211"
GEN2X_CONFIG = nur.Gen2xConfig(38, 2, collision_id=0, application_id=0x123456, pin=0x11223344)
PAGE = "71 0001 00000000" + "00" * 256


def accessory(method, *arguments, **options):
    return lambda r: getattr(r.accessory, method)(*arguments, **options)


def raw(body):
    return lambda r: r.raw(int(body[:2], 16), bytes.fromhex(body[2:]))


async def tracks_again(r):
    async with r.tags.tracking_stream() as stream:
        await anext(stream), await anext(stream)


async def gen2x_set(r):
    await r.gen2x.set(
        flags="tag_focus, fast_id, protected_mode",
        mode="both",
        collision_id=0,
        application_id=0x123456,
        pin="11223344",
    )


# The call, its request, the reply, and the result. Without a reply the simulator answers.
ACCESSORY_EXCHANGES = [
    (
        accessory("version"),
        "5500",
        "5500" + b"2.4.7-A EXA51;16".hex(),
        nur.AccessoryVersion("2.4.7-A", "EXA51", "16"),
    ),
    (accessory("get_config"), "5501", "5500" + CONFIG.format("20000000"), DOCK),
    (accessory("battery_voltage_mv"), "5503", "5500 480f", 3912),
    (accessory("restart"), "5505", None, None),
    (accessory("restart_to_update"), "5505 b1", "5500", None),
    (accessory("power_off"), "5505 f1", "5500", None),
    (accessory("read_barcode", 4.321), "5506 e110", None, None),
    (accessory("set_led", "blink"), "5507 03", "5500", None),
    (accessory("beep", 0.31), "5508 3601", "5500", None),
    (
        accessory("battery"),
        "5509",
        "5500 0100 49 480f 10ff b80b",
        nur.Battery(True, 73, 3912, -240, 3000),
    ),
    (accessory("health"), "550b", "5500" + b"NUR=OK;a=b=c;".hex(), {"NUR": "OK", "a": "b=c"}),
    (accessory("get_wireless_charging"), "550c", "5500 01", True),
    (accessory("set_wireless_charging", True), "550c 01", "5500 01", None),
    (accessory("trigger_imager"), "550d 01", "5500", None),
    (accessory("trigger_imager", False), "550d 02", "5500", None),
    (accessory("imager_command", b"\x1b[BCE\r"), "550d 04 06 1b5b4243450d", "5500 06", b"\x06"),
    (accessory("save_imager"), "550d 04 04 1b5a320d", "5500", None),
    (accessory("power_imager", False), "550d 05 00", "5500", None),
    (accessory("aim_imager", True), "550d 06 01", "5500", None),
    (accessory("vibrate", 0.3, times=2), "550e 02 2c01", "5500", None),
    (accessory("forget_pairings"), "550f", "5500", None),
    (accessory("model"), "5510", "5500 4558413831", "EXA81"),
    (accessory("connection"), "5512", "5500 555342", "USB"),
    (accessory("sensors"), "5513", None, []),
    (accessory("set_sensor", 134, "stream_values"), "5514 86 02", "5500", None),
    (accessory("get_sensor", 134), "5515 86", "5500 86 03 0300 01", SENSOR),
    (accessory("set_sensor_filter", 134, FILTER), "5516 86 0300 9001 8a02 7800 5000", "5500", None),
    (accessory("get_sensor_filter", 134), "5517 86", "5500 0300 9001 8a02 7800 5000", FILTER),
    (accessory("read_sensor", 134), "5518 86", "5500 03 86 f4010000", nur.SensorRange(134, 500)),
    (accessory("set_sensor_frequency", 135, 15), "5519 87 04 0f", "5500", None),
    (accessory("get_keyboard_format", 1), "551d 00 01", "5500 7b457d", "{E}"),
    (accessory("set_keyboard_format", 1, "{E}"), "551d 01 01 7b457d", "5500", None),
    (
        accessory("configure", name="Dock 3", max_tags=7),
        "5502" + CONFIG.format("20000000").replace("15000000", "14000000"),
        None,
        nur.AccessoryConfig(0x14, 0x20, "Dock 3", 5000, 1500, 7),
    ),
]
MODULE_EXCHANGES = [
    (lambda r: r.gen2x.get(), "47", f"4700 {GEN2X}", GEN2X_CONFIG),
    (gen2x_set, f"47 {GEN2X}", None, None),
    (
        lambda r: enter(r.tags.tracking_stream(group_size=2, new_tags=5)),
        "45 03000000 05",
        None,
        None,
    ),
    (
        lambda r: enter(r.tags.tracking_stream(q=4, rounds=2, select=Select(Bank.EPC, 32, "3034"))),
        "45 01000000 00 04 00 02 0000 00 03 01 00 04 00 01 20000000 10 3034",
        None,
        None,
    ),
    (lambda r: enter(r.tags.tracking_stream()), "45", None, None),
    (tracks_again, "45 01", None, None),
    # tests/services/test_firmware.py has the bytes that an update sends.
    (raw(PAGE), PAGE, "7100 0001", b"\0\1"),
    (raw("74 bc020000 1a32c748"), "74 bc020000 1a32c748", "7400", b""),
    (raw("77 bc020000 1a32c748"), "77 bc020000 1a32c748", "7700", b""),
]
MORE_EXCHANGES = ACCESSORY_EXCHANGES + MODULE_EXCHANGES
MORE_NOTIFICATIONS = [
    ("9000 01 313233", nur.BarcodeRead(b"123")),
    ("900d 01", nur.BarcodeRead(b"", status=0x0D)),
    ("9000 02 82 01", nur.SensorPlugged(130, removed=True)),
    ("9000 03 86 ffffffff", nur.SensorRange(134, -1)),
    ("9000 04 87 aabb", nur.SensorZones(135, b"\xaa\xbb")),
    ("9000 09 ee", nur.UnknownAccessoryEvent(9, b"\xee")),
    ("9000 03 86", nur.RawNotification(0x90, 0, b"\3\x86")),
    ("8300 01 05000000", nur.TrackingScan(True, (0, 2))),
]
