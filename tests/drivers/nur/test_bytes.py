"""Every command and notification, against bytes that were spelled out without `wire`."""

import asyncio
from dataclasses import replace
from ipaddress import IPv4Address as Ip

import pytest

from nur_async import (
    ANY_TAG,
    Bank,
    Booted,
    Filter,
    InputChanged,
    InventoryRead,
    LockArea,
    LockState,
    NurReader,
    Select,
    TagRead,
    Target,
    nur,
)
from nur_async.drivers.nur.wire.catalog import COMMANDS, identify
from tests.support.more_bytes import ACCESSORY_EXCHANGES, MORE_EXCHANGES, MORE_NOTIFICATIONS
from tests.support.rigs import ScriptedNur, enter, frame

T = {"tag": "ABCD"}
SEL = "09 01 20000000 1000 abcd"  # size, bank, bit address, bits, mask
OPEN, SECURED = f"02 00000000 {SEL}", f"03 44332211 {SEL}"
P = {"tag": "ABCD", "password": 0x11223344}
TID = Select(Bank.TID, 8, "E28")
RECORD = "0e c4 4c 1b00 543a0d00 0008 02 01 abcd"
READ = TagRead(b"\xab\xcd", -60, 1, 866_900, 0x0800, scaled_rssi=76, timestamp_ms=27, channel=2)
SEEN = TagRead(b"\xab\xcd", -60, 1, scaled_rssi=76)
COUNTS, SUMMARY = "0200 0300 04 0500 06", nur.InventorySummary(2, 3, 4, 5, 6)
REPORT = "02000000 e8030000 64000000 e8030000" + "07000000" * 14
DIAGNOSTICS = nur.Diagnostics(nur.Condition.HOT, 1000, 100, None, *[7] * 14)
HOPS = "01000000 90010000 00000000 00e80300 02000000"
NETWORK = nur.NetworkSettings(
    "d", Ip("255.0.0.0"), Ip("192.0.2.1"), True, Ip("192.0.2.2"), 4333, False, Ip("192.0.2.3"), 258
)
ROUTES = "ff000000 c0000201 01 c0000202"
ENUMERATE = {"counter_address": 48, "counter_bits": 16, "start": 5}


# The call, the request's body, the reply's body, and the result.
EXCHANGES = [
    (lambda r: r.ping(), "01 01000000", "0100 4f4b", None),
    (lambda r: r.system.reset(), "03", "0300", None),
    (lambda r: r.system.mode(), "04", "0400 42", nur.Mode.BOOTLOADER),
    (lambda r: r.system.memory_map(), "08", "0800" + "01000000" * 13, nur.MemoryMap(*[1] * 13)),
    (
        lambda r: field(r.system.info(), "model", "firmware", "max_antennas"),
        "09",
        "0900 01494452 0153 0141 014e 0146 0148 050a42 04 00 10 02 08",
        ("N", "5.10-B", 8),
    ),
    (
        lambda r: r.system.capabilities(),
        "0b",
        "0b00 26000000 00800000 00000000 1b000000 01000000 f401 1400 b802",
        nur.Capabilities(nur.Feature.TUNING, 27, 1, 500, 20, 696),
    ),
    (
        lambda r: r.system.versions(),
        "0c",
        "0c00 41 070841 020443",
        nur.Versions(nur.Mode.APPLICATION, nur.Version(7, 8, "A"), nur.Version(2, 4, "C")),
    ),
    (lambda r: r.system.beep(), "0d e8030000 c8000000 32", "0d00", None),
    (lambda r: r.system.stop_all(), "0e", "0e00", None),
    (lambda r: r.system.factory_reset(), "13 326b4f99", "1300", None),
    (lambda r: r.system.restart(), "14", "1400", None),
    (lambda r: r.system.set_title("ab"), "17 6162", "1700", None),
    (lambda r: r.system.get_title(), "18", "1800 616200", "ab"),
    (lambda r: r.system.firmware_info(secondary_chip=True), "1e 02", "1e00 6162", "ab"),
    (lambda r: r.raw(0x73), "73", "7300", b""),
    (lambda r: r.system.read_scratch(1, 2, 1), "79 01 01 02 0100 00000000", "7900 ee", b"\xee"),
    (lambda r: r.system.write_scratch(1, 2, "ee"), "79 00 01 02 0100 00000000 ee", "7900", None),
    (
        lambda r: r.system.get_network(),
        "15",
        f"1500 0164 07000000 c0000209 {ROUTES} 020000000001 ed100000 00 c0000203 02010000"
        + "00" * 8,
        replace(NETWORK, address=Ip("192.0.2.9"), mac=bytes.fromhex("020000000001"), version=7),
    ),
    (
        lambda r: r.system.set_network(NETWORK),
        "16 01 64" + "00" * 31 + f"{ROUTES} 10ed 00 c0000203 0102" + "00" * 8,
        "1600",
        None,
    ),
    (lambda r: r.system.diagnostics(), "2b 01 00000000", f"2b00 {REPORT}", DIAGNOSTICS),
    (lambda r: r.system.diagnostics(reset=True), "2b 01 01000000", f"2b00 {REPORT}", DIAGNOSTICS),
    (
        lambda r: r.system.get_diagnostics_config(),
        "2b 02",
        "2b00 01000000 3c000000",
        nur.DiagnosticsConfig(nur.DiagnosticsFlag.PERIODIC_REPORT, 60),
    ),
    (lambda r: r.system.configure_diagnostics(1, 60), "2b 02 01000000 3c000000", "2b00", None),
    (lambda r: r.gpio.get_config(), "0f", "0f00 04 01010203", {2: nur.PinConfig(1, 2, 3)}),
    (
        lambda r: r.gpio.configure({3: nur.PinConfig(4), 0: nur.PinConfig(1, 2, 1)}),
        "0f 09 01010201 01040000",
        "0f00",
        None,
    ),
    (lambda r: r.gpio.get(3), "10 08", "1000 08 03010101", True),
    (lambda r: r.gpio.set(3, True), "11 08 01", "1100 08 0301", None),
    (lambda r: r.gpio.get_sensors(), "12", "1200 02 0103", {nur.Sensor.LIGHT: nur.SensorConfig(3)}),
    (lambda r: r.gpio.configure_sensors({1: nur.SensorConfig(2)}), "12 02 0102", "1200", None),
    (lambda r: r.setup.get_baud_rate(), "20", "2000 06", 9600),
    (lambda r: r.setup.set_baud_rate(1_000_000), "20 03", "2000 03", None),
    (lambda r: r.get_power(), "22 04000000", "2200 04000000 07", 23),
    (lambda r: r.set_power(19.5), "22 04000000 0b", "2200 04000000 0b", None),
    (
        lambda r: r.setup.set(sleep_after_ms=1000, region="peru", read_rssi_filter=(-70, 0)),
        "22 10800040 11 ba00 e803",
        "2200 10800040 11 ba00 e803",
        nur.Setup(region=nur.Region.PERU, read_rssi_filter=(-70, 0), sleep_after_ms=1000),
    ),
    (
        lambda r: r.setup.region_info("fcc"),
        "24 01",
        "2400 01 5ec60d00 f4010000 32 7f010000 0146",
        nur.RegionInfo(nur.Region.FCC, 902_750, 500, 50, 383, "F"),
    ),
    (lambda r: r.setup.store(), "28 0b", "2800", None),
    (lambda r: r.rf.antenna_map(), "25", "2500 01 03 0141", {3: "A"}),
    (
        lambda r: r.rf.get_hop_table(extended=False),
        "29",
        f"2900 {HOPS} a4350d00",
        nur.HopTable((865_700,)),
    ),
    (lambda r: r.rf.set_hop_table(nur.HopTable((865_700,))), f"29 {HOPS} a4350d00", "2900", None),
    (lambda r: r.rf.get_hop_table(), "2a", "2a00 00000000", None),
    (
        lambda r: r.rf.set_hop_table(nur.HopTable((865_700,), lbt_threshold_dbm=-2)),
        f"2a {HOPS} feffffff 00000000 a4350d00",
        "2a00",
        None,
    ),
    (
        lambda r: field(r.rf.reflected_power(), "dbm"),
        "60",
        "6000 03000000 fcffffff 32000000",
        (-20,),
    ),
    (
        lambda r: r.rf.reflected_power(with_frequency=True),
        "67",
        "6700 03000000 04000000 32000000 a4350d00",
        nur.ReflectedPower(3, 4, 50, 865_700),
    ),
    (lambda r: enter(r.rf.continuous_carrier(1)), "61 22 01", "6100", None),
    (lambda r: enter(r.rf.continuous_carrier(1)), "61 88", "6100", None),
    (lambda r: r.rf.extend_carrier(True), "62 01000000", "6200", None),
    (
        lambda r: r.rf.scan_channels(1),
        "63 01",
        "6300 a4350d00 abffffff 01000000",
        [nur.ChannelLevel(865_700, -85)],
    ),
    (
        lambda r: r.rf.tune(1, depth="fast"),
        "66 00000000 01000000 ffffffff 00000000 9cffffff" + "00" * 8,
        "6600 01000000" + "00" * 12 + "01000000 02000000 18fcffff" * 6,
        [nur.TuneResult(1, n, 850_000 + 20_000 * n, -1, 1, 2) for n in range(6)],
    ),
    (
        lambda r: r.rf.tune(1, band=2, save=True),
        "66 02000000 01000000 02000000 01000000 9cffffff" + "00" * 8,
        "6600 01000000 02000000 01000000 02000000 18fcffff",
        [nur.TuneResult(1, 2, 890_000, -1, 1, 2)],
    ),
    (lambda r: r.rf.restore_tuning("factory"), "66 01000000" + "00" * 12, "6600", None),
    (lambda r: r.rf.save_tuning(2), "66 03000000 00000000", "6600", None),
    (lambda r: r.rf.hold_channel(None), "6a ff", "6a00", None),
    (lambda r: r.buffer.clear(), "05", "0500", None),
    (
        lambda r: r.buffer.fetch(clear=False, metadata=False),
        "06",
        "0600 03 01 abcd",
        [TagRead(READ.epc, antenna=1)],
    ),
    (lambda r: r.buffer.fetch(metadata=False), "06 01", "0620", []),
    (lambda r: r.buffer.fetch_one(258, metadata=False), "06 02010000", "0620", None),
    (lambda r: r.buffer.fetch(clear=False), "07", f"0700 {RECORD}", [READ]),
    (lambda r: r.inventory(), "07 01", f"0700 {RECORD} {RECORD}", [READ, READ]),
    (lambda r: r.buffer.fetch_one(1), "07 01000000", f"0700 {RECORD}", READ),
    (lambda r: r.scan_single(0.1), "30 6400", "3000 01 c4 4c abcd", SEEN),
    (lambda r: r.buffer.run(), "31", f"3100 {COUNTS}", SUMMARY),
    (lambda r: r.buffer.run(session=2), "31 00 02 00", f"3100 {COUNTS}", SUMMARY),
    (lambda r: r.inventory(q=4, select=TID), "32 040000 09 02 00 08000000 0c e280", "3220", []),
    (lambda r: enter(r.inventory_stream()), "39 00", "3900", None),
    (
        lambda r: enter(r.inventory_stream(rounds=3, select=TID)),
        "39 000003 09 02 00 08000000 0c e280",
        "3900",
        None,
    ),
    (lambda r: enter(r.inventory_stream()), "39", "3900", None),
    (lambda r: r.tags.reset_to_target(2, Target.B), "3a 02 00", "3a00", None),
    (
        lambda r: r.inventory(filters=[Filter(TID)], transit_time=0.3),
        "3b 00 000000 2c01 00 03 01 00 04 00 02 08000000 0c e280",
        "3b20",
        [],
    ),
    (
        lambda r: enter(r.inventory_stream(target=Target.B)),
        "3b 01 000000 0000 01 00 00",
        "3b00",
        None,
    ),
    (lambda r: enter(r.inventory_stream(target=Target.B)), "3b", "3b00", None),
    (lambda r: r.buffer.run_again(), "3b 02" + "00" * 8, f"3b00 {COUNTS}", SUMMARY),
    (
        lambda r: r.buffer.get_read(),
        "41",
        "4100 01 00 02 01000000 04",
        InventoryRead(Bank.TID, 1, 4),
    ),
    (lambda r: r.buffer.set_read(None), "41 00", "4100", None),
    (lambda r: r.buffer.set_read((Bank.TID, 1, 4)), "41 01 00 02 01000000 04", "4100", None),
    (
        lambda r: r.read(Bank.TID, 1, 1, **T),
        f"33 {OPEN} 06 02 01000000 01",
        "3300 eeff",
        b"\xee\xff",
    ),
    (
        lambda r: r.write(Bank.USER, 1, "eeff", **P),
        f"34 {SECURED} 08 03 01000000 01 eeff",
        "3400 01",
        None,
    ),
    (
        lambda r: r.set_access_password(0x01020304, tag=ANY_TAG),
        "34 00 00000000 0a 00 02000000 02 01020304",
        "3400 02",
        None,
    ),
    (
        lambda r: r.tags.block_write(3, 1, "eeff", **T),
        f"35 {OPEN} 08 03 01000000 01 eeff",
        "3500 01",
        None,
    ),
    (
        lambda r: r.tags.block_write(3, 1, "eeff", block_words=1, **T),
        f"42 {OPEN} 09 03 01000000 01 01 eeff",
        "4200 01",
        None,
    ),
    (
        lambda r: r.lock(LockArea.EPC, LockState.SECURED, **P),
        f"36 {SECURED} 04 3000 2000",
        "3600",
        None,
    ),
    (lambda r: r.kill(**P), f"37 {SECURED}", "3700", None),
    (lambda r: r.tags.block_erase(3, 1, 2, **T), f"40 {OPEN} 06 03 01000000 02", "4000 02", None),
    (
        lambda r: r.tags.get_permalock(16, **T),
        f"44 {OPEN} 07 00 03 01000000 01",
        "4400 03 01000000 01 0280",
        {17, 31},
    ),
    (
        lambda r: r.tags.permalock([17, 31], **T),
        f"44 {OPEN} 09 01 03 01000000 01 0280",
        "4400",
        None,
    ),
    (lambda r: r.tags.trace("abcd"), "38 00 01 20000000 10 abcd", "3800 c4 4c 01 abcd", SEEN),
    (
        lambda r: enter(r.tags.trace_stream("abcd", with_epc=False)),
        "38 03 01 20000000 10 abcd",
        "3800",
        None,
    ),
    (lambda r: enter(r.tags.trace_stream("abcd")), "38 08 01 20000000 10 abcd", "3800", None),
    (
        lambda r: enter(r.tags.enumerate_epcs("aa" * 8, **ENUMERATE)),
        "43 00 04 02 00 0500000000000000 04 30 10 01" + "aa" * 8 + "00" * 8,
        "4300",
        None,
    ),
    (lambda r: enter(r.tags.enumerate_epcs("aa" * 8, **ENUMERATE)), "43" + "ff" * 32, "4300", None),
    (
        lambda r: r.custom.read(0xE001, 2, 3, 1, **T),
        f"3c {OPEN} 0f 01e00000 10 02000000 02 03000000 01",
        "3c00 eeff",
        b"\xee\xff",
    ),
    (
        lambda r: r.custom.write(0xE001, 2, 3, "eeff", **T),
        f"3d {OPEN} 11 01e00000 10 02000000 02 03000000 01 eeff",
        "3d00",
        None,
    ),
    (
        lambda r: r.custom.write(0xE001, 2, 3, "eeff", block=True, **T),
        f"3e {OPEN} 11 01e00000 10 02000000 02 03000000 01 eeff",
        "3e00",
        None,
    ),
    (
        lambda r: r.custom.exchange("c28", rx_bits=32, flags=nur.ExchangeFlag.CRC_5, **T),
        f"3f {OPEN} 4000 0c00 2000 14 c280",
        "3f00 ee",
        b"\xee",
    ),
    (lambda r: r.nxp.set_read_protect(True, **P), f"50 {SECURED} 01 01", "5000", None),
    (lambda r: r.nxp.set_eas(False, **P), f"51 {SECURED} 01 00", "5100", None),
    (lambda r: r.nxp.eas_alarm(), "52", "5220", False),
    (lambda r: enter(r.nxp.eas_stream()), "54 01", "5400", None),
    (lambda r: enter(r.nxp.eas_stream()), "54 00", "5400", None),
    (lambda r: r.monza.get_qt(**P), f"53 {SECURED} 01 00", "5300 0040", nur.MonzaQt(public=True)),
    (
        lambda r: r.monza.set_qt(short_range=True, public=False, **P),
        f"53 {SECURED} 03 00 0080",
        "5300",
        None,
    ),
    (
        lambda r: r.gen2v2.untraceable(epc_words=2, tid="hide_all", **P),
        f"46 {SECURED} 00e2 0000 0600 00 00 02 02 00 00",
        "4600",
        None,
    ),
    (
        lambda r: r.gen2v2.authenticate(1, "ee", rx_bits=8, reselect=True, **T),
        f"46 {OPEN} d500 0200 0a00 01 0800 1900 0000 0800 ee",
        "4600 d500 00 0000 0800 ff",
        nur.BitString(b"\xff", 8),
    ),
    (
        lambda r: r.gen2v2.read_buffer(8, 4, **T),
        f"46 {OPEN} d200 0000 0600 0800 0400 1900",
        "4600 d200 0400 f0",
        nur.BitString(b"\xf0", 4),
    ),
]
NOTIFICATIONS = [
    ("8000 415050", Booted()),
    ("8000 4c4f41444552", Booted(bootloader=True)),
    ("8100 81 01", InputChanged(1, True, sensor=True)),
    (f"8200 01 02 0300 04 {RECORD}", nur.InventoryReport((READ,), 2, 3, 4, True)),
    ("8300 01" + "00" * 12 + RECORD, nur.TrackingReport((READ,), True, b"\1" + bytes(12))),
    ("8400 c4 4c 01 abcd", nur.TagTraced(SEEN)),
    ("8420", nur.TagTraced(None)),
    ("8500 02 01 c4 4c abcd", nur.TriggeredRead(2, False, SEEN)),
    ("8520 80", nur.TriggeredRead(0, True, None)),
    ("8600 01 02 a4350d00", nur.FrequencyHop(nur.Region.FCC, 2, 865_700)),
    ("8600 63 02", nur.FrequencyHop(99, 2, None)),
    ("8700 610d0a620a", nur.FirmwareLog(("a", "b"))),
    ("8861 00 02 0300 04", nur.InventoryReport((), 2, 3, 4, False, 0x61)),
    ("8900 03", nur.EasAlarm(True, True)),
    ("8a00 02 01 04" + "aa" * 16 + "bb" * 16, nur.EpcEnumerated(b"\xaa\xaa", b"\xbb", 4)),
    ("8b00 01", nur.ExternalInput(0x8B, 0, b"\1")),
    ("8c00 02", nur.GeneralNotification(0x8C, 0, b"\2")),
    ("8d00 01 02 18fcffff 03 a4350d00", nur.Autotuned(1, 2, -1, 3, 865_700)),
    (
        "8e00 01 61" + "00" * 31 + "020000000001 02 b3" + "00" * 10,
        nur.WlanNetwork(1, "a", bytes.fromhex("020000000001"), 2, 179),
    ),
    (f"8f00 {REPORT}", DIAGNOSTICS),
    ("9f05 ee", nur.RawNotification(0x9F, 5, b"\xee")),
    ("8100 01", nur.RawNotification(0x81, 0, b"\1")),  # too short for its layout
    *MORE_NOTIFICATIONS,
]


async def field(call, *names):
    value = await call
    return tuple(getattr(value, name) for name in names)


def timeless(value):
    if isinstance(value, TagRead):
        assert value.received_at > 0
        return value._replace(received_at=0.0)
    if type(value) in (list, tuple):
        return type(value)(map(timeless, value))
    held = {
        name: timeless(getattr(value, name)) for name in ("tag", "tags") if hasattr(value, name)
    }
    return replace(value, **held) if held else value


@pytest.mark.parametrize(
    ("call", "sent", "reply", "result"), EXCHANGES, ids=[e[1][:14] for e in EXCHANGES]
)
async def test_command(scripted, script, call, sent, reply, result):
    await scripted.set_antennas([0])  # an extended inventory is sent once for each
    script.received = b""
    script.answer(int(sent[:2], 16), frame(reply))
    assert timeless(await call(scripted)) == result
    assert frame(sent) in script.received


@pytest.mark.parametrize("exchange", MORE_EXCHANGES, ids=[e[1][:14] for e in MORE_EXCHANGES])
async def test_command_of_a_handheld_or_a_nur3(exchange):
    call, sent, reply, result = exchange
    script = ScriptedNur(model="exa81" if exchange in ACCESSORY_EXCHANGES else "nur3")
    async with NurReader(script.url) as reader:
        await reader.set_antennas([0])
        if reply:
            script.answer(int(sent[:2], 16), frame(reply))
        assert await call(reader) == result
    assert frame(sent) in script.received


async def test_a_64_bit_selection_on_an_l2():
    script = ScriptedNur(model="l2")
    async with NurReader(script.url) as reader:
        await reader.inventory(select=Select(Bank.USER, 2**32, "80", bits=1, invert=True))
    assert frame("32 000000 0c 03 03 0000000001000000 01 80") in script.received


async def test_64_bit_addresses_on_an_l2():
    script = ScriptedNur(model="l2")
    script.answer(0x33, frame("3300 eeff"))
    async with NurReader(script.url) as reader:
        tag = Select(Bank.USER, 2**33, "aa")
        assert await reader.read(Bank.USER, 2**32, 1, tag=tag) == b"\xee\xff"
    sent = "33 0e 00000000 0c 03 0000000002000000 0800 aa 0a 03 0000000001000000 01"
    assert frame(sent) in script.received


def test_no_command_is_left_out():
    tested = {identify(bytes.fromhex(sent))[0] for _, sent, _, _ in EXCHANGES + MORE_EXCHANGES}
    assert [command.name for command in COMMANDS if command not in tested] == ["ack"]


async def test_the_acknowledgement(scripted, script):
    script.received = b""
    script.send(frame("9f00", 0x3005))
    await asyncio.sleep(0.01)
    assert script.received.hex() == "a5030000005902b2c1"


@pytest.mark.parametrize(
    ("body", "event"), NOTIFICATIONS, ids=[body[:8] for body, _ in NOTIFICATIONS]
)
async def test_notification(body, event):
    script = ScriptedNur()
    async with NurReader(script.url) as reader, reader.notifications() as events:
        script.send(frame(body, 1))
        found = await anext(events)
    assert timeless(found) == event and found.received_at > 0
