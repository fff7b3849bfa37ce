"""Pins as state: the levels of inputs and outputs, kept true through outages and reboots.

A reader reports only edges, and forgets its outputs when it restarts. So the level of each input
that is in use is read at every connect, and an output's level can be a desired setting.

A family subclasses `PinDriver` with its few commands, and makes that its link's `pins`. Its
`reader.gpio` subclasses `BasePins`.
"""

import asyncio
import contextlib
import logging
import time
import weakref
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, Self, TypeVar, cast

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async._tasks import now, shielded
from nur_async.core.base import link_behind
from nur_async.core.desired import OutputLevel
from nur_async.core.link import Link, PinHooks
from nur_async.core.notifications import DEFAULT_QUEUE
from nur_async.core.reader import Reader
from nur_async.errors import (
    CommandError,
    CommandTimeout,
    ConnectionLost,
    NotReadyError,
    NurError,
    ProtocolError,
    UnsupportedError,
)
from nur_async.events import Connected, Event, InputChanged

T = TypeVar("T")

_RETRY_SECONDS = 0.1
_PASSING = (ConnectionLost, CommandTimeout, NotReadyError, ProtocolError)
_REFUSALS = (CommandError, UnsupportedError, ValueError)

log = logging.getLogger("nur_async.link")


class PinDriver(PinHooks, ABC):
    """One link's pins. It lasts through reconnects and reopenings."""

    last_pin = 255

    def __init__(self, link: Link[Any]) -> None:
        self.link = link
        self._levels: dict[int, InputChanged | None] = {}
        """The latest that is known of each input that is in use."""
        self._followers: weakref.WeakSet[LevelEvents] = weakref.WeakSet()
        self._pulses: dict[int, set[object]] = {}
        """The calls of `pulse` that hold each output high."""
        self._endings: set[asyncio.Task[None]] = set()
        link.events.on_input = self._note_edge

    # What a family provides. Each runs inside an operation or a handshake.

    @abstractmethod
    async def read(self, pin: int) -> bool:
        """Return whether an input is high."""

    @abstractmethod
    async def write(self, pin: int, high: bool) -> None:
        """Drive an output."""

    @abstractmethod
    async def report_edges(self, pin: int) -> None:
        """Have an input report both of its edges, as a desired setting, unless it does already."""

    @abstractmethod
    async def is_reported(self, pin: int, high: bool) -> bool:
        """Return whether the reader is set to report this edge."""

    async def run(self, step: Callable[[], Awaitable[T]]) -> T:
        """Run `step` as one whole operation."""
        async with self.link.operation(needs_radio=False):
            return await step()

    # Inputs

    async def track(self, pin: int) -> None:
        """Read an input now and at each connect. Call it in the operation that turns events on."""
        before = self._levels.setdefault(pin, None)
        try:
            high = await self.read(pin)
        except NotReadyError:
            raise
        except (*_REFUSALS, ProtocolError) as error:  # its edges may come all the same
            log.debug("%s: cannot read input %d: %s", self.link.label, pin, error)
            return
        is_missed = before is not None and before.high != high and await self.is_reported(pin, high)
        if self._levels.get(pin) is not before:  # an edge has come meanwhile, which is newer
            return
        level = InputChanged(pin, high, received_at=time.time())
        if recorder := self.link.recorder:
            recorder.write(input=pin, high=high)
        if is_missed:
            self.link.events.publish(level)
        else:
            self._note_edge(level)

    def forget(self, pin: int) -> None:
        """Forget an input's level, since it has been set up anew."""
        self._levels.pop(pin, None)

    async def read_inputs(self) -> None:
        followed = {follower.pin for follower in self._followers if follower.is_running}
        for pin in list(self._levels):
            if pin in followed:  # a reset drops the desired settings
                await self._report_edges_again(pin)
            await self.track(pin)

    def follow(self, follower: "LevelEvents") -> None:
        self._followers.add(follower)

    def known_level(self, pin: int) -> InputChanged | None:
        return self._levels.get(pin) if self.link.up else None

    async def watch(self, pin: int) -> None:
        """Have an input report its edges, and read it."""

        async def step() -> None:
            await self.report_edges(check.whole("pin", pin, 0, self.last_pin))
            await self.track(pin)

        await self.run(step)

    async def _report_edges_again(self, pin: int) -> None:
        try:
            await self.report_edges(pin)
        except NotReadyError:
            raise
        except _REFUSALS as error:
            log.warning("%s: input %d is not set up: %s", self.link.label, pin, error)

    def _note_edge(self, event: InputChanged) -> None:
        if event.sensor:
            return
        if event.pin <= self.last_pin:
            self._levels[event.pin] = event
        for follower in self._followers:
            follower.put(event)
        self.link.changed.notify()

    # Outputs

    async def set(self, pin: int, high: bool, keep: bool) -> None:
        async def step() -> None:
            await self.write(pin, high)
            self.release(pin)
            if keep:
                self._desire(OutputLevel(pin, high))

        await self.run(step)

    def release(self, pin: int) -> None:
        """Stop keeping an output's level, and take it from the pulses that are under way."""
        self._pulses.pop(pin, None)
        if level := self._desired(pin):
            self.link.desired.forget(level.name)

    async def pulse(self, pin: int, seconds: float) -> None:
        pulse = object()

        async def begin() -> None:
            # First, since a request whose reply is lost may have taken effect.
            self._pulses.setdefault(pin, set()).add(pulse)
            self._desire(OutputLevel(pin, True, of_pulse=True))
            await self.write(pin, True)

        try:
            await self.run(begin)
            await asyncio.sleep(seconds)
        finally:
            pulses = self._pulses.get(pin, set())
            is_last = pulses == {pulse}
            pulses.discard(pulse)
            if is_last:
                await self._end_pulse(pin)

    async def restore(self, level: OutputLevel) -> None:
        await self.write(level.pin, level.high)

    async def end_pulses(self) -> None:
        for pin in list(self._pulses):
            if (level := self._desired(pin)) and level.of_pulse:
                self._pulses[pin].clear()
                self._desire(OutputLevel(pin, False, of_pulse=True))
                with contextlib.suppress(*_REFUSALS):
                    await self.write(pin, False)
                self.release(pin)

    async def _end_pulse(self, pin: int) -> None:
        """Return when the output is low, or when that has to wait for a reconnect."""
        link, low = self.link, OutputLevel(pin, False, of_pulse=True)
        self._desire(low)
        ending = asyncio.create_task(self._drive_low(low))  # no cancellation reaches it
        self._endings.add(ending)
        ending.add_done_callback(self._endings.discard)
        ending.add_done_callback(lambda _: link.changed.notify())
        with shielded():
            await link.changed.until(lambda: ending.done() or not link.up)

    async def _drive_low(self, low: OutputLevel) -> None:
        link = self.link

        async def step() -> None:
            if self._desired(low.pin) is low:  # else a later call has taken the output
                await self.write(low.pin, False)
                self.release(low.pin)

        while self._desired(low.pin) is low:
            await link.changed.until(lambda: link.up or not link.machine.will_recover)
            if not link.up:  # closing ends the pulse, or else the next connect does
                return
            try:
                await self.run(step)
            except _PASSING:  # not a sleep, which would outlast the reader's closing
                await link.changed.until(lambda: not link.up, now() + _RETRY_SECONDS)
            except (CommandError, UnsupportedError):  # it is no output
                self.release(low.pin)

    def _desire(self, level: OutputLevel) -> None:
        self.link.desired.remember(level.name, level)

    def _desired(self, pin: int) -> OutputLevel | None:
        return self.link.desired.values.get(OutputLevel(pin, False).name)


class LevelEvents:
    """One input's level, and then each change of it. Cancelling a wait loses nothing."""

    def __init__(self, driver: PinDriver, pin: int, *, strict: bool) -> None:
        """Unless `strict`, an input that cannot be set up still gives the edges that come."""
        self._driver, self.pin, self._strict = driver, pin, strict
        self._queue: deque[InputChanged] = deque()
        self._high: bool | None = None
        self._is_set_up = self._has_ended = False
        driver.follow(self)
        if known := driver.known_level(pin):
            self.put(InputChanged(pin, known.high, received_at=time.time()))

    @property
    def is_running(self) -> bool:
        return self._is_set_up and not self._has_ended

    def put(self, event: InputChanged) -> None:
        if event.pin != self.pin or event.high == self._high or self._has_ended:
            return
        self._high = event.high
        self._queue.append(event)
        if len(self._queue) > DEFAULT_QUEUE:  # two go, so that the levels still alternate
            self._queue.popleft()
            self._queue.popleft()
            self._driver.link.stats.event_drops += 2

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> InputChanged:
        link = self._driver.link
        while not self._has_ended:
            link.check_loop()
            goes_first = self._queue and not self._strict  # or a portal's reads would overtake it
            if link.up and not (self._is_set_up or goes_first):
                await self._set_up()
            elif self._queue:
                return self._queue.popleft()
            elif link.events.ended:
                self._has_ended = True
                if link.events.reason:
                    raise ConnectionLost(link.events.reason)
            else:
                await link.changed.wait()
        raise StopAsyncIteration

    async def aclose(self) -> None:
        self._has_ended = True
        self._driver.link.changed.notify()

    async def _set_up(self) -> None:
        try:
            await self._driver.watch(self.pin)
        except _PASSING:
            await asyncio.sleep(_RETRY_SECONDS)
            return
        except _REFUSALS as error:
            if self._strict:
                raise
            log.warning("%s: input %d is not set up: %s", self._driver.link.label, self.pin, error)
        self._is_set_up = True


class Levels:
    """An input's level, and then each change of it, for `async for`."""

    def __init__(self, events: LevelEvents) -> None:
        self._events = events

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bool:
        return (await anext(self._events)).high

    async def aclose(self) -> None:
        """End the loops over it."""
        await self._events.aclose()


@namespace
class BasePins:
    """What `reader.gpio` has in every family."""

    def __init__(self, link: Link[Any]) -> None:
        assert isinstance(link.pins, PinDriver)
        self._pins = link.pins

    @typed
    async def get(self, pin: int) -> bool:
        """Return whether an input is high."""
        self._check(pin)
        return await self._pins.run(lambda: self._pins.read(pin))

    @typed
    def levels(self, pin: int) -> AsyncIterator[bool]:
        """Yield whether an input is high: now, and then at each change, also one in an outage.

        It sets the pin to report both edges, and raises `ValueError` if the pin has another job.
        It ends when the reader is closed, and raises `ConnectionLost` if the link is lost for
        good. Cancelling a wait loses nothing.
        """
        return Levels(LevelEvents(self._pins, self._check(pin), strict=True))

    @typed
    async def set(self, pin: int, high: bool, *, keep: bool = False) -> None:
        """Drive an output. With `keep`, the level is set again after each reconnect or reboot.

        It takes the place of an earlier kept level, and of a pulse that is under way.
        """
        await self._pins.set(self._check(pin), bool(high), keep)

    @typed
    async def pulse(self, pin: int, seconds: float) -> None:
        """Drive an output high for `seconds`, and return when it is low again.

        Cancelling it or closing the reader ends the pulse at once. If the reader is away at the
        end, this returns, and the output goes low at the reconnect. Pulses that overlap keep the
        output high until the last of them ends.
        """
        await self._pins.pulse(self._check(pin), check.seconds("seconds", seconds))

    def _check(self, pin: int) -> int:
        return check.whole("pin", pin, 0, self._pins.last_pin)


def level_events(reader: Reader | Link[Any], pin: int) -> AsyncIterator[InputChanged]:
    """Yield an input's level now, and then each change, also one that fell in an outage.

    It waits for a reader that is not open yet, and lasts through the reopenings of a fleet's.
    """
    if driver := _driver_of(reader):
        return LevelEvents(driver, pin, strict=False)
    return _levels_by_asking(cast(Reader, reader), pin)


def level_before(edges: object, reader: Reader | Link[Any], pin: int) -> InputChanged | None:
    """Return an input's known level, if `edges` is a subscription that has only later ones."""
    driver = _driver_of(reader)
    if driver and driver.link.events.has_nothing_for(edges) and (known := driver.known_level(pin)):
        return InputChanged(pin, known.high, received_at=time.time())
    return None


def _driver_of(reader: Reader | Link[Any]) -> PinDriver | None:
    link = reader if isinstance(reader, Link) else link_behind(reader)
    return link.pins if link and isinstance(link.pins, PinDriver) else None


async def _levels_by_asking(reader: Reader, pin: int) -> AsyncIterator[InputChanged]:
    """Do the same for a reader of the application's own class, until it is cancelled."""
    high = None
    while True:
        with contextlib.suppress(NurError):
            async for change in _readings(reader, pin):
                if change.high != high:
                    high = change.high
                    yield change
        await asyncio.sleep(_RETRY_SECONDS)


async def _readings(reader: Reader, pin: int) -> AsyncIterator[InputChanged]:
    events = reader.notifications(InputChanged, Connected)
    event: Event | None = Connected()
    while event:
        if isinstance(event, Connected):
            with contextlib.suppress(NurError, AttributeError):  # it may have only edges
                yield InputChanged(pin, await reader.gpio.get(pin), received_at=time.time())
        elif isinstance(event, InputChanged) and event.pin == pin and not event.sensor:
            yield event
        event = await anext(events, None)
