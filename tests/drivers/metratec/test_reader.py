"""What only metraTec readers do, the guide's examples, and the faults of the vendor's SDK."""

import asyncio

import pytest

from nur_async import (
    ANY_TAG,
    Bank,
    CommandError,
    HardwareError,
    InputChanged,
    LockArea,
    LockState,
    MetratecReader,
    ProtocolError,
    ReaderWarning,
    Select,
    TagError,
    UnsupportedError,
)
from nur_async.drivers.metratec.wire.lines import encode_line
from nur_async.metratec import DirectCommand, Heartbeat, PasswordSlot, Profile
from tests.support.clock import take, until
from tests.support.rigs import ScriptedMetratec, enter

ALL = {"tag": ANY_TAG}


@pytest.fixture
def device():
    return ScriptedMetratec(2)


@pytest.fixture
async def metratec(device, no_task_is_left):
    async with MetratecReader(device.url, region="etsi") as reader:
        device.requests.clear()
        yield reader


INSTRUCTIONS = [
    ("RST", lambda r: r.system.restart()),
    ("REV", lambda r: r.system.revision()),
    ("STB", lambda r: r.system.standby()),
    ("WAK", lambda r: r.system.wake()),
    ("BRK", lambda r: r.system.stop_all()),
    ("RSN", lambda r: r.system.serial_number()),
    ("RHR", lambda r: r.system.hardware_revision()),
    ("CON", lambda r: r.system.set_crc(True)),
    ("EOF", lambda r: r.system.set_end_of_frame(True)),
    ("NEF", lambda r: r.system.set_end_of_frame(False)),
    ("VBL 0", lambda r: r.system.set_verbosity(0)),
    ("HBT 10", lambda r: r.system.set_heartbeat(10)),
    ("HBT OFF", lambda r: r.system.set_heartbeat(None)),
    ("RIP 0", lambda r: r.gpio.get(0)),
    ("WOP 0 HI", lambda r: r.gpio.set(0, True)),
    ("WOP 1 LOW", lambda r: r.gpio.set(1, False)),
    ("SEC COMM 1 #SPIN1#RIP 1/SEC EDGE 1 BOTH", lambda r: r.gpio.set_input_events(1)),
    ("SEC EDGE 0 NONE", lambda r: r.gpio.set_input_events(0, False)),
    ("RRP", lambda r: r.rf.reflected_power_dbm()),
    ("SRI ON", lambda r: r.rf.set_field(True)),
    ("SRI OFF", lambda r: r.rf.set_field(False)),
    ("SRI TIM 100", lambda r: r.rf.reset_field(0.1)),
    ("SRI SPM ON", lambda r: r.rf.set_power_saving(True)),
    ("SAP MAN 1", lambda r: r.set_antennas([1])),
    ("SAP ARP ON/SAP AUT 2 0", lambda r: r.set_antennas([0, 1])),
    ("SAP PIN 2", lambda r: r.rf.set_multiplexer_outputs(2)),
    ("RAP", lambda r: r.rf.get_antenna()),
    ("STD FCC", lambda r: r.set_region("fcc")),
    ("STD ETS AWI", lambda r: r.set_region("etsi", ignore_antenna=True)),
    ("CFG PWR 15", lambda r: r.set_power(15)),
    ("CFG PRP", lambda r: r.get_power()),
    ("CFG DMG ON", lambda r: r.setup.set_profile(mixer_gain=True)),
    ("CFG PRO OFF", lambda r: r.setup.set_profile(active=False)),
    ("CFG SPE", lambda r: r.setup.save_profile(0)),
    ("CFG LPE", lambda r: r.setup.load_profile(0)),
    ("SQV 6", lambda r: r.setup.set_q(6)),
    ("RQV", lambda r: r.setup.get_q()),
    ("SIR 10", lambda r: r.setup.set_retries(10)),
    ("RIR", lambda r: r.setup.get_retries()),
    ("SET GTO 1800", lambda r: r.setup.set_tag_timeout(1.8)),
    ("SET EPC OFF", lambda r: r.setup.set_epc_report(False)),
    ("SET TRS OFF", lambda r: r.setup.set_rssi_report(False)),
    ("SET MSK EPC FF 28", lambda r: r.setup.set_mask(Select(Bank.EPC, 0x28, "FF"))),
    ("SET MSK TID A0 C 3", lambda r: r.setup.set_mask(Select(Bank.TID, 12, "A0", bits=3))),
    ("SET MSK OFF", lambda r: r.setup.set_mask(None)),
    ("SET ACP 01234567", lambda r: r.setup.set_access_password("01234567")),
    ("SET ACP OFF", lambda r: r.setup.set_access_password(None)),
    ("SET APS 01234567 1", lambda r: r.setup.save_access_password(1, 0x01234567)),
    ("SET APL 1", lambda r: r.setup.set_access_password(PasswordSlot(1))),
    ("SET KLP DEADC0DE", lambda r: r.setup.set_kill_password("deadc0de")),
    ("SET KPS DEADC0DE 1", lambda r: r.setup.save_kill_password(1, "deadc0de")),
    ("SET KPL 1", lambda r: r.setup.set_kill_password(PasswordSlot(1))),
    ("SQV 2/SIR 0/SRI ON/INV/SRI OFF/SIR 3/SQV 6", lambda r: r.inventory(q=2, rounds=1)),
    ("INV SSL ONT", lambda r: r.inventory(single=True, only_new=True)),
    (
        "SET MSK EPC AB 20/SRI ON/RDT EPC 2 3/SRI OFF/SET MSK OFF",
        lambda r: r.tags.read(Bank.EPC, 2, 3, tag="AB"),
    ),
    ("RDT TID 0 0", lambda r: r.tags.read(Bank.TID, 0, 0, **ALL)),
    ("RDT USR 10 A", lambda r: r.read(Bank.USER, 16, 10, **ALL)),
    ("WDT SSL EPC 2 AABBCCDD", lambda r: r.tags.write(Bank.EPC, 2, "AABBCCDD", single=True, **ALL)),
    (
        "SET MSK EPC AABB 20/SRI ON/WDT USR 2 0011",
        lambda r: r.tags.write(Bank.USER, 2, "0011", tag="AABB"),
    ),
    ("WDT SSL LEN 1", lambda r: r.tags.write_epc_length(1, single=True, **ALL)),
    ("LCK EPC 2", lambda r: r.lock(LockArea.EPC, **ALL)),
    ("LCK USR 3/LCK KLP 3", lambda r: r.lock(LockArea.USER | LockArea.KILL_PASSWORD, 3, **ALL)),
    ("LCK TID 1", lambda r: r.tags.lock(LockArea.TID, LockState.PERMANENTLY_OPEN, **ALL)),
    (
        "SET KLP DEADC0DE/SRI ON/KIL/SRI OFF/SET KLP 00000000",
        lambda r: r.tags.kill(password="DEADC0DE", **ALL),
    ),
    (
        "DRC CHB C2C00040 1A H 80 1 CRC",
        lambda r: r.tags.direct(DirectCommand("C2C00040", 26, True, "80", 1, True, True), **ALL),
    ),
    ("CNR INV/BRK", lambda r: enter(r.inventory_stream())),
    ("CNR BAR INV", lambda r: enter(r.until_found.inventory(**ALL))),
    ("CNR WDT USR 0 AABB/BRK", lambda r: enter(r.continuous.write(Bank.USER, 0, "AABB", **ALL))),
]


@pytest.mark.parametrize(("lines", "call"), INSTRUCTIONS, ids=[lines for lines, _ in INSTRUCTIONS])
async def test_instruction(metratec, device, lines, call):
    await call(metratec)
    assert f"/{lines}/" in f"/{'/'.join(device.lines)}/"
    await metratec.inventory()  # whatever it changed, the driver still understands the reader
    assert not metratec.stats.timeouts + metratec.stats.malformed


FIRMWARE_2_INSTRUCTIONS = [
    ("MOD STD ETSI AWI", lambda r: r.set_region("etsi", ignore_antenna=True)),
    ("CFG PWR 15 ALL", lambda r: r.set_power(15)),
    ("CFG PRP 0", lambda r: r.get_power()),
    ("CFG PRP 1", lambda r: r.setup.get_profile(1)),
    ("CFG PRO OFF ALL", lambda r: r.setup.set_profile(active=False)),
    ("CFG PRO ON 1/CFG RXG -3 1", lambda r: r.setup.set_profile(1, active=True, rx_gain=-3)),
    ("CFG SPE 0", lambda r: r.setup.save_profile(0)),
    ("CFG LPE 7", lambda r: r.setup.load_profile(7)),
]


@pytest.mark.parametrize(("lines", "call"), FIRMWARE_2_INSTRUCTIONS)
async def test_instruction_on_firmware_2(lines, call):
    device = ScriptedMetratec(2, firmware="2.1")
    async with MetratecReader(device.url, region="etsi") as reader:
        await test_instruction(reader, device, lines, call)


async def test_the_guides_answers(metratec, device):
    listing = "OK!/PRO 1 OFF/DMG OFF/MIA OFF/SSU ON/PAS OFF/MIL 03/TAR 01/LKF 12/TRC 0667/"
    device.answer("CFG", listing + "NRW 11/RWT 01/LPF 04/HPF 00/PWR 09/DHS 00/RXG -2/|")
    profile = Profile(False, False, False, True, False, 3, 1, 12, 667, 11, 1, 4, 0, 9, 0, -2)
    assert await metratec.setup.get_profile(1) == profile
    device.answer("RRP", "42 -56/|")
    assert await metratec.rf.reflected_power_dbm() == pytest.approx(20)
    await metratec.setup.set_epc_report(False)
    await metratec.setup.set_rssi_report(False)
    device.answer(
        "INV", "PROFILE 0:/E0000001/E0000002/IVF 002/PROFILE 1:/E0000003/E0000001/IVF 02/|"
    )
    assert [tag.epc[-1] for tag in await metratec.inventory()] == [1, 2, 3, 1]


@pytest.mark.parametrize(
    "answer", ["HBE 03/BRA/IVF 001/|", "HBE 03/IVF 001/|BRA/|", "HBE 03/BRA/|IVF 001/|"]
)
async def test_break_at_read_in_either_order(metratec, device, answer):
    device.answer("CNR", "IVF 000/|" + answer)
    results = [result async for result in metratec.until_found.read(Bank.USER, 99, 1, **ALL)]
    assert [result.error.code for result in results] == [3]
    assert len(await metratec.inventory()) == 2 and not metratec.stats.reconnects


@pytest.mark.parametrize("firmware", ["2.1", "3.15"])
@pytest.mark.parametrize(
    "modes", ["CNR INV", "CON", "EOF", "STB", "EOF/CON/CNR INV", "CON/STB", "VBL 0/NEF"]
)
@pytest.mark.parametrize("crc", ["on", "off"])
async def test_connect_recovers_from_any_mode(firmware, modes, crc):
    device = ScriptedMetratec(2, model="deskid", firmware=firmware)
    for line in [
        "MOD STD ETSI",
        "SRI ON",
        "SET MSK EPC FF 20",
        "SET ACP 00000001",
        *modes.split("/"),
    ]:
        device._received(encode_line(line, device._state.crc))
    async with MetratecReader(f"{device.url}?crc={crc}") as reader:
        assert not device.transmitting and (reader.info.model, reader.info.firmware) == (
            "DESKID_UHF",
            firmware,
        )
        await reader.set_power(16)
        assert len(await reader.inventory()) == 2 and await reader.get_power() == 16
        assert await reader.read(Bank.TID, 0, 1, **ALL) == b"\xe2\x80"


async def test_without_a_region_the_error_says_how_to_give_one(device):
    async with MetratecReader(device.url) as reader:
        for call in (reader.inventory(), enter(reader.inventory_stream())):
            with pytest.raises(CommandError, match=r"\?region=etsi") as caught:
                await call
            assert caught.value.status == "NSS"
        await reader.set_region("ETSI")
        assert await reader.inventory()


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ("", lambda r: r.inventory(session=1)),
        ("", lambda r: r.inventory(rounds=0)),
        ("", lambda r: r.inventory_stream(target=0)),
        ("", lambda r: r.inventory(select=Select(Bank.EPC, 32, "30", invert=True))),
        ("", lambda r: r.read(Bank.USER, 2**32, 1, **ALL)),
        ("", lambda r: r.read(Bank.USER, 0, 1, tag=bytes(32))),
        ("", lambda r: r.set_antennas([0, 2])),
        ("model=deskid", lambda r: r.gpio.get(0)),
        ("model=dwarfg2&firmware=2.1", lambda r: r.set_region("fcc")),
        ("model=dwarfg2&firmware=2.1", lambda r: r.system.set_heartbeat(1)),
    ],
)
async def test_what_the_family_or_model_lacks(options, call):
    async with MetratecReader(f"sim://?region=etsi&{options}") as reader:
        with pytest.raises(UnsupportedError):
            await call(reader)
        assert await reader.inventory()


@pytest.mark.parametrize(
    "trouble",
    ["TMT/IVF 250/|", "//-40/IVF 001/|", "TOE/IVF 000/|", "TOE/|", "TOR/IVF 001/|",
     "ACE/3000/-40/IVF 001/|",
     "PLE/|", "NRF/|", "HBT/", "A" * 5000 + "/|", "\xff\x00/|"],
)  # fmt: skip
async def test_no_line_ends_a_stream_or_shifts_a_reply(metratec, device, trouble):
    async with metratec.inventory_stream() as stream:
        device.send(trouble)
        assert (await take(stream, 8))[-1].epc in [tag.epc for tag in device.field]
        assert await metratec.setup.get_q() == 6
    assert not metratec.stats.reconnects + metratec.stats.timeouts


async def test_lines_that_come_unasked_inside_a_reply(metratec, device):
    events = metratec.notifications()
    device.answer("INV", "3000/HBT/3000/IN0HI!/PLE/-40/IN1 LOW/IVF 001/|")
    assert [(tag.epc, tag.rssi) for tag in await metratec.inventory()] == [(b"\x30\0", -40)]
    beat, first, warning, second = await take(events, 4)
    assert (beat, first, second) == (Heartbeat(), InputChanged(0, True), InputChanged(1, False))
    assert isinstance(warning, ReaderWarning) and warning.status == "PLE"


async def test_a_bare_error_does_not_shift_later_replies(metratec, device):
    device.answer("INV", "EHF/|", "ARH/|IVF 000/|")
    for _ in range(2):
        with pytest.raises(HardwareError):
            await metratec.inventory()
    assert await metratec.raw("RQV") == ["06"]
    with pytest.raises(CommandError, match="out of this model's range"):
        await metratec.raw("SQV 99")


async def test_a_round_is_never_taken_for_a_commands_result(metratec, device):
    async with metratec.inventory_stream():
        device.answer("BRK", "3000/3000/-40/IVF 001/|" * 2 + "BRA/|")
        device._stop("round")
        device.answer("WDT", "3000/3000/-40/IVF 001/|")
        with pytest.raises(ProtocolError) as caught:
            await metratec.write(Bank.USER, 0, "1111", **ALL)
        assert caught.value.outcome_unknown


async def test_results_for_many_tags_are_each_their_own(metratec, device):
    good, locked = device.field
    locked.locks[LockArea.USER] = LockState.PERMANENTLY_LOCKED
    written = await metratec.tags.write(Bank.USER, 0, "ABCD", **ALL)
    read = await metratec.tags.read(Bank.USER, 0, 1, **ALL)
    assert [(r.epc, type(r.error)) for r in written] == [
        (good.epc, type(None)),
        (locked.epc, TagError),
    ]
    assert [r.data for r in read] == [b"\xab\xcd", bytes(2)]
    with pytest.raises(TagError, match="1 other tags succeeded"):
        await metratec.write(Bank.USER, 0, "ABCD", **ALL)
    with pytest.raises(CommandError, match="2 tags match"):
        await metratec.write_epc("3000", **ALL)


@pytest.mark.parametrize("ending", ["cancel", "disconnect", "close"])
async def test_neither_mask_nor_password_outlives_its_operation(metratec, device, ending):
    device.answer("WDT", "")
    task = asyncio.create_task(metratec.write(Bank.USER, 0, "1111", tag="30", password=7))
    await until(lambda: "WDT USR 0 1111" in device.lines)
    assert device._state.mask and device._state.access_password
    await metratec.close() if ending == "close" else (
        task.cancel if ending == "cancel" else device.disconnect
    )()
    await asyncio.gather(task, return_exceptions=True)
    await until(lambda: not (device._state.mask or device._state.access_password), within=2)


async def test_a_tag_command_never_relies_on_the_mask_that_the_reader_should_have(metratec, device):
    named, other = device.field
    await metratec.setup.set_mask(Select(Bank.EPC, 32, named.epc))
    await metratec.raw("SET MSK OFF")
    await metratec.write(Bank.USER, 0, "1111", tag=named.epc)
    assert (named.user[:2], other.user[:2]) == (b"\x11\x11", bytes(2))


async def test_stored_passwords_and_the_applications_own_mask(metratec, device):
    tag = device.field.add("AAAA", access_password=7, kill_password=9)
    await metratec.setup.save_access_password(2, 7)
    await metratec.setup.save_kill_password(3, 9)
    await metratec.setup.set_mask(Select(Bank.EPC, 32, "30"))
    assert not (await metratec.tags.lock(LockArea.USER, tag="AAAA", password=PasswordSlot(2)))[
        0
    ].error
    assert len(await metratec.inventory()) == 2
    await metratec.tags.kill(tag="AAAA", password=PasswordSlot(3))
    assert tag.killed


async def test_profiles_survive_a_restart():
    device = ScriptedMetratec(2, firmware="2.1")
    async with MetratecReader(device.url, region="etsi") as reader:
        await reader.setup.set_profile(3, active=True)
        device.reboot()
        await until(lambda: reader.stats.reconnects)
        assert len(await reader.inventory()) == 4


async def test_multiplexing_and_events_survive_a_restart(metratec, device):
    device.field.add("AAAA", antenna=1)
    await metratec.set_antennas([0, 1])
    await metratec.gpio.set_input_events(0)
    await metratec.system.set_crc(True)
    await metratec.system.set_heartbeat(2)
    device.reboot()
    await until(lambda: metratec.stats.reconnects)
    events = metratec.notifications()
    assert [tag.antenna for tag in await metratec.inventory()] == [0, 0, 1]
    device.set_input(0, True)
    assert await take(events, 2) == [InputChanged(0, True), Heartbeat()]
    await metratec.gpio.set_input_events(0, False)
    await metratec.system.set_crc(False)
    device.set_input(0, False)
    assert await take(events) == [Heartbeat()]


async def test_standby_is_no_dead_link(metratec, device):
    await metratec.system.standby()
    await asyncio.sleep(32)
    assert device._state.asleep and await metratec.inventory() and not metratec.stats.reconnects


async def test_a_restart_that_went_unheard_is_found_out(metratec, device):
    device.reboot(announce=False)
    await asyncio.sleep(1)
    assert await metratec.inventory() and metratec.stats.reconnects == 1


async def test_too_many_tags_are_announced_and_250_delivered():
    async with MetratecReader("sim://?region=etsi&tags=300") as reader:
        warnings = reader.notifications(ReaderWarning)
        assert len(await reader.inventory()) == 250 and (await take(warnings))[0].status == "TMT"


async def test_raw_cannot_change_the_links_mode(metratec):
    for line in ("cnr inv", "SET  EPC OFF", "REV\rKIL"):
        with pytest.raises(ValueError):
            await metratec.raw(line)
