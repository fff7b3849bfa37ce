"""Every public function and method answers an argument of the wrong type with a `ValueError`."""

import asyncio
import contextlib
import dataclasses
import enum
import inspect
import socket
import typing

import pytest

from nur_async import (
    Bank,
    InputChanged,
    LockArea,
    MetratecAtReader,
    MetratecReader,
    NurReader,
    Select,
    metratec,
    services,
    sim,
)
from tests.test_public_api import HANDED_OUT, namespaces, own_members, public_names

EPC = "3074257BF7194E4000001A85"
SIDES = {"outside": [0], "inside": [1]}
BROKER = "mqtt://127.0.0.1:1"


class Stranger:
    """It is of no type that any argument may have."""


def no_network(*args, **kwargs):
    raise AssertionError("the argument got as far as the network")


def gateway_config():
    return services.GatewayConfig(
        {"a": services.ReaderConfig("sim://")}, services.MqttConfig(BROKER)
    )


def new_stream():
    return NurReader("sim://").inventory_stream()


def scene():
    made = sim.Scene({0: (0, 0, 0)})
    made.move(EPC, [(0, 0, 0)])
    return made


def recording():
    with open("reads.jsonl", "w") as file:
        file.write(f'{{"epc": "{EPC}", "received_at": 1.0}}\n')
    return "reads.jsonl"


# A good value for each required argument, so that only the one on trial is wrong. A key with a dot
# is for one function; a callable makes the value.
GOOD = {
    "url": "sim://",
    "host": "127.0.0.1",
    "listen": "127.0.0.1:0",
    "path": "file",
    "log": "log",
    "file": "file",
    "tag": EPC,
    "bank": Bank.USER,
    "data": "CAFE",
    "mask": "CAFE",
    "message": "CAFE",
    "epc": EPC,
    "base_epc": EPC,
    "epcs": [EPC],
    "tid": "E2801160",
    "text": EPC,
    "tag_uri": "urn:epc:tag:sgtin-96:3.0614141.812345.6789",
    "area": LockArea.USER,
    "areas": LockArea.USER,
    "region": "etsi",
    "dbm": 10,
    "antennas": [0],
    "line": "RFW",
    "notes": "C4",
    "title": "door",
    "baud_rate": 115_200,
    "counter_bits": 8,
    "blocks": [0],
    "rows": [],
    "expected": [],
    "powers": [20],
    "compare_tags.tags": [EPC],
    "columns": ["epc"],
    "fault": "drop",
    "frequency_hz": 1,
    "mqtt": None,
    "reader": lambda: NurReader("sim://"),
    "readers": lambda: {"a": services.ReaderConfig("sim://")},
    "simulator": sim.NurSimulator,
    "event": InputChanged(0, True),
    "snapshot": lambda: services.PresenceTracker().snapshot(),
    "select": None,
    "FirmwareFile.data": b"<FWINFO>MODULE=NURv2;TYPE=APP;VER=7.12-B;DATE=Jan  1 2026</FWINFO>",
    "add.name": "desk",
    "Filter.select": Select(Bank.EPC, 32, "30"),
    "Gateway.config": gateway_config,
    "MqttConfig.url": BROKER,
    "Subscriber.url": BROKER,
    "MqttPublisher.config": BROKER,
    "WebhookConfig.url": "http://127.0.0.1:1/",
    "PortalTracker.config": lambda: services.PortalConfig(**SIDES),
    "Replay.path": recording,
    "Scene.antennas": {0: (0, 0, 0)},
    "move.tag": "CAFE",
    "move.path": [(0, 0, 0)],
    "echoes.dbm": {0: 30},
    "direct.command": lambda: metratec.DirectCommand("CAFE"),
    "set_keyboard_format.text": "a",
    "read_bank.tag": lambda: sim.TagField(1)[0].epc,
    "Portal.source": new_stream,
    "Presence.source": new_stream,
    **SIDES,
}
# With these, a wrong value that is accepted does not make the trial long.
HARMLESS = {
    "discover": {"usb": False, "network": False, "mdns": False, "addresses": []},
    "checkup": {"duration": 1},
}


def good_arguments(function):
    arguments = dict(HARMLESS.get(function.__name__, {}))
    for name, parameter in inspect.signature(function).parameters.items():
        if (
            parameter.default is parameter.empty
            and name != "self"
            and "VAR" not in parameter.kind.name
        ):
            usual = True if parameter.annotation is bool else 1
            value = GOOD.get(f"{function.__name__}.{name}", GOOD.get(name, usual))
            arguments[name] = value() if callable(value) else value
    return arguments


def wrong_values(hint):
    """A stranger; and `None`, text, a number and a list wherever the type has no room for them."""
    yield Stranger()
    kinds = set(typing.get_args(hint)) if " | " in str(hint) else {hint}
    if kinds <= {bool, int, float, str, bytes, type(None)}:
        yield [[]]
        if not kinds & {type(None), bool}:  # released programs pass `options.get(name)` as a switch
            yield None
        if not kinds & {str, bytes}:
            yield "off"
        if not kinds & {bool, int, float}:
            yield 1.5


def trials(function):
    """The name of each argument on trial, its wrong value, and how to pass it."""
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (keywords,) = typing.get_args(parameter.annotation)  # it must be Unpack[a TypedDict]
            for keyword, hint in typing.get_type_hints(keywords).items():
                yield from ((keyword, value, False) for value in wrong_values(hint))
        else:
            is_starred = parameter.kind is parameter.VAR_POSITIONAL
            yield from ((name, value, is_starred) for value in wrong_values(parameter.annotation))


async def use(result):
    """An argument may be checked only once the result is awaited or entered."""
    if inspect.isawaitable(result):
        await result
    elif isinstance(result, contextlib._AsyncGeneratorContextManager):
        async with result:
            pass


async def complaints(function):
    found = {}
    for name, value, is_starred in trials(function):
        arguments = good_arguments(function) | ({} if is_starred else {name: value})
        try:
            async with asyncio.timeout(30):
                await use(function(*[value] * is_starred, **arguments))
            outcome = "it is accepted"
        except ValueError as error:
            if name.lower() in str(error).lower():
                continue
            outcome = f"it is not named in {error!r}"
        except Exception as error:
            outcome = repr(error)
        found.setdefault(name, f"{type(value).__name__}: {outcome}"[:90])
    return found


@contextlib.asynccontextmanager
async def instance_of(name, kind):
    owner, _, space = name.rpartition(".")
    readers = {each.__name__: each for each in (NurReader, MetratecReader, MetratecAtReader)}
    if family := readers.get(owner) or readers.get(kind.__name__):
        async with family("sim://" if family is NurReader else "sim://?region=etsi") as reader:
            yield reader if isinstance(reader, kind) else getattr(reader, space)
    elif space in ("InventoryStream", "Tee"):
        stream = new_stream()
        yield stream if space == "InventoryStream" else stream.tee()
    elif kind is sim.SimHandheld:
        yield sim.NurSimulator(model="exa51").handheld
    else:
        yield scene() if kind is sim.Scene else kind(**good_arguments(kind))


def is_a_result(kind):
    """Users get these and do not make them, so they check nothing."""
    is_record = dataclasses.is_dataclass(kind) and not hasattr(kind, "__post_init__")
    return is_record or issubclass(kind, tuple | Exception | enum.Enum)


def subjects():
    for name, thing in public_names():
        short = name.rpartition(".")[2]
        if name.startswith("nur_async.blocking.") or short in ("Reader", "Simulator"):
            continue  # twins and interfaces, of what is tried under another name
        if inspect.isfunction(thing):
            yield pytest.param(name, thing, None, id=short)
        elif inspect.isclass(thing) and not is_a_result(thing) and not typing.is_typeddict(thing):
            if short not in HANDED_OUT:
                yield pytest.param(name, thing, None, id=short)
            yield from methods(name, thing, short)
    for name, kind in namespaces():
        yield from methods(name, kind, name)


def methods(name, kind, short):
    for member, held in own_members(kind):
        if inspect.isfunction(held) and len(inspect.signature(held).parameters) > 1:
            yield pytest.param(name, kind, member, id=f"{short}.{member}")


@pytest.mark.parametrize(("name", "thing", "member"), list(subjects()))
async def test_a_wrong_type_is_a_value_error_that_names_the_argument(
    name, thing, member, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for method in ("bind", "connect", "sendto"):
        monkeypatch.setattr(socket.socket, method, no_network)
    monkeypatch.setattr(socket, "getaddrinfo", no_network)
    if member is None:
        assert await complaints(thing) == {}
    else:
        async with instance_of(name, thing) as instance:
            assert await complaints(getattr(instance, member)) == {}


async def test_a_list_or_a_dict_that_holds_something_else_than_its_records_is_refused(nur):
    with pytest.raises(ValueError, match="each item of pins must be a PinConfig, not str"):
        await nur.gpio.configure({0: "input"})
    with pytest.raises(ValueError, match="each item of sensors must be a SensorConfig, not bool"):
        await nur.gpio.configure_sensors({"tap": True})
    with pytest.raises(ValueError, match="each item of rows must be a ListRow, not str"):
        services.with_epcs([EPC])


def test_a_configuration_still_takes_a_url_for_a_reader():
    assert services.GatewayConfig({"a": "sim://"}, services.MqttConfig(BROKER))
