"""A whole gateway's portals: on time, and across a restart."""

import pytest

from nur_async.services import load_config
from nur_async.sim import NurSimulator
from tests.services.gateway.test_gateway import SGTIN, of_kind
from tests.support.clock import until
from tests.support.gateway import Hook, running

pytestmark = [pytest.mark.real_time, pytest.mark.slow]

FILE = """
version = 1
[readers.door]
url = "{url}"
antennas = [0, 1]
[portals.gate]
outside = [0]
inside = [1]
trigger_pin = 0
report_after = 0.3
[webhook]
url = "{hook}"
[spool]
path = "spool.db"
"""


async def test_a_passage_spans_a_restart_and_comes_although_the_radio_stops(tmp_path):
    sim = NurSimulator(0, interval=0.05)
    tag = sim.field.add(SGTIN, antenna=0)
    sim.set_input(0, True)
    async with Hook() as hook:
        (path := tmp_path / "gateway.toml").write_text(FILE.format(url=sim.url, hook=hook.url))
        async with running(load_config(path)):
            await until(lambda: sim.reads_reported >= 40)
        tag.antenna = 1
        async with running(load_config(path)) as gateway:
            await until(lambda: sim.reads_reported >= 70)
            await gateway.fleet.pause()
            sim.set_input(0, False)
            await until(lambda: of_kind(hook, "passage"), within=5)
    (passage,) = of_kind(hook, "passage")
    assert [(one["epc"], one["direction"]) for one in passage["crossings"]] == [(SGTIN, "in")]
