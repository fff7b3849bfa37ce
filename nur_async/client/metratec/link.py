"""A link to a metraTec reader: its handshake, its settings, and sending commands."""

import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import Any

from nur_async._text import printable
from nur_async.client.link import KNOCK_SECONDS, Link, Options
from nur_async.client.url import Address
from nur_async.errors import CommandError, ConnectionLost, ProtocolError, UnsupportedError
from nur_async.events import Event, ReaderWarning
from nur_async.info import ReaderInfo
from nur_async.protocol.exchange import Rebooted
from nur_async.protocol.metratec import ONE_PROFILE_TIMEOUT, MetratecProtocol
from nur_async.wire.metratec import commands, replies
from nur_async.wire.metratec.codes import code_error, error_code
from nur_async.wire.metratec.commands import Region, Reply, Request
from nur_async.wire.metratec.lines import with_crc
from nur_async.wire.metratec.replies import Model, Revision
from nur_async.wire.metratec.rounds import Shape

FIELD_ON, FIELD_OFF = Request("SRI ON"), Request("SRI OFF")
USUAL_VERBOSITY = Request("VBL 1")
_FIRST_NEW_FIRMWARE = (3, 0)
_RESTING = {
    "end of frame": commands.END_OF_FRAME_ON,
    "verbosity": USUAL_VERBOSITY,
    "epc": Request("SET EPC ON"),
    "rssi": Request("SET TRS ON"),
    "mask": commands.set_mask(None),
    "access password": commands.set_access_password(None),
    "kill password": commands.set_kill_password(0),
    "field": FIELD_OFF,
}


class MetratecLink(Link[MetratecProtocol]):
    def __init__(
        self, address: Address, options: Options, region: Region | None, crc: bool
    ) -> None:
        super().__init__(address, options)
        self.revision: Revision | None = None
        self.limits: Model | None = None
        self.shape = Shape(reader=self.name)
        self.asleep = False
        self.multiplexed = 0
        self.several_profiles = False
        # What the application has set, to restore after a reconnect or a reboot.
        self.region, self.ignore_antenna, self.crc = region, False, crc
        self.input_events: set[int] = set()
        self.wanted: dict[str, Request] = {}
        self._resting = dict(_RESTING)

    @property
    def model(self) -> str:
        return printable(self.info.model) if self.info else "this metraTec reader"

    @property
    def is_new(self) -> bool:
        return self.revision is None or self.revision.firmware >= _FIRST_NEW_FIRMWARE

    def new_protocol(self, *shared: Any) -> MetratecProtocol:
        return MetratecProtocol(
            *shared, on_round=self._round, on_event=self._event, on_end=self._ended
        )

    @contextlib.asynccontextmanager
    async def operation(self, needs_radio: bool = True) -> AsyncIterator[None]:
        # What a reader does with a command during a stream is unknown, so every one pauses it.
        async with super().operation(needs_radio=True):
            await self.wake()
            yield

    async def call(self, request: Request) -> str:
        """One command as a whole operation."""
        async with self.operation():
            return await self.send(request)

    async def send(self, request: Request) -> str:
        """One command inside an operation. An error that is not about one tag raises."""
        if request.reply is not Reply.LINE:
            self.protocol.tag_timeout = ONE_PROFILE_TIMEOUT * (5 if self.several_profiles else 1)
        reply = await self.protocol.exchange(request)
        code = error_code(reply)
        if not code or (request.reply, code) in ((Reply.BREAK, "NCM"), (Reply.WAKE, "DNS")):
            return reply
        if code == "NSS" and self.region and self.up:
            self.protocol.interrupt(Rebooted("the reader restarted unannounced"))
            raise ConnectionLost(self.outage)
        raise code_error(request.name, reply, self.model)

    async def confirm(self, request: Request, *answers: str) -> str:
        """Send a command that has one of a few fixed answers, by default `OK!`."""
        reply = await self.send(request)
        with self.parsing():
            return replies.expect(request.name, reply, *answers)

    @contextlib.contextmanager
    def parsing(self) -> Iterator[None]:
        """A reply that does not fit may be part of one, so the rest must not reach the next."""
        try:
            yield
        except ProtocolError:
            self.protocol.distrust()
            raise

    async def number(self, instruction: str) -> int:
        reply = await self.send(Request(instruction))
        with self.parsing():
            return replies.parse_number(instruction, reply)

    async def change(self, key: str, request: Request) -> None:
        """Make a lasting change inside an operation."""
        await self.confirm(request)
        self.wanted.pop(key, None)
        self.wanted[key] = request

    async def configure(self, key: str, request: Request) -> None:
        """Make a lasting change as a whole operation."""
        async with self.operation():
            await self.change(key, request)

    async def borrow(self, key: str, request: Request) -> None:
        """Make a change that ends with this operation or stream, however that ends."""
        resting = self.wanted.get(key) or self._resting[key]
        if request != resting:
            self.radio.on_unwind(key, lambda: self.confirm(resting))
        # A mask is always sent: were the reader's not as believed, other tags would be hit.
        if request != resting or key == "mask":
            await self.confirm(request)

    async def stop_repeating(self) -> None:
        reply = await self.protocol.exchange(commands.BREAK, insist=True)
        with self.parsing():
            replies.expect("BRK", reply, *replies.BREAK_REPLIES)

    async def wake(self) -> None:
        if self.asleep:
            await self.confirm(commands.WAKE, *replies.WAKE_REPLIES)
            self.asleep = False

    async def standby(self) -> None:
        self.asleep = True  # first, since a lost reply does not keep it awake
        await self.confirm(commands.STANDBY, "GN8")

    async def send_region(self, region: Region, ignore_antenna: bool) -> None:
        if not ignore_antenna:
            try:
                await self.confirm(Request(f"STD {region.value}"))
                return
            except UnsupportedError:
                pass
        if region is not Region.ETSI:
            raise UnsupportedError(f"{self.model} supports only the ETSI region this way")
        await self.confirm(Request("MOD STD ETSI AWI" if ignore_antenna else "MOD STD ETSI"))

    async def switch_crc(self, on: bool) -> None:
        protocol = self.protocol
        try:
            if protocol.crc != on:
                protocol.detecting_crc = True
                await self.confirm(commands.CRC_ON if on else commands.CRC_OFF)
        except BaseException:
            if self.up:  # only a handshake can find out which mode the reader is in
                protocol.interrupt(Rebooted("the switch of CRC mode was cut short"))
            raise
        protocol.crc, protocol.detecting_crc = on, False

    async def send_input_events(self, pin: int, on: bool) -> None:
        if on:
            stored = f"#SPIN{pin}#RIP {pin}"
            await self.confirm(
                Request(f"SEC COMM {pin} {with_crc(stored) if self.protocol.crc else stored}")
            )
        await self.confirm(Request(f"SEC EDGE {pin} {'BOTH' if on else 'NONE'}"))

    def forget_settings(self) -> None:
        self.wanted, self.input_events = {}, set()
        self.shape, self.multiplexed, self.several_profiles = Shape(reader=self.name), 0, False

    async def knock(self) -> bool:
        protocol, patience = self.protocol, min(KNOCK_SECONDS, self.timeout)
        protocol.forget_modes()
        reply = await protocol.knock(commands.BREAK, patience)
        if reply is None and await protocol.knock(commands.WAKE, patience) is None:
            protocol.crc = not protocol.crc  # in standby it does not even say that a CRC is due
        return reply in replies.BREAK_REPLIES

    async def handshake(self) -> None:
        self.asleep = False
        await self.switch_crc(self.crc)
        await self.confirm(commands.END_OF_FRAME_ON)
        self.revision = revision = replies.parse_revision(await self.send(commands.REVISION))
        self.limits = limits = replies.model_named(revision.name)
        self.info = ReaderInfo(
            "metratec",
            revision.name,
            serial=await self._optional(Request("RSN")),
            firmware="{}.{}".format(*revision.firmware),
            hardware=await self._optional(Request("RHR")),
            min_power_dbm=limits.min_power_dbm if limits else None,
            max_power_dbm=limits.max_power_dbm if limits else None,
        )
        await self._optional(Request("HBT OFF"))
        if self.region:
            await self.send_region(self.region, self.ignore_antenna)
        if "q" not in self._resting:  # later, the reader may still hold borrowed values
            q, retries = await self.number("RQV"), await self.number("RIR")
            self._resting |= {"q": Request(f"SQV {q}"), "retries": Request(f"SIR {retries}")}
            if limits:  # the guide gives two defaults
                self._resting["tag timeout"] = Request(f"SET GTO {limits.tag_timeout_ms}")
        for key, request in self._resting.items():
            if key == "field":
                await self._optional(request)  # refused while there is no region
            elif key != "end of frame":
                await self.confirm(request)
        for request in self.wanted.values():
            await self.confirm(request)
        for pin in self.input_events:
            await self.send_input_events(pin, True)

    async def prove_alive(self) -> None:
        await self.radio.make_way(needs_radio=True)
        if self.asleep:
            await self.wake()
            await self.standby()
        else:
            await self.protocol.exchange(commands.BREAK)

    async def refresh(self) -> None:
        """Stopping a stream has already shown whether the reader restarted."""

    async def farewell(self) -> None:
        if not self.asleep:
            for key in ("mask", "access password", "kill password", "field"):
                if key in self.wanted:
                    await self.confirm(_RESTING[key])

    def last_words(self) -> None:
        self.protocol.transmit(commands.BREAK)
        for key in ("field", "mask", "access password", "kill password"):
            self.protocol.transmit(_RESTING[key])

    async def _optional(self, request: Request) -> str | None:
        try:
            return await self.send(request)
        except (CommandError, UnsupportedError):
            return None

    def _round(self, text: str, found: int, received_at: float) -> None:
        if sink := self.radio.sink:
            self.stats.reads += found
            sink._put((text, found, received_at, self.shape), found, len(text))

    def _event(self, event: Event) -> None:
        if isinstance(event, ReaderWarning):
            self.warn(event)
        else:
            self.events.publish(event)

    def _ended(self) -> None:
        if sink := self.radio.sink:
            sink._end()
