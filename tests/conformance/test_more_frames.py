"""Every recorded frame of accessories, Gen2X, tracking and firmware update is accounted for."""

import contextlib
from dataclasses import astuple

import pytest

from nur_async import CommandError, InputChanged, NurReader, Select, nur
from nur_async.drivers.nur.wire import accessory_events, firmware
from nur_async.drivers.nur.wire.catalog import identify
from nur_async.services import FirmwareFile, FirmwareFileError, update_firmware
from tests.conformance.terms import named
from tests.support.rigs import ScriptedNur, enter, frame
from tests.support.vectors import vectors

DOCK = nur.AccessoryConfig(nur.AccessoryHardware(0x15), 0x20, "Dock 3", 5000, 1500, 7)
GEN2X_NAMES = "flags inventoryMode scanCodeType scanCRType scanProtectionType scanIdType"
GEN2X_NAMES += " scanCrypto scanIdAppSize scanIdAppId protectedModePin"
FILTER_NAMES = "range_lo range_hi time_lo time_hi"
# The driver writes only applications. Of the others it shows the bytes, and refuses the file.
FIRST_PAGES = {"program_bootloader": 0, "program_secondary_chip": 10_064}


def imager_command(r, a):
    # The vendor's library makes the imager's serial command of the text of a menu barcode.
    codes = a["cmd"].split("@")[3:-3]
    return r.accessory.imager_command(
        b"\x1b" + "".join("[" * (len(code) == 3) + code for code in codes).encode() + b"\r"
    )


def set_filter(r, a):
    flags, *numbers = a["filter"].values()
    chosen = nur.SensorFilter(bool(flags & 1), bool(flags & 2), *numbers)
    return r.accessory.set_sensor_filter(a["source"], chosen)


def track(r, a):
    options = {"new_tags": a.get("scanUntilNewTagsCount", 0)}
    if a.get("selectMask"):  # the library chooses Q and the rounds itself
        select = Select(a["selectBank"], a["selectAddress"], a["selectMask"])
        options |= {"q": 4, "rounds": 2, "select": select}
    return enter(r.tags.tracking_stream(**options))


def set_gen2x(r, a):
    values = (a["config"][name] for name in GEN2X_NAMES.split())
    return r.gen2x.set(**dict(zip(vars(nur.Gen2xConfig()), values, strict=True)))


CALLS = {
    "NurAccGetFwVersion": lambda r, a: r.accessory.version(),
    "NurAccGetConnectionInfo": lambda r, a: r.accessory.connection(),
    "NurAccGetBattInfo": lambda r, a: r.accessory.battery(),
    "NurAccGetConfig": lambda r, a: r.accessory.get_config(),
    "NurAccSetHIDMode": lambda r, a: r.accessory.configure(flags=DOCK.flags | a["hidmode"]),
    "NurAccReadBarcodeAsync": lambda r, a: r.accessory.read_barcode(a["timeoutInMs"] / 1000),
    "NurAccBeepAsync": lambda r, a: r.accessory.beep(a["timeoutInMs"] / 1000),
    "NurAccSetLedOpMode": lambda r, a: r.accessory.set_led(a["mode"]),
    "NurAccImagerAIM": lambda r, a: r.accessory.aim_imager(a["aim"]),
    "NurAccImagerCmd": imager_command,
    "NurAccImagerSaveConfig": lambda r, a: r.accessory.save_imager(),
    "NurAccGetWirelessChargeStatus": lambda r, a: r.accessory.get_wireless_charging(),
    "NurAccSetWirelessCharge": lambda r, a: r.accessory.set_wireless_charging(a["on"]),
    "NurAccClearPairingData": lambda r, a: r.accessory.forget_pairings(),
    "NurAccSensorEnumerate": lambda r, a: r.accessory.sensors(),
    "NurAccSensorGetConfig": lambda r, a: r.accessory.get_sensor(a.get("source", 134)),
    "NurAccSensorSetFilter": set_filter,
    "NurAccSensorGetFilter": lambda r, a: r.accessory.get_sensor_filter(a.get("source", 134)),
    "NurAccSensorGetValue": lambda r, a: r.accessory.read_sensor(a["source"]),
    "NurAccSensorSetSettings": lambda r, a: r.accessory.set_sensor_frequency(
        a["source"], a["freq_hz"]
    ),
    "NurAccRestart": lambda r, a: r.accessory.restart(),
    "NurAccRestartToDFU": lambda r, a: r.accessory.restart_to_update(),
    "NurAccPowerOff": lambda r, a: r.accessory.power_off(),
    "NurApiStartTagTracking": track,
    "NurApiStopTagTracking": track,
    "getGen2XConfig": lambda r, a: r.gen2x.get(),
    "setGen2XConfig": set_gen2x,
}


def sensor(s):
    return named("source type feature mode", astuple(s))


def battery(b):
    values = (-1 if value is None else value for value in astuple(b))
    return {"info": named("flags percentage volt_mV curr_mA cap_mA", tuple(values))}


IN_THE_VENDORS_TERMS = {
    "NurAccGetFwVersion": lambda v: {"fwVer": f"{v.application} {v.details};{v.bootloader}"},
    "NurAccGetConnectionInfo": lambda text: {"info": text},
    "NurAccGetBattInfo": battery,
    "NurAccGetWirelessChargeStatus": lambda on: {"status": on},
    "NurAccSensorEnumerate": lambda sensors: {"sensors": list(map(sensor, sensors))},
    "NurAccSensorGetConfig": lambda s: {"cfg": sensor(s)},
    "NurAccSensorGetFilter": lambda f: {
        "filter": {"flags": f.by_range + 2 * f.by_time} | named(FILTER_NAMES, astuple(f)[2:])
    },
    "getGen2XConfig": lambda config: {"config": named(GEN2X_NAMES, astuple(config))},
}


def reader_for(line):
    if not line["name"].startswith("acc"):
        return ScriptedNur(model="nur3")
    script = ScriptedNur(model="exa81" if "sensor" in line["name"] else "exa51")
    if "hid_mode" in line["name"]:
        script.handheld.config = DOCK
    return script


async def sent_by_an_update(line):
    made_up = b"<FWINFO>MODULE=NUR2-1W;TYPE=APP;VER=9.9-A</FWINFO>"
    image = bytes.fromhex(line["args"].get("file", made_up.hex()))
    for start, first_page in FIRST_PAGES.items():
        if line["name"].startswith(start):
            with pytest.raises(FirmwareFileError, match="only applications"):
                FirmwareFile(image)
            check = firmware.validation(image)
            bodies = [page.body for page in firmware.page_requests(image, first_page)]
            bodies.append(check.body if first_page else b"\x77" + check.payload)
            return b"".join(map(frame, bodies))
    script = ScriptedNur()
    await update_firmware(script.url, FirmwareFile(image))
    return script.received


@pytest.mark.parametrize("line", vectors("nur/more/extra-requests.jsonl"))
async def test_what_the_vendors_libraries_sent(line):
    wanted = bytes.fromhex(line["frame"])
    assert identify(wanted[6:-2])
    if line["name"].startswith(("program", "enter_boot")):
        assert wanted in await sent_by_an_update(line)
        return
    script = reader_for(line)
    async with NurReader(script.url) as reader:
        with contextlib.suppress(CommandError):  # the simulator may well lack the sensor
            await CALLS[line["call"]](reader, line["args"])
    assert wanted in script.received


def notified(event):
    if isinstance(event, nur.TrackingScan):
        return {"started": event.begun, "mask": sum(1 << n for n in event.antennas)}
    if isinstance(event, InputChanged):
        data = {"sensor": event.sensor, "source": event.pin, "dir": event.high}
        return {"event": "io_change", "data": data}
    data = accessory_events.READING.build(event).hex()
    return {"event": "accessory", "status": getattr(event, "status", 0), "data": data}


@pytest.mark.parametrize("line", vectors("nur/more/extra-decodes.jsonl"))
async def test_what_the_vendors_libraries_decoded(line):
    data, script = bytes.fromhex(line["frame"]), reader_for(line)
    async with NurReader(script.url) as reader, reader.notifications() as events:
        if data[3] & 1:
            script.send(data)
            assert notified(await anext(events)) == line["decoded"]
            return
        if line["call"] == "NurAccSensorEnumerate":  # a fixed reader, which has no configuration
            script.answer(0x55, frame(b"\x55\x001.0 FR22;1"), frame("5501"))
        script.answer(data[6], data)
        value = await CALLS[line["call"]](reader, {})
    assert {"result": 0} | IN_THE_VENDORS_TERMS[line["call"]](value) == line["decoded"]
