"""Batches that the webhook refused: on their way into the spool, and out of it again on request.

A batch leaves the file only in the commit after it was accepted or refused anew, so a crash in
between repeats it and loses nothing. No I/O.
"""

import logging

from nur_async.services.gateway.messages import Message
from nur_async.services.gateway.outbox import Outbox, RepeatedWarning
from nur_async.services.gateway.spool_changes import Changes, Refused, SetAsideRow, SetAsideTotals

MAX_UNSAVED_BATCHES = 100
HOW_TO_RESEND = "--resend-refused or POST /api/resend sends them again"

log = logging.getLogger("nur_async.spool")


class Refusals:
    """`outbox` is the webhook's, or `None` in a run without one."""

    def __init__(self, outbox: Outbox | None, totals: SetAsideTotals) -> None:
        self.unsaved: list[Refused] = []
        self.to_read: tuple[int, int] | None = None
        """While a resend lasts, the id that it has reached and the last that belongs to it."""
        self._outbox = outbox
        self._note(totals)
        self._ids_in_outbox: list[int] = []
        self._resent_ids: list[int] = []  # the rows that the next commit removes
        self._warn_lost = RepeatedWarning(
            log, "the spool had no room: %d refused events are lost so far"
        )
        self._lost = 0

    @property
    def events(self) -> int:
        """How many are set aside in the file."""
        return self._totals.events

    @property
    def has_changes(self) -> bool:
        return bool(self.unsaved or self._resent_ids)

    @property
    def wants_rows(self) -> bool:
        return bool(self.to_read and self._outbox and not self._outbox.held_again)

    def keep(self, messages: list[Message], reason: str) -> None:
        self.unsaved.append(Refused(reason, messages))

    def note_progress(self) -> None:
        if self._outbox and not self._outbox.held_again:
            self._resent_ids += self._ids_in_outbox
            self._ids_in_outbox = []

    def hand_over(self, changes: Changes) -> None:
        changes.refused, self.unsaved = self.unsaved, []
        changes.resent_ids, self._resent_ids = self._resent_ids, []

    def take_back(self, changes: Changes) -> None:
        """Queue the changes of a failed commit again."""
        self.unsaved = changes.refused + self.unsaved
        self._resent_ids = changes.resent_ids + self._resent_ids
        self.give_up_unsaved(keep=MAX_UNSAVED_BATCHES)

    def give_up_unsaved(self, keep: int = 0) -> None:
        while len(self.unsaved) > keep:
            self._lose(len(self.unsaved.pop(0).messages))

    def saved(self, totals: SetAsideTotals) -> None:
        self._lose(totals.evicted - self._totals.evicted)
        self._note(totals)

    def begin_resend(self) -> int:
        """Start a resend unless one is under way, and return how many events it has left."""
        if not self._outbox:
            return 0
        if self.events and not self.to_read:
            self.to_read = (0, self._totals.last_id)
            self._outbox.expect_again(self.events)
            log.warning("sending %d refused events again", self.events)
        return self._outbox.owed_again

    def resend(self, rows: list[SetAsideRow]) -> None:
        """Pass the next rows on. Having none ends the resend."""
        assert self._outbox and self.to_read
        if not rows:
            self.to_read = None
            self._outbox.expect_again(0)
            return
        self.to_read = (rows[-1].id, self.to_read[1])
        for row in rows:
            if row.messages is None:
                log.error("row %d of the spool's table set_aside is damaged; it stays", row.id)
            else:
                self._ids_in_outbox.append(row.id)
                self._outbox.refill_again(row.messages)

    def _note(self, totals: SetAsideTotals) -> None:
        self._totals = totals
        if self._outbox:
            self._outbox.set_aside = totals.events

    def _lose(self, count: int) -> None:
        if count:
            self._lost += count
            self._warn_lost(self._lost)
            if self._outbox:
                self._outbox.dropped += count
