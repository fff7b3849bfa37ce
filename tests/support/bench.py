"""One way to drive a NUR module's surroundings, be it the simulator or the vendor's firmware.

The firmware runs in the emulator in tests/firmware. NUR_FIRMWARE names a clone of the images.
"""

import asyncio
import contextlib
import os
import sys
import time
from pathlib import Path

import pytest

from nur_async.core.state import Action, Due
from nur_async.sim import NurSimulator
from tests.support.clock import VirtualLoop

MODELS = ("nur2", "nur3", "l2")
LINES = {"tcp": None, "pty": 115_200, "slow": 38_400}
"""The baud rate at which the module sends."""
BUFFER_SIZE = {"nur2": 589, "nur3": 589, "l2": 610}
NEVER = Due(1e12, Action.PROBE)


def epc_of(serial):
    return bytes.fromhex(f"E280{serial:020X}")


def epcs_up_to(count):
    return [epc_of(serial) for serial in range(count)]


def benches(*models, lines=("tcp",)):
    """Run a test on these models, each simulated and as its image. It gets a `bench`."""
    return pytest.mark.parametrize(
        "bench",
        [
            pytest.param((kind, model, line), id=f"{kind}-{model}-{line}", marks=marks)
            for kind, marks in (("sim", []), ("image", [pytest.mark.firmware]))
            for model in models or MODELS
            for line in lines
        ],
        indirect=True,
    )


@contextlib.asynccontextmanager
async def open_bench(kind, model, line):
    if kind == "sim":
        yield Simulated(model, line)
        return
    if not os.environ.get("NUR_FIRMWARE"):
        pytest.skip("NUR_FIRMWARE does not name a clone of the images")
    if isinstance(loop := asyncio.get_running_loop(), VirtualLoop):
        loop.use_real_time()
    script = Path(__file__).parents[1] / "firmware/emulate.py"
    paced = ["--pty", "--baud", str(LINES[line])] if LINES[line] else []
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
    process = await asyncio.create_subprocess_exec(sys.executable, script, model, *paced, **pipes)
    try:
        yield Emulated(model, process, (await process.stdout.readline()).decode().strip())
    finally:
        process.kill()
        await process.communicate(b"")


class Simulated:
    """The simulator, set up like the emulator."""

    def __init__(self, model, line):
        self.model = model
        self.sim = NurSimulator(
            0, model=model, factory=True, interval=0.02, line_baud_rate=LINES[line]
        )
        self.url = self.sim.url
        self._fill(3, 0)

    async def tags(self, count, antenna=0):
        self._fill(count, antenna)

    async def tags_everywhere(self, count, antennas, round_seconds):
        self.sim.field.clear()
        self.sim.interval = round_seconds * antennas
        for antenna in range(antennas):
            for epc in epcs_up_to(count):
                self.sim.field.add(epc, antenna=antenna, min_power_dbm=0)

    async def round(self, seconds):
        self.sim.interval = seconds

    async def fault(self, status, antenna=0, on=True):
        if status == 0x61:
            self.sim.set_antenna_fault(antenna, on)
        else:
            {0x60: self.sim.set_radio_fault, 0x62: self.sim.set_power_fault}[status](on)

    async def temperature(self, celsius):
        self.sim.set_temperature(celsius)

    async def dip(self):
        self.sim.dip_supply()

    async def pin(self, number, high):
        self.sim.set_input(number, high)

    async def reboot(self):
        self.sim.reboot()

    async def flash_writes(self):
        return len(self.sim.flash_writes)

    async def stall(self, reader, seconds):
        """The host does not run, while the reader does."""
        protocol, unread = reader._link.protocol, []
        protocol.data_received = unread.append
        reader._link.machine.due = lambda _: NEVER
        reader._link.changed.notify()
        await asyncio.sleep(seconds)
        del protocol.data_received, reader._link.machine.due
        protocol.data_received(b"".join(unread))
        reader._link.changed.notify()

    def _fill(self, count, antenna):
        self.sim.field.clear()
        for epc in epcs_up_to(count):
            self.sim.field.add(epc, antenna=antenna, min_power_dbm=0)


class Emulated:
    def __init__(self, model, process, url):
        self.model, self._process, self.url = model, process, url
        self._flash_lines = 0

    async def tags(self, count, antenna=0):
        await self._tell(f"tags {count} {antenna}")

    async def tags_everywhere(self, count, antennas, round_seconds):
        await self._tell(f"tags {count}")
        await self.round(round_seconds)

    async def round(self, seconds):
        await self._tell(f"round {seconds}")

    async def fault(self, status, antenna=0, on=True):
        where = f" {antenna}" if status == 0x61 else ""
        await self._tell(f"fault {status}{where}" if on else "fault 0")

    async def temperature(self, celsius):
        await self._tell(f"temperature {celsius}")

    async def dip(self):
        await self._tell("dip")

    async def pin(self, number, high):
        await self._tell(f"pin {number} {'high' if high else 'low'}")

    async def reboot(self):
        await self._tell("reboot")

    async def flash_writes(self):
        with contextlib.suppress(TimeoutError):
            while await asyncio.wait_for(self._process.stderr.readline(), 0.2):
                self._flash_lines += 1
        return self._flash_lines

    async def stall(self, reader, seconds):
        time.sleep(seconds)

    async def _tell(self, command):
        self._process.stdin.write(f"{command}\n".encode())
        assert await self._process.stdout.readline() == b"ok\n"
