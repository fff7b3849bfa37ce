"""A link to a NUR reader: its handshake, what it restores, and what the reader sends unasked."""

import asyncio
import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from nur_async._tasks import now
from nur_async.core.link import PROBE_SECONDS, Address, Options
from nur_async.core.settings import ANTENNAS, POWER, REGION
from nur_async.drivers.nur import desired_setup as wishes
from nur_async.drivers.nur import empty_rounds
from nur_async.drivers.nur.barcode import BarcodeWatch
from nur_async.drivers.nur.conversation import (
    FIRST_GENERATION,
    READ_OFF,
    Conversation,
    setup_request,
)
from nur_async.drivers.nur.faults import FaultMonitor
from nur_async.drivers.nur.protocol import NurProtocol
from nur_async.drivers.nur.rounds import Rounds
from nur_async.drivers.nur.wire import notifications, rf, setup, system
from nur_async.drivers.nur.wire.accessory_events import trigger_in
from nur_async.drivers.nur.wire.capabilities import (
    Feature,
    Generation,
    counts_pins_from_one,
    generation_of,
)
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.frame import Frame
from nur_async.drivers.nur.wire.notifications import Arrival, RawNotification
from nur_async.drivers.nur.wire.status import Status, status_error
from nur_async.errors import (
    CommandError,
    ConnectError,
    ConnectionLost,
    ProtocolError,
    UnsupportedError,
)
from nur_async.events import Event, ReaderWarning
from nur_async.info import ReaderInfo

T = TypeVar("T")

READ, HOP_TABLE, BAUD_RATE = "inventory + read", "hop table", "baud rate"
# The region uses the hop table and caps the power. Pins come late, since they can start a scan.
_RANKS = {HOP_TABLE: -4, REGION: -3, POWER: -2, ANTENNAS: -1, BAUD_RATE: 2}
_LATE = 1
_STOP_ALL_SECONDS = 0.25  # some firmware does not answer it
_OTHER_RATE_SECONDS = 0.25
_RESTART_WITHIN = 0.3
_HEALTH_CODES = (notifications.LOG.code, notifications.DIAGNOSTICS.code)
_ROUND_CODES = (notifications.INVENTORY.code, notifications.INVENTORY_EX.code)
_LOST_ROUND = ReaderWarning(
    "a request could not wait for the end of a round, so that round's tags may be lost; "
    "stats.lost_rounds counts these"
)


class Resend(NamedTuple):
    """A wish that is restored by sending its request again."""

    request: Request[Any]
    held: Request[Any] | None = None
    """For a request that writes flash: it is sent only if this does not read the same back."""
    transmits: bool = False
    """It lets the reader turn its radio on by itself."""


class NurLink(Conversation):
    def __init__(self, address: Address, options: Options) -> None:
        super().__init__(address, options)
        self.desired_setup = wishes.DesiredSetup(self)
        self.health = FaultMonitor(self)
        self.rounds = self._new_rounds()
        self.barcode = BarcodeWatch()
        self.ping = system.PING(host_flags=system.ASK_FOR_ACKS)
        self.carrier_extended = False
        self.was_acknowledging = False
        """The latest stream report asked for an ACK."""
        self._rates: Iterator[tuple[int, float]] | None = None
        self._repaired: dict[str, tuple[Resend, bytes]] = {}
        """What the reader made of a wish that lives in flash, since it may round a value."""
        self._known_rates: tuple[int, ...] = ()

    def new_protocol(self, *shared: Any) -> NurProtocol:
        self._rates, self.rounds = None, self._new_rounds()
        return NurProtocol(
            *shared,
            on_notification=self._notified,
            on_overdue_ack=self._restart_after_stall,
            rounds=self.rounds,
            barcode=self.barcode,
        )

    async def call(
        self, request: Request[T], remember_as: str | None = None, wish: Resend | None = None
    ) -> T:
        """One command as a whole operation. With `remember_as`, it is restored after a reboot."""
        command = request.command
        self.require(command.feature, command.name)
        async with self.operation(command.radio):
            value = await self.send(request)
            if remember_as:
                wish = wish or Resend(request)
                self.desired.remember(remember_as, wish)
                await self._note_repair(remember_as, wish)
            return value

    @property
    def wanted_read(self) -> Request[Any]:
        """What inventory + read is while no inventory has borrowed it."""
        wish: Request[Any] = self.desired.in_force(READ) or READ_OFF
        return wish

    def forget_settings(self, *, but: tuple[str, ...] = ()) -> None:
        self.desired.forget(*(name for name in self.desired.wishes if name not in but))

    async def setup_was_reset(self) -> None:
        """The reader has gone back to a stored setup. What the URL asks for still holds."""
        self.forget_settings(but=(READ, HOP_TABLE, BAUD_RATE))
        await self.reload_setup()
        await self.apply_settings([REGION])

    async def change_baud_rate(self, baud_rate: int) -> None:
        endpoint = self.address.endpoint
        self._known_rates = tuple(dict.fromkeys((baud_rate, *self._known_rates)))
        try:
            await self.send(setup.SET_BAUD_RATE(index=setup.BAUD_RATES.index(baud_rate)))
        except asyncio.CancelledError:
            self.radio.undo_later(BAUD_RATE, lambda: endpoint.set_baud_rate(baud_rate))
            raise
        await endpoint.set_baud_rate(baud_rate)

    def round_was_lost(self) -> None:
        self.stats.lost_rounds += 1
        # Once is enough for a reader on which every silence ends like this.
        if not self.machine.reader_is_quiet:
            self.warn(_LOST_ROUND)

    # Connecting

    async def probe(self) -> bool:
        endpoint, patience = self.address.endpoint, PROBE_SECONDS
        if endpoint.baud_rates:
            self._rates = self._rates or self._rates_to_try()
            rate, patience = next(self._rates)
            try:
                await endpoint.set_baud_rate(rate)
            except ConnectionLost:  # this adapter lacks the rate
                if len(endpoint.baud_rates) == 1 or not self.protocol.is_open:
                    raise
                return False
            if self.was_acknowledging:  # it may have streamed on, and takes no request until then
                self.protocol.transmit(system.ACK())
        self.protocol.ping = self.ping
        reply = await self.protocol.probe(self.ping, min(patience, self.timeout))
        if reply is None:
            return False
        if endpoint.baud_rate:
            self._known_rates = tuple(dict.fromkeys((endpoint.baud_rate, *self._known_rates)))
        self._rates = None
        if reply.status == Status.NOT_READY:
            raise status_error("ping", reply.status)
        return True

    async def handshake(self) -> None:
        await self._stop_all()
        self.health, self.was_acknowledging = FaultMonitor(self), False
        same_reader = await self._identify()
        if self.carrier_used:
            await self.protocol.exchange(rf.STOP_CARRIER())
        if same_reader and self.baseline:
            await self.optional(setup_request(self.baseline))
        self.baseline = {}
        await self.reload_setup()
        await self._clear_leftovers()
        await self.apply_settings()

    async def apply(self, name: str, wish: Any) -> str | None:
        if name in wishes.NAMES:
            return await self.desired_setup.apply(name, wish)
        if name == READ:
            await self.configure_read(wish)
        elif name == BAUD_RATE:
            await self.change_baud_rate(wish)
        else:
            await self._resend(name, wish)
        return None

    def wish_order(self, name: str) -> int:
        return _RANKS.get(name, 0 if name in wishes.NAMES else _LATE)

    async def prove_alive(self) -> None:
        await self.protocol.exchange(self.ping)

    async def check_health(self) -> None:
        await self.health.check()

    async def refresh(self) -> None:
        await self.prove_alive()
        await self.reload_setup()
        await self.apply_settings([name for name in self.desired.wishes if name != BAUD_RATE])

    async def shut_down(self) -> None:
        if self.carrier_extended:
            await self.protocol.exchange(rf.EXTEND_CARRIER(on=0))
        await self._stop_all()

    def send_shutdown(self) -> None:
        self.protocol.transmit(system.STOP_ALL())
        if self.carrier_used:
            self.protocol.transmit(rf.STOP_CARRIER())
        if self.baseline:
            self.protocol.transmit(setup_request(self.baseline))
        # NUR2 and NUR3 take no request while they wait for the ACK of a report.
        self.protocol.transmit(system.ACK())

    def _rates_to_try(self) -> Iterator[tuple[int, float]]:
        """Each with the seconds to wait there. Rates at which the reader has been come first."""
        likeliest, *others = dict.fromkeys((*self._known_rates, *self.address.endpoint.baud_rates))
        tries = [(likeliest, PROBE_SECONDS), *((rate, _OTHER_RATE_SECONDS) for rate in others)]
        return itertools.cycle(tries)

    async def _stop_all(self) -> None:
        await self.protocol.probe(system.STOP_ALL(), min(_STOP_ALL_SECONDS, self.timeout))

    async def _identify(self) -> bool:
        versions = await self.optional(system.GET_VERSIONS())
        mode = versions.mode if versions else await self.optional(system.GET_MODE())
        if mode is system.Mode.BOOTLOADER:
            raise ConnectError(
                f"{self.label} is in bootloader mode; power-cycle it, and if it stays so, "
                "install its application with `nur firmware URL FILE`"
            )
        capabilities = await self.optional(system.GET_CAPABILITIES())
        usable = capabilities and capabilities.power_steps > 0 and capabilities.power_step_db > 0
        scale = capabilities if capabilities and usable else FIRST_GENERATION
        reply = await self.optional(system.GET_INFO())
        info = replace(
            system.reader_info(reply) if reply else ReaderInfo("nur", "NUR"),
            max_power_dbm=scale.max_power_dbm,
            min_power_dbm=scale.max_power_dbm - (scale.power_steps - 1) * scale.power_step_db,
        )
        same_reader = self.identified(info)
        self.capabilities, self.power_scale = capabilities, scale
        generation = generation_of(capabilities)
        self.protocol.resends_early = generation in (Generation.NUR2, Generation.NUR3)
        self.record_format = self.record_format._replace(
            pins_from_one=counts_pins_from_one(capabilities), data_only=False
        )
        return same_reader

    async def _clear_leftovers(self) -> None:
        """Undo what a program that died in mid-stream has left."""
        if leftover := empty_rounds.undo_leftover(self.setup):
            await self.try_setup(leftover)
        # Inventory + read hides the tags that lack the memory.
        if Feature.INVENTORY_READ in self.power_scale.features:
            with contextlib.suppress(CommandError, UnsupportedError):
                await self.configure_read(READ_OFF)

    async def _resend(self, name: str, wish: Resend) -> None:
        if wish.transmits:
            self.require_radio()
        if wish.held:
            held = (await self.protocol.exchange(wish.held)).payload
            as_asked = wish.request.payload.removeprefix(wish.held.payload)
            if held == as_asked or (wish, held) == self._repaired.get(name):
                return
        await self.send(wish.request)
        await self._note_repair(name, wish)

    async def _note_repair(self, name: str, wish: Resend) -> None:
        if wish.held:
            self._repaired[name] = wish, (await self.protocol.exchange(wish.held)).payload

    # What comes unasked

    def _new_rounds(self) -> Rounds:
        machine = self.machine
        return Rounds(machine.hold_requests_until, self._round_was_cut, machine.line_busy)

    def _round_was_cut(self, asked_at: float, was_running: bool) -> None:
        self.round_was_lost()
        if self.machine.round_cut(asked_at, now(), was_running):
            self.health.stream_died()
        self.beat()
        self.runner.changed.notify()

    def _restart_after_stall(self) -> None:
        self.machine.doubt(now(), within=_RESTART_WITHIN)
        self.runner.changed.notify()

    def _notified(self, frame: Frame, received_at: float) -> None:
        # Arrival(...) would cost a tenth of a small report's time.
        arrival = tuple.__new__(Arrival, (frame, received_at, self.record_format))
        code, sink = frame.body[0], self.radio.sink
        if sink is not None and sink.job.code == code:
            if sink.job.receive(arrival) and sink.job.event in self.events.named:
                self._publish(arrival, taken=True)
        elif code in _ROUND_CODES and not self.up:
            pass  # from the stream that the handshake is stopping
        elif code in _HEALTH_CODES:
            event = self._decoded(arrival, taken=False)
            self.events.publish(event)
            self.health.notice(event)
        elif self.events.subscriptions:
            self._publish(arrival, taken=False)
        if frame is self.barcode.result:
            self.runner.changed.notify()

    def _publish(self, arrival: Arrival, taken: bool) -> None:
        kind = notifications.notification_for(arrival.frame.code).event
        if not taken or self.events.wanted(kind, by_name_only=True):
            event = self._decoded(arrival, taken)
            self.events.publish(event, by_name_only=taken)
            if trigger := trigger_in(event):
                self.events.publish(trigger, by_name_only=True)

    def _decoded(self, arrival: Arrival, taken: bool) -> Event:
        try:
            return notifications.decode_event(arrival)
        except ProtocolError:
            if not taken:  # else its stream counts it
                self.stats.malformed += 1
            frame = arrival.frame
            status = frame.status if len(frame.body) > 1 else 0
            return RawNotification(
                frame.code, status, frame.payload, received_at=arrival.received_at
            )
