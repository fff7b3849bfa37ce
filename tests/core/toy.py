"""A family with no wire, whose every step is noted, and can be made slow or made to fail."""

import asyncio
from collections import defaultdict, deque
from types import SimpleNamespace

from nur_async import Batch, ConnectionLost, TagRead
from nur_async.core.link import Link, Options
from nur_async.core.radio import STREAM, Job
from nur_async.core.runner import Runner
from nur_async.core.state import RunLimits
from nur_async.core.stream import InventoryStream
from nur_async.drivers.nur.scheduler import NurScheduler
from nur_async.info import ReaderInfo
from tests.support.clock import now


class ToyProtocol:
    def __init__(self, stats, timeout, recorder, on_failure):
        self.shared, self._on_failure = (stats, timeout, recorder), on_failure
        self.is_open, self.failure, self.last_heard = False, None, now()

    def interrupt(self, error):
        if not self.failure:
            self.failure = error
            self._on_failure(error)

    def abort(self, error):
        self.is_open = False
        self.interrupt(error)

    def revive(self):
        if self.is_open:
            self.failure = None

    async def close(self):
        self.is_open = False


class Toy(Link):
    def __init__(self, **changes):
        endpoint = SimpleNamespace(
            can_reconnect=True,
            silence_hint="a hint",
            connect=self._plug,
            released=lambda: self.step("released"),
        )
        usual = {"reconnect": True, "name": "door", "timeout": 3, "connect_timeout": 5}
        options = Options(**{"keepalive": 5, "record": None, "serial": None} | usual | changes)
        super().__init__(SimpleNamespace(url="toy://", family="nur", endpoint=endpoint), options)
        self.runner = Runner(self)
        self.open = self.runner.open
        self.scheduler = self.machine.scheduler = NurScheduler(self.machine, lambda ended: None)
        self.steps, self.serial = [], "1"
        self.plan = defaultdict(deque)
        """For each step, what its next tries bring: an error, seconds of delay, or a result."""

    async def step(self, name):
        self.steps.append(name)
        outcome = self.plan[name].popleft() if self.plan[name] else None
        if isinstance(outcome, BaseException):
            raise outcome
        if isinstance(outcome, float):
            await asyncio.sleep(outcome)
            return None
        return outcome

    def took(self):
        steps, self.steps = self.steps, []
        return " ".join(steps)

    def cut(self):
        self.protocol.abort(ConnectionLost("cut"))

    def stream(self, buffer=100, **kind):
        self.job = ToyJob(self, **kind)
        return InventoryStream(self, self.job, buffer)

    async def _plug(self, protocol, timeout):
        assert (timeout, protocol.shared) == (5, (self.stats, self.timeout, self.recorder))
        await self.step("connect")
        protocol.is_open = True

    def new_protocol(self, *shared):
        return ToyProtocol(*shared)

    async def probe(self):
        if await self.step("attention") is False:
            await asyncio.sleep(1)
            return False
        return True

    async def handshake(self):
        await self.step("handshake")
        self.is_same = self.identified(ReaderInfo("nur", "Toy", serial=self.serial))
        await self.apply_desired()

    async def apply(self, name, value):
        return await self.step(f"{name}={value}")

    async def prove_alive(self):
        await self.step("probe")
        self.protocol.last_heard = now()

    async def refresh(self):
        await self.step("refresh")

    async def check_faults(self):
        await self.step("check")
        self.scheduler.checked(now())

    async def shut_down(self):
        assert not self.protocol.failure
        await self.step("shutdown")

    def send_shutdown(self):
        self.steps.append("sent_shutdown")


class ToyJob(Job):
    """With `antennas`, it has the timing of a NUR inventory."""

    def __init__(self, link, antennas=0, checks=False, **limits):
        self.link, self.limits = link, RunLimits(**limits)
        self._antennas, self._checks = antennas, checks

    async def start(self):
        self.link.radio.undo_later(STREAM, lambda: self.link.step("stop"))
        await self.link.step("start")
        if self._antennas and (
            cycle := self.link.scheduler.inventory_started(self._antennas, self._checks)
        ):
            self.link.mark_interruption(cycle)

    def receive(self, report):
        watched = self.link.scheduler.round_ended(now(), False, True)
        self.link.deliver(report, len(report), 10, watched, 7.0)

    def decode(self, report, watched):
        return Batch([TagRead(bytes([number])) for number in report], watched=watched)
