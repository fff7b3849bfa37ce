"""The simulator answers every exchange that was recorded from the emulated firmware."""

from pathlib import Path

import pytest

from nur_async.sim import NurSimulator, SimTag
from tests.support.vectors import parameters
from tests.support.wire_host import WireHost


def bare_module(model, tags):
    """Make a bare module with the emulator's tags: locked TID, 32 user words, no passwords."""
    simulator = NurSimulator(0, model=model, factory=True)
    for number in range(tags):
        serial = number.to_bytes(8)
        epc, tid = b"\xe2\x80\0\0" + serial, b"\xe2\x80\x11\x60" + serial
        simulator.field.add(SimTag(epc, tid=tid, block_words=1))
    return simulator


@pytest.mark.parametrize("line", parameters(Path(__file__).parents[1] / "firmware/replies.jsonl"))
async def test_the_simulator_answers_as_the_firmware_did(line):
    host = WireHost(bare_module(line["model"], line["field"]["tags"]))
    reply = await host.ask(*line["before"], line["request"])
    if line.get("partial"):
        assert reply[: len(line["reply"])] == line["reply"]
        assert len(reply) // 2 == (line.get("size") or len(reply) // 2)
    else:
        assert reply == line["reply"]
