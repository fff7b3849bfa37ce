"""What a program loads before it can start. benchmarks/startup.py measures the time."""

import ast
import importlib
import inspect
import subprocess
import sys

import pytest

# The oldest typer imports the bare package `rich` itself. Its cost is in `rich.console`.
NEVER = {"aiohttp", "biip", "openpyxl", "paho", "pydantic", "rich.console", "sqlite3", "zeroconf"}
NUR_INFO = "sys.argv[1:] = 'info', 'sim://'; from nur_async.cli import main; main()"
OTHER_FAMILY = {"nur_async.drivers.metratec", "nur_async.sim.metratec"}
SERVICES = {f"nur_async.services.{name}" for name in ("gateway", "gs1", "tags", "tracking")}


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (
            "from nur_async import NurReader",
            {"anyio", "serial", "typer", "nur_async.services", *OTHER_FAMILY},
        ),
        ("import nur_async.services, nur_async.sim", {"nur_async.drivers", *SERVICES}),
        (NUR_INFO, {"anyio", "serial", *OTHER_FAMILY, *SERVICES}),
    ],
    ids=["NurReader", "services", "info"],
)
@pytest.mark.slow_after_first
def test_only_what_is_needed_is_loaded(code, unwanted):
    report = "atexit.register(lambda: print(*sys.modules))"
    program = f"import atexit, sys; {report}; {code}"
    ran = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    loaded = set(ran.stdout.split())
    assert "nur_async" in loaded and loaded & (unwanted | NEVER) == set()


@pytest.mark.parametrize("name", ["nur_async", "nur_async.services", "nur_async.sim"])
def test_a_type_checker_and_a_program_see_the_same_names(name):
    module = importlib.import_module(name)
    origins = {
        alias.name: node.module
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.ImportFrom) and node.module not in ("typing", "nur_async._lazy")
        for alias in node.names
    }
    assert set(origins) == set(module.__all__) <= set(dir(module))
    for public, origin in origins.items():
        assert getattr(module, public) is getattr(importlib.import_module(origin), public)
    with pytest.raises(AttributeError, match="NurRaeder"):
        module.NurRaeder  # noqa: B018


@pytest.mark.parametrize("name", ["checking", "gateway", "gs1", "tags", "tracking"])
def test_services_has_every_name_of_its_packages(name):
    exported = importlib.import_module("nur_async.services").__all__
    assert set(importlib.import_module(f"nur_async.services.{name}").__all__) <= set(exported)


def test_importing_the_package_is_enough_to_reach_the_simulators():
    program = "import nur_async; nur_async.sim.NurSimulator"
    subprocess.run([sys.executable, "-c", program], check=True)
