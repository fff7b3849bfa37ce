"""A link to a NUR reader: commands, its setup, its handshake, and what it sends unasked."""

import asyncio
import contextlib
import itertools
import math
from collections import deque
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from nur_async._tasks import now
from nur_async._text import printable
from nur_async.core.exchange import Rebooted
from nur_async.core.link import PROBE_SECONDS, Address, Link, Options
from nur_async.core.settings import ANTENNAS, POWER, REGION
from nur_async.drivers.nur import bad_values, empty_rounds
from nur_async.drivers.nur.barcode import BarcodeWatch
from nur_async.drivers.nur.faults import FaultMonitor
from nur_async.drivers.nur.firmware_faults import FirmwareFault, faults_of
from nur_async.drivers.nur.protocol import NurProtocol
from nur_async.drivers.nur.scheduler import NurScheduler
from nur_async.drivers.nur.searching import with_time_to_search
from nur_async.drivers.nur.triggers import Triggers
from nur_async.drivers.nur.wire import access, inventory, notifications, rf, setup, system
from nur_async.drivers.nur.wire.accessory_events import trigger_in
from nur_async.drivers.nur.wire.capabilities import (
    Capabilities,
    Feature,
    Generation,
    counts_pins_from_one,
    generation_of,
)
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.diagnostics import GET_DIAGNOSTICS
from nur_async.drivers.nur.wire.frame import WANTS_ACK, Frame
from nur_async.drivers.nur.wire.layout import Fields, set_bits
from nur_async.drivers.nur.wire.notifications import Arrival, RawNotification
from nur_async.drivers.nur.wire.records import RecordFormat
from nur_async.drivers.nur.wire.setup import OpFlag
from nur_async.drivers.nur.wire.status import Status, status_error
from nur_async.errors import (
    CommandError,
    ConnectError,
    ConnectionLost,
    NotReadyError,
    ProtocolError,
    SetupRejectedError,
    UnsupportedError,
)
from nur_async.events import Event, ReaderWarning
from nur_async.gen2 import InventoryRead
from nur_async.info import ReaderInfo

T = TypeVar("T")

READ_OFF = inventory.SWITCH_INVENTORY_READ(on=False)
FIRST_GENERATION = Capabilities(Feature(0), 27, 1, 500, 20)
"""Modules that cannot be asked for their capabilities all send 27 dBm down to 8."""
_OLDEST_SETUP_FLAGS = 0x1FFF
_NOT_SUPPORTED = bytes([Status.BAD_PARAMETER, access.NOT_SUPPORTED])
_TRANSMITTING = frozenset({*range(0x30, 0x47), *range(0x50, 0x55), *range(0x60, 0x68)}) - {0x41}
"""The opcodes that can key the transmitter."""
_NARROW_MASK, _NARROW_PORTS = 0xFF, 4
READ, HOP_TABLE, BAUD_RATE = "inventory + read", "hop table", "baud rate"
# The region uses the hop table and caps the power. Pins come late, since they can start a scan.
_RANKS = {HOP_TABLE: -4, REGION: -3, POWER: -2, ANTENNAS: -1, BAUD_RATE: 2}
_LATE = 1
_PINGS = {on: system.PING(host_flags=system.ASK_FOR_ACKS * on) for on in (False, True)}
_MOST_LATE_REPORTS = 64
_STOP_ALL_SECONDS = 0.25  # some firmware does not answer it
_OTHER_RATE_SECONDS = 0.25
_RESTART_WITHIN = 0.3
_FAULT_CODES = (notifications.LOG.code, notifications.DIAGNOSTICS.code)
_ROUND_CODES = (notifications.INVENTORY.code, notifications.INVENTORY_EX.code)
_LOST_ROUND = ReaderWarning(
    "a request could not wait for the end of a round, so that round's tags may be lost; "
    "stats.lost_rounds counts these"
)


class Resend(NamedTuple):
    """A desired setting that is restored by sending its request again."""

    request: Request[Any]
    held: Request[Any] | None = None
    """For a request that writes flash: it is sent only if this does not read the same back."""
    transmits: bool = False
    """It lets the reader turn its radio on by itself."""


class NurLink(Link[NurProtocol]):
    def __init__(self, address: Address, options: Options) -> None:
        super().__init__(address, options)
        self.capabilities: Capabilities | None = None
        self.power_scale = FIRST_GENERATION
        self.setup: Fields = {}
        """Every field that this reader has, as last seen and before any override."""
        self.baseline: Fields = {}
        """The fields that the driver has overridden for a while, with the values to put back."""
        self.record_format = RecordFormat(self.name)
        self.scheduler = self.machine.scheduler = NurScheduler(self.machine, self._round_was_lost)
        self.faults = FaultMonitor(self, self.scheduler)
        self.firmware_faults: tuple[FirmwareFault, ...] = ()
        self.triggers = Triggers(self.optional)
        self.carrier_used = False
        self.barcode = BarcodeWatch()
        self.ping = _PINGS[True]
        """Every ping also says whether the host wants to acknowledge."""
        self._acks_as_asked: bool | None = None
        self._early_replies: dict[bytes, Frame] = {}
        self._late_reports: deque[Arrival] = deque(maxlen=_MOST_LATE_REPORTS)
        self.carrier_extended = False
        self._rates: Iterator[tuple[int, float]] | None = None
        self._repaired: dict[str, tuple[Resend, bytes]] = {}
        """What the reader made of a setting that lives in flash, since it may round a value."""
        self._known_rates: tuple[int, ...] = ()

    def new_protocol(self, *shared: Any) -> NurProtocol:
        self._rates = None
        self.scheduler.new_connection()
        protocol = NurProtocol(
            *shared, on_notification=self._notified, scheduler=self.scheduler, barcode=self.barcode
        )
        if self.has_protocol and self.radio.stream:
            earlier = self.protocol
            protocol.acknowledged_before = earlier.last_acknowledged or earlier.acknowledged_before
        return protocol

    # Commands

    @property
    def model(self) -> str:
        return printable(self.info.model) if self.info else "this reader"

    @property
    def has_diagnostics(self) -> bool:
        return Feature.DIAGNOSTICS in self.power_scale.features

    @property
    def on_serial_line(self) -> bool:
        return bool(self.address.endpoint.baud_rates)

    def dbm_of(self, level: int) -> int:
        """Return the power that a TX level stands for on this model."""
        return self.power_scale.max_power_dbm - level * self.power_scale.power_step_db

    @property
    def mask_field(self) -> str:
        return "antenna_mask_ex" if "antenna_mask_ex" in self.setup else "antenna_mask"

    @property
    def antennas_in_use(self) -> tuple[int, ...]:
        enabled = set_bits(self.setup.get(self.mask_field, 1))
        selected = self.setup.get("selected_antenna", -1)
        return (selected,) if selected in enabled else enabled

    async def send(self, request: Request[T]) -> T:
        """Run one command inside an operation, and return its reply's value."""
        return request.command.parse_reply(await self.exchange(request))

    async def exchange(self, request: Request[Any], *accepted: int) -> Frame:
        """Return the frame of a command's reply. A failure raises, unless it is `accepted`."""
        command = request.command
        if self.firmware_faults:
            self._refuse_spoilt(request)
        if command.code in _TRANSMITTING:
            self.require_radio()
            self.carrier_used |= command is rf.START_CARRIER
        frame = self._early_replies.pop(request.body, None) if self._early_replies else None
        frame = frame or await self.protocol.exchange(
            with_time_to_search(request, self.setup, self.timeout)
        )
        if frame.status:
            self.faults.note_status(frame.status)
        if not frame.status or frame.status in accepted:
            return frame
        about_a_tag = command.explain is access.ACCESS_PROBLEMS
        if frame.status == Status.UNKNOWN_COMMAND or (
            about_a_tag and frame.body[1:] == _NOT_SUPPORTED
        ):
            raise UnsupportedError(f"{self.model} does not support {command.name}")
        raise status_error(command.name, frame.status, frame.payload, command.explain)

    @contextlib.asynccontextmanager
    async def sent_ahead(self, *requests: Request[Any]) -> AsyncIterator[bool]:
        """On a slow network, send now and together what the block is about to send one by one.

        The block then gets each reply at once. Their undo steps must be registered already.
        """
        is_ahead = self.scheduler.round_trip.is_slow and not self.on_serial_line
        if is_ahead:
            self._refuse_spoilt(*requests)
            replies = await self.protocol.exchange_group(requests)
            self._early_replies = {
                request.body: reply
                for request, reply in zip(requests, replies, strict=True)
                if reply and reply.status != Status.RESEND
            }
        try:
            yield is_ahead
        finally:
            self._early_replies = {}

    async def optional(self, request: Request[T]) -> T | None:
        """Do as `send` does, but return `None` if the reader refuses."""
        try:
            return await self.send(request)
        except NotReadyError:
            raise
        except (CommandError, UnsupportedError, ProtocolError):
            return None

    def require(self, feature: Feature | None, what: str, certain: bool = False) -> None:
        """Raise if the reader lacks a feature.

        One that cannot list its features may try, unless it is `certain` to fail silently.
        """
        known = self.capabilities or (FIRST_GENERATION if certain and self.info else None)
        if feature and known and feature not in known.features:
            raise UnsupportedError(f"{self.model} does not support {what}")

    def _refuse_spoilt(self, *requests: Request[Any]) -> None:
        for fault in self.firmware_faults:
            if any(map(fault.spoils, requests)):
                raise UnsupportedError(f"{self.model} cannot do this safely: {fault}")

    def require_fields(self, names: Fields | tuple[str, ...]) -> None:
        if lacking := [name for name in names if name not in self.setup]:
            raise UnsupportedError(f"{self.model} does not have the setting {', '.join(lacking)}")

    # The setup

    async def read_setup(self, flags: int | None = None) -> Fields:
        return self._note_setup(setup.present(await self.send(setup.GET_SETUP(flags=flags))))

    async def reload_setup(self) -> None:
        try:
            values = await self.send(setup.GET_SETUP(flags=None))
        except (CommandError, ProtocolError, UnsupportedError):
            values = await self.send(setup.GET_SETUP(flags=_OLDEST_SETUP_FLAGS))
        self.setup = {}
        self._note_setup(setup.present(values))

    async def try_setup(self, changes: Fields) -> tuple[Fields, SetupRejectedError | None]:
        """Return what the reader made of the fields that it took, and an error for the others."""
        request = setup_request(changes)
        frame = await self.exchange(request, Status.BAD_PARAMETER)
        if not frame.status:
            values = changes | setup.present(request.command.parse_reply(frame))
            return self._note_setup(values), None
        rejected, values = tuple(changes), {}
        if len(frame.payload) >= 4:
            rejected, values = setup.parse_rejection(request.payload, frame.payload)
        taken = {n: v for n, v in self._note_setup(values).items() if n not in rejected}
        return taken, self.rejection({name: changes[name] for name in rejected})

    async def write_setup(self, changes: Fields) -> Fields:
        values, error = await self.try_setup(changes)
        if error:
            raise error
        return values

    def rejection(self, refused: Fields, why: str = "") -> SetupRejectedError:
        what = ", ".join(f"{name}={getattr(v, 'name', v)}" for name, v in refused.items())
        why = why or "check the values against this model"
        message = f"{self.model} refused {what or 'the setup'}; {why}"
        return bad_values.setup_error(refused)(message, Status.BAD_PARAMETER, tuple(refused))

    async def override_setup(self, changes: Fields) -> None:
        """Change fields until this operation or run ends. Nobody sees them changed meanwhile."""
        self.keep_baseline(changes)
        await self.write_setup(changes)

    def keep_baseline(self, changes: Fields) -> None:
        """Have these fields put back when this operation or run ends."""
        self.baseline = {name: self.setup[name] for name in changes} | self.baseline
        self.radio.undo_later("setup", self.restore_setup)

    async def restore_setup(self) -> None:
        if self.baseline:
            await self.try_setup(
                self.baseline
            )  # a reader that refuses this has refused the override too
            self.baseline = {}

    async def configure_read(self, request: Request[Any]) -> None:
        """Send an inventory + read setting, and note what it does to records."""
        fields = request.command.parse_request(request.payload)
        with bad_values.reading_along(fields.get("words")):
            await self.send(request)
        data_only = fields["on"] and fields.get("kind", 0) & inventory.ReadKind.DATA_ONLY
        read = self.record_format.read  # it outlasts switching off, as the buffer's records do
        if "bank" in fields:
            read = InventoryRead(fields["bank"], fields["address"], fields["words"])
        self.record_format = self.record_format._replace(data_only=bool(data_only), read=read)

    def _note_setup(self, values: Fields) -> Fields:
        values = values | {
            name: self.baseline[name] for name in self.baseline.keys() & values.keys()
        }
        self.setup |= self._twins_of(values) | values
        flags = self.setup.get("op_flags", 0)
        record_format = self.record_format._replace(
            phase=bool(flags & (OpFlag.PHASE | OpFlag.PHASE_DIFFERENCE)),
            link_frequency=bool(flags & OpFlag.EXACT_LINK_FREQUENCY),
        )
        if record_format != self.record_format:  # a stream knows its own by identity
            self.record_format = record_format
        return values

    def _twins_of(self, values: Fields) -> Fields:
        # Two settings each have a narrow and a wide field, and either changes the other.
        twins: Fields = {}
        if "antenna_mask_ex" in values:
            twins["antenna_mask"] = values["antenna_mask_ex"] & _NARROW_MASK
        elif "antenna_mask" in values:
            twins["antenna_mask_ex"] = values["antenna_mask"]
        if "antenna_power_ex" in values:
            twins["antenna_power"] = values["antenna_power_ex"][:_NARROW_PORTS]
        elif "antenna_power" in values:
            further = self.setup.get("antenna_power_ex", ())[_NARROW_PORTS:]
            twins["antenna_power_ex"] = (*values["antenna_power"], *further)
        return {name: value for name, value in twins.items() if name in self.setup}

    async def call(
        self, request: Request[T], remember_as: str | None = None, resend: Resend | None = None
    ) -> T:
        """Run one command as a whole operation. With `remember_as`, a reconnect repeats it."""
        command = request.command
        self.require(command.feature, command.name)
        async with self.operation(command.radio):
            value = await self.send(request)
            if remember_as:
                resend = resend or Resend(request)
                self.desired.remember(remember_as, resend)
                await self._note_repair(remember_as, resend)
            return value

    @property
    def wanted_read(self) -> Request[Any]:
        """What inventory + read is while no inventory overrides it."""
        read: Request[Any] = self.desired.in_force(READ) or READ_OFF
        return read

    def forget_settings(self, *, but: tuple[str, ...] = ()) -> None:
        self.desired.forget(*(name for name in self.desired.values if name not in but))

    async def setup_was_reset(self) -> None:
        """Follow the reader back to a stored setup. What the URL asks for still holds."""
        self.forget_settings(but=(READ, HOP_TABLE, BAUD_RATE))
        await self.reload_setup()
        await self.apply_desired([REGION])
        await self.pins.read_inputs()

    async def change_baud_rate(self, baud_rate: int) -> None:
        endpoint = self.address.endpoint
        self._known_rates = tuple(dict.fromkeys((baud_rate, *self._known_rates)))
        try:
            await self.send(setup.SET_BAUD_RATE(index=setup.BAUD_RATES.index(baud_rate)))
        except asyncio.CancelledError:
            self.radio.undo_later(BAUD_RATE, lambda: endpoint.set_baud_rate(baud_rate))
            raise
        await endpoint.set_baud_rate(baud_rate)

    # Acknowledgements

    @property
    def has_dropped_acks(self) -> bool:
        """Whether the driver has turned them off for a stream, of its own accord."""
        return self._acks_as_asked is None and self.ping is _PINGS[False]

    async def set_acks(self, on: bool) -> None:
        """Turn them on or off for good, inside an operation."""
        self._acks_as_asked = on
        await self.send(self._use_ping(on))

    def choose_acks(self, session: int | None) -> Request[Any] | None:
        """Choose for an inventory in `session`, or for anything else. Return the ping to send."""
        on = self._acks_as_asked
        if on is None:
            on = session is None or self.on_serial_line or self.scheduler.needs_acks(session)
        return None if self.ping is _PINGS[on] else self._use_ping(on)

    async def restore_acks(self) -> None:
        """Go back to the ACKs that there are without a stream."""
        await self.protocol.exchange(self.choose_acks(None) or self.ping)

    def _use_ping(self, acks: bool) -> Request[Any]:
        self.ping = self.protocol.ping = _PINGS[acks]
        self.scheduler.acknowledging = False  # so that a change is not taken for a reboot
        return self.ping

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
            # It may have streamed on, and takes no request until then.
            if self.scheduler.acknowledging:
                self.protocol.transmit(system.ACK())
        elif seconds := self.scheduler.wait_for_old_run(now()):
            await self.protocol.stop_at_next_report(seconds)
        self.choose_acks(None)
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

    def failed(self, error: ConnectionLost) -> None:
        self.scheduler.link_lost(now(), isinstance(error, Rebooted))
        super().failed(error)

    async def handshake(self) -> None:
        self.faults.forget_counters()
        questions: list[Request[Any]]
        questions = [system.GET_VERSIONS(), system.GET_CAPABILITIES(), system.GET_INFO()]
        if not self.baseline:  # else it is written first
            questions.append(setup.GET_SETUP(flags=None))
        async with self.sent_ahead(system.STOP_ALL(), *questions) as is_stopped:
            if not is_stopped:
                await self._stop_all()
            self.scheduler.acknowledging = False
            same_reader = await self._identify()
            self._deliver_late_reports(same_reader)
            if self.carrier_used:
                await self.protocol.exchange(rf.STOP_CARRIER())
            if same_reader and self.baseline:
                await self.optional(setup_request(self.baseline))
            if same_reader:
                await self.triggers.restore()
            self.triggers.forget()
            self.baseline = {}
            await self.reload_setup()
        self.protocol.acknowledged_before = None
        await self._clear_leftovers()
        await self.apply_desired()

    async def apply(self, name: str, value: Any) -> str | None:
        if name == READ:
            await self.configure_read(value)
        elif name == BAUD_RATE:
            await self.change_baud_rate(value)
        elif isinstance(value, Resend):
            await self._resend(name, value)
        else:
            return await self.settings.send(name, value)
        return None

    def setting_rank(self, name: str) -> int:
        is_late = name == READ or isinstance(self.desired.values[name], Resend)
        return _RANKS.get(name, _LATE if is_late else 0)

    async def prove_alive(self) -> None:
        await self.protocol.exchange(self.ping)

    async def check_faults(self) -> None:
        try:
            await self.read_fault_counters()
        finally:
            self.scheduler.checked(now())

    async def read_fault_counters(self) -> bool:
        """Ask for diagnostics. Return True if errors were counted that only a second can date."""
        report = await self.optional(GET_DIAGNOSTICS()) if self.has_diagnostics else None
        return report is not None and self.faults.note_report(report)

    async def refresh(self) -> None:
        await self.prove_alive()
        await self.reload_setup()
        await self.apply_desired([name for name in self.desired.values if name != BAUD_RATE])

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
        """Return each rate with the seconds to wait there, the likeliest first."""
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
        version = versions.running if versions else reply and reply["firmware"]
        self.firmware_faults = faults_of(generation, version or None)
        for fault in self.firmware_faults:
            if fault.needs_warning:
                self.warn(ReaderWarning(str(fault)))
        is_l2 = generation is Generation.L2
        self.protocol.skips_numbers = self.scheduler.timer.is_slow_to_start = is_l2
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

    async def _resend(self, name: str, resend: Resend) -> None:
        if resend.transmits:
            self.require_radio()
        if resend.held:
            held = (await self.protocol.exchange(resend.held)).payload
            as_asked = resend.request.payload.removeprefix(resend.held.payload)
            if held == as_asked or (resend, held) == self._repaired.get(name):
                return
        await self.send(resend.request)
        await self._note_repair(name, resend)

    async def _note_repair(self, name: str, resend: Resend) -> None:
        if resend.held:
            self._repaired[name] = resend, (await self.protocol.exchange(resend.held)).payload

    # What comes unasked

    def _round_was_lost(self, stream_had_ended: bool) -> None:
        self.stats.lost_rounds += 1
        # Without ACKs every request cuts a round, whose tags answer again at once in session 0.
        is_routine = not self.scheduler.session and self.ping is _PINGS[False]
        # On a reader that is silent over an empty field, every silence ends like this.
        if not (is_routine or self.scheduler.silence.is_normal):
            self.warn(_LOST_ROUND)
        if stream_had_ended:
            self.faults.stream_died()
        elif self.ping is _PINGS[False]:  # the antenna of that round has missed its turn
            self.mark_interruption(self.scheduler.cycle_interrupted())
        self.heartbeat_if_due()

    def _deliver_late_reports(self, same_reader: bool) -> None:
        """Give the stream what the reader still had of its run from before the outage."""
        reports, stream = list(self._late_reports), self.radio.stream
        self._late_reports.clear()
        for arrival in reports if same_reader and stream else ():
            batch, intact = notifications.decode_batch(arrival, self.machine.clock.seconds)
            self.stats.malformed += not intact
            if stream and batch.tags:
                self.stats.reads += len(batch.tags)
                stream.put(batch, len(batch.tags), 0, batch.watched)

    def _notified(self, frame: Frame, received_at: float, now: float) -> None:
        flags, body = frame
        code, stream, began = body[0], self.radio.active, math.inf
        if stream is not None and stream.job.code == code and code in _ROUND_CODES:
            began = received_at - self.scheduler.timer.reported(now, body, flags & WANTS_ACK != 0)
        # Arrival(...) would cost a tenth of a small report's time.
        arrival = tuple.__new__(Arrival, (frame, received_at, self.record_format, began))
        if stream is not None and stream.job.code == code:
            if stream.job.receive(arrival) and stream.job.event in self.events.named:
                self._publish(arrival, taken=True)
        elif code in _ROUND_CODES and not self.up:
            # It is from the stream that the handshake is stopping.
            if (stream := self.radio.stream) and stream.has_run and stream.job.code == code:
                self._late_reports.append(arrival)
                # An empty one is not delivered, and so must not move a replay's time.
                if self.recorder and notifications.decode_batch(arrival, 0.0)[0].tags:
                    self.recorder.write(watched=self.machine.clock.seconds, at=received_at)
        elif code in _FAULT_CODES:
            event = self._decoded(arrival, taken=False)
            self.events.publish(event)
            self.faults.note_event(event)
        elif self.events.subscriptions or code == notifications.IO_CHANGE.code:
            self._publish(arrival, taken=False)
        if frame is self.barcode.result:
            self.changed.notify()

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


def setup_request(changes: Fields) -> Request[Fields]:
    fields = dict.fromkeys(setup.FIELD_NAMES) | changes
    return setup.SET_SETUP(**fields, flags=setup.flags_of(changes))
