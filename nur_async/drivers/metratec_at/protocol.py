"""The AT protocol: lines become replies, rounds and events.

A reply's `OK` says nothing of its request, but its other lines are named after the command. So a
request's kind is its name, and a query serves as a barrier. An echo is never relied on.
"""

import time
from collections.abc import Callable, Iterable
from typing import Any

from nur_async.core.exchange import Exchanger, Traits
from nur_async.drivers.metratec_at.wire import commands
from nur_async.drivers.metratec_at.wire.commands import MASKED, Request
from nur_async.drivers.metratec_at.wire.lines import (
    DAMAGED,
    LineSplitter,
    is_sound,
    name_and_value,
)
from nur_async.drivers.metratec_at.wire.replies import Reply, is_from_older_family, unprompted_event
from nur_async.drivers.metratec_at.wire.rounds import STREAMED, Round, RoundSplitter
from nur_async.events import Event

MAX_REPLY_LINES = 20_000
_BARRIERS = (commands.query("INVS"), commands.IDENTIFY, commands.query("Q"))
_IDENTITY_LINES = ("SW", "HW", "SERIAL")


class MetratecAtProtocol(Exchanger[Request, Reply]):
    def __init__(
        self,
        *args: Any,
        on_round: Callable[[Round, float], None],
        on_event: Callable[[Event], None],
    ) -> None:
        super().__init__(*args)
        self._on_round, self._on_event = on_round, on_event
        self._splitter, self._rounds = LineSplitter(self._stats), RoundSplitter()
        self._lines: list[str] = []
        """Of the reply that is coming."""
        self._stream_prefix: str | None = None
        self.is_older_family = False
        """A line has come that only metraTec's readers without AT commands send."""

    def data_received(self, data: bytes) -> None:
        frames, lines = self._stats.frames, self._splitter.feed(data)
        if tag_lines := self._count_if_only_rounds(lines):
            self._stats.frames += tag_lines
            self._collect(lines)
        else:
            for line in filter(None, map(str.strip, lines.split("\r"))):
                self._line(line)
        if self._stats.frames > frames:
            self.last_heard = self._loop.time()

    def forget_requests(self) -> None:
        """Expect no reply to what was sent so far, which a booting reader may never have got."""
        self._unanswered.clear()

    def stream_stopped(self) -> None:
        """Hand over the tags of a round that the stop has cut short."""
        self._stream_prefix = None
        for unfinished in self._rounds.finish():
            self._on_round(unfinished, time.time())

    def _count_if_only_rounds(self, lines: str) -> int:
        """Return how many lines of the stream these are, or 0 if any needs a closer look."""
        if not self._stream_prefix or self._unanswered or self._tracing or "K" in lines:  # of OK
            return 0
        count = lines.count("+")
        return count if lines.count(self._stream_prefix) == count else 0

    def _line(self, line: str) -> None:
        if self._tracing:
            self._trace("in", line=self._masked(line))
        if not is_sound(line):
            self._damaged(line)
            return
        self._stats.frames += 1
        if line in ("OK", "ERROR"):
            self._end_reply(line == "OK")
        elif line.startswith("AT"):
            pass  # an echo
        elif event := unprompted_event(line):
            self._on_event(event)
        elif self._is_of_a_round(line):
            self._collect(line + "\r")
        else:
            self._add_to_reply(line)

    def _is_of_a_round(self, line: str) -> bool:
        name, value = name_and_value(line)
        # A start that fails gives its reason under the stream's own name.
        may_be_reason = value.startswith("<") and "FINISHED" not in value.upper()
        return name in STREAMED and not (may_be_reason and self._oldest(name))

    def _damaged(self, line: str) -> None:
        self.is_older_family |= is_from_older_family(line)
        self._stats.framing_errors += 1
        self._stats.discarded_bytes += len(line)
        self._add_to_reply(DAMAGED)
        if self._stream_prefix:
            self._collect(DAMAGED + "\r")

    def _add_to_reply(self, line: str) -> None:
        if len(self._lines) >= MAX_REPLY_LINES:
            self._stats.framing_errors += 1
            self._lines = [DAMAGED]
        self._lines.append(line)

    def _collect(self, lines: str) -> None:
        for finished in self._rounds.feed(lines):
            self._on_round(finished, time.time())

    def _end_reply(self, ok: bool) -> None:
        lines, self._lines = self._lines, []
        names = [_command_of(line) for line in lines if line != DAMAGED]
        name = next((name for name in reversed(names) if self._oldest(name)), None)
        if name is None and ok and self._unanswered:
            name = self._answered_by_ok(has_lines=bool(names))
        if name is None and ok:
            self._stats.late_replies += 1
            return
        # Lines under another request's name are left over from a reply that lost its end.
        others = {sent.kind for sent in self._unanswered} - {name} if name is not None else set()
        own = tuple(line for line in lines if line == DAMAGED or _command_of(line) not in others)
        self._answer(name, Reply(ok, own))

    def _answered_by_ok(self, has_lines: bool) -> str | None:
        """Return which request an `OK` is for, if no line before it says so."""
        requests = [sent.request for sent in self._unanswered]
        plain = [request for request in requests if not request.has_data]
        if len(requests) == 1 and not (has_lines and requests[0].has_data):
            return requests[0].name
        return plain[0].name if plain and not has_lines else None

    def _masked(self, line: str) -> str:
        """Return a line without the password that it may hold."""
        if not is_sound(line):
            return line if is_from_older_family(line) else DAMAGED
        asked = [sent.request for sent in self._unanswered]
        if line.startswith("AT"):
            # Damage to an echo would keep its password from being found.
            return commands.mask_request(line) if any(line == r.text for r in asked) else "AT"
        name = _command_of(line)
        if line[0] != "+" or name in STREAMED or unprompted_event(line):
            return line
        is_expected = name == "ERR" or self._oldest(name)
        if is_expected and not any(commands.returns_secret(request.text) for request in asked):
            return line
        return f"+{MASKED}"

    def transmit(self, request: Request) -> None:
        if len(self._unanswered) <= 1:
            self._lines = []
        if request.starts_stream:
            self._stream_prefix, self._rounds = f"+{request.name}:", RoundSplitter()
        self.write(f"{request.text}\r".encode())
        if self._tracing:
            self._trace("out", line=commands.mask_request(request.text))

    def _traits(self, request: Request) -> Traits:
        return Traits(request.title, request.name, request.timeout, request.repeatable)

    def _barriers(self) -> Iterable[Request]:
        return _BARRIERS

    def _asks_for_resend(self, reply: Reply) -> bool:
        return False


def _command_of(line: str) -> str:
    name, _ = name_and_value(line)
    return commands.IDENTIFY.name if name in _IDENTITY_LINES else name
