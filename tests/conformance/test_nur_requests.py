"""Every recorded request is built by the public method for it, byte for byte."""

import contextlib
from dataclasses import replace

import pytest

from nur_async import (
    ANY_TAG,
    Bank,
    CommandError,
    Filter,
    InventoryRead,
    LockArea,
    NurReader,
    Select,
    Target,
    UnsupportedError,
    nur,
)
from nur_async.drivers.nur.wire.setup import FIELD_NAMES, names_of
from tests.conformance.terms import setup_values
from tests.support.rigs import ScriptedNur, enter
from tests.support.vectors import vectors

EXCHANGE_FLAGS = (
    "asWrite appendHandle xorRN16 txOnly noTxCRC noRxCRC txCRC5 rxLenUnknown rxStripHandle"
)
# Requests with no typed method, which go through raw(), and why.
RAW = {
    "enter_bootloader": "only an update sends it, as test_more_frames.py shows",
    "ping_no_parameter": "a bare ping would turn acknowledgements off",
    "ping_request": "a bare ping would turn acknowledgements off",
    "imaginary_command_request": "the command does not exist",
}


class Args(dict):
    __getattr__ = dict.get

    def selection(self):
        if epc := self.epcBuffer or self.epc:
            return Select(Bank.EPC, 32, epc)
        if self.sMask:
            invert = bool(self.invertSelect)
            return Select(
                self.sBank, self.sAddress, self.sMask, bits=self.sMaskBitLength, invert=invert
            )
        return None

    def whom(self):
        password = self.get("passwd", self.password)
        return {
            "tag": self.selection() or ANY_TAG,
            "password": password if self.get("secured", 1) else None,
        }

    def round(self):
        return {
            "q": self.Q,
            "session": self.session,
            "rounds": self.rounds,
            "select": self.selection(),
        }

    def extended(self):
        given = Args(self.params)
        filters = [
            Filter(Select(f.bank, f.address, f.maskData, bits=f.maskBitLength), f.action, f.target)
            for f in map(Args, self.filters or [])
        ]
        return given.round() | {
            "filters": filters,
            "transit_time": given.transitTime / 1000,
            "target": given.inventoryTarget,
            "select_state": given.inventorySelState,
        }


async def nothing():
    pass


def lock(r, a):
    if a.memoryMask:
        return r.lock(LockArea(a.memoryMask), a.action, **a.whom())
    pairs = [bit for bit in range(5) if a.lockMask >> 2 * bit & 3]
    (state,) = {a.lockAction >> 2 * bit & 3 for bit in pairs}
    return r.lock(LockArea(sum(1 << bit for bit in pairs)), state, **a.whom())


def read(r, a):
    if not a.rdByteCount:
        return r.tags.read_all(a.rdBank, a.rdAddress, **a.whom())
    return r.read(a.rdBank, a.rdAddress, a.rdByteCount // 2, **a.whom())


def write(r, a):
    method = r.tags.block_write if a.useBlockWrite or "blSize" in a else r.write
    size = {"block_words": a.blSize} if "blSize" in a else {}
    return method(a.wrBank, a.wrAddress, a.wrBuffer, **a.whom(), **size)


def permalock(r, a):
    span = Args(a.pLock or a)
    if not span.wMask:
        return r.tags.get_permalock(16 * span.startAddr, 16 * span.range, **a.whom())
    bits = "".join(f"{word:016b}"[::-1] for word in span.wMask)
    return r.tags.permalock(
        [16 * span.startAddr + n for n, b in enumerate(bits) if b == "1"], **a.whom()
    )


def trace(r, a):
    if a.flags & 0x0A:
        return enter(r.tags.trace_stream(a.selection()))
    return r.tags.trace(a.selection(), with_epc=not a.flags & 1)


def exchange(r, a):
    p = Args(a.pParams)
    flags = sum(1 << bit for bit, name in enumerate(EXCHANGE_FLAGS.split()) if p.get(name))
    flags |= nur.ExchangeFlag.NO_RESELECT * bool(a.disableCustomReselect)
    options = {"bits": p.txLen, "rx_bits": p.rxLen, "timeout": p.timeout / 1000, "flags": flags}
    return r.custom.exchange(p.bitBuffer, **options, **a.whom())


def enumerate_epcs(r, a):
    p = Args(a.pInfo or a.param)
    return enter(
        r.tags.enumerate_epcs(
            p.baseEPC[: 4 * p.epcLen],
            counter_address=p.modAddr,
            counter_bits=p.bitLen,
            start=int.from_bytes(bytes.fromhex(p.startVal), "little"),
            tid_address=p.twAddr,
            tid_words=p.twLen,
            antenna=p.get("ant", p.antenna),
            block_words=p.useBlWrite,
            reset=bool(p.bReset),
        )
    )


def untraceable(r, a):
    p = Args(a.pUtrace)
    hidden = {"hide_epc": p.hideEPC, "tid": p.tidPolicy, "hide_user": p.hideUser}
    more = {"u_bit": p.setU, "attenuate": p.rxAttn, "range_policy": p.rangePolicy}
    return r.gen2v2.untraceable(epc_words=p.epcWordLen, **hidden, **more, **a.whom())


def authenticate(r, a):
    p = Args(a.pAuth)
    timing = {"timeout": p.timeout / 1000, "wait": p.preTxWait / 1e6, "rx_bits": p.rxLength}
    flags = {"reselect": p.reSelect, "attenuate": p.rxAttn}
    return r.gen2v2.authenticate(
        p.csi, p.message, bits=p.msgBitLength, **timing, **flags, **a.whom()
    )


async def set_network(r, a):
    v = Args(a.vi)
    addresses = {"netmask": v.mask, "gateway": v.gw, "static_address": v.staticip, "host": v.hostip}
    changes = {name: int(text, 16) for name, text in addresses.items()} | {
        "title": v.title,
        "static": v.addrType,
        "client_mode": v.hostmode,
        "server_port": v.serverPort,
        "host_port": v.hostPort,
    }
    await r.system.set_network(replace(await r.system.get_network(), **changes))


def hop_table(r, a):
    table = nur.HopTable(a.freqs, a.chTime, a.pauseTime, a.lf, a.Tari, a.lbtThresh, a.maxTxLevel)
    return r.rf.set_hop_table(table)


def pins(a):
    entries = enumerate(map(Args, a.gpio["entries"]))
    return {
        n: nur.PinConfig(e.type, e.edge, e.action, e.enabled) for n, e in entries if e.available
    }


def sensors(a):
    s = Args(a.sensors)
    return {
        0: nur.SensorConfig(s.tapAction, s.tapEnabled),
        1: nur.SensorConfig(s.lightAction, s.lightEnabled),
    }


# By the start of the line's name; the longest match wins.
CALLS = {
    "connect": lambda r, a: nothing(),
    # The driver asks for everything with a bare 0x22, so as not to guess at the firmware.
    "connect_read_setup": lambda r, a: r.setup.get(*FIELD_NAMES),
    "ping": lambda r, a: r.ping(),
    "ping_ack": lambda r, a: r.system.set_acknowledgements(a.hostFlags),
    "get_mode": lambda r, a: r.system.mode(),
    "clear_id_buffer": lambda r, a: r.buffer.clear(),
    "get_id_buffer": lambda r, a: r.buffer.fetch(metadata=False, clear=a.clearModuleTags != 0),
    "get_meta_buffer": lambda r, a: r.buffer.fetch(clear=a.clearModuleTags != 0),
    "fetch_one": lambda r, a: r.buffer.fetch_one(a.tagNum, metadata=a.includeMeta),
    "get_versions": lambda r, a: r.system.versions(),
    "get_fw_info": lambda r, a: r.system.firmware_info(),
    "get_fw_info_secondary": lambda r, a: r.system.firmware_info(secondary_chip=True),
    "get_system_info": lambda r, a: r.system.memory_map(),
    "beep": lambda r, a: r.system.beep(
        a.time / 1000, frequency_hz=a.frequency, duty_percent=a.duty
    ),
    "stop_all": lambda r, a: r.system.stop_all(),
    "gpio_config_get": lambda r, a: r.gpio.get_config(),
    "gpio_config_set": lambda r, a: r.gpio.configure(pins(a)),
    "gpio_get": lambda r, a: r.gpio.get(a.gpio),
    "gpio_set": lambda r, a: r.gpio.set(a.gpio, a.state),
    "sensors_get": lambda r, a: r.gpio.get_sensors(),
    "sensors_set": lambda r, a: r.gpio.configure_sensors(sensors(a)),
    "baud_get": lambda r, a: r.setup.get_baud_rate(),
    "baud_set": lambda r, a: r.setup.set_baud_rate({1: 230_400}[a.setting]),
    "title_set": lambda r, a: r.system.set_title(a.title),
    "title_get": lambda r, a: r.system.get_title(),
    "setup_set": lambda r, a: r.setup.set(**setup_values(a.setup)),
    "setup_get": lambda r, a: r.setup.get(*names_of(a.setupFlags)),
    "store_setup": lambda r, a: r.setup.store(a.flags or a.store_flags),
    "store_setup_all": lambda r, a: r.setup.store(),
    "region_info": lambda r, a: r.setup.region_info(None if a.regionId < 0 else a.regionId),
    "tune": lambda r, a: r.rf.tune(a.antenna, depth=2 * a.wideTune, save=a.bSaveResults),
    "tune_one_band": lambda r, a: r.rf.tune(a.antenna, band=1, save=a.save),
    "tune_restore": lambda r, a: r.rf.restore_tuning("factory_reset" if a.factoryReset else "user"),
    "carrier_extend": lambda r, a: r.rf.extend_carrier(a.on),
    "reflected_power": lambda r, a: r.rf.reflected_power(a.freq),
    "reflected_power_ex": lambda r, a: r.rf.reflected_power(a.freq, with_frequency=True),
    "continuous_carrier": lambda r, a: enter(r.rf.continuous_carrier(a.channel or 0)),
    "fixed_channel": lambda r, a: r.rf.hold_channel(None if a.channelIdx < 0 else a.channelIdx),
    "scan_channels": lambda r, a: r.rf.scan_channels(),
    "scan_one_channel": lambda r, a: r.rf.scan_channels(a.channel),
    "scan_single": lambda r, a: r.scan_single((a.timeout or a.timeout_ms) / 1000),
    "scan_single_default": lambda r, a: r.scan_single(),
    "reset_to_target": lambda r, a: r.tags.reset_to_target(a.session, Target(1 - a.targetIsA)),
    "inventory": lambda r, a: r.inventory(**a.round()),
    "inventory_read_config": lambda r, a: r.inventory(
        read=InventoryRead(a.dwBank, a.dwAddress, a.nWords, bool(a.dwType))
    ),
    "inventory_read_off": lambda r, a: r.buffer.set_read(None),
    "inventory_read_on": lambda r, a: r.buffer.resume_read(),
    "inventory_read_get": lambda r, a: r.buffer.get_read(),
    "inventory_read_xtid": lambda r, a: r.buffer.set_read(
        nur.XtidRead(a.includeHeader, a.dataOnly)
    ),
    "read": read,
    "get_access_password": lambda r, a: r.read(Bank.RESERVED, 2, 2, **a.whom()),
    "set_access_password": lambda r, a: r.set_access_password(a.newPasswd, **a.whom()),
    "set_kill_password": lambda r, a: r.set_kill_password(a.newPasswd, **a.whom()),
    "write": write,
    "write_epc": lambda r, a: r.write_epc(a.newEpcBuffer, **a.whom()),
    "block_write": write,
    "block_erase": lambda r, a: r.tags.block_erase(
        a.erBank, a.erAddress, a.erWordCount, **a.whom()
    ),
    "lock": lock,
    "lock_open_state": lambda r, a: lock(r, Args(a, secured=0)),
    "kill": lambda r, a: r.kill(**a.whom()),
    "permalock": permalock,
    "trace": trace,
    "custom_read": lambda r, a: r.custom.read(
        a.rdCmd, a.rdBank, a.rdAddress, a.rdByteCount // 2, **a.whom()
    ),
    "custom_write": lambda r, a: r.custom.write(
        a.wrCmd, a.wrBank, a.wrAddress, a.wrBuffer, **a.whom()
    ),
    "custom_block_write": lambda r, a: r.custom.write(
        a.wrCmd, a.wrBank, a.wrAddress, a.wrBuffer, block=True, **a.whom()
    ),
    "custom_exchange": exchange,
    "stream": lambda r, a: enter(r.inventory_stream(**a.round())),
    "inventory_ex": lambda r, a: r.inventory(**a.extended()),
    "inventory_ex_rerun": lambda r, a: r.buffer.run_again(),
    "inventory_ex_stream_start": lambda r, a: enter(r.inventory_stream(**a.extended())),
    "inventory_ex_stream_stop": lambda r, a: enter(r.inventory_stream(target=Target.A)),
    "epc_enum_start": enumerate_epcs,
    "epc_enum_stop": lambda r, a: enter(
        r.tags.enumerate_epcs(bytes(12), counter_address=0, counter_bits=8)
    ),
    "scratch_read": lambda r, a: r.system.read_scratch(a.page, a.offset, a.szScratchData),
    "scratch_write": lambda r, a: r.system.write_scratch(a.page, a.offset, a.scratchData),
    "antenna_map": lambda r, a: r.rf.antenna_map(),
    "nxp_read_protect": lambda r, a: r.nxp.set_read_protect(a.protect, **a.whom()),
    "nxp_eas": lambda r, a: r.nxp.set_eas(a.set, **a.whom()),
    "nxp_alarm": lambda r, a: r.nxp.eas_alarm(),
    "nxp_alarm_stream": lambda r, a: enter(r.nxp.eas_stream()),
    "monza_qt_read": lambda r, a: r.monza.get_qt(**a.whom()),
    "monza_qt_write": lambda r, a: r.monza.set_qt(
        short_range=a.reduce, public=a.pubMem, **a.whom()
    ),
    "hop_table_set": hop_table,
    "hop_table_ex_set": hop_table,
    "hop_table_get": lambda r, a: r.rf.get_hop_table(extended=False),
    "hop_table_ex_get": lambda r, a: r.rf.get_hop_table(),
    "diag_report": lambda r, a: r.system.diagnostics(reset=a.flags),
    "diag_config_get": lambda r, a: r.system.get_diagnostics_config(),
    "diag_config_set": lambda r, a: r.system.configure_diagnostics(a.flags, a.interval),
    "gen2v2_untraceable": untraceable,
    "gen2v2_authenticate": authenticate,
    "gen2v2_read_buffer": lambda r, a: r.gen2v2.read_buffer(a.bitAddress, a.bitCount, **a.whom()),
    "eth_config_set": set_network,
    "eth_config_get": lambda r, a: r.system.get_network(),
    "factory_reset": lambda r, a: r.system.factory_reset(),
    "restart": lambda r, a: r.system.restart(),
    "reset": lambda r, a: r.system.reset(),
}


def noted_whom(f):
    select = f.select and Args(f.select)
    return {
        "tag": Select(select.bank, select.bit_address, select.mask, bits=select.bit_length)
        if select
        else ANY_TAG,
        "password": f.password if f.access_flags & 1 else None,
    }


def noted_round(f):
    return {"q": f.inventory_q, "session": f.inventory_session, "rounds": f.inventory_rounds}


# The application notes and the captures of real readers, by command code.
NOTED = {
    0x04: CALLS["get_mode"],
    0x05: CALLS["clear_id_buffer"],
    0x06: lambda r, f: r.buffer.fetch_one(f.index, metadata=False),
    0x07: lambda r, f: r.buffer.fetch(),
    0x09: lambda r, f: r.system.info(),
    0x0B: lambda r, f: r.system.capabilities(),
    0x13: CALLS["factory_reset"],
    0x22: lambda r, f: (
        r.setup.set(**values)
        if (values := {name: f[name] for name in FIELD_NAMES if name in f})
        else r.setup.get(*names_of(f.setup_flags))
    ),
    0x24: lambda r, f: r.setup.region_info(),
    0x28: CALLS["store_setup"],
    0x30: CALLS["scan_single"],
    0x31: lambda r, f: r.inventory(**noted_round(f)),
    0x33: lambda r, f: r.read(f.bank, f.word_address, f.word_count, **noted_whom(f)),
    0x34: lambda r, f: r.write(f.bank, f.word_address, f.data, **noted_whom(f)),
    0x39: lambda r, f: enter(r.inventory_stream(**noted_round(f))),
    0x3F: lambda r, f: r.custom.exchange(
        f.tx_data,
        bits=f.tx_bits,
        rx_bits=f.rx_bits,
        flags=f.control_flags,
        timeout=f.rx_timeout_ms / 1000,
        **noted_whom(f),
    ),
}


async def assert_built(line, call, arguments):
    # Only an L2 is sent 64-bit addresses, which the others would cut short. It alone has
    # sensors and EPC enumeration.
    name = line["name"]
    model = "l2" if name.endswith("64") or name.startswith(("sensors", "epc_enum")) else "nur2"
    wanted, simulator = bytes.fromhex(line["frame"]), ScriptedNur(model=model)
    if arguments.epcBuffer:
        simulator.field.add(arguments.epcBuffer)
    async with NurReader(simulator.url) as reader:
        if not line["name"].startswith("connect") or line["name"] == "connect_read_setup":
            simulator.received = b""
        # The simulator may well lack the tag or the antenna: only the request matters here.
        with contextlib.suppress(CommandError, UnsupportedError):
            await (
                reader.raw(wanted[6], wanted[7:-2])
                if line["name"] in RAW
                else call(reader, arguments)
            )
        assert wanted in simulator.received, simulator.received.hex()


@pytest.mark.parametrize("line", vectors("nur/vendor-requests.jsonl"))
async def test_what_the_vendors_libraries_sent(line):
    start = max((start for start in CALLS if line["name"].startswith(start)), key=len, default=None)
    assert start or line["name"] in RAW, "this line is unaccounted for"
    await assert_built(line, CALLS.get(start), Args(line["args"]))


def _is_request(parameter):
    line = parameter.values[0]
    return line is None or line["direction"] == "request"


@pytest.mark.parametrize("line", list(filter(_is_request, vectors("nur/appnote-frames.jsonl"))))
async def test_requests_from_notes_and_real_readers(line):
    call = None if line["name"] in RAW else NOTED[line["fields"]["command"]]
    await assert_built(line, call, Args(line["fields"]))
