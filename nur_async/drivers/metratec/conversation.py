"""Sending commands to a metraTec reader, whatever mode it is in, and judging its replies."""

import contextlib
from collections.abc import AsyncIterator, Iterator

from nur_async._text import printable
from nur_async.core.exchange import Rebooted
from nur_async.core.link import PROBE_SECONDS, Address, Link, Options
from nur_async.core.settings import REGION
from nur_async.drivers.metratec.protocol import (
    ONE_PROFILE_TIMEOUT,
    MetratecProtocol,
    RebootedUnannounced,
)
from nur_async.drivers.metratec.retry import FoundRebooted, again_after_reboot
from nur_async.drivers.metratec.wire import commands, replies
from nur_async.drivers.metratec.wire.codes import code_error, error_code
from nur_async.drivers.metratec.wire.commands import (
    Reply,
    Request,
)
from nur_async.drivers.metratec.wire.replies import Revision
from nur_async.errors import (
    CommandError,
    ConnectError,
    ConnectionLost,
    NotReadyError,
    NurError,
    ProtocolError,
    UnsupportedError,
)

_LINE_FEED_SECONDS = 0.1


class Conversation(Link[MetratecProtocol]):
    """The half of a metraTec link that restores no settings."""

    def __init__(self, address: Address, options: Options) -> None:
        super().__init__(address, options)
        self.asleep = False
        self.several_profiles = False
        self._region_is_refused = False
        self._unrepeatable_requests = 0

    @property
    def model(self) -> str:
        return printable(self.info.model) if self.info else "this metraTec reader"

    @contextlib.asynccontextmanager
    async def operation(self, needs_radio: bool = True) -> AsyncIterator[None]:
        unrepeatable_before: int | None = None
        try:
            # What a reader does with a command during a stream is unknown, so each one pauses it.
            async with super().operation(needs_radio=True):
                unrepeatable_before = self._unrepeatable_requests
                await self.wake()
                yield
        except ConnectionLost as error:
            did_nothing = unrepeatable_before in (None, self._unrepeatable_requests)
            may_retry = did_nothing and self.machine.will_recover
            if may_retry and isinstance(self.protocol.failure, RebootedUnannounced):
                raise FoundRebooted(str(error)) from error
            raise

    @again_after_reboot
    async def call(self, request: Request) -> str:
        """One command as a whole operation."""
        async with self.operation():
            return await self.send(request)

    async def send(self, request: Request) -> str:
        """One command inside an operation. An error that is not about one tag raises."""
        if request.reply is not Reply.LINE:
            self.protocol.tag_timeout = ONE_PROFILE_TIMEOUT * (5 if self.several_profiles else 1)
        if not request.repeatable:
            self._unrepeatable_requests += 1
        reply = await self.protocol.exchange(request)
        if request.reply is not Reply.ROUNDS:
            await self._require_line_feed(request)
        code = error_code(reply)
        if not code or (request.reply, code) in ((Reply.BREAK, "NCM"), (Reply.WAKE, "DNS")):
            return reply
        if code == "NSS" and self._region_is_refused:
            reply = "ARH"
        elif code == "NSS" and REGION in self.desired.wishes and self.up:
            raise self._rebooted()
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

    async def ask_revision(self) -> Revision:
        """Inside an operation."""
        try:
            reply = await self.send(commands.REVISION)
        except UnsupportedError:
            reply = await self.send(Request("RFW"))
        with self.parsing():
            return replies.parse_revision(reply)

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

    async def probe(self) -> bool:
        protocol, patience = self.protocol, min(PROBE_SECONDS, self.timeout)
        protocol.forget_modes()
        reply = await protocol.probe(commands.BREAK, patience)
        if reply in replies.BREAK_REPLIES:
            return True
        if reply is None:
            reply = await protocol.probe(commands.WAKE, patience)
        if reply is None:
            protocol.crc = not protocol.crc  # in standby it does not even say that a CRC is due
        if reply == replies.AT_REFUSAL:
            raise ConnectError(
                f"{self.label} speaks metraTec's newer protocol of AT commands, which is not "
                "supported; only the DeskID UHF, DwarfG2 and PulsarMX before v2 are"
            )
        if protocol.heard_anything and reply not in (*replies.WAKE_REPLIES, "CCE"):
            # Not final: it may be the rest of an earlier host's command, or of a long round.
            raise NotReadyError(
                "what it sends does not fit the command BRK; check the baud rate, and that it is "
                "a metraTec UHF reader",
                reply or "BRK",
            )
        return False

    async def prove_alive(self) -> None:
        await self.radio.undo()
        if self.asleep:
            await self.wake()
            await self.standby()
        else:
            await self.protocol.exchange(commands.BREAK)
            await self._require_line_feed(commands.BREAK)

    async def _optional(self, request: Request) -> str | None:
        try:
            return await self.send(request)
        except (CommandError, UnsupportedError) as error:
            if not is_refusal(error):
                raise
            return None

    async def _require_line_feed(self, request: Request) -> None:
        """A restart turns EOF mode off, which may be its only sign."""
        protocol = self.protocol
        if not protocol.ends_frames or await protocol.frame_ends(_LINE_FEED_SECONDS):
            return
        if self.asleep and request == commands.STANDBY:  # it would not answer again
            return
        try:
            # One line feed may be late or lost, so a second reply decides.
            await protocol.exchange(commands.BREAK)
            if not await protocol.frame_ends(self.timeout / 4):
                raise self._rebooted()
        except NurError as error:
            error.outcome_unknown = not request.repeatable
            raise

    def _rebooted(self) -> ConnectionLost:
        error = RebootedUnannounced()
        self.protocol.interrupt(error)
        return ConnectionLost(str(error))


def is_refusal(error: NurError) -> bool:
    """Whether the reader heard the command and will not do it, which a repeat would not change."""
    return not isinstance(error, NotReadyError)
