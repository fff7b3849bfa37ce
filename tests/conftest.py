import asyncio
import functools
import gc
import logging
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from nur_async import NurReader, open_reader
from nur_async.sim import NurSimulator
from nur_async.sim.simulator import Simulator
from tests.support.bench import open_bench
from tests.support.cli import cli, place  # noqa: F401 - fixtures
from tests.support.clock import VirtualLoop, without_stacks
from tests.support.rigs import SIMULATORS, ScriptedNur, served
from tests.support.udp import no_broadcast  # noqa: F401 - a fixture

pytest.register_assert_rewrite("tests.core.toy_steps")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
asyncio.constants.DEBUG_STACK_DEPTH = 0  # or debug mode notes where each coroutine was made
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process started compiles everything anew


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")
    parser.addoption(
        "--firmware",
        action="store_true",
        help="run only the tests on the vendor's images, of which NUR_FIRMWARE names a clone",
    )


def pytest_configure(config):
    if config.getoption("--firmware") and not os.environ.get("NUR_FIRMWARE"):
        raise pytest.UsageError("--firmware needs NUR_FIRMWARE; see docs/contributing.md")
    # A shell's background job ignores Ctrl-C, and the tests that send it would wait for ever.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Let an idle worker take over another's tests, so that none is left with a long tail."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log) if config.getvalue("dist") == "load" else None


@pytest.hookimpl(wrapper=True, optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Add a worker to `-n auto`, since tests that wait on the real clock leave a core idle."""
    workers = yield
    return workers if os.environ.get("PYTEST_XDIST_AUTO_NUM_WORKERS") else workers + 1


def _is_slow_on_this_link(item):
    is_in_memory = getattr(item, "callspec", None) and item.callspec.params.get("link") == "memory"
    is_marked = item.get_closest_marker("slow_on_real_links")
    return is_marked and "link" in item.fixturenames and not is_in_memory


def _slow_items(items):
    has_a_quick_case = set()
    for item in items:
        function = (item.path, item.originalname)
        is_later_case = item.get_closest_marker("slow_after_first") and function in has_a_quick_case
        if item.get_closest_marker("slow") or _is_slow_on_this_link(item) or is_later_case:
            yield item
        else:
            has_a_quick_case.add(function)


def pytest_collection_modifyitems(config, items):
    on_images = {item for item in items if item.get_closest_marker("firmware")}
    if config.getoption("--firmware"):
        left_out = set(items) - on_images
    elif config.getoption("--slow"):
        left_out = set() if os.environ.get("NUR_FIRMWARE") else on_images
    else:
        left_out = on_images.union(_slow_items([item for item in items if item not in on_images]))
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector away from the modules and test items, which are there to stay."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.collect()
        gc.freeze()
        gc.set_threshold(5000)  # at the usual 700, it takes a fifteenth of the tests' time
        gc.enable()


def pytest_asyncio_loop_factories(config, item):
    if item.get_closest_marker("real_time"):
        return {"real": lambda: without_stacks(asyncio.new_event_loop())}
    if item.get_closest_marker("io") or "link" in item.fixturenames:
        return {"fast": lambda: without_stacks(VirtualLoop(40))}
    return {"virtual": lambda: without_stacks(VirtualLoop())}


@pytest.fixture(autouse=True)
def no_unhandled_errors(caplog):
    """asyncio only logs an error in a callback or a forgotten task, and so does the driver."""
    yield
    records = caplog.get_records("call") + caplog.get_records("teardown")
    failures = [
        record
        for record in records
        if record.levelno >= logging.ERROR
        and (record.name == "asyncio" or record.name == "nur_async.link")
    ]
    assert not failures, failures[0].getMessage()


@pytest.fixture(autouse=True)
def urls_keep_their_simulators(monkeypatch):
    """Otherwise `NurSimulator().url` would work only until the next garbage collection."""
    kept, url_of = set(), Simulator.url.fget

    @functools.wraps(url_of)
    def keeping(simulator):
        kept.add(simulator)
        return url_of(simulator)

    monkeypatch.setattr(Simulator, "url", property(keeping))


@pytest.fixture
async def no_task_is_left():
    before = asyncio.all_tasks()
    yield
    assert asyncio.all_tasks() - before - {asyncio.current_task()} == set()


@pytest.fixture(params=SIMULATORS)
def family(request):
    return request.param


@pytest.fixture(params=["memory", "tcp", "pty"])
def link(request):
    return request.param


@pytest.fixture
def sim(family):
    return SIMULATORS[family](3)


@pytest.fixture
async def url(sim, link, no_task_is_left, request):
    if link == "memory" and not any(map(request.node.get_closest_marker, ("real_time", "io"))):
        asyncio.get_running_loop().skip_idle_time()
    async with served(sim, link) as url:
        yield url


@pytest.fixture
async def reader(url):
    """Each family over each link."""
    async with open_reader(url) as reader:
        yield reader


@pytest.fixture
def module(request):
    return NurSimulator(3, model=getattr(request, "param", "nur2"))


@pytest.fixture
async def nur(module, no_task_is_left):
    async with NurReader(module.url) as reader:
        yield reader


@pytest.fixture
def script():
    return ScriptedNur()


@pytest.fixture
async def scripted(script, no_task_is_left):
    async with NurReader(script.url) as reader:
        yield reader


@pytest.fixture
async def bench(request):
    """A NUR module with its surroundings, as `benches` has chosen it."""
    async with open_bench(*request.param) as bench:
        yield bench
