"""What programs may rely on. Lines are added to public-api.txt, and never changed or removed."""

import dataclasses
import enum
import importlib
import inspect
import os
from pathlib import Path

import typer

from nur_async import MetratecAtReader, MetratecReader, NurReader
from nur_async.cli.app import app

PINNED = Path(__file__).with_name("public-api.txt")
MODULES = (
    "nur_async",
    "nur_async.nur",
    "nur_async.metratec",
    "nur_async.services",
    "nur_async.sim",
    "nur_async.blocking",
)
# Only the driver makes these, so their constructors are not public.
HANDED_OUT = ("Stream", "InventoryStream", "Tee", "Items", "Subscription", "Reader", "Simulator")
HANDED_OUT += ("SimHandheld",)


def public_names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def namespaces():
    for reader in (NurReader("sim://"), MetratecReader("sim://"), MetratecAtReader("sim://")):
        for name, value in vars(reader).items():
            if not name.startswith("_"):
                yield f"{type(reader).__name__}.{name}", type(value)


def own_members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("nur_async")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return [(name, getattr(kind, name)) for name in sorted(names)]


def _parameters(name, function):
    yield f"{name}(){' async' * inspect.iscoroutinefunction(function)}"
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for index, p in enumerate(given):
        place = index if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
        yield f"{name}({p.name}) {place}{' required' * (p.default is p.empty)}"


def _describe(name, value, constructor=True):
    yield name
    if inspect.isfunction(value):
        yield from _parameters(name, value)
    elif isinstance(value, enum.EnumType):
        yield from (f"{name}.{key} = {member.value!r}" for key, member in value.__members__.items())
    elif inspect.isclass(value):
        is_record = dataclasses.is_dataclass(value) or issubclass(value, tuple)
        if constructor and (is_record or inspect.isfunction(value.__init__)):
            yield from _parameters(name, value)
        for member, held in own_members(value):
            if inspect.isfunction(held):
                yield from _parameters(f"{name}.{member}", held)
            elif isinstance(held, property) or not is_record:
                yield f"{name}.{member}"


def _commands(name, command):
    yield name
    yield from (f"{name} {option}" for parameter in command.params for option in parameter.opts)
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", inner)


def surface():
    for name, value in public_names():
        yield from _describe(name, value, constructor=name.rpartition(".")[2] not in HANDED_OUT)
    for name, kind in namespaces():
        yield from _describe(name, kind, constructor=False)
    yield from _commands("nur", typer.main.get_command(app))


def test_the_public_names_are_pinned():
    found, pinned = set(surface()), set(PINNED.read_text().splitlines())
    # A parameter that gains a default breaks no caller, so its released line stays.
    found |= {line for line in pinned if line.removesuffix(" required") in found}
    assert sorted(pinned - found) == [], "a released name is gone or has changed"
    if os.environ.get("NUR_PIN_API"):
        PINNED.write_text("".join(f"{line}\n" for line in sorted(found)))
    else:
        assert sorted(found - pinned) == [], "pin these with NUR_PIN_API=1 if they are to be public"
