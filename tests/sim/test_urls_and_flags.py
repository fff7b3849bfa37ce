"""URLs and `nur simulate` learn about the simulators from the table of families alone."""

import inspect
import subprocess
import sys
import textwrap

import pytest

from nur_async import UrlError, open_reader
from nur_async.drivers.table import DRIVERS
from nur_async.drivers.urls import parse_url
from nur_async.sim.options import SHARED_OPTIONS
from nur_async.sim.simulator import spec_of

SPECS = {family: spec_of(driver.simulator.load()) for family, driver in DRIVERS.items()}
TAKES = {int: "a number", float: "a number", bool: "on or off"}
THIRD_FAMILY = """
    from dataclasses import replace
    from types import SimpleNamespace
    from nur_async.drivers import table, urls
    from nur_async.sim import MetratecSimulator
    from nur_async.sim.options import Option, SimulatorSpec

    class Third(MetratecSimulator):
        family = "third-kind"
        _spec = SimulatorSpec(
            models=("t1",),
            options={"echo": Option(bool, "Echo commands."), "firmware": Option(str, "1.0.")},
        )

        def __init__(self, tags=10, *, model="t1", echo=False, firmware="1.0", **options):
            super().__init__(tags, **options)
            print(self.url.partition("://")[0], model, echo, firmware, len(self.field))
            raise SystemExit

    table.DRIVERS["third-kind"] = replace(
        table.METRATEC, family="third-kind", title="Third",
        simulator=SimpleNamespace(load=lambda: Third),
        reader=SimpleNamespace(load=lambda: lambda url, **_: urls.parse_url(url, "third-kind")),
    )
"""


def output_of(*programs):
    code = "\n".join(map(textwrap.dedent, programs))
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    return ran.stdout + ran.stderr


@pytest.mark.parametrize("family", DRIVERS)
def test_a_simulator_describes_itself_truly(family):
    driver, spec = DRIVERS[family], SPECS[family]
    kind = driver.simulator.load()
    parameters = inspect.signature(kind).parameters
    assert {*SHARED_OPTIONS, *spec.options} == {*parameters, "scene"}
    assert parameters["model"].default == spec.models[0]
    for model in spec.models:
        assert kind(0, model=model).url.startswith(f"{driver.url_prefix}sim://")


def test_no_two_families_share_a_model():
    models = [model for spec in SPECS.values() for model in spec.models]
    assert len(set(models)) == len(models)


@pytest.mark.parametrize(
    ("family", "name", "kind"),
    [
        (family, name, option.kind)
        for family, spec in SPECS.items()
        for name, option in {**SHARED_OPTIONS, **spec.options}.items()
    ],
)
@pytest.mark.parametrize("text", ["yes", ""])
def test_a_bad_option_is_told_what_it_takes(family, name, kind, text):
    with pytest.raises(UrlError, match=f"{name} must be {TAKES.get(kind, 'one of .*')}, not"):
        open_reader(f"{family}+sim://?{name}={text}")


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("sim://?tags=1.5", "tags must be a whole number, not '1.5'"),
        ("serial:///dev/x?baud=9600.5", "baud must be a whole number, not '9600.5'"),
        ("sim://?seed=-1.5", "seed must be a whole number"),
        ("sim://?tags=1e3", "tags must be a whole number"),
        ("metratec+sim://?model=nur3", "that is a NUR model; start the URL with sim://"),
    ],
)
def test_a_near_miss_is_explained(url, words):
    with pytest.raises(UrlError, match=words):
        open_reader(url)


def test_the_hint_on_silence_names_the_families_urls():
    serial, tcp = (parse_url(url, "nur").endpoint for url in ("COM3", "tcp://localhost"))
    assert serial.silence_hint.endswith(
        "rate; a metraTec reader's URL starts with metratec+, "
        "and a metraTec AT reader's with metratec-at+"
    )
    assert tcp.silence_hint.endswith(
        "reader; a metraTec reader's URL starts with metratec+tcp://, "
        "and a metraTec AT reader's with metratec-at+tcp://, and a NUR reader's with tcp://"
    )


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("info third-kind+sim://?echo=on&tags=3", "third-kind+sim t1 True 1.0 3"),
        ("info sim://?model=t1", "that is a Third model; start the URL with third-kind+sim://"),
        ("simulate --pty --model t1 --echo --firmware 2", "third-kind+sim t1 True 2 10"),
        ("simulate --pty --echo", "--echo is for Third models, and --firmware for metraTec or"),
    ],
)
@pytest.mark.slow_after_first
def test_a_third_family_needs_only_its_row_in_the_table(words, expected):
    nur = f"import sys, nur_async.cli; sys.argv[1:] = {words.split()}; nur_async.cli.main()"
    assert expected in output_of(THIRD_FAMILY, nur)


def test_a_listener_refuses_bad_options_and_loads_no_simulator():
    program = """
        import sys
        from nur_async import Listener
        Listener("127.0.0.1", 0, region="eu")
        for options in ({"timeout": -1}, {"region": "mars"}):
            try:
                Listener("127.0.0.1", 0, **options)
            except ValueError as error:
                print(str(error).split()[0])
        print([name for name in sys.modules if name.startswith("nur_async.sim")])
    """
    assert output_of(program).split() == ["timeout", "region", "[]"]
