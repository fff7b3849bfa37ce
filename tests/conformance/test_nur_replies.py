"""Every recorded reply and notification reaches the application with the stated values."""

import asyncio
from dataclasses import astuple

import pytest

from nur_async import (
    ANY_TAG,
    Bank,
    Booted,
    CommandError,
    NurReader,
    PartialWriteError,
    Select,
    nur,
)
from nur_async.drivers.nur.wire.setup import FIELD_NAMES
from tests.conformance.terms import (
    OUR_NAME,
    PARTLY_REFUSED_SETUP,
    TAG_ERROR_RESULTS,
    authenticated,
    capabilities,
    channels,
    diagnostics,
    failure,
    hop_table,
    named,
    network,
    noted_capabilities,
    noted_info,
    noted_setup,
    noted_tag,
    noted_tags,
    notified,
    reader_info,
    setup_values,
    sighting,
    summary,
    tag,
    tags,
)
from tests.support.rigs import ScriptedNur, enter, frame
from tests.support.vectors import vectors

TAG = {"tag": "3000"}
SOME_TAGS = Select(Bank.EPC, 32, "30")
# Where the driver does not report what the vendor's library did, and why.
QUIRKS = {
    "get_meta_buffer_xpc_removal_off": "XPC words are always split off, into TagRead.xpc",
    "inventory_status_0x1f": "a full buffer still holds tags, so the counts are read",
    "permalock_read": "the library gives mask words, and the driver the blocks that they name",
    "read_tag_error_08": "Gen2's own code for a security timeout is a TagError too",
    "debug_message": "the library puts its own prefix before each line",
}


def words(d):
    return len(d.get("rdBuffer", "0000")) // 4


async def ping(r, d):
    return await r.raw(1, "01000000")


SYSTEM_INFO = "blAddr appAddr vectorBase appSzWord appCRCWord szFlash szSram stackTop nvSetAddr"
SYSTEM_INFO += " szNvSettings mainStackUsage szUsedSram szTagBuffer"
# By the start of the line's name: the call, and its result in the vendor's terms.
REPLIES = {
    "ping": (ping, lambda data: {"resp": data.decode()}),
    "get_mode": (lambda r, d: r.system.mode(), lambda mode: {"mode": mode}),
    "get_id_buffer": (lambda r, d: r.buffer.fetch(metadata=False), tags),
    "get_meta_buffer": (lambda r, d: r.buffer.fetch(), tags),
    "sample_meta_buffer": (lambda r, d: r.buffer.fetch(), tags),
    "fetch_one": (lambda r, d: r.buffer.fetch_one(0), lambda t: {"pData": tag(t)}),
    "fetch_one_plain": (
        lambda r, d: r.buffer.fetch_one(0, metadata=False),
        lambda t: {"pData": tag(t)},
    ),
    "get_reader_info": (lambda r, d: r.system.info(), reader_info),
    "get_versions": (
        lambda r, d: r.system.versions(),
        lambda v: named("pMode pPrimary pSecondary", (v.mode, str(v.running), str(v.other))),
    ),
    "get_fw_info": (lambda r, d: r.system.firmware_info(), lambda text: {"buf": text}),
    "get_device_caps": (lambda r, d: r.system.capabilities(), capabilities),
    "sample_device_caps": (lambda r, d: r.system.capabilities(), capabilities),
    "get_system_info": (
        lambda r, d: r.system.memory_map(),
        lambda m: {"si": named(SYSTEM_INFO, astuple(m))},
    ),
    "gpio_config_get": (
        lambda r, d: r.gpio.get_config(),
        lambda pins: {
            "gpio": {
                "count": len(pins),
                "entries": [
                    named("type edge action enabled available", (*astuple(p), 1))
                    for p in pins.values()
                ],
            }
        },
    ),
    "gpio_get": (
        lambda r, d: r.gpio.state(1),
        lambda s: {"status": named("enabled type state", astuple(s)[1:])},
    ),
    "gpio_set": (lambda r, d: r.gpio.set(2, True), lambda _: {}),
    "sensors_get": (
        lambda r, d: r.gpio.get_sensors(),
        lambda s: {
            "sensors": named(
                "tapAction tapEnabled lightAction lightEnabled", astuple(s[0]) + astuple(s[1])
            )
        },
    ),
    "baud_get": (lambda r, d: r.setup.get_baud_rate(), lambda rate: {"realBaudrate": rate}),
    "title_get": (lambda r, d: r.system.get_title(), lambda title: {"title": title}),
    "setup_get": (
        lambda r, d: r.setup.get(*(OUR_NAME[name] for name in d["setup"])),
        lambda s: {"setup": {name: value for name, value in vars(s).items() if value is not None}},
    ),
    "setup_set_partial": (lambda r, d: r.setup.set(**PARTLY_REFUSED_SETUP), None),
    "region_info": (
        lambda r, d: r.setup.region_info(),
        lambda i: {
            "ri": named(
                "regionId baseFrequency channelSpacing channelCount channelTime name", astuple(i)
            )
        },
    ),
    "tune_wide": (
        lambda r, d: r.rf.tune(1),
        lambda bands: {"dBmResults": [round(band.reflected_dbm * 1000) for band in bands]},
    ),
    "tune_one_band": (
        lambda r, d: r.rf.tune(2, band=1),
        lambda bands: [
            named("antenna frequency dBm I Q", (b.antenna, *astuple(b)[2:])) for b in bands
        ],
    ),
    "reflected_power": (
        lambda r, d: r.rf.reflected_power(),
        lambda p: {"r": named("iPart qPart div", astuple(p)[:3])},
    ),
    "reflected_power_at": (
        lambda r, d: r.rf.reflected_power(866_900),
        lambda p: {"pdBm": int(p.dbm * 1000)},
    ),
    "reflected_power_ex": (
        lambda r, d: r.rf.reflected_power(with_frequency=True),
        lambda p: {"r": named("iPart qPart div freqKhz", astuple(p))},
    ),
    "scan_channels": (lambda r, d: r.rf.scan_channels(), lambda levels: {"count": len(levels)}),
    "scan_channels_values": (lambda r, d: r.rf.scan_channels(), channels),
    "scan_one_channel": (lambda r, d: r.rf.scan_channels(2), lambda levels: channels(levels)[0]),
    "scan_single": (
        lambda r, d: r.scan_single(),
        lambda t: (
            {"resp": sighting(t, "antennaID") | {"sensor": 0, "source": 0}} if t else {"result": 32}
        ),
    ),
    "inventory": (lambda r, d: r.buffer.run(), summary),
    "inventory_select": (lambda r, d: r.buffer.run(select=SOME_TAGS), summary),
    "inventory_ex": (lambda r, d: r.buffer.run(target=0), summary),
    "inventory_read_get": (
        lambda r, d: r.buffer.get_read(),
        lambda read: {"pIrInfo": named("bank wAddress wLength type active", (*astuple(read), 1))},
    ),
    "read": (
        lambda r, d: r.read(Bank.USER, 0, words(d), **TAG),
        lambda data: {"rdBuffer": data.hex()},
    ),
    "read_whole_bank": (
        lambda r, d: r.tags.read_all(Bank.TID, **TAG),
        lambda data: {"rdBuffer": data.hex(), "rdBufferLength": len(data)},
    ),
    "get_access_password": (
        lambda r, d: r.read(Bank.RESERVED, 2, 2, **TAG),
        lambda data: {"currentPasswd": int.from_bytes(data)},
    ),
    "write": (lambda r, d: r.write(Bank.USER, 0, bytes(4), **TAG), lambda _: {}),
    "permalock_read": (
        lambda r, d: r.tags.get_permalock(96, 32, **TAG),
        lambda blocks: {"blocks": blocks},
    ),
    "trace_once": (lambda r, d: r.tags.trace("3000"), lambda t: {"resp": sighting(t)}),
    "custom_read": (
        lambda r, d: r.custom.read(1, 2, 0, words(d), **TAG),
        lambda data: {"rdBuffer": data.hex()},
    ),
    "custom_exchange": (
        lambda r, d: r.custom.exchange("00", **TAG),
        lambda data: {"resp": data.hex(), "respLen": len(data)},
    ),
    "scratch_read": (
        lambda r, d: r.system.read_scratch(0, 0, 6),
        lambda data: {"scratchData": data.hex()},
    ),
    "antenna_map": (
        lambda r, d: r.rf.antenna_map(),
        lambda m: {
            "nrMappings": len(m),
            "antennaMap": [named("antennaId name", item) for item in m.items()],
        },
    ),
    "nxp_alarm": (lambda r, d: r.nxp.eas_alarm(), lambda alarm: {"result": 0 if alarm else 32}),
    "monza_qt_read": (
        lambda r, d: r.monza.get_qt(**TAG),
        lambda qt: named("reduce pubMem", astuple(qt)),
    ),
    "hop_table_get": (lambda r, d: r.rf.get_hop_table(extended=False), hop_table),
    "hop_table_ex_get": (lambda r, d: r.rf.get_hop_table(), hop_table),
    "diag_report": (
        lambda r, d: r.system.diagnostics(),
        lambda report: {"report": diagnostics(report)},
    ),
    "diag_config_get": (
        lambda r, d: r.system.get_diagnostics_config(),
        lambda c: named("flags interval", astuple(c)),
    ),
    "gen2v2_authenticate": (lambda r, d: r.gen2v2.authenticate(0, "00", **TAG), authenticated),
    "gen2v2_read_buffer": (
        lambda r, d: r.gen2v2.read_buffer(0, 32, **TAG),
        lambda bits: {"buffer": bits.data.hex(), "actualBits": bits.bits},
    ),
    "eth_config_get": (lambda r, d: r.system.get_network(), network),
}
# What the library reports of its own making, or only restates, with no value in the frame to check.
LIBRARY_ONLY = {"dwSize", "flagSet2", "setting", "transport"}


def comparable(decoded):
    if not isinstance(decoded, dict):
        return decoded
    return {name: comparable(value) for name, value in decoded.items() if name not in LIBRARY_ONLY}


def expectation(line):
    wanted, name = comparable(line["decoded"]), line["name"]
    if "setup" in wanted:
        values = setup_values(wanted["setup"])
        wanted["setup"] = {n: tuple(v) if isinstance(v, list) else v for n, v in values.items()}
    if name not in QUIRKS:
        return wanted
    if name == "get_meta_buffer_xpc_removal_off":
        for record, words in zip(wanted["tags"], (1, 2), strict=True):
            xpc, epc = record["epc"][: 4 * words].ljust(8, "0"), record["epc"][4 * words :]
            record |= named(
                "epc epcLen xpc_w1 xpc_w2", (epc, 12, int(xpc[:4], 16), int(xpc[4:], 16))
            )
        return wanted
    return {
        "inventory_status_0x1f": {"result": 0} | summary(nur.InventorySummary(25, 729, 1, 614, 3)),
        "permalock_read": {
            "result": 0,
            "blocks": {96, 99, 101, 102, 103, 106, 107, 108, 119, 122, 125, 127},
        },
        "read_tag_error_08": {"result": TAG_ERROR_RESULTS[8]},
        "debug_message": {"data": ["line 4e", "second"], "event": "log"},
    }[name]


async def outcome(reader, script, data, call):
    script.answer(data[6], data)
    try:
        return await call
    except CommandError as error:
        return error


async def event_of(reader, script, data):
    async with reader.notifications() as events:
        script.received = b""
        script.send(data)
        return await anext(events)


@pytest.mark.parametrize("line", vectors("nur/vendor-decodes.jsonl"))
async def test_what_the_vendors_libraries_decoded(line, scripted, script):
    data, wanted = bytes.fromhex(line["frame"]), expectation(line)
    if line["name"].startswith("inventory_ex"):  # it is sent once for each antenna in use
        await scripted.set_antennas([0])
    if data[3] & 1:
        event = await event_of(scripted, script, data)
        assert notified(event) == wanted["data"]
        assert [tag(t) for t in getattr(event, "tags", ())] == wanted.get("tags", [])
        if not isinstance(event, Booted):
            await asyncio.sleep(0.01)
            assert script.received.hex() == "".join(wanted.get("host_sent", []))
        return
    start = max(
        (start for start in REPLIES if line["name"].startswith(start)), key=len, default=None
    )
    assert start, "this line is unaccounted for"
    call, in_vendors_terms = REPLIES[start]
    result = await outcome(scripted, script, data, call(scripted, line["decoded"]))
    found = failure(result) if isinstance(result, CommandError) else in_vendors_terms(result)
    assert ({"result": 0} | found if "result" in wanted else found) == wanted


def noted_setup_call(r, f):
    values = {name: f[name] for name in FIELD_NAMES if name in f}
    return r.setup.set(**values) if len(values) == 3 else r.setup.get(*values)


def empty(_):
    return {}


NOTED = {
    0x01: (ping, lambda data: {"text": data.decode()}),
    0x04: REPLIES["get_mode"],
    0x05: (lambda r, f: r.buffer.clear(), empty),
    0x06: (lambda r, f: r.buffer.fetch(metadata=False), noted_tags),
    0x07: (lambda r, f: r.buffer.fetch(), noted_tags),
    0x09: (lambda r, f: r.system.info(), noted_info),
    0x0B: (lambda r, f: r.system.capabilities(), noted_capabilities),
    0x13: (lambda r, f: r.system.factory_reset(), empty),
    0x22: (noted_setup_call, noted_setup),
    0x24: (
        lambda r, f: r.setup.region_info(),
        lambda i: named(
            "region base_frequency_khz channel_spacing_khz "
            "channel_count channel_time_ms region_name",
            astuple(i),
        ),
    ),
    0x28: (lambda r, f: r.setup.store(), empty),
    0x30: (lambda r, f: r.scan_single(), lambda t: noted_tag(t) if t else {"status": 32}),
    0x31: (
        lambda r, f: r.buffer.run(),
        lambda s: named("tags_found tags_in_buffer rounds_done collisions last_q", astuple(s)),
    ),
    0x33: (
        lambda r, f: r.read(Bank.TID, 0, len(f.get("data", "0000")) // 4, **TAG),
        lambda data: {"data": data.hex()},
    ),
    0x34: (
        # The driver raises unless the reader reports as many words as it was given.
        lambda r, f: r.write(
            Bank.USER, 0, bytes(2 * f.get("words_written", 1) + 2 * bool(f["status"])), tag=ANY_TAG
        ),
        empty,
    ),
    0x39: (lambda r, f: enter(r.inventory_stream()), empty),
    0x3F: (lambda r, f: r.custom.exchange("00", **TAG), lambda data: {"data": data.hex()}),
}
# Framing, and constants that no application needs.
NOT_REPORTED = {
    "header_flags",
    "command",
    "version_magic",
    "size",
    "flag_set_2",
    "reserved_zero_bytes",
    "setup_flags",
}
DETAILS = {2: "mask", 3: "selection's bank", 6: "write block"}


def _from_reader(parameter):
    line = parameter.values[0]
    return line is None or line["direction"] != "request"


@pytest.mark.parametrize("line", list(filter(_from_reader, vectors("nur/appnote-frames.jsonl"))))
async def test_replies_from_notes_and_real_readers(line):
    data, fields, script = bytes.fromhex(line["frame"]), line["fields"], ScriptedNur()
    wanted = {name: value for name, value in fields.items() if name not in NOT_REPORTED}
    async with NurReader(script.url) as reader:
        if line["direction"] == "notification":
            script.answer(0x39, frame("3900") + data)
            async with reader.inventory_stream() as stream:
                batch = await anext(stream.batches())
            values = (
                batch.stopped,
                batch.rounds,
                batch.collisions,
                batch.q,
                list(map(noted_tag, batch.tags)),
            )
            found = named("stopped rounds_done collisions last_q tags", values)
        else:
            call, in_the_notes_terms = NOTED[fields["command"]]
            result = await outcome(reader, script, data, call(reader, fields))
            if isinstance(result, CommandError):
                assert DETAILS.get(wanted.pop("error_detail", None), "") in str(result)
                partial = isinstance(result, PartialWriteError)
                found = {"status": result.status} | (
                    {"words_written": result.words_written} if partial else {}
                )
            else:
                found = in_the_notes_terms(result)
                wanted.pop("words_written", None)
    assert {"status": 0} | found == wanted
