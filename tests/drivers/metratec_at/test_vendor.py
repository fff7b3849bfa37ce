"""What metraTec's own SDK sends and understands, against the simulator and the driver."""

import contextlib

import pytest
from metratec_rfid import DeskIdUhfv2, PulsarLR

from nur_async import CommandError, MetratecAtReader, Stats, UnsupportedError
from nur_async.drivers.metratec_at.wire import replies, rounds
from nur_async.drivers.metratec_at.wire.commands import Request
from nur_async.drivers.metratec_at.wire.lines import LineSplitter
from nur_async.sim import MetratecAtSimulator, serve_pty
from tests.support.clock import until
from tests.support.rigs import ScriptedAt, needs_posix
from tests.support.vectors import vectors

ROWS = vectors("metratec/at/vendor-requests.jsonl")
MODELS = {"DeskIdUhfv2": "deskid-v2", "Plrm": "plrm", "QRG2": "qrg2", "DwarfG2v2": "dwarfg2-v2"}
STOPS = ("AT+BINV", "AT+BMINV", "AT+BINVR")
# The script that recorded the rows took these, and the facts say that a reader does not.
REFUSED = {"AT+MSK=3034,0,EPC": "swapped arguments", "AT+READ=USR,0,32": "over 16 bytes"}


@pytest.mark.parametrize("row", ROWS)
async def test_the_simulator_takes_and_refuses_what_the_row_does(row):
    sim, sent = ScriptedAt(0, model=MODELS.get(row["reader"], "pulsar-lr")), []
    sim.field.add("3034257BF468D480000003EC", tid="E200600311753E33")
    sim._send = lambda data, kind="": sent.append(data.decode())
    for line, recorded in zip(row["lines"], row["replies"], strict=False):
        if line in STOPS and recorded.endswith("OK\r\n"):
            sim._run({"AT+BINV": "AT+CINV", "AT+BMINV": "AT+CMINV"}.get(line, "AT+CINVR"))
        elif line in STOPS:
            sim._stop("round")
        sim._run(line)
        is_taken = recorded.endswith("\nOK\r\n") and line not in REFUSED
        assert sent[-1].endswith("\nOK\r\n" if is_taken else "\nERROR\r\n"), line
        if is_taken and "\n+" in recorded:
            assert recorded.split("\n+")[1].partition(":")[0] + ":" in sent[-1]
    sim._cancel_timers()


@pytest.mark.parametrize("row", ROWS)
async def test_the_driver_understands_every_reply(row):
    sim = ScriptedAt(0)
    async with MetratecAtReader(sim.url) as reader:
        for line, recorded in zip(row["lines"], row["replies"], strict=False):
            request, reply = Request(line), None
            sim.answer(line, recorded)
            with contextlib.suppress(CommandError, UnsupportedError):
                reply = await reader._link.send(request)
            assert (reply is not None) == recorded.endswith("\nOK\r\n")
            if reply:
                assert bool(reply.lines) == request.has_data
                check_decoding(row, request, reply)
        if not row["lines"]:
            check_event(row)
        assert (reader.stats.framing_errors, reader.stats.timeouts) == (0, 0)


def check_decoding(row, request, reply):
    decoded = row.get("decoded")
    if request.name in rounds.ONE_OFF:
        check_reads("".join(f"{line}\r" for line in reply.lines), decoded or [])
    elif request.name in ("IN", "OUT") and request.has_data:
        assert replies.parse_levels(request.name, reply)[1] is True
    elif request.name == "I":
        assert replies.parse_identity(reply).serial == "2020090817420000"
    elif request.text.endswith("?") or request.name == "TEMP":
        assert all(replies.parse_setting(request.name, reply))
    elif request.has_data and "Antenna Error" in (reply.message or ""):
        with pytest.raises(CommandError, match="antenna"):  # the SDK sees an empty field
            replies.parse_results(request, reply, 0)
    elif request.has_data and len(row["lines"]) == 1:
        results = replies.parse_results(request, reply, 0)
        assert [(one.epc.hex().upper(), bool(one.error)) for one in results] == [
            (tag["epc"], tag.get("has_error", False)) for tag in decoded
        ]
        assert [(one.data or b"").hex().upper() for one in results] == [
            tag.get("data", "") for tag in decoded
        ]


def check_reads(text, decoded):
    splitter, with_tid = rounds.RoundSplitter(), any("tid" in tag for tag in decoded)
    reads = []
    for one in splitter.feed(text) + splitter.finish():
        more, intact = rounds.decode_reads(
            one.text, rounds.RecordFormat(with_tid), one.antenna, 0, None
        )
        assert intact
        assert one.antenna is None or f"ANT={one.antenna + 1}>" in text
        reads += more
    if decoded or "Error" not in text:  # for a bad antenna the SDK gives up the other tags
        assert [(r.epc.hex().upper(), r.rssi, (r.data or b"").hex().upper()) for r in reads] == [
            (tag["epc"], tag.get("rssi"), tag.get("tid", "")) for tag in decoded
        ]


def check_event(row):
    text = LineSplitter(Stats()).feed("".join(row["replies"]).encode())
    events = [replies.unprompted_event(line) for line in text.split("\r") if line]
    if all(events):
        assert [[e.pin + 1, e.high] for e in events if hasattr(e, "pin")] == row["decoded"]
    else:
        check_reads(text, [tag for batch in row["decoded"] for tag in batch])


@contextlib.asynccontextmanager
async def sdk_on(sim, kind):
    async with serve_pty(sim) as url:
        sdk = kind("test", url.partition("://")[2])
        await sdk.connect()
        try:
            yield sdk
        finally:
            await sdk.disconnect()


@needs_posix
@pytest.mark.real_time
async def test_the_sdk_drives_the_default_model_over_a_pty():
    sim, streamed, edges = MetratecAtSimulator(3, interval=0.01), [], []
    wanted, tag = [tag.epc.hex().upper() for tag in sim.field], sim.field[1]
    async with sdk_on(sim, PulsarLR) as sdk:
        await sdk.set_power(20)
        await sdk.set_antenna_power(2, 9)
        assert await sdk.get_antenna_powers() == [20, 9, 20, 20]
        await sdk.set_antenna_multiplex([1, 3])
        for inventory in (sdk.get_inventory, sdk.get_inventory_multi, sdk.get_inventory_report):
            assert [found.get_epc() for found in await inventory()] == wanted
        sdk.set_cb_inventory(streamed.extend)
        await sdk.start_inventory_multi()
        await until(lambda: len(streamed) >= 9, within=10)
        await sdk.stop_inventory_multi()
        assert [found.get_epc() for found in streamed[:9]] == wanted * 3
        await sdk.write_tag_usr("CAFE", 2, wanted[1])
        (read,) = await sdk.read_tag_usr(0, 4, wanted[1])
        assert read.get_data() == "0000CAFE"
        await sdk.write_tag_epc(tag.tid.hex(), "11112222")
        assert tag.epc.hex() == "11112222"
        sdk.set_cb_input_changed(lambda pin, high: edges.append((pin, high)))
        await sdk.enable_input_events()
        sim.set_input(1, True)
        await sdk.set_output(1, True)
        assert sim.output(0) and edges == [(2, True)]
        await sdk.set_high_on_tag_output(2, 200)
        assert (await sdk.get_high_on_tag_output())["duration"] == 200
        for getter in (sdk.get_region, sdk.get_channel_mask, sdk.get_custom_impinj_settings):
            assert await getter() is not None


@needs_posix
@pytest.mark.real_time
async def test_the_sdk_drives_a_desk_reader():
    sim = MetratecAtSimulator(0, model="deskid-v2")
    tag = sim.field.add("AAAA")
    async with sdk_on(sim, DeskIdUhfv2) as sdk:
        await sdk.set_inventory_settings(with_tid=True)
        (found,) = await sdk.get_inventory()
        assert found.get_tid() == tag.tid[:8].hex().upper()
        await sdk.play_feedback(1)
