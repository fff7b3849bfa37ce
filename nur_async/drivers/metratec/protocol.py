"""The metraTec protocol: lines become replies, rounds and events."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable, Iterable
from typing import Any

from nur_async.core import USUAL_TIMEOUT
from nur_async.core.exchange import Exchanger, Rebooted, Traits
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.codes import NOT_RECEIVED, OK, READER_ERRORS, error_code
from nur_async.drivers.metratec.wire.commands import MASKED, Reply, Request
from nur_async.drivers.metratec.wire.lines import DAMAGED, LineSplitter, encode_line, without_crc
from nur_async.drivers.metratec.wire.replies import (
    AT_REFUSAL,
    BREAK_REPLIES,
    WAKE_REPLIES,
    is_revision,
    unprompted_event,
    warning,
)
from nur_async.drivers.metratec.wire.rounds import ROUND_END, split_rounds
from nur_async.events import Booted, Event

ONE_PROFILE_TIMEOUT = 5.0  # 1.8 s on the air, and 250 tags at 115200 baud
MAX_BLOCK_CHARACTERS = 1 << 20
_MISHEARD = (*NOT_RECEIVED, "UCO", "UPA")  # may answer a request of any kind
_OWN_KINDS = (Reply.BREAK, Reply.WAKE, Reply.REVISION)
_OTHER = Reply.LINE  # the kind of all replies that look alike
# An object of its own, because lines of other replies may come before a barrier's.
_REVISION_BARRIER = Request("REV", Reply.REVISION)
_CODE_WITHOUT_CRC = re.compile(r"(?!SRT|BOD)[A-Z]{2}[A-Z!]\r")


class RebootedUnannounced(Rebooted):
    """The reader has lost its modes, so it restarted at some time since its last reply."""

    def __init__(self, message: str = "the reader restarted unannounced") -> None:
        super().__init__(message)


class MetratecProtocol(Exchanger[Request, str]):
    """A reply is one line without its CR, or several lines each with its CR."""

    def __init__(
        self,
        *args: Any,
        on_round: Callable[[str, int, float], None],
        on_event: Callable[[Event], None],
        on_end: Callable[[], None],
    ) -> None:
        super().__init__(*args)
        self._on_round, self._on_event, self._on_end = on_round, on_event, on_end
        self._splitter = LineSplitter(self._stats)
        self._block = ""
        self._repeating: Request | None = None
        self._breaks_sent = 0
        self._held_break = False
        self.crc = False
        self.detecting_crc = True
        """While set, `crc` follows what the reader is seen to do."""
        self.tag_timeout = ONE_PROFILE_TIMEOUT
        self.heard_anything = False
        """Whether any byte has come since `forget_modes`."""
        self.ends_frames = False
        """The reader took EOF, so a reply without a line feed means that it has restarted."""
        self._end_of_frame_asked = False
        self._frame_ended = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        frames = self._stats.frames
        self.heard_anything = True
        for lines, closed in self._splitter.feed(data):
            if self.detecting_crc:
                lines = "".join(map(self._detect_crc, lines.split("\r")[:-1]))
            elif self.crc:
                if self.ends_frames and not closed and _CODE_WITHOUT_CRC.fullmatch(lines):
                    self.interrupt(RebootedUnannounced())
                lines = self._splitter.verified(lines)
            if self._is_plain_round(lines):
                self._collect(lines)
            else:
                for line in lines.split("\r")[:-1]:
                    self._line(line)
            if closed:
                self.ends_frames = self._end_of_frame_asked
                self._frame_ended.set()
                self._end_block()
        if self._stats.frames > frames:
            self.last_heard = self._loop.time()

    def forget_modes(self) -> None:
        self.detecting_crc = True
        self.heard_anything = self.ends_frames = self._end_of_frame_asked = False
        self._forget_stream()

    async def frame_ends(self, within: float) -> bool:
        """Return whether a line feed has come since the latest request, or comes in this time."""
        if not self._frame_ended.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(within):
                    await self._frame_ended.wait()
        return self._frame_ended.is_set()

    def _forget_stream(self) -> None:
        self._repeating = None
        self._block = ""
        self._held_break = False

    def _detect_crc(self, line: str) -> str:
        bare = without_crc(line)
        self.crc = bare is not None
        return f"{line if bare is None else bare}\r"

    def _is_plain_round(self, lines: str) -> bool:
        # Each line that needs a closer look has one of these, and no tag's lines have.
        return (
            self._repeating is not None
            and not (self._unanswered or self._tracing)
            and not ("T" in lines or "L" in lines or "N" in lines or "H" in lines or "O" in lines)
            and not ("R" in lines and "BRA" in lines)
        )

    def _line(self, line: str) -> None:
        if self._tracing:
            self._trace_line(line)
        asked, code = self._oldest(_OTHER), error_code(line)
        if event := unprompted_event(line):
            self._on_event(event)
            if isinstance(event, Booted):
                self.interrupt(Rebooted("the reader restarted"))
        elif line in BREAK_REPLIES:
            self._break(line)
        elif line == AT_REFUSAL and self.detecting_crc:
            self._answer(None, line)
        elif line in WAKE_REPLIES and self._oldest(Reply.WAKE):
            self._answer(Reply.WAKE, line)
        elif self._oldest(Reply.REVISION) and is_revision(line):
            self._answer(Reply.REVISION, line)
        elif code in READER_ERRORS:
            self._reader_error(line, asked)
        elif self._repeating:
            self._collect(line + "\r")
        elif self._oldest(None) is commands.REVISION:
            if _may_be_answer(line):  # the caller says what is wrong with it
                self._answer(Reply.REVISION, line)
        elif asked and asked.reply is Reply.LINE:
            if _may_be_answer(line):
                self._answer(_OTHER, line)
        elif asked:
            self._add_to_block(line + "\r")
            # With several profiles there is an IVF for each, and only the line feed ends them.
            is_end = asked.reply is Reply.TAGS and ROUND_END.fullmatch(line + "\r")
            if is_end and "PROFILE" not in self._block:
                self._end_block()

    def _reader_error(self, line: str, asked: Request | None) -> None:
        if line in _MISHEARD and self._unanswered:
            kind = None
        elif asked and not self._block:
            kind = _OTHER
        elif self._oldest(None) is commands.REVISION:
            kind = Reply.REVISION
        else:
            self._on_event(warning(line))
            return
        failed = self._oldest(kind)
        if failed and failed.reply is Reply.ROUNDS:
            self._repeating = None
        if line in NOT_RECEIVED or (failed and failed.reply is not Reply.LINE):
            self.distrust()
        self._answer(kind, line)

    def _break(self, line: str) -> None:
        repeating = self._repeating
        if repeating and line == "BRA" and self._block:
            self._held_break = True  # the round's IVF is still to come
            return
        self._forget_stream()
        until_found = repeating is not None and " BAR " in repeating.text
        if (
            line == "NCM"
            and repeating
            and not until_found
            and self._breaks_sent == 1
            and not self._oldest(_OTHER)
        ):
            self.interrupt(RebootedUnannounced())
        elif self._oldest(Reply.BREAK):
            self._answer(Reply.BREAK, line)
        elif until_found:
            self._on_end()

    def _add_to_block(self, lines: str) -> None:
        if len(self._block) > MAX_BLOCK_CHARACTERS:
            self._stats.framing_errors += 1
            self._stats.discarded_bytes += len(self._block)
            self._block = DAMAGED + "\r"
        self._block += lines

    def _collect(self, lines: str) -> None:
        self._add_to_block(lines)
        if "V" in lines:
            rounds, self._block = split_rounds(self._block)
            for text, found in rounds:
                if self._unanswered and self._oldest(_OTHER) is self._repeating:
                    self._answer(_OTHER, OK)
                self._on_round(text, found, time.time())
            if rounds and self._held_break:
                self._break("BRA")

    def _end_block(self) -> None:
        if not self._block or self._held_break:
            return
        block, self._block = self._block, ""
        if self._repeating:  # a round that lost its IVF still has good reads
            self._stats.malformed += 1
            self._on_round(block, block.count("\r-"), time.time())
        elif self._oldest(_OTHER):
            self._answer(_OTHER, block)

    def _trace_line(self, line: str) -> None:
        asked = [sent.request for sent in self._unanswered if sent.kind is _OTHER]
        asked += [self._repeating] if self._repeating else []
        is_known = line == OK or error_code(line) or line.startswith(("IVF", "ARP", "-"))
        expected = asked and not any(commands.returns_secret(request.text) for request in asked)
        shown = expected or is_known or unprompted_event(line) or is_revision(line) or len(line) < 4
        self._trace("in", line=line if shown else MASKED)

    def transmit(self, request: Request) -> None:
        self._frame_ended.clear()
        if request == commands.END_OF_FRAME_ON:
            self._end_of_frame_asked = True
        elif request in (commands.END_OF_FRAME_OFF, commands.RESET):
            self.ends_frames = self._end_of_frame_asked = False
        if request.reply is Reply.ROUNDS:
            self._repeating, self._breaks_sent, self._block = request, 0, ""
        elif request.reply is Reply.BREAK:
            self._breaks_sent += 1
        elif len(self._unanswered) == 1 and not self._repeating:
            self._block = ""
        self.write(encode_line(request.text, self.crc))
        if self._tracing:
            self._trace("out", line=commands.mask_request(request.text))

    def _traits(self, request: Request) -> Traits:
        kind = request.reply if request.reply in _OWN_KINDS else _OTHER
        slow = request.reply in (Reply.TAGS, Reply.ROUNDS, Reply.BLOCK)
        return Traits(
            request.name, kind, self.tag_timeout if slow else USUAL_TIMEOUT, request.repeatable
        )

    def _barriers(self) -> Iterable[Request]:
        return commands.BREAK, _REVISION_BARRIER, commands.WAKE

    def _asks_for_resend(self, reply: str) -> bool:
        # BOF may also mean that the answer overflowed, after the command had run.
        return reply in NOT_RECEIVED and reply != "BOF"


def _may_be_answer(line: str) -> bool:
    return line not in ("", DAMAGED) and not line.startswith("IVF")
