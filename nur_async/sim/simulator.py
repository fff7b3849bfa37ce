"""What every simulated reader has: a field, one host connection, faults and a clock."""

import itertools
import weakref
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.sim.faults import Faults
from nur_async.sim.field import TagField
from nur_async.sim.options import SimulatorSpec
from nur_async.sim.scene import Scene
from nur_async.sim.timers import Timers

REQUESTS_KEPT = 1000
_MAX_DELAYED_FRAMES = 4096

RUNNING: "weakref.WeakValueDictionary[str, Simulator]" = weakref.WeakValueDictionary()
_numbers = itertools.count(1)


class Port(Protocol):
    """The simulator's end of a connection."""

    def write(self, data: bytes) -> None: ...

    def abort(self) -> None: ...


class Connector(NamedTuple):
    """What a transport needs of a simulator."""

    attach: Callable[[Port], bool]
    """Connect a host in place of any other. False if the simulator is unplugged."""
    feed: Callable[[Port, bytes], None]
    detach: Callable[[Port], None]
    accepts_baud_rate: Callable[[int], bool]
    """Whether a host at this baud rate is understood."""
    is_plugged: Callable[[], bool]
    on_plug: list[Callable[[], None]]
    url_prefix: str


class Simulator(ABC):
    """A reader that speaks the real bytes. It keeps its state from one connection to the next.

    Use it from the thread of the event loop that runs it.
    """

    family: ClassVar[str]
    """The name of its family, as in `ReaderInfo.family`."""
    _spec: ClassVar[SimulatorSpec] = SimulatorSpec()

    def __init__(self, tags: int | TagField, seed: int, antennas: int, interval: float) -> None:
        if not isinstance(tags, TagField):
            tags = TagField(tags, seed=seed, antennas=antennas)
        self.field = tags
        """The tags in front of the reader."""
        if isinstance(tags, Scene):
            tags.wire_to(self.set_input)
        self.faults = Faults(seed)
        """What goes wrong with its frames and commands."""
        self.interval = check.seconds("interval", interval)
        """Seconds from one round of a stream to the next."""
        self.requests: deque[bytes] = deque(maxlen=REQUESTS_KEPT)
        """The latest 1,000 commands from the host, without their framing."""
        self.reads_reported = 0
        """How many reads it has sent."""
        self._name = f"sim{next(_numbers)}"
        self._port: Port | None = None
        self._plugged = True
        self._hung = False
        self._delayed: deque[tuple[float, bytes]] = deque()
        self._timers = Timers()
        self._periodic: dict[str, tuple[Callable[[], float], Callable[[], None]]] = {}
        self.connector = Connector(
            attach=self._attach,
            feed=self._feed,
            detach=self._detach,
            accepts_baud_rate=self._accepts_baud_rate,
            is_plugged=lambda: self._plugged,
            on_plug=[],
            url_prefix=f"{self.family}+" if self._spec.needs_url_prefix else "",
        )
        """For this package's transports. A test has no need of it."""
        RUNNING[self._name] = self

    @property
    def url(self) -> str:
        """The URL of this very simulator in this process. It works while you keep the simulator."""
        return f"{self.connector.url_prefix}sim://{self._name}"

    @property
    def connected(self) -> bool:
        """Whether a host is attached."""
        return self._port is not None

    @property
    def streaming(self) -> bool:
        """Whether a continuous operation runs."""
        return "round" in self._periodic

    @property
    @abstractmethod
    def transmitting(self) -> bool:
        """Whether the radio is on for any reason."""

    @property
    @abstractmethod
    def power_dbm(self) -> int:
        """The transmit power that is set now."""

    @abstractmethod
    def set_input(self, pin: int, high: bool) -> None:
        """Drive a GPIO input."""

    @abstractmethod
    def output(self, pin: int) -> bool:
        """Return the level of a GPIO output."""

    @typed
    def reboot(self, downtime: float = 0.05, *, announce: bool = True) -> None:
        """Lose all that was not stored, stay silent for `downtime`, then tell the host."""
        check.seconds("downtime", downtime, 0)

        def come_up() -> None:
            self._hung = False
            if announce:
                self._announce_boot()
            self._wake()

        self._periodic.clear()
        self._cancel_timers()
        self._power_up()
        self._hung = True
        self._after("boot", downtime, come_up)

    def hang(self) -> None:
        """Fall silent without closing the connection, until `resume`."""
        self._hung = True

    def resume(self) -> None:
        """Answer again after `hang`."""
        self._hung = False
        self._wake()

    def disconnect(self) -> None:
        """Drop the connection. The host may connect again at once."""
        if port := self._port:
            self._detach(port)
            port.abort()

    def unplug(self) -> None:
        """Drop the connection and take no other until `plug_in`."""
        self._plugged = False
        self.disconnect()

    def plug_in(self) -> None:
        """Take connections again after `unplug`."""
        self._plugged = True
        for callback in self.connector.on_plug:
            callback()

    @abstractmethod
    def _power_up(self) -> None: ...

    @abstractmethod
    def _announce_boot(self) -> None: ...

    @abstractmethod
    def _new_connection(self) -> None:
        """Forget what was half received from, or owed to, the previous host."""

    @abstractmethod
    def _received(self, data: bytes) -> None: ...

    def _accepts_baud_rate(self, baud_rate: int) -> bool:
        return True

    def _wake(self) -> None:  # noqa: B027 - optional for subclasses
        """Go on after a hang or a reboot."""

    def _host_left(self) -> None:  # noqa: B027 - optional for subclasses
        """React to the end of the connection."""

    def _attach(self, port: Port) -> bool:
        if not self._plugged:
            return False
        self.disconnect()
        self._port = port
        self._new_connection()
        for name in self._periodic:
            self._schedule(name)
        return True

    def _detach(self, port: Port) -> None:
        if self._port is port:
            self._port = None
            self._host_left()
            # With no host, nothing needs a timer; so none outlives a test.
            self._cancel_timers(but="boot")

    def _feed(self, port: Port, data: bytes) -> None:
        if port is self._port and not self._hung:
            self._received(data)

    def _send(self, frame: bytes, kind: str = "replies") -> None:
        if self._port is None or self._hung:
            return
        for wait, piece in self.faults._damage(frame, kind):  # noqa: SLF001 - not for users
            if not wait and not self._delayed:
                self._write(piece)
            elif len(self._delayed) < _MAX_DELAYED_FRAMES:
                self._delayed.append((self._now() + wait, piece))
                if len(self._delayed) == 1:
                    self._after("delayed", wait, self._send_delayed)

    def _write(self, data: bytes) -> None:
        if self._port and not self._hung:
            self._port.write(data)

    def _send_delayed(self) -> None:
        self._write(self._delayed.popleft()[1])
        while self._delayed and self._delayed[0][0] <= self._now():
            self._write(self._delayed.popleft()[1])
        if self._delayed:
            self._after("delayed", self._delayed[0][0] - self._now(), self._send_delayed)

    def _refusal(self) -> int | str | None:
        return self.faults._next_refusal()  # noqa: SLF001 - not for users

    def _now(self) -> float:
        return self._timers.now()

    def _after(self, name: str, delay: float, callback: Callable[[], None]) -> None:
        self._timers.after(name, delay, callback)

    def _every(self, name: str, period: Callable[[], float], callback: Callable[[], None]) -> None:
        self._periodic[name] = (period, callback)
        self._schedule(name)

    def _schedule(self, name: str, last: float | None = None) -> None:
        if self._port is None:
            return
        period, callback = self._periodic[name]
        now = self._now()
        due = max(now, (now if last is None else last) + period())

        def tick() -> None:
            self._schedule(name, due)
            if not self._hung:
                callback()

        self._after(name, due - now, tick)

    def _stop(self, name: str) -> None:
        self._periodic.pop(name, None)
        self._cancel(name)

    def _cancel(self, name: str) -> None:
        self._timers.cancel(name)

    def _cancel_timers(self, but: str = "") -> None:
        self._delayed.clear()
        self._timers.cancel_all(but)


def spec_of(kind: type[Simulator]) -> SimulatorSpec:
    """Return the models and options of a simulator's class."""
    return kind._spec  # noqa: SLF001 - not for users
