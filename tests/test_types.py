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
from nur_async.services.tracking.portal import Portal, PortalOptions
from nur_async.sim import Fault, SimTag
from nur_async.sim.faults import Chances
from nur_async.sim.tag import TagOptions
from tests.support.mypy import assert_mypy_passes

# Strict mypy reports an `ignore` that is not needed, so each one asserts that its line is refused.
USERS_PROGRAM = """
from collections.abc import AsyncIterator
from typing import assert_type

import nur_async
from nur_async import Listener, MetratecReader, NurReader, blocking, open_reader, services, sim
from nur_async.nur import OpFlag, Region, Setup
from nur_async.services import Crossed, Passage, Portal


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


async def doors(fleet: services.Fleet, plain: blocking.Fleet, pin: int | None) -> None:
    async for crossed in Portal(fleet, outside=[0], inside=[1]):
        assert_type(crossed, Crossed)
    async for passage in Portal(fleet, outside=[0], inside=[1], trigger_pin=0, report_after=1):
        assert_type(passage, Passage)
    async for either in Portal(fleet, outside=[0], inside=[1], trigger_pin=pin):
        assert_type(either, Crossed | Passage)
    for one in blocking.Portal(plain, outside=[0], inside=[1]):
        assert_type(one, Crossed)
    for other in blocking.Portal(plain, outside=[0], inside=[1], trigger_pin=0):
        assert_type(other, Passage)
    Portal(fleet, outside=[0], inside=[1], reprot_after=1)  # type: ignore[call-overload]

    # Annotations that do not say what a portal gives.
    door = Portal(fleet, outside=[0], inside=[1], trigger_pin=0)
    portals: list[Portal] = [door, Portal(fleet, outside=[0], inside=[1])]
    assert_type(await anext(portals[0]), Crossed | Passage)
    assert_type(portals[0].current(), Passage | None)
    events: AsyncIterator[Crossed | Passage] = door
    plain_door = blocking.Portal(plain, outside=[0], inside=[1])
    kept: blocking.Portal = plain_door
    items: blocking.Items[Crossed | Passage] = plain_door


class Gate(Portal):
    pass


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
        (PortalOptions, set(keywords_of(Portal)) - {"outside", "inside", "trigger_pin"}),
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
