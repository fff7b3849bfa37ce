"""A capture has no password of the reserved bank, and has what lies past the passwords."""

import contextlib

import pytest

from nur_async import Bank, InventoryRead, NurError, NurReader, open_reader
from nur_async.services import Replay
from tests.support.clock import take
from tests.support.rigs import served

PASSWORDS, SENSOR = bytes.fromhex("0BADF00DFEEDC0DE"), bytes.fromhex("5EA15EA25EA35EA4")


def sensor_in(sim):
    sim.field.clear()
    tag = sim.field.add("abcd")
    tag.memory[Bank.RESERVED][:] = PASSWORDS + SENSOR
    return tag


def assert_no_password(capture):
    text = capture.read_text().upper()
    traffic = "".join(line.partition('"DIRECTION"')[2] for line in text.splitlines())
    assert "ABCD" in traffic
    assert not any(word in traffic for word in PASSWORDS.hex(" ", 2).upper().split())


@pytest.mark.parametrize("address", [0, 1, 3, 4, 5])
async def test_reads_writes_and_streams_at_each_word(sim, address, tmp_path):
    memory = bytes(sensor_in(sim).memory[Bank.RESERVED])[2 * address :]
    read, capture = InventoryRead("reserved", address, 8 - address), tmp_path / "capture.jsonl"
    async with served(sim, "memory") as url, open_reader(url, record=capture) as reader:
        assert await reader.read("reserved", address, 8 - address, tag="abcd") == memory
        await reader.write("reserved", address, memory, tag="abcd")
        async with reader.inventory_stream(read=read) as stream:
            assert {tag.data for tag in await take(stream, 3)} == {memory}
    assert_no_password(capture)
    if address >= 4 or sim.family == "nur":
        masked = (bytes(8) + SENSOR)[2 * address :]
        assert {tag.data async for tag in Replay(capture)} == {masked}


@pytest.mark.parametrize("module", ["nur2", "nur3", "l2"], indirect=True)
@pytest.mark.parametrize("data_only", [False, True])
@pytest.mark.parametrize("address", [2, 65_536, 2**31])
async def test_no_mix_of_settings_or_wrapped_address_shows_one(
    module, address, data_only, tmp_path
):
    sensor_in(module)
    async with NurReader(module.url, record=(capture := tmp_path / "capture.jsonl")) as reader:
        for start in (4, address, 4):
            with contextlib.suppress(NurError):
                await reader.inventory(read=InventoryRead("reserved", start, 4, data_only))
            with contextlib.suppress(NurError):
                await reader.read("reserved", start, 4, tag="abcd")
    assert_no_password(capture)
    assert SENSOR.hex().upper() in capture.read_text()
