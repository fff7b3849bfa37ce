import ast
import inspect

import pytest

from nur_async import blocking
from tests.support.blocking_stub import STUB, Stub, meaning
from tests.support.mypy import assert_mypy_passes

USERS_PROGRAM = """
from typing import assert_type

from nur_async import ANY_TAG, Bank, Batch, InputChanged, TagRead, blocking
from nur_async.metratec import TagResult
from nur_async.nur import Setup

with blocking.open_reader("sim://") as reader:
    assert_type(reader.inventory(), list[TagRead])
    assert_type(reader.read(Bank.TID, 0, 2, tag=ANY_TAG), bytes)
    assert_type(next(reader.notifications(InputChanged)), InputChanged)
    with reader.inventory_stream() as stream:
        assert_type(list(stream), list[TagRead])
        assert_type(stream.batches().take(2), list[Batch])
        for event in blocking.Presence(stream):
            assert_type(event.epc, bytes)
    if isinstance(reader, blocking.NurReader):
        assert_type(reader.setup.get(), Setup)
        with reader.rf.continuous_carrier(0):
            pass
    reader.inventory(sesion=1)  # type: ignore[call-arg]
    reader.set_power("high")  # type: ignore[arg-type]
    reader.invetory()  # type: ignore[attr-defined]

metratec = blocking.MetratecReader("sim://")
assert_type(metratec.tags.inventory(tag=ANY_TAG), list[TagResult])
assert_type(metratec.continuous.inventory(tag=ANY_TAG), blocking.Stream[TagResult])
either: list[blocking.Reader] = [metratec, blocking.NurReader("sim://")]
"""


@pytest.fixture(scope="module")
def stub_text():
    return Stub().text()


def test_the_stub_is_up_to_date(stub_text):
    advice = "run `python -m tests.support.blocking_stub`"
    assert meaning(STUB.read_text("utf-8")) == meaning(stub_text), advice


@pytest.mark.parametrize("kind", ["NurReader", "MetratecReader", "MetratecAtReader"])
def test_the_stub_promises_exactly_what_a_reader_and_its_namespaces_have(kind, stub_text):
    stub = ast.parse(stub_text)
    classes = {node.name: node.body for node in stub.body if isinstance(node, ast.ClassDef)}

    def compare(twin, body):
        methods = {node.name for node in body if isinstance(node, ast.FunctionDef)}
        parts = {n.target.id: n.annotation for n in body if isinstance(n, ast.AnnAssign)}
        assert public(dir(twin)) == public({*methods, *parts})
        for name in methods - {"__init__"}:
            assert not inspect.iscoroutinefunction(getattr(type(twin), name))
        for name, annotation in parts.items():
            if ast.unparse(annotation) in classes:
                compare(getattr(twin, name), classes[ast.unparse(annotation)])

    compare(getattr(blocking, kind)("sim://"), classes[kind])


def public(names):
    return {name for name in names if not name.startswith("_")}


@pytest.mark.slow
def test_a_users_strict_mypy_sees_precise_types(tmp_path):
    (program := tmp_path / "program.py").write_text(USERS_PROGRAM)
    assert_mypy_passes(program)
