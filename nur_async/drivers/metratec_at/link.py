"""A link to an AT reader: its commands, what it is known to be set to, and its handshake.

These readers do not announce a restart, and nobody has published which settings outlive one or
wear the flash. So a setting is read before it is written, and is written only if it differs. Each
operation first reads again the settings that the driver relies on. A difference then means that
the reader has restarted, and is mended like any other reboot before the radio is used.
"""

import asyncio
import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from nur_async._tasks import now
from nur_async._text import printable
from nur_async.core.clocks import CLOCK_SLACK
from nur_async.core.desired import OutputLevel
from nur_async.core.exchange import Rebooted
from nur_async.core.link import PROBE_SECONDS, Address, Link, Options
from nur_async.core.pins import PinDriver
from nur_async.core.settings import ANTENNA_POWER, ANTENNAS, POWER, REGION
from nur_async.drivers.metratec_at.protocol import MetratecAtProtocol
from nur_async.drivers.metratec_at.scheduler import MetratecAtScheduler
from nur_async.drivers.metratec_at.wire import commands, models, replies, setup
from nur_async.drivers.metratec_at.wire.commands import MASK, NO_MASK, Request, Values
from nur_async.drivers.metratec_at.wire.replies import Reply
from nur_async.drivers.metratec_at.wire.rounds import Round
from nur_async.drivers.table import METRATEC, METRATEC_AT
from nur_async.errors import (
    CommandError,
    CommandTimeout,
    ConnectError,
    ProtocolError,
    UnsupportedError,
)
from nur_async.events import Event, InputChanged, ReaderWarning
from nur_async.info import ReaderInfo

INPUT_EVENTS = "input events"
REFUSALS = (CommandError, UnsupportedError)

_TOO_SHORT_FOR_A_RESTART = 0.25
_STOP_AGAIN_AFTER = 0.25
_TRIES_TO_RESTORE = 3
_EVENT_SWITCHES = ("IEV", "HBT")
# A region may change the RF mode and the power, and multiplexers renumber the antennas.
_RANKS = {REGION: -2, "multiplexers": -1, POWER: 1, ANTENNAS: 2, ANTENNA_POWER: 3}


class MetratecAtLink(Link[MetratecAtProtocol]):
    pins: PinDriver

    def __init__(self, address: Address, options: Options) -> None:
        super().__init__(address, options)
        self._scheduler = MetratecAtScheduler(self, lambda: self.antennas)
        self.machine.scheduler = self._scheduler
        self.limits = models.UNKNOWN
        self.firmware: tuple[int, int] | None = None
        self.antennas = [0]
        """Those in use, in the reader's order."""
        self.antenna_count = 1
        self.takes_tid_size = True
        """Until this firmware has refused a TID's size in `AT+INVS`."""
        self._known: dict[str, Values] = {}
        """The settings that the driver relies on, as last read."""
        self._is_known_stale = False
        self._seen: dict[str, Values] = {}
        """What the reader has now, as far as this operation has read or written it."""
        self._overrides: dict[str, Values] = {}
        self._baselines: dict[str, Values] = {}
        """What each override replaced. It is kept through an outage, for the handshake."""
        self._unreadable_switches: dict[str, Values] = {}
        self._checked_at, self._timeouts_at_check = 0.0, 0
        self._stops = [commands.STOP]
        self._is_streaming = False
        self._probes = 0

    def new_protocol(self, *shared: Any) -> MetratecAtProtocol:
        return MetratecAtProtocol(*shared, on_round=self._round, on_event=self._event)

    @property
    def model(self) -> str:
        return printable(self.info.model) if self.info else "this metraTec reader"

    # Commands

    async def take_turn(self, needs_radio: bool) -> asyncio.Lock:
        """Take a turn, with the stream paused. With `needs_radio` the settings are in force."""
        try:
            return await self._take_checked_turn(needs_radio)
        except Rebooted:
            if not self.machine.will_recover:
                raise
            return await self._take_checked_turn(needs_radio)

    async def _take_checked_turn(self, check: bool) -> asyncio.Lock:
        # What a reader does with a command during a stream is unknown, so each one pauses it.
        turn = await super().take_turn(needs_radio=True)
        try:
            self._seen.clear()
            if check:
                await self.check_for_reboot()
        except BaseException:
            await self.end_turn(turn, undo=False)
            raise
        return turn

    async def send(self, request: Request) -> Reply:
        """Run one command inside an operation, and raise if it ends in `ERROR`."""
        exchange = self.transmit if request.transmits else self.protocol.exchange
        reply = await exchange(request)
        if not reply.ok:
            raise replies.failure(request, reply, self.model)
        return reply

    async def send_unknown(self, request: Request) -> Reply:
        """Run an application's own command, whose changes must not be taken for a restart."""
        self.radio.undo_later("unknown changes", self.learn_settings)
        return await self.send(request)

    async def transmit(self, request: Request) -> Reply:
        """Return the reply to a command that uses the radio, whether or not it ends in `OK`.

        A reader that has missed a command may have restarted and lost its mask and its power. So
        even a harmless command is sent again only after those have been looked at.
        """
        self.require_radio()
        await self._check_again_if_due()
        try:
            return await self.protocol.exchange(request, retry=False)
        except CommandTimeout:
            if not request.repeatable:
                raise
        self.stats.retries += 1
        await self._check_again_if_due()
        return await self.protocol.exchange(request, retry=False)

    @contextlib.contextmanager
    def parsing(self, request: Request | None = None) -> Iterator[None]:
        """Put a barrier after a reply that does not fit, since more of it may follow."""
        try:
            yield
        except ProtocolError as error:
            error.outcome_unknown = request is not None and not request.repeatable
            self.protocol.distrust()
            raise

    async def levels(self, name: str) -> dict[int, bool]:
        """Return the levels of the pins of `IN` or `OUT`."""
        reply = await self._ask(name)
        with self.parsing():
            return replies.parse_levels(name, reply)

    async def _ask(self, name: str) -> Reply:
        reply = await self.protocol.exchange(commands.query(name))
        if not reply.ok and reply.message and self._known.get(name):  # it has answered before
            raise replies.failure(commands.query(name), reply, self.model)
        if not reply.ok or (name in _EVENT_SWITCHES and not reply.lines):  # no library asks these
            why = f" ({reply.message})" if reply.message else ""
            raise UnsupportedError(f"{self.model} does not support AT+{name}{why}")
        return reply

    # Settings

    async def current(self, name: str) -> Values:
        """Return what the reader is set to. Raises `UnsupportedError` if it does not say."""
        if name not in self._seen:
            try:
                self._seen[name] = await self._read(name)
            except ProtocolError:
                self.stats.retries += 1
                self._seen[name] = await self._read(name)
        return self._seen[name]

    async def current_if_any(self, name: str) -> Values:
        """Return the same, or nothing for a setting that this model lacks."""
        try:
            return await self.current(name)
        except UnsupportedError:
            return ()

    async def read_back(self, name: str) -> Values:
        """Return what the reader has made of a value that was just written."""
        self._seen.pop(name, None)
        return await self.current(name)

    async def baseline(self, name: str) -> Values:
        """Return what a setting is while nothing overrides it."""
        return self._baselines.get(name) or await self.current(name)

    async def change(self, name: str, values: Values) -> None:
        """Make a lasting change, unless the reader has it already."""
        present = await self.current_if_any(name)
        if present:
            self._known[name] = present
        if present == values:
            return
        self._is_known_stale = True  # first, since a cancelled command may still take effect
        try:
            await self._write(name, values)
        except REFUSALS:
            await self.learn_settings()
            raise
        await self.learn_settings()  # one setting can move another
        if not present and name in _EVENT_SWITCHES:
            self._unreadable_switches[name] = values

    async def override(self, name: str, values: Values) -> None:
        """Make a change that ends with this operation or stream, however that ends."""
        # No firmware is known to report a mask in full, so the driver keeps it off and knows.
        present = self._seen.get(MASK, NO_MASK) if name == MASK else await self.current(name)
        if present == values:
            return
        self._baselines.setdefault(name, present)
        self.radio.undo_later(name, functools.partial(self._restore, name))
        await self._write(name, values)
        self._overrides[name] = values

    async def _restore(self, name: str) -> None:
        if name in self._baselines:
            self._overrides.pop(name, None)
            if self._seen.get(name) != self._baselines[name]:
                await self._write(name, self._baselines[name])
            del self._baselines[name]

    async def _read(self, name: str) -> Values:
        reply = await self._ask(name)
        with self.parsing():
            return replies.parse_setting(name, reply)

    async def _write(self, name: str, values: Values) -> None:
        before = self._seen.pop(name, None)
        request = commands.setting(name, values)
        reply = await self.protocol.exchange(request)
        if not reply.ok and name == MASK and len(values) == 4 and not int(values[3]) % 8:
            # Two of the vendor's libraries send a mask in bits without its length.
            reply = await self.protocol.exchange(Request(request.text.rpartition(",")[0]))
        if not reply.ok:
            self._seen |= {name: before} if before else {}
            raise replies.failure(request, reply, self.model)
        self._seen[name] = values

    async def learn_settings(self) -> None:
        """Take the settings that the driver relies on as the reader has them now."""
        self._seen = {name: self._seen[name] for name in self._overrides if name in self._seen}
        known = {name: await self.current_if_any(name) for name in self._known}
        with self.parsing():
            sizes = replies.numbers("EMX", known.get("EMX", ()))
            in_turn = setup.multiplexed(known["MUX"]) if known.get("MUX") else []
            (selected, *_) = replies.numbers("ANT", known.get("ANT") or ("1",))
        self._known = {name: values for name, values in known.items() if values}
        # A missed command may mean a restart, whose defaults must not pass for what is wanted.
        self._is_known_stale = self.stats.timeouts != self._timeouts_at_check
        self.antennas = in_turn if len(in_turn) > 1 else [max(selected - 1, 0)]
        ports = sum(max(size, 1) for size in sizes) or self.limits.ports
        self.antenna_count = max(ports or len(known.get("PWR", ())), max(self.antennas) + 1)
        if self.info:
            self.info = replace(
                self.info, antennas=len(set(self.antennas)), max_antennas=self.antenna_count
            )

    # Restarts

    async def check_for_reboot(self) -> None:
        """Raise `Rebooted`, and begin an outage, if the reader has lost a setting."""
        self._checked_at, self._timeouts_at_check = now(), self.stats.timeouts
        self._seen = {MASK: self._overrides[MASK]} if MASK in self._overrides else {}
        for _ in range(_TRIES_TO_RESTORE):
            if not self._is_known_stale:
                break
            self._seen, self._timeouts_at_check = {}, self.stats.timeouts
            await self.apply_desired()
            await self.learn_settings()
        for name, values in self._known.items():
            if name not in self._baselines and await self.current(name) != values:
                raise self._rebooted()
        kept = [
            level
            for name in self.desired.values
            if isinstance(level := self.desired.in_force(name), OutputLevel) and not level.of_pulse
        ]
        if kept:
            with contextlib.suppress(UnsupportedError):
                levels = await self.levels("OUT")
                if any(levels.get(level.pin, level.high) != level.high for level in kept):
                    raise self._rebooted()

    async def _check_again_if_due(self) -> None:
        """Check within an operation that has been held up for long enough to miss a restart."""
        is_recent = now() - self._checked_at < _TOO_SHORT_FOR_A_RESTART
        if is_recent and self.stats.timeouts == self._timeouts_at_check:
            return
        for _ in range(_TRIES_TO_RESTORE):
            await self.check_for_reboot()
            for name, values in self._overrides.items():
                if name == MASK or await self.current(name) != values:
                    await self._write(name, values)
            if self.stats.timeouts == self._timeouts_at_check:  # else it restarted meanwhile
                return
        raise self._rebooted()

    def _rebooted(self) -> Rebooted:
        self.protocol.interrupt(Rebooted("the reader restarted unannounced"))
        return Rebooted("the reader restarted unannounced")

    async def refresh(self) -> None:
        await self.check_for_reboot()

    async def prove_alive(self) -> None:
        await self.radio.undo()
        await self.protocol.exchange(commands.PING)
        await self.check_for_reboot()
        for name, values in self._unreadable_switches.items():
            if values != ("0",):  # else events would end for good with an unnoticed restart
                await self._write(name, values)

    # Streams

    async def start_stream(self) -> None:
        """Start rounds on the antennas in use. `stop_stream` must be an undo step by then."""
        is_multi = len(self.antennas) > 1
        # The vendor's libraries differ on which command stops rounds on several antennas.
        self._stops = [commands.STOP_MULTI, commands.STOP] if is_multi else [commands.STOP]
        await self.send(commands.START_MULTI if is_multi else commands.START)
        self._is_streaming = True

    async def stop_stream(self) -> None:
        was_streaming, self._is_streaming = self._is_streaming, False
        retries, stopped = self.stats.retries, False
        was_silent = was_streaming and now() + CLOCK_SLACK >= self._scheduler.suspect_at()
        if was_silent:
            stopped = await self._stop_until_answered()
        for stop in self._stops:
            stopped = stopped or (await self.protocol.exchange(stop, insist=True)).ok
        self.protocol.stream_stopped()
        if was_silent and stopped:
            self._scheduler.was_only_slow()
        if was_streaming and not stopped and self.stats.retries == retries:
            raise self._rebooted()

    async def _stop_until_answered(self) -> bool:
        """Repeat a stop for a while, since a booting reader misses it. Return whether it worked."""
        deadline = now() + self.timeout
        while now() < deadline:
            if reply := await self.protocol.probe(self._stops[0], _STOP_AGAIN_AFTER):
                return reply.ok
            self.protocol.forget_requests()
            self.protocol.distrust()  # a reader that was only slow answers every one
        return False

    def antenna_failed(self, antenna: int | None, message: str) -> None:
        warning = ReaderWarning(replies.antenna_fault(message, antenna), message)
        self.fault("antenna", warning, antenna)

    def _round(self, finished: Round, received_at: float) -> None:
        if stream := self.radio.active:
            stream.job.receive((finished, received_at))

    def _event(self, event: Event) -> None:
        # One switch turns on the events of all inputs.
        is_unwanted = isinstance(event, InputChanged) and event.pin not in self.input_events
        if not (is_unwanted and self.input_events):
            self.events.publish(event)

    @property
    def input_events(self) -> list[int]:
        """The inputs whose edges the application has asked for."""
        return [pin for name, pin in self.desired.values.items() if name.startswith(INPUT_EVENTS)]

    # Connecting and closing

    async def probe(self) -> bool:
        # A reader that streams may heed nothing but its own kind of stop.
        stop = commands.STOPS[self._probes % len(commands.STOPS)]
        self._probes += 1
        self.protocol.forget_requests()
        reply = await self.protocol.probe(stop, min(PROBE_SECONDS, self.timeout))
        if self.protocol.is_older_family and reply is None:
            raise ConnectError(
                f"{self.label} speaks metraTec's older protocol, and no AT commands; start its "
                f"URL with {METRATEC.url_prefix} in place of {METRATEC_AT.url_prefix}"
            )
        return reply is not None

    async def handshake(self) -> None:
        self._is_streaming, self._probes = False, 0
        for stop in commands.STOPS:  # each fails if its kind of stream does not run
            await self.protocol.exchange(stop, insist=True)
        self.protocol.stream_stopped()
        self.protocol.distrust()  # an earlier probe may still be answered
        await self.protocol.exchange(commands.ECHO_OFF)
        await self._identify()
        self._seen, self._overrides, self._unreadable_switches = {}, {}, {}
        self._timeouts_at_check = self.stats.timeouts
        await self._write(MASK, NO_MASK)
        for name in list(self._baselines):
            with contextlib.suppress(*REFUSALS):
                if name != MASK and await self.current(name) != self._baselines[name]:
                    await self._restore(name)
            self._baselines.pop(name, None)
        watched = ("EMX", "MUX", "ANT", "PWR") if self.limits.ports != 1 else ("PWR",)
        self._known = dict.fromkeys(watched, ())
        await self.learn_settings()
        await self.apply_desired()

    async def _identify(self) -> None:
        reply = await self.send(commands.IDENTIFY)
        with self.parsing():
            identity = replies.parse_identity(reply)
        limits = models.model_named(identity.name)
        low, high = limits.power_dbm or (None, None)
        info = ReaderInfo(
            METRATEC_AT.family,
            identity.name,
            serial=identity.serial,
            firmware="{}.{}".format(*identity.firmware) if identity.firmware else None,
            hardware=identity.hardware,
            min_power_dbm=low,
            max_power_dbm=high,
        )
        if not self.identified(info):  # what was learnt of the other reader does not hold
            self._baselines = {}
        self.limits, self.firmware, self.takes_tid_size = limits, identity.firmware, True

    async def apply(self, name: str, value: Any) -> str | None:
        return await self.settings.send(name, value)

    def setting_rank(self, name: str) -> int:
        return _RANKS.get(name, 0)

    async def shut_down(self) -> None:
        """Do nothing, since the radio is on only for a stream or a command."""

    def send_shutdown(self) -> None:
        for stop in (commands.STOP_MULTI, commands.STOP):
            self.protocol.transmit(stop)
        for name, values in self._baselines.items():
            self.protocol.transmit(commands.setting(name, values))
