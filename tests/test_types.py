"""What a user's type checker makes of the package."""

import dataclasses
import inspect

import pytest

from nur_async import NurReader
from nur_async.core.keywords import ReaderOptions, RunOptions
from nur_async.core.options import InventoryOptions
from nur_async.drivers.metratec.wire.profile import ProfileChanges
from nur_async.drivers.nur.commands.setup import SetupChanges
from nur_async.metratec import Profile
from nur_async.nur import Setup
from nur_async.sim import Fault, SimTag
from nur_async.sim.faults import Chances
from nur_async.sim.tag import TagOptions
from tests.support.mypy import assert_mypy_passes

# Strict mypy reports an `ignore` that is not needed, so each one asserts that its line is refused.
USERS_PROGRAM = """
from typing import assert_type

import nur_async
from nur_async import Listener, MetratecReader, NurReader, blocking, open_reader, services, sim
from nur_async.nur import OpFlag, Region, Setup


async def main() -> None:
    reader = open_reader("sim://", region="eu", timeout=1)
    open_reader("sim://", timout=1)  # type: ignore[call-arg]
    open_reader("sim://", timeout="1")  # type: ignore[arg-type]
    blocking.open_reader("sim://", timout=1)  # type: ignore[call-arg]
    Listener("127.0.0.1", 0, keepalive=1)
    Listener("127.0.0.1", 0, keep_alive=1)  # type: ignore[call-arg]
    assert_type(await reader.read("tid", 0, 2, tag="3034"), bytes)
    reader.setup  # type: ignore[attr-defined]
    if isinstance(reader, NurReader):
        assert_type(await reader.get_region(), Region)
        assert_type(await reader.setup.set(region="eu", op_flags=OpFlag.PHASE, tx_level=3), Setup)
        await reader.setup.set(inventory_rssi_filter=(-70, 0), antenna_power=[1, 2])
        await reader.setup.set(tx_lvel=3)  # type: ignore[call-arg]
        await reader.setup.set(tx_level="3")  # type: ignore[arg-type]
        await reader.buffer.run(sesion=1)  # type: ignore[call-arg]
    if isinstance(reader, MetratecReader):
        await reader.setup.set_profile(0, rx_gain=1)
        await reader.setup.set_profile(0, rxgain=1)  # type: ignore[call-arg]


module = sim.NurSimulator()
module.field.add("3034", antena=1)  # type: ignore[call-arg]
module.faults.randomize(dorp=0.1)  # type: ignore[call-arg]
sim.DoorScene().move("3034", [(0, 0, 0)], antena=1)  # type: ignore[call-arg]
assert_type(services.encode_epc("urn:"), bytes)
services.Presense  # type: ignore[attr-defined]
nur_async.NurRaeder  # type: ignore[attr-defined]
"""


def keywords_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def fields_of(kind):
    return [field.name for field in dataclasses.fields(kind)]


@pytest.mark.parametrize(
    ("declared", "taken"),
    [
        (ReaderOptions, keywords_of(NurReader)),
        (RunOptions, set(fields_of(InventoryOptions)) - {"read"}),
        (SetupChanges, fields_of(Setup)),
        (ProfileChanges, fields_of(Profile)),
        (TagOptions, keywords_of(SimTag)),
        (Chances, [fault.value for fault in Fault]),
    ],
)
def test_the_declared_keywords_are_those_that_are_taken(declared, taken):
    assert declared.__optional_keys__ == set(taken)


@pytest.mark.slow
def test_misspelt_keywords_and_names_are_refused(tmp_path):
    (program := tmp_path / "program.py").write_text(USERS_PROGRAM)
    assert_mypy_passes(program)
