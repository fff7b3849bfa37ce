"""A link to a NUR reader: its handshake, its settings, and sending commands."""

import asyncio
import contextlib
from dataclasses import replace
from typing import Any, TypeVar

from nur_async._text import printable
from nur_async.client.link import KNOCK_SECONDS, Link, Options
from nur_async.client.url import Address
from nur_async.errors import (
    CommandError,
    ConnectError,
    NotReadyError,
    ProtocolError,
    SetupRejectedError,
    UnsupportedError,
)
from nur_async.events import ReaderWarning
from nur_async.info import ReaderInfo
from nur_async.protocol.nur import NurProtocol
from nur_async.wire.nur import access, inventory, rf, setup, system
from nur_async.wire.nur.capabilities import Capabilities, Feature
from nur_async.wire.nur.command import Request
from nur_async.wire.nur.frame import WANTS_ACK, Frame
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.notifications import (
    Arrival,
    RawNotification,
    decode_event,
    notification_for,
)
from nur_async.wire.nur.records import Meaning
from nur_async.wire.nur.setup import OpFlag
from nur_async.wire.nur.status import Status, status_error

T = TypeVar("T")

READ_OFF = inventory.SWITCH_INVENTORY_READ(on=False)
_STOP_ALL_SECONDS = 0.25  # some firmware does not answer it
_OLDEST_SETUP_FLAGS = 0x1FFF
# Modules that cannot be asked for their capabilities all send 27 dBm down to 8.
_FIRST_GENERATION = Capabilities(Feature(0), 27, 1, 500, 20)
_NOT_SUPPORTED = bytes([Status.BAD_PARAMETER, access.NOT_SUPPORTED])


class NurLink(Link[NurProtocol]):
    def __init__(self, address: Address, options: Options) -> None:
        super().__init__(address, options)
        self.capabilities: Capabilities | None = None
        self.power_scale = _FIRST_GENERATION
        self.setup: Fields = {}
        """Every field that this reader has, with its value as last seen."""
        self.meaning = Meaning(self.name)
        self.ping = system.PING(host_flags=system.ASK_FOR_ACKS)
        self.carrier_extended = False
        # What the application has set, to restore after a reconnect or a reboot.
        self.wanted_setup: Fields = {}
        self.wanted_hop_table: Request[Any] | None = None
        self.wanted: dict[str, Request[Any]] = {}
        self.wanted_read: Request[Any] = READ_OFF
        self.wanted_baud_rate: int | None = None
        self._knocks = self._acknowledging = 0
        self._carrier_used = False

    @property
    def model(self) -> str:
        return printable(self.info.model) if self.info else "this reader"

    def new_protocol(self, *shared: Any) -> NurProtocol:
        return NurProtocol(*shared, on_notification=self._notified)

    async def call(self, request: Request[T], remember_as: str | None = None) -> T:
        """One command as a whole operation."""
        self.require(request.command.feature, request.command.name)
        async with self.operation(request.command.radio):
            value = await self.send(request)
            if remember_as:
                self.wanted.pop(remember_as, None)
                self.wanted[remember_as] = request
            return value

    async def send(self, request: Request[T]) -> T:
        """One command inside an operation."""
        return request.command.parse_reply(await self.exchange(request))

    async def exchange(self, request: Request[Any], *accepted: int) -> Frame:
        """The reply's frame. A failure raises, unless its status is `accepted`."""
        command = request.command
        self._carrier_used |= command is rf.START_CARRIER
        frame = await self.protocol.exchange(request)
        if not frame.status or frame.status in accepted:
            return frame
        about_a_tag = command.explain is access.ACCESS_PROBLEMS
        if frame.status == Status.UNKNOWN_COMMAND or (
            about_a_tag and frame.body[1:] == _NOT_SUPPORTED
        ):
            raise UnsupportedError(f"{self.model} does not support {command.name}")
        raise status_error(command.name, frame.status, frame.payload, command.explain)

    def require(self, feature: Feature | None, what: str, certain: bool = False) -> None:
        """A reader that cannot list its features may try, unless its refusal would be silent."""
        known = self.capabilities or (_FIRST_GENERATION if certain and self.info else None)
        if feature and known and feature not in known.features:
            raise UnsupportedError(f"{self.model} does not support {what}")

    async def read_setup(self, flags: int | None = None) -> Fields:
        values = setup.present(await self.send(setup.GET_SETUP(flags=flags)))
        self._note_setup(values)
        return values

    async def write_setup(self, changes: Fields, remember: bool = True) -> Fields:
        """Change fields inside an operation, and remember those that the reader took."""
        request = setup.SET_SETUP(
            **dict.fromkeys(setup.FIELD_NAMES) | changes, flags=setup.flags_of(changes)
        )
        frame = await self.exchange(request, Status.BAD_PARAMETER)
        if not frame.status:
            values = changes | setup.present(request.command.parse_reply(frame))
            self._remember_setup(changes if remember else {})
            self._note_setup(values)
            return values
        rejected, values = tuple(changes), {}
        if len(frame.payload) >= 4:
            rejected, values = setup.parse_rejection(request.payload, frame.payload)
        self._remember_setup(
            {n: v for n, v in changes.items() if n not in rejected and values.get(n) == v}
        )
        self._note_setup(values)
        refused = ", ".join(
            f"{name}={getattr(v := changes.get(name), 'name', v)}" for name in rejected
        )
        message = (
            f"{self.model} refused {refused or 'the setup'}; check the values against this model"
        )
        raise SetupRejectedError(message, Status.BAD_PARAMETER, rejected)

    async def configure_read(self, request: Request[Any]) -> None:
        """Send an inventory + read setting, and note what it does to records."""
        await self.send(request)
        fields = request.command.parse_request(request.payload)
        data_only = fields["on"] and fields.get("kind", 0) & inventory.ReadKind.DATA_ONLY
        self.meaning = self.meaning._replace(data_only=bool(data_only))

    def forget_settings(self) -> None:
        self.wanted_setup, self.wanted, self.wanted_hop_table = {}, {}, None
        self.wanted_read, self.wanted_baud_rate = READ_OFF, None

    async def knock(self) -> bool:
        # The reader may have kept the application's baud rate, or lost it.
        endpoint = self.address.endpoint
        if self.wanted_baud_rate and endpoint.baud_rate:
            await endpoint.set_baud_rate(
                (endpoint.baud_rate, self.wanted_baud_rate)[self._knocks % 2]
            )
        elif endpoint.baud_rate:
            await endpoint.set_baud_rate(endpoint.baud_rate)
        self.protocol.ping = self.ping
        reply = await self.protocol.knock(self.ping, min(KNOCK_SECONDS, self.timeout))
        self._knocks += reply is None
        if reply and reply.status == Status.NOT_READY:
            raise status_error("ping", reply.status)
        return reply is not None

    async def handshake(self) -> None:
        await self._stop_all()
        versions = await self._optional(system.GET_VERSIONS())
        mode = versions.mode if versions else await self._optional(system.GET_MODE())
        if mode is system.Mode.BOOTLOADER:
            raise ConnectError(
                f"{self.label} is in bootloader mode; power-cycle it, and if it stays so, "
                "install its firmware with Nordic ID's tools"
            )
        self.capabilities = capabilities = await self._optional(system.GET_CAPABILITIES())
        usable = capabilities and capabilities.power_steps > 0 and capabilities.power_step_db > 0
        self.power_scale = scale = capabilities if capabilities and usable else _FIRST_GENERATION
        reply = await self._optional(system.GET_INFO())
        self.info = replace(
            system.reader_info(reply) if reply else ReaderInfo("nur", "NUR"),
            max_power_dbm=scale.max_power_dbm,
            min_power_dbm=scale.max_power_dbm - (scale.power_steps - 1) * scale.power_step_db,
        )
        await self._restore(fresh=True)

    async def prove_alive(self) -> None:
        await self.protocol.exchange(self.ping)

    async def refresh(self) -> None:
        await self.prove_alive()
        await self._restore(fresh=False)

    async def farewell(self) -> None:
        if self.carrier_extended:
            await self.send(rf.EXTEND_CARRIER(on=0))
        await self._stop_all()

    def last_words(self) -> None:
        self.protocol.transmit(system.STOP_ALL())
        if self._carrier_used:
            self.protocol.transmit(rf.STOP_CARRIER())

    async def reload_setup(self) -> None:
        self.setup = {}
        try:
            await self.read_setup()
        except (CommandError, ProtocolError, UnsupportedError):
            await self.read_setup(_OLDEST_SETUP_FLAGS)

    async def _stop_all(self) -> None:
        await self.protocol.knock(system.STOP_ALL(), min(_STOP_ALL_SECONDS, self.timeout))

    async def _optional(self, request: Request[T]) -> T | None:
        try:
            return await self.send(request)
        except NotReadyError:
            raise
        except (CommandError, UnsupportedError, ProtocolError):
            return None

    async def _restore(self, fresh: bool) -> None:
        if fresh and self._carrier_used:
            await self._optional(rf.STOP_CARRIER())
        if fresh:
            await self.reload_setup()
        if self.wanted_hop_table:  # before the region that uses it
            await self.send(self.wanted_hop_table)
        if self.wanted_setup:
            await self.write_setup(dict(self.wanted_setup))
        for request in self.wanted.values():
            await self.send(request)
        if self.wanted_read is not READ_OFF:
            await self.configure_read(self.wanted_read)
        elif fresh and Feature.INVENTORY_READ in self.power_scale.features:
            # A program that died may have left it on, which hides tags that lack the memory.
            with contextlib.suppress(CommandError, UnsupportedError):
                await self.configure_read(READ_OFF)
        if fresh and self.wanted_baud_rate:
            await self.change_baud_rate(self.wanted_baud_rate)

    async def change_baud_rate(self, baud_rate: int) -> None:
        before, self.wanted_baud_rate = (
            self.wanted_baud_rate,
            baud_rate,
        )  # it may take effect unheard
        try:
            await self.send(setup.SET_BAUD_RATE(index=setup.BAUD_RATES.index(baud_rate)))
        except (CommandError, UnsupportedError):
            self.wanted_baud_rate = before
            raise
        except asyncio.CancelledError:
            self.radio.on_unwind(
                "baud rate", lambda: self.address.endpoint.set_baud_rate(baud_rate)
            )
            raise
        await self.address.endpoint.set_baud_rate(baud_rate)

    def _remember_setup(self, changes: Fields) -> None:
        for twins in setup.TWINS:
            if changes.keys() & twins:
                self.wanted_setup = {n: v for n, v in self.wanted_setup.items() if n not in twins}
        self.wanted_setup |= changes
        # The reader would refuse a selected antenna that a later mask has left out.
        mask, selected = (
            self.wanted_setup.get("antenna_mask_ex") or self.wanted_setup.get("antenna_mask"),
            self.wanted_setup.get("selected_antenna", -1),
        )
        if mask and selected >= 0 and not mask >> selected & 1:
            del self.wanted_setup["selected_antenna"]

    def _note_setup(self, values: Fields) -> None:
        self.setup |= values
        flags = self.setup.get("op_flags", 0)
        self.meaning = self.meaning._replace(
            phase=bool(flags & (OpFlag.PHASE | OpFlag.PHASE_DIFFERENCE)),
            link_frequency=bool(flags & OpFlag.EXACT_LINK_FREQUENCY),
        )

    def _notified(self, frame: Frame, received_at: float) -> None:
        arrival = tuple.__new__(Arrival, (frame, received_at, self.meaning))
        body, sink = frame.body, self.radio.sink
        taken = sink is not None and sink._job.code == body[0]
        if sink and taken:
            count, stopped = sink._job.inspect(arrival)
            sink._put(arrival, count, len(body))
            if stopped:
                self.radio.reader_stopped()
            was_acknowledging, self._acknowledging = self._acknowledging, frame[0] & WANTS_ACK
            if was_acknowledging and not self._acknowledging:  # as after a reboot
                self.radio.suspect_reboot()
            if body[1:2] not in (b"\0", b"\x20", b""):
                self.warn(ReaderWarning(str(status_error("stream", body[1])), Status(body[1])))
        if self.events.subscriptions:
            self._publish(arrival, taken)

    def _publish(self, arrival: Arrival, taken: bool) -> None:
        frame = arrival.frame
        if self.events.wanted(notification_for(frame.code).event, taken) or not taken:
            try:
                event = decode_event(arrival)
            except ProtocolError:
                self.stats.malformed += not taken
                status = frame.status if len(frame.body) > 1 else 0
                event = RawNotification(
                    frame.code, status, frame.payload, received_at=arrival.received_at
                )
            self.events.publish(event, taken)
