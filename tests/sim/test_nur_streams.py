"""The simulated NUR readers' streams, as the emulated firmware showed them."""

import asyncio

import pytest
from pytest import approx

from nur_async import NurReader
from nur_async.sim import NurSimulator
from tests.support.bench import benches
from tests.support.clock import now
from tests.support.rigs import frame
from tests.support.wire_host import ACK, WireHost

MODERN = ["nur2", "nur3"]
MODELS = [*MODERN, "l2"]
ACKS_ON, EMPTY_ROUNDS, NO_AUTO_PERIOD = "0101000000", "22 00100000 02000000", "22 00004000 0000"
START, START_IN_SESSION_2, MODE = "3900", "39 00 02 00", "04"
EXTENDED, READ = "3b 00 000000 0000 0000 00", "33 00 00000000 06 02 00000000 02"


async def bare(model, tags, *requests, acknowledge=True, **options):
    """Return a host of a module with one antenna, whose rounds take a second."""
    simulator = NurSimulator(tags, model=model, factory=True, **{"interval": 1.0} | options)
    host = WireHost(simulator, acknowledge)
    await host.ask(NO_AUTO_PERIOD, *requests)
    return host


def reports(heard):
    return [each for each in heard if each.body[0] in (0x82, 0x88)]


def counts(heard):
    return [len(each.epcs) for each in reports(heard)]


@pytest.mark.parametrize("model", MODELS)
async def test_each_antenna_has_its_own_report(model):
    host = await bare(model, 2, "22 00010000 05", EMPTY_ROUNDS, START)
    assert counts(await host.listen(2.1)) == [2, 0, 2, 0]


@pytest.mark.parametrize(("model", "room"), [("nur2", 589), ("nur3", 589), ("l2", 610)])
async def test_a_report_is_the_whole_buffer_and_no_tag_is_left_out_for_ever(model, room):
    host = await bare(model, 700, START)
    first, second = reports(await host.listen(2.1))
    assert len(first.body) == 7 + 25 * room
    assert len({*first.epcs, *second.epcs}) == 700


@pytest.mark.parametrize("model", MODELS)
async def test_the_first_report_has_what_an_earlier_inventory_left(model):
    host = await bare(model, 3, EMPTY_ROUNDS, "31")
    host.simulator.field.clear()
    await host.ask(START)
    assert counts(await host.listen(2.1)) == [3, 0]


@pytest.mark.parametrize("model", MODELS)
async def test_without_an_acknowledgement_a_report_comes_seven_times_and_the_stream_ends(model):
    host = await bare(model, 1, ACKS_ON, START, acknowledge=False)
    heard = await host.listen(30)
    sent = reports(heard)
    assert [each.at - sent[0].at for each in sent] == approx([0.5 * n for n in range(7)])
    assert len({each[1:] for each in sent}) == 1 and not sent[0].body[2]
    assert not host.simulator.streaming
    logged = [each.flags for each in heard if each.body[0] == 0x87]
    assert logged == ([] if model == "l2" else [1] * 7)


async def test_sequence_numbers_go_up_by_one_and_a_bare_ping_ends_them():
    host = await bare("nur2", 1, ACKS_ON, START)
    numbers = [each.flags >> 12 for each in await host.listen(17.5)]
    assert numbers == [(numbers[0] + n) % 16 for n in range(17)]
    await host.ask("01")
    await host.listen(0)
    assert [each.flags for each in await host.listen(2.1)] == [1, 1]


@pytest.mark.parametrize("model", MODELS)
async def test_a_request_in_mid_round_loses_the_tags_that_had_answered(model):
    host = await bare(model, 100, ACKS_ON, EMPTY_ROUNDS, START_IN_SESSION_2)
    await asyncio.sleep(0.555 if model == "l2" else 0.505)
    asked = now()
    host.send(MODE)
    cancelled, reply, rest, *_ = await host.listen(3)
    assert (cancelled.epcs, cancelled.wants_ack) == ([], model != "l2")
    assert (reply.body[0], reply.at) == (4, approx(asked))
    assert (len(rest.epcs), rest.at) == (49, approx(asked + 0.05 + 1))


@pytest.mark.parametrize("model", MODELS)
async def test_the_first_request_after_an_acknowledged_report_is_harmless_except_on_l2(model):
    host = await bare(model, 9, ACKS_ON, EMPTY_ROUNDS, START)
    await host.listen(1.5)
    host.send(MODE)
    report, reply = await host.listen(0.6)
    assert reply.is_reply and len(report.epcs) == (0 if model == "l2" else 9)
    host.send(MODE)
    assert counts(await host.listen(0.1)) == [0]


@pytest.mark.parametrize("model", MODELS)
async def test_a_request_with_the_acknowledgement_and_those_within_50_ms_lose_nothing(model):
    host = await bare(model, 9, ACKS_ON, EMPTY_ROUNDS, START, acknowledge=False)
    await host.listen(1.1)
    host.send_bytes(frame(MODE) + ACK)
    assert [each.is_reply for each in await host.listen(0.04)] == [True]
    host.send(MODE)
    assert [each.is_reply for each in await host.listen(0.04)] == [True]
    assert counts(await host.listen(1.1)) == [9]


@pytest.mark.parametrize("model", MODELS)
async def test_only_l2_takes_a_request_for_the_acknowledgement(model):
    host = await bare(model, 1, ACKS_ON, START, acknowledge=False)
    await host.listen(1.1)
    host.send(MODE)
    assert any(each.is_reply for each in await host.listen(0.9)) == (model == "l2")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("stray", [ACK, b"\xff"])
async def test_a_lone_ack_or_ff_cancels_a_round_only_on_l2(model, stray):
    host = await bare(model, 3, START)
    await host.listen(0.5)
    host.send_bytes(stray)
    assert counts(await host.listen(0.6)) == ([] if model == "l2" else [3])


async def test_after_stray_bytes_l2_runs_no_round_until_a_whole_frame_comes():
    host = await bare("l2", 3, START)
    host.send_bytes(b"\xff")
    assert await host.listen(10) == []
    await host.ask(MODE)
    assert counts(await host.listen(1.1)) == [3]


async def test_the_stream_stops_at_the_end_of_the_round_that_passes_20_s():
    host = await bare("nur2", 1, START, interval=3.0)
    started, heard = now(), await host.listen(30)
    assert [each.body[2] for each in heard] == [0] * 6 + [1]
    assert heard[-1].at - started == approx(21)


@pytest.mark.parametrize(("session", "tags", "rate"), [(0, 0, 10), (2, 0, 50), (0, 1, 50)])
async def test_auto_period_spaces_empty_rounds_in_the_first_two_sessions(session, tags, rate):
    start = f"39 00 0{session} 00"
    host = await bare("l2", tags, "22 00004000 0300", EMPTY_ROUNDS, start, interval=0.02)
    await host.listen(1)
    assert len(await host.listen(1)) == approx(rate, abs=1)


@pytest.mark.parametrize(("model", "antennas"), [("nur2", [0]), ("nur3", [0]), ("l2", [0, 1])])
async def test_an_extended_inventory_uses_one_antenna_except_on_l2(model, antennas):
    host = WireHost(NurSimulator(2, model=model))
    records = bytes.fromhex(await host.ask(EXTENDED, "0601"))[2:]
    assert list(records[1::14]) == antennas


@pytest.mark.parametrize(("model", "status"), [("nur2", 0x0D), ("nur3", 0x0D), ("l2", 0)])
async def test_a_request_cancels_a_one_off_inventory_except_on_l2(model, status):
    host = await bare(model, 3)
    host.send("31")
    await asyncio.sleep(0.5)
    host.send(MODE)
    assert [each.body[:2] for each in await host.listen(1)] == [bytes([0x31, status]), b"\4\0"]


async def test_nur2_calls_an_empty_field_good_if_the_inventory_before_found_tags():
    host = await bare("nur2", 1, "31")
    host.simulator.field.clear()
    assert [(await host.ask("31"))[:4] for _ in range(2)] == ["3100", "3120"]


async def test_a_slow_line_makes_a_long_report_come_twice():
    async def copies(baud_rate):
        host = await bare("nur2", 100, ACKS_ON, START, line_baud_rate=baud_rate)
        first, *others = reports(await host.listen(2.4))
        return 1 + sum(other.flags == first.flags for other in others)

    assert [await copies(115_200), await copies(38_400)] == [1, 2]


async def test_a_reader_that_asks_for_no_acknowledgements():
    host = await bare("nur2", 1, ACKS_ON, START, acknowledge=False, asks_for_acks=False)
    assert [each.flags for each in await host.listen(2.1)] == [1, 1]


@pytest.mark.parametrize(
    ("habit", "stops"), [("reports_empty_rounds", [1]), ("ends_empty_rounds", [])]
)
async def test_readers_that_are_silent_in_an_empty_field(habit, stops):
    host = await bare("nur2", 0, ACKS_ON, EMPTY_ROUNDS, START, **{habit: False})
    assert [each.body[2] for each in await host.listen(60)] == stops
    await host.ask(START)
    await host.listen(0)
    host.simulator.field.add("ABCD")
    assert counts(await host.listen(1.1)) == [1]


async def test_a_stop_that_still_waits_when_the_host_leaves_is_carried_out():
    host = await bare("nur2", 1, ACKS_ON, START)
    await host.listen(1.5)
    host.send("0e")
    assert host.simulator.streaming
    host.simulator.disconnect()
    assert not host.simulator.streaming


async def test_the_options_are_url_parameters():
    async with NurReader("sim://?model=nur3&factory=on&antenna_ports=2") as reader:
        assert (reader.info.max_antennas, await reader.get_antennas()) == (2, (0,))
    with pytest.raises(ValueError, match="factory"):
        await NurReader("sim://?factory=perhaps").open()


@benches(*MODERN)  # a one-off inventory of L2 uses every antenna
@pytest.mark.parametrize("cause", ["nothing", "setup write", "tag access"])
async def test_a_setup_write_or_tag_access_moves_the_place_among_the_antennas(bench, cause):
    await bench.tags_everywhere(1, 4, 0.02)
    async with NurReader(bench.url) as reader:
        await reader.set_antennas([0, 1, 2, 3])

        async def antenna_of_a_round():
            await reader.buffer.clear()
            await reader.raw(0x3B, EXTENDED[2:])
            return (await reader.raw(0x06, "01"))[1]

        for _ in range(4):
            if await antenna_of_a_round() == 1:
                break
        if cause == "setup write":
            await reader.raw(0x22, NO_AUTO_PERIOD[2:])
        elif cause == "tag access":
            await reader.raw(0x33, READ[2:])
        starts_over = (bench.model, cause) == ("nur3", "setup write")
        assert await antenna_of_a_round() == (2 if cause == "nothing" else 1 if starts_over else 3)


@pytest.mark.parametrize("cause", [NO_AUTO_PERIOD, READ])
async def test_a_stream_of_l2_skips_an_antenna_after_either(cause):
    orders = []
    for requests in ([], [cause]):
        host = await bare("l2", 2, "22 00010000 03", EMPTY_ROUNDS, START)
        await host.listen(0.7)
        await host.ask("39", *requests)
        await host.listen(1)
        await host.ask(START)
        orders.append(counts(await host.listen(1.2)))
    assert sorted(orders) == [[0, 2], [2, 0]]
