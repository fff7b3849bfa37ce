"""Between the driver's values and the names and units that the recorded frames come with."""

from dataclasses import astuple

from nur_async import Booted, InputChanged, SetupRejectedError, TagError, nur
from nur_async.drivers.nur.wire.setup import FIELD_NAMES, flags_of

PARTLY_REFUSED_SETUP = {"tx_level": 7, "inventory_q": 16}  # the reply takes 7, and keeps Q at 6
VENDOR_SETUP_NAMES = """
linkFreq rxDecoding txLevel txModulation regionId inventoryQ inventorySession
inventoryRounds antennaMask scanSingleTriggerTimeout inventoryTriggerTimeout selectedAntenna opFlags
inventoryTarget inventoryEpcLength readRssiFilter writeRssiFilter inventoryRssiFilter readTO writeTO
lockTO killTO periodSetup antPower powerOffset antennaMaskEx autotune antPowerEx rxSensitivity
rfProfile toSleepTime"""
OUR_NAME = dict(zip(VENDOR_SETUP_NAMES.split(), FIELD_NAMES, strict=True))
TAG_ERROR_RESULTS = {0: 0x1015, 1: 0x1016, 2: 0x1017, 3: 0x100E, 4: 0x100F, 5: 0x1018, 6: 0x1019}
TAG_ERROR_RESULTS |= {7: 0x101A, 8: 0x101B, 0x0B: 0x1010, 0x0F: 0x1011}


def setup_values(vendors):
    def value(v):
        if isinstance(v, dict) and "mode" in v:
            return bool(v["mode"] & 1), bool(v["mode"] & 2), v["threshold_dBm"]
        return (v["min"], v["max"]) if isinstance(v, dict) else v

    return {OUR_NAME[name]: value(v) for name, v in vendors.items()}


def named(names, values):
    return dict(zip(names.split(), values, strict=True))


def tag(t):
    xpc = (t.xpc or b"").ljust(4, b"\0")
    numbers = (t.timestamp_ms, t.rssi, t.scaled_rssi, t.frequency_khz, t.pc, t.channel, t.antenna)
    data = t.data or b""
    return named(
        "timestamp rssi scaledRssi freq pc channel antennaId", (n or 0 for n in numbers)
    ) | named(
        "epcLen epc dataLen data xpc_w1 xpc_w2",
        (
            len(t.epc),
            t.epc.hex(),
            len(data),
            data.hex(),
            int.from_bytes(xpc[:2]),
            int.from_bytes(xpc[2:]),
        ),
    )


def tags(found):
    return {"result": 0 if found else 32, "tagsAdded": len(found), "tags": list(map(tag, found))}


def sighting(t, antenna="antennaId"):
    values = (
        (t.rssi, t.scaled_rssi, t.antenna, len(t.epc), t.epc.hex()) if t else (-127, 0, -1, 0, "")
    )
    return named(f"rssi scaledRssi {antenna} epcLen epc", values)


def reader_info(i):
    major, minor, build = i.firmware.replace("-", ".").split(".")
    values = named(
        "serial altSerial name fccId hwVersion swVerMajor swVerMinor "
        "devBuild numGpio numSensors numRegions",
        (
            i.serial,
            i.alt_serial or "",
            i.model,
            i.fcc_id,
            i.hardware,
            int(major),
            int(minor),
            ord(build),
            i.gpios,
            i.sensors,
            i.regions,
        ),
    )
    return {
        "ri": values
        | ({"numAntennas": i.antennas, "maxAntennas": i.max_antennas} if i.max_antennas else {})
    }


def capabilities(c):
    names = (
        "flagSet1 maxTxdBm txAttnStep maxTxmW txSteps szTagBuffer "
        "curCfgMaxAnt curCfgMaxGPIO chipVersion"
    )
    names += " moduleType moduleConfigFlags v2Level secChipMajorVersion secChipMinorVersion"
    names += " secChipMaintenanceVersion secChipReleaseVersion"
    return {"pCaps": named(names, (*astuple(c)[:-1], *c.secondary_chip_version))}


def diagnostics(d):
    names = (
        "flags uptime rfActiveTime temperature bytesIn bytesOut bytesIgnored antennaErrors hwErrors"
    )
    names += (
        " invTags invColl readTags readErrors writeTags writeErrors "
        "errorConds setupErrs invalidCmds"
    )
    return named(names, astuple(d)[1:])


def hop_table(t):
    if t is None:
        return {"chp": {"count": 0}}
    values = named("freqs chTime silentTime maxBLF Tari lbtThresh maxTxLevel", astuple(t))
    values |= {"freqs": list(t.frequencies_khz), "count": len(t.frequencies_khz)}
    return {"chp": {name: value for name, value in values.items() if value is not None}}


def network(n):
    addresses = (n.address, n.netmask, n.gateway, n.static_address, n.host)
    return {
        "resp": named("ip mask gw staticip hostip", (a.packed.hex() for a in addresses))
        | named(
            "title version addrType mac serverPort hostmode hostPort",
            (n.title, n.version, n.static, n.mac.hex(), n.server_port, n.client_mode, n.host_port),
        )
    }


def summary(s):
    counts = named("numTagsFound numTagsMem roundsDone collisions Q", astuple(s))
    return {"resp": counts} if s.rounds else {"result": 32}


def authenticated(reply):
    values = (0, -1, reply.bits, reply.data.hex()) if reply else (1, -1, 0, "")
    return {"pResp": named("status tagError bitLength reply", values)}


def channels(levels):
    return [{"freq": level.frequency_khz, "rssi": level.dbm} for level in levels]


def failure(error):
    if isinstance(error, TagError) and error.args[0].startswith("authenticate"):
        return {
            "pResp": named(
                "status tagError bitLength reply", (2, error.code, 8, f"{error.code:02x}")
            )
        }
    if isinstance(error, TagError):
        return {"result": TAG_ERROR_RESULTS[error.code]}
    if isinstance(error, SetupRejectedError):
        # The library passes the mask on under this name, but it has the accepted fields.
        accepted = PARTLY_REFUSED_SETUP.keys() - error.fields
        return {"result": error.status, "error_flags": flags_of(accepted)}
    return {"result": error.status}


def notified(e):
    source = {"sensor": getattr(e, "sensor", None), "source": getattr(e, "pin", None)}
    match e:
        case nur.InventoryReport():
            values = (len(e.tags), e.stopped, e.rounds, e.collisions, e.q)
            return named("tagsAdded stopped roundsDone collisions Q", values)
        case nur.TagTraced():
            return sighting(e.tag)
        case nur.TriggeredRead():
            return source | sighting(e.tag, "antennaID")
        case InputChanged():
            return source | {"dir": e.high}
        case nur.EpcEnumerated():
            values = (len(e.epc), e.epc.hex(), e.tid_address, len(e.tid), e.tid.hex())
            return named("epcLen lastEPC tidwAddr tidLen tidData", values)
        case nur.EasAlarm():
            return {"stopped": 2 * e.stopped, "armed": e.alarm}
        case nur.FrequencyHop():
            return named("hopTableId freqIdx freqKhz", astuple(e)[1:])
        case nur.FirmwareLog():
            return list(e.lines)
        case nur.Autotuned():
            values = (
                e.capacitor_1,
                e.capacitor_2,
                round(e.reflected_dbm * 1000),
                e.antenna,
                e.frequency_khz,
            )
            return named("cap1 cap2 reflPower_dBm antenna freqKhz", values)
        case nur.Diagnostics():
            return diagnostics(e)
        case nur.WlanNetwork():
            return named(
                "index ssid mac secType rssi", (e.index, e.ssid, e.mac.hex(), e.security, e.rssi)
            )
        case Booted():
            return "LOADER" if e.bootloader else "APP"
    return e.data.hex()


def noted_tag(t):
    values = (
        t.rssi,
        t.scaled_rssi,
        t.timestamp_ms,
        t.frequency_khz,
        t.pc,
        t.channel,
        t.antenna,
        t.epc.hex(),
    )
    found = named("rssi_dbm scaled_rssi timestamp_ms frequency_khz pc channel antenna epc", values)
    found |= {} if t.data is None else {"data": t.data.hex(), "data_length": len(t.data)}
    return {name: value for name, value in found.items() if value is not None}


def noted_info(i):
    found = reader_info(i)["ri"].values()
    names = (
        "serial alt_serial reader_name fcc_id hw_version sw_major sw_minor "
        "sw_build gpio_count sensor_count region_count"
    )
    return named(names, found) | {"sw_build": i.firmware[-1], "antenna_count": i.antennas}


def noted_capabilities(c):
    names = (
        "flag_set_1 max_tx_dbm tx_step_db max_tx_mw tx_steps tag_buffer_size max_antennas max_gpio"
    )
    return named(f"{names} chip_version module_type config_flags", astuple(c)[:11])


def noted_setup(s):
    values = {
        n: list(v) if isinstance(v, tuple) else v for n, v in vars(s).items() if v is not None
    }
    # The note reads the byte for "any length" without its sign.
    return values | ({"inventory_epc_length": 255} if s.inventory_epc_length == -1 else {})


def noted_tags(found):
    return {"tags": list(map(noted_tag, found))} if found else {"status": 32}
