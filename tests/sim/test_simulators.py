import asyncio
import random

import pytest

from nur_async import CommandError, NurReader
from nur_async.services import decode_epc
from nur_async.sim import MetratecSimulator, NurSimulator, TagField
from tests.drivers.nur.test_bytes import EXCHANGES
from tests.support.rigs import frame
from tests.support.wire_host import WireHost


class Host:
    def __init__(self, simulator):
        self.simulator, self.got = simulator, []
        simulator.connector.attach(self)

    def write(self, data):
        self.got.append(data)

    async def send(self, data, wait=0.0):
        self.got = []
        self.simulator.connector.feed(self, data)
        await asyncio.sleep(wait)
        return self.got


def test_a_seed_gives_one_population_of_valid_sgtins():
    def population(count, seed):
        return [(tag.epc, tag.tid, tag.antenna) for tag in TagField(count, seed=seed, antennas=4)]

    tags = population(300, 1)
    assert tags[:5] == population(5, 1) != population(5, 2)
    assert len({epc for epc, _, _ in tags}) == len({tid for _, tid, _ in tags}) == 300
    assert {decode_epc(epc).scheme for epc, _, _ in tags} == {"sgtin-96"}


def test_tags_can_be_added_found_and_removed():
    field = TagField(1)
    tag = field.add("AB CD")
    assert field.find(b"\xab\xcd") is tag is field.remove("abcd") and len(field) == 1
    with pytest.raises(KeyError, match="ABCD"):
        field.remove("ABCD")


async def test_an_empty_field_is_silent_until_the_stream_stops_itself():
    host = Host(NurSimulator(0))
    assert await host.send(frame("3900000a"), wait=19.9) == [frame("3900")]
    assert await host.send(b"", wait=5) == [frame("8200 01 0a 0000 01", 1)]


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        ("10", 2),
        ("10 00", 5),
        ("11 01", 2),
        ("20 07", 5),
        ("24 63", 5),
        ("31 00", 2),
        ("39 1000 00", 5),
        ("39 0000", 2),
        ("41 01 00 04 00000000 01", 5),
        ("54", 2),
        ("33 02 00000000 08 04 20000000 0800 aa 06 02 00000000 01", 5),
        ("34 00 00000000 08 03 00000000 02 aabb", 5),
        ("79 01 02 00 0200 00000000", 5),
    ],
)
async def test_bad_lengths_and_values_are_refused(request_, status):
    async with NurReader("sim://") as reader:
        with pytest.raises(CommandError) as caught:
            await reader.raw(int(request_[:2], 16), bytes.fromhex(request_)[1:])
    assert caught.value.status == status


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", ["nur2", "nur3", "l2", "nur05"])
async def test_no_request_crashes_the_nur_simulator(model):
    rng, host = random.Random(1), WireHost(NurSimulator(0, model=model))
    host.simulator.field.add("ABCD")
    bodies = [bytes.fromhex(sent) for _, sent, _, _ in EXCHANGES if sent not in ("14", "73")]
    for _ in range(800):
        body = bytearray(rng.choice(bodies))
        if len(body) > 1:
            body[rng.randrange(1, len(body))] = rng.choice([0, 1, 4, 255, rng.randrange(256)])
        if rng.random() < 0.3:
            body = (body + bytes(2))[: rng.randrange(1, len(body) + 3)]
        assert (await host.ask(bytes(body)))[:2] == body[:1].hex()
        await host.listen(0.06)
        await host.ask("0e", "6188", "01")


@pytest.mark.parametrize(
    ("line", "answer"),
    [
        ("HWR", "UCO"),
        ("\nREV", "UCO"),
        ("INV", "NSS"),
        ("SQV", "UPA"),
        ("SQV x", "EDX"),
        ("SQV 16", "NOR"),
        ("CFG PWR 99", "NOR"),
        ("RDT USR g 1", "EHX"),
        ("WDT USR 0 ABC", "WDL"),
        ("BRK", "NCM"),
        ("WAK", "DNS"),
        ("CON 819E", "OK! 9356"),
        ("A" * 200, "BOF"),
        ("REV", "PULSAR_MX      01000315"),
    ],
)
async def test_metratec_answers(line, answer):
    assert await Host(MetratecSimulator()).send(f"{line}\r".encode()) == [f"{answer}\r".encode()]


async def test_each_fault():
    host = Host(NurSimulator())
    ping, pong, faults = frame("01"), frame("0100 4f4b"), host.simulator.faults
    for fault in ("split", "corrupt", "drop", "repeat", "delay"):
        faults.inject(fault, on="replies")
    pieces = await host.send(ping, wait=0.1)
    assert len(pieces) == 2 and b"".join(pieces) == pong
    assert (int.from_bytes((await host.send(ping))[0]) ^ int.from_bytes(pong)).bit_count() == 1
    assert [await host.send(ping), await host.send(ping)] == [[], [pong * 2]]
    assert await host.send(ping + frame("05"), wait=0.9) == []
    assert await host.send(b"", wait=0.2) == [pong, frame("0500")]


@pytest.mark.parametrize(("distance_mm", "zone"), [(1234, "7b50"), (50_000, "ff0f")])
async def test_a_sensor_with_zones_packs_centimetres_and_a_status(distance_mm, zone):
    sim = NurSimulator(0, model="exa51")
    async with NurReader(sim.url) as reader:
        sim.handheld.plug_sensor(130, "time_of_flight_zones")
        await reader.accessory.set_sensor(130, "stream_values")
        async with reader.accessory.sensor_events() as events:
            sim.handheld.set_distance(130, distance_mm)
            streamed = await anext(events)
        read = await reader.accessory.read_sensor(130)
    assert streamed.zones == read.zones == bytes.fromhex(zone) * 16
