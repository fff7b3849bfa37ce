"""`--power` and `--antenna` end with their command."""

import asyncio
import logging
import signal

import pytest

from nur_async import NurReader
from nur_async.core.configure import Baseline, override
from nur_async.core.settings import POWER, Settings
from nur_async.sim import MetratecSimulator, NurSimulator, serve_tcp
from tests.cli.test_processes import nur_process
from tests.support.clock import until
from tests.support.rigs import needs_posix

COMMANDS = [
    "inventory URL --antenna 1",
    "inventory URL --antenna 1 --q 99",
    "stream URL --antenna 1 --duration 0.1",
    "locate URL 3034 --duration 0.1",
    "read URL tid 0 2 --tag FFFF",
    "tag URL --tag FFFF",
    "count URL --antenna 1 --duration 0.1",
    "watch URL --antenna 1 --duration 0.1",
    "watch a=URL b=sim:// --antenna 1 --duration 0.5",
]


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_the_reader_is_left_as_it_was_found(cli, sim, place, command):
    (before,) = cli("setup", "set", place, "power_dbm=22", "antennas=0,1,2").rows
    assert before == {"power_dbm": 22, "antennas": [0, 1, 2]}
    before, sent = cli("setup", "show", place).rows, len(sim.requests)
    cli(*command.replace("URL", place).split(), "--power", 13)
    assert len(sim.requests) > sent
    assert cli("setup", "show", place).rows == before


def test_they_hold_while_the_command_runs(cli, module):
    assert {row["antenna"] for row in cli("inventory", module.url, "--antenna", "1,2").rows} == {
        1,
        2,
    }
    module.field[0].min_power_dbm = 20
    assert len(cli("inventory", module.url, "--power", 15).rows) == 2
    assert len(cli("inventory", module.url).rows) == 3


def test_a_selected_antenna_and_its_own_power_come_back(cli, module):
    cli("setup", "set", module.url, "tx_level=9", "antenna_power=-1,2", "selected_antenna=1")
    before = cli("setup", "show", module.url).rows
    assert cli("inventory", module.url, "--power", 10, "--antenna", 0).status == 0
    assert cli("setup", "show", module.url).rows == before


def test_each_profile_of_an_old_metratec_firmware_gets_its_own_power_back(cli):
    sim = MetratecSimulator(firmware="2.1")
    url = f"{sim.url}?region=etsi"
    cli("setup", "set", url, "power_dbm=20")
    assert cli("inventory", url, "--power", 13).status == 0
    assert sim.power_dbm == 20 and b"CFG PWR 20 7" in sim.requests


@needs_posix
@pytest.mark.real_time
@pytest.mark.slow
@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("command", ["stream URL", "watch URL", "publish URL --http 127.0.0.1:0"])
async def test_a_signal_puts_the_power_back(sim, command, ending):
    before = sim.power_dbm
    async with serve_tcp(sim) as url:
        url += "?region=etsi" * (sim.family == "metratec")
        async with nur_process(*command.replace("URL", url).split(), "--power", "13") as process:
            await until(lambda: sim.streaming)
            assert sim.power_dbm == 13 != before
            process.send_signal(getattr(signal, ending))
            await process.communicate()
    assert sim.power_dbm == before and not sim.streaming


async def test_neither_cancelling_nor_a_short_outage_stops_the_restoring(nur, module):
    async def run_overridden():
        async with override(nur, Settings({POWER: 13})):
            module.unplug()
            await asyncio.Event().wait()

    task = asyncio.create_task(run_overridden())
    for _ in range(3):
        await asyncio.sleep(0.3)
        task.cancel()
    assert module.power_dbm == 13
    module.plug_in()
    await asyncio.wait([task])
    assert task.cancelled() and module.power_dbm == 30


async def test_a_reader_that_is_gone_is_named_and_gets_its_power_back_next_time(caplog):
    module = NurSimulator()
    reader = NurReader(module.url)
    baseline = Baseline(reader, [POWER])
    with caplog.at_level(logging.WARNING):
        async with reader, baseline.restored():
            await reader.set_power(13)
            module.unplug()
    assert "may still have this run's power" in caplog.text
    module.plug_in()
    async with reader, baseline.restored():
        assert module.power_dbm == 13
    assert module.power_dbm == 30


def test_a_port_that_is_not_in_use_is_measured_and_stays_out_of_use(cli, module):
    assert cli("setup", "set", module.url, "antennas=0").status == 0
    rows = cli("antennas", module.url, "--antenna", "AUX4", "--antenna", 2).rows
    assert [row["antenna"] for row in rows] == [3, 2]
    assert cli("setup", "show", module.url, "antennas").rows == [{"antennas": [0]}]
