"""The simulated NUR readers' faults, flash, pins and framing, as the emulated firmware has them."""

import pytest
from pytest import approx

from nur_async.sim import NurSimulator
from tests.sim.test_nur_streams import (
    EMPTY_ROUNDS,
    EXTENDED,
    MODE,
    MODELS,
    MODERN,
    READ,
    START,
    bare,
    counts,
    reports,
)
from tests.support.clock import now
from tests.support.rigs import frame
from tests.support.wire_host import WireHost

DIAGNOSTICS, GET_OP_FLAGS = "2b 01 00000000", "22 00100000"
HOP_TABLE = "29 01000000 90010000 00000000 00e80300 02000000 a4350d00"


def log_lines(heard):
    return [each.body[2:].decode().lower() for each in heard if each.body[0] == 0x87]


def conditions(heard):
    return [each.body[2] for each in heard if each.body[0] == 0x8F]


async def statuses(host, *requests):
    return [int((await host.ask(request))[2:4], 16) for request in requests]


@pytest.mark.parametrize("model", MODERN)
async def test_a_bad_antenna_has_no_rounds_and_is_logged_and_counted(model):
    host = await bare(model, 1, "22 00010000 03", EMPTY_ROUNDS)
    host.simulator.set_antenna_fault(1)
    await host.ask(START)
    heard = await host.listen(2.1)
    assert [each.body[3] for each in reports(heard)] == [1, 0, 1, 0]
    assert ["bad antenna" in line for line in log_lines(heard)] == [True, True]
    assert bytes.fromhex(await host.ask("0e", DIAGNOSTICS))[30] == 2
    assert await statuses(host, "05", "31") == [0, 0x61 if model == "nur2" else 0]
    await host.ask("22 00080000 01")
    assert await statuses(host, "31", EXTENDED, READ) == [0x61, 0, 0x61]


@pytest.mark.parametrize("model", MODERN)
async def test_a_radio_fault_hides_behind_an_inventory_without_tags(model):
    host = await bare(model, 1)
    host.simulator.set_radio_fault()
    assert (await host.ask("31"))[:8] == "31000000"
    assert await statuses(host, READ) == [0x60]
    assert len(log_lines(await host.listen(0))) == 2
    host.simulator.set_radio_fault(False)
    assert await statuses(host, READ) == [0]


async def test_power_that_is_not_reached_ends_the_stream_unannounced():
    host = await bare("nur2", 1, EMPTY_ROUNDS)
    host.simulator.set_power_fault()
    await host.ask(START)
    assert [each.body[0] for each in await host.listen(30)] == [0x87]
    assert await statuses(host, "31", READ) == [0x62, 0x62]
    host.send(EXTENDED)
    assert not any(each.is_reply for each in await host.listen(30))


@pytest.mark.parametrize("model", MODERN)
async def test_heat_is_reported_and_then_stops_the_stream(model):
    host = await bare(model, 1, START, stream_timeout=100)
    host.simulator.set_temperature(80)
    assert conditions(await host.listen(11.5)) == [2] and host.simulator.streaming
    host.simulator.set_temperature(90)
    heard = await host.listen(11)
    assert conditions(heard) == [2, 4] and reports(heard)[-1].body[2] == 1
    assert await statuses(host, "31", READ, START) == [0x63, 0x63, 0]
    started, (stop,) = now(), await host.listen(1)
    assert (stop.body[2], stop.at - started) == (1, approx(0.5))
    host.simulator.set_temperature(40)
    assert conditions(await host.listen(60)) == [0]


@pytest.mark.parametrize("model", MODERN)
async def test_a_dip_ends_only_nur3s_stream(model):
    host = await bare(model, 1, START)
    host.simulator.dip_supply()
    heard = await host.listen(3.1)
    assert conditions(heard) == [8] and counts(heard) == [1] * (3 if model == "nur2" else 1)
    assert not any(each.body[2] for each in reports(heard))


async def test_the_log_starts_5_s_after_a_boot_and_can_be_turned_off():
    host = await bare("nur2", 0)
    host.simulator.set_radio_fault()
    host.simulator.reboot()
    await host.listen(0.1)
    await host.ask("31")
    assert [len(log_lines(await host.listen(seconds))) for seconds in (3, 2)] == [0, 1]
    await host.ask("2b 02 00000000 0a000000", "31")
    host.simulator.dip_supply()
    assert await host.listen(10) == []


async def test_in_region_25_nur2_rests_99_times_as_long_as_it_sent():
    host = await bare("nur2", 1, "22 10000000 19", interval=0.1)
    assert await statuses(host, "31", "31") == [0, 0x0D]
    await host.listen(9.9)
    assert await statuses(host, "31") == [0]


def test_faults_that_a_model_lacks_are_refused():
    with pytest.raises(ValueError, match="nur2 or nur3"):
        NurSimulator(model="l2").dip_supply()
    with pytest.raises(ValueError, match="nur2"):
        NurSimulator(model="nur3").set_power_fault()


@pytest.mark.parametrize(("model", "group"), [("nur2", 1), ("nur3", 1), ("l2", 8)])
async def test_each_model_stores_the_operation_flags_with_its_own_group(model, group):
    host = WireHost(NurSimulator(model=model))
    for stored, kept in ((9 - group, False), (group, True)):
        await host.ask(EMPTY_ROUNDS, f"28 0{stored}")
        host.simulator.reboot()
        await host.listen(1)
        assert (await host.ask(GET_OP_FLAGS)).endswith("02000000") == kept
    assert host.simulator.flash_writes == ["setup"]


@pytest.mark.parametrize(
    ("model", "writes"),
    [
        ("nur2", ["diagnostics", "scratch", "scratch", "setup", "setup"]),
        ("nur3", ["diagnostics", "scratch", "scratch", "setup"]),
        ("l2", ["title", "hop table", "scratch", "setup"]),
    ],
)
async def test_what_writes_flash(model, writes):
    host = await bare(model, 1, "22 04000000 03", "0f 01 01000000", START, "0e")
    for request in ("17 41", HOP_TABLE, "2b 02 03000000 3c000000", "79 000000 0100 00000000 aa"):
        await host.ask(request, request)
    await host.ask("28 0f", "28 0f")
    assert host.simulator.flash_writes == writes


@pytest.mark.parametrize(
    ("model", "action", "sent"),
    [
        ("nur2", 1, ["810001"]),
        ("nur2", 2, []),
        ("nur2", 3, []),
        ("nur3", 2, ["850001"]),
        ("nur3", 3, ["820001"]),
        ("l2", 1, ["810002"]),
        ("l2", 2, ["850002"]),
        ("l2", 3, ["820001"]),
    ],
)
async def test_what_an_edge_on_the_second_pin_sets_off(model, action, sent):
    host = await bare(model, 1, f"0f 02 01 01 01 0{action}", interval=0.1)
    host.simulator.set_input(1, True)
    assert [each.body[:3].hex() for each in await host.listen(10)] == sent


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("damaged_byte", "answer"), [(-1, b"\x04\x11"), (5, b"\x00\x11")])
async def test_only_l2_is_silent_about_a_damaged_request(model, damaged_byte, answer):
    host, request = await bare(model, 0), bytearray(frame(MODE))
    request[damaged_byte] ^= 1
    host.send_bytes(bytes(request))
    replies = [each.body for each in await host.listen(1) if each.is_reply]
    assert replies == ([] if model == "l2" else [answer])
    assert await host.ask(MODE) == "040041"


@pytest.mark.parametrize(
    ("model", "requests", "reply"),
    [
        ("nur2", ["22 10000000 17", "22 04000000 00"], "2200 04000000 04"),
        ("l2", ["22 10000000 07", "22 04000000"], "2200 04000000 03"),
        ("nur2", ["22 24000000 2d 03"], "2205 20000000 00 03"),
        ("nur2", ["22 00000002 11000000"], "2200 00000002 01000000"),
        ("nur2", ["22 00080000 03"], "2200 00080000 ff"),
        ("l2", ["22 00080000 03"], "2205 00000000 ff"),
        ("nur3", ["22 00000020 04", "22 01000000"], "2200 01000000 00e20400"),
        ("nur3", ["22 00000040 1000"], "2200 00000040 f401"),
        ("l2", ["22 00000020 01"], "2202"),
        ("nur3", [HOP_TABLE], "2901"),
        ("nur2", ["04 00"], "040041"),
        ("nur2", [READ + "ff"], "3322"),
        ("nur2", ["34 00 00000000 0a 01 02000000 02 aabb"], "3402"),
    ],
)
async def test_limits_repairs_and_odd_requests(model, requests, reply):
    host = await bare(model, 0)
    assert await host.ask(*requests) == reply.replace(" ", "")
