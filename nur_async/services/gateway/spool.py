"""The queue's SQLite form, which keeps events until every destination has acknowledged them.

An event reaches the outboxes only once it is committed, together with the presence that it
implies. So whatever a destination has seen, a restart knows of. Only while the disk fails do
events go out from memory, since holding them back would help nobody.

A refused batch is set aside in the file. It leaves only in the commit after it was accepted or
refused anew, so a crash in between repeats it and loses nothing.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Sequence
from typing import Any

from nur_async._tasks import now
from nur_async.services.gateway.config import SpoolConfig
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.history import Page, Query
from nur_async.services.gateway.messages import Message
from nur_async.services.gateway.outbox import COMMIT_EVERY, EventQueue, Outbox, RepeatedWarning
from nur_async.services.gateway.spool_changes import Changes, Refused, Run

_COMMIT_EARLY_AT = 10_000
_YIELD_AFTER, _YIELD_FOR = 0.2, 0.1
_ACKNOWLEDGEMENTS_EVERY = 1.0  # losing these only causes repeats
_RETRY_EVERY = 1.0
_READ_AHEAD = 2000
_MAX_UNSAVED = 100_000
_MAX_UNSAVED_BATCHES = 100
_DISK_TIMEOUT = 5.0

log = logging.getLogger("nur_async.spool")


class Spool(EventQueue):
    """`async with` opens the file, or raises `SpoolError`, and feeds the outboxes from it."""

    durable = True

    def __init__(self, config: SpoolConfig, outboxes: Sequence[Outbox]) -> None:
        super().__init__(outboxes, keeps_history=True)
        self.error: str | None = None
        """Why the file cannot be used at the moment."""
        self.presence: dict[str, Any] | None = None
        """The snapshot that the previous run left."""
        self.presence_left_out = 0
        """Present tags for which the file has no room."""
        self.has_lost_presence = False
        """Whether it was closed without all of the presence in it."""
        self._config = config
        self._webhook = next((box for box in outboxes if box.name == "webhook"), None)
        self._unsaved: list[Message] = []
        self._unsaved_from = 0  # the number of the first of them
        self._saved_end = 0  # lower only if events were let go of without being saved
        self._present: dict[str, Any] = {}
        self._presence_version: int | None = None
        self._refused: list[Refused] = []
        self._refusals_lost = 0
        self._resend_span: tuple[int, int] | None = None  # the id reached, and the last one
        self._ids_in_outbox: list[int] = []
        self._resent_ids: list[int] = []  # the rows that the next commit removes
        self._committing = False
        self._yield_at = 0.0
        self._saved_positions: dict[str, int] = {}
        self._committed_at = self._read_failed_at = -_RETRY_EVERY
        self._warn_dropped = RepeatedWarning(
            log, "the spool had no room: %s has lost %d events so far"
        )
        self._warn_refusals_lost = RepeatedWarning(
            log, "the spool had no room: %d refused events are lost so far"
        )

    @property
    def used_bytes(self) -> int:
        """The part of the file that is in use, but for the history, which gives way."""
        return self._file.used_bytes

    @property
    def limit_bytes(self) -> int:
        return self._file.limit_bytes

    @property
    def set_aside(self) -> int:
        """How many refused events it keeps."""
        return self._set_aside.events

    def append(self, messages: list[Message]) -> None:
        """Add events. They are saved with the presence that is noted before the next `await`."""
        self._unsaved += messages
        self._count_spooled()
        self._changed.notify()

    def put(self, outbox: Outbox, message: Message) -> None:
        """Add an event for every destination, since they share the numbers."""
        self.append([message])

    def keep_refused(self, messages: list[Message], reason: str) -> None:
        self._refused.append(Refused(reason, messages))

    def note_progress(self) -> None:
        if self._webhook and not self._webhook.held_again:
            self._resent_ids += self._ids_in_outbox
            self._ids_in_outbox = []
        self._changed.notify()

    def note_presence(self, entries: dict[str, Any]) -> None:
        """Change the stored presence entries by key. `None` removes one."""
        self._present |= entries
        self._changed.notify()

    def replace_presence(self, entries: dict[str, Any], version: int) -> None:
        self._present, self._presence_version = entries, version
        self._changed.notify()

    async def resend(self) -> int:
        """Have all that is set aside sent again, and return how many events that is."""
        await self._changed.until(  # for the latest refusals to be in the file
            lambda: self.error or not (self._committing or self._refused or self._resent_ids),
            now() + 2 * COMMIT_EVERY,
        )
        if not self._webhook:
            return 0
        if self.set_aside and not self._resend_span:
            self._resend_span = (0, self._set_aside.last_id)
            self._webhook.expect_again(self.set_aside)
            log.warning("sending %d refused events again", self.set_aside)
            self._changed.notify()
        return self._webhook.owed_again

    async def wait_for_room(self) -> None:
        """Wait a while for a disk that is so slow that more events would have to be dropped."""
        await self._yield_to_commit()
        if not await self._changed.until(
            lambda: self.error or len(self._unsaved) < _MAX_UNSAVED or self._task.done(),
            now() + _DISK_TIMEOUT,
        ):
            self._fail(SpoolError("the disk of the spool does not keep up"))
        await super().wait_for_room()
        if (excess := len(self._unsaved) - _MAX_UNSAVED) > 0:
            self._forget_unsaved(self._unsaved_from + excess + _MAX_UNSAVED // 100)

    async def _yield_to_commit(self) -> None:
        """Leave the interpreter to a commit that is late, for a moment.

        A loop that never rests starves the thread, so each commit would be longer than the last.
        """
        if self._committing and now() >= self._yield_at:
            await self._changed.until(lambda: not self._committing, now() + _YIELD_FOR)
            self._yield_at = now() + _YIELD_AFTER

    @property
    def _end(self) -> int:
        return self._unsaved_from + len(self._unsaved)

    def _open(self) -> None:
        from nur_async.services.gateway.spool_file import SpoolFile  # it loads sqlite3

        self._file = SpoolFile(self._config, [outbox.name for outbox in self._outboxes])

    def _close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def _search(self, query: Query, page: Page) -> None:
        self._file.search(query, page)

    def _start(self) -> None:
        contents = self._file.contents
        self.presence, self.history = contents.presence, self._file.history
        self._saved_end = self._unsaved_from = contents.end
        self._set_aside = self._file.set_aside
        for outbox in self._outboxes:
            outbox.queue, outbox.next = self, contents.positions[outbox.name]
        if self._webhook:
            self._webhook.set_aside = self._webhook.refused_in_earlier_runs = self.set_aside
        for name, count in contents.owed_to_absent.items():
            log.warning("the spool keeps %d events for %s, which is not configured", count, name)
        for name, count in contents.missed.items():
            log.warning("%d events were made while %s was not configured", count, name)
        self._count_spooled()
        super()._start()

    def _count_losses(self) -> None:
        self._give_up_refused(keep=0)
        for outbox in self._outboxes:
            if lost := self._end - max(outbox.position, self._saved_end):
                outbox.dropped += lost
                outbox.spooled -= lost
                log.error("%d events for %s could not be saved", lost, outbox.name)
        has_unsaved = self._present or self._presence_version or self._committing
        self.has_lost_presence = bool(has_unsaved or self.presence_left_out)
        if self.has_lost_presence:
            log.error(
                "the spool could not save all of the presence, so the next run may repeat "
                "arrivals and miss departures"
            )

    async def _run(self) -> None:
        while not self._closing:
            due = self._commit_due()
            if due is not None and now() >= due:
                await self._commit()
            for outbox in self._outboxes:
                if self._needs_refill(outbox):
                    await self._refill(outbox)
            if self._has_more_to_resend():
                await self._resend_more()
            has_work = self._has_more_to_resend() or any(map(self._needs_refill, self._outboxes))
            if not (self._closing or has_work):
                await self._changed.wait(self._commit_due())
            else:
                await asyncio.sleep(0)
        await self._commit()

    def _commit_due(self) -> float | None:
        if self.error:
            return self._committed_at + _RETRY_EVERY
        if len(self._unsaved) >= _COMMIT_EARLY_AT or len(self._refused) >= _MAX_UNSAVED_BATCHES:
            return self._committed_at
        has_events = self._unsaved or self._unrecorded or self._refused or self._resent_ids
        if has_events or self._present or self._presence_version:
            return self._committed_at + COMMIT_EVERY
        if self._positions() != self._saved_positions:
            return self._committed_at + _ACKNOWLEDGEMENTS_EVERY
        return None

    def _positions(self) -> dict[str, int]:
        return {outbox.name: outbox.position for outbox in self._outboxes}

    async def _commit(self) -> None:
        self._committed_at, positions = now(), self._positions()
        self._forget_unsaved(min(positions.values(), default=self._end))
        changes = Changes(
            events=Run(self._unsaved_from, self._unsaved[:]),
            positions=positions,
            present=self._present,
            presence_version=self._presence_version,
            refused=self._refused,
            resent_ids=self._resent_ids,
            history=self._unrecorded,
        )
        self._refused, self._resent_ids, self._unrecorded = [], [], []
        end, self._present, self._presence_version = self._end, {}, None
        self._committing, self._yield_at = True, now() + _YIELD_AFTER
        try:
            oldest = await self._in_thread(self._file.commit, changes)
        except SpoolError as error:
            self._take_back(changes)
            self._fail(error)
        else:
            self._saved_positions = positions
            self._note_totals()
            self._saved(end, oldest)
        self._committing = False
        self._changed.notify()

    def _note_totals(self) -> None:
        file = self._file
        self._lose_refused(file.set_aside.evicted - self._set_aside.evicted)
        self._set_aside, self.history = file.set_aside, file.history
        if self._webhook:
            self._webhook.set_aside = self.set_aside
        if file.presence_left_out and not self.presence_left_out:
            log.error("the spool is too small for all the tags that are present; raise max_mb")
        self.presence_left_out = file.presence_left_out

    def _saved(self, end: int, oldest: int) -> None:
        self._saved_end = end
        if end > self._unsaved_from:
            del self._unsaved[: end - self._unsaved_from]
            self._unsaved_from = end
        if self.error and now() - self._read_failed_at > 2 * _RETRY_EVERY:
            self.error = None
            log.warning("the spool works again")
        last = min((outbox.position for outbox in self._outboxes), default=end)
        for outbox in self._outboxes:
            if outbox.position == last:
                outbox.check_lag(self._file.share_used, time.time())
            self._skip_to(outbox, oldest)

    def _take_back(self, changes: Changes) -> None:
        if self._presence_version is None:
            self._present = changes.present | self._present
            self._presence_version = changes.presence_version
        if len(self._present) > _MAX_UNSAVED:  # a restart then repeats these departures
            self._present = {key: entry for key, entry in self._present.items() if entry}
        self._refused = changes.refused + self._refused
        self._resent_ids = changes.resent_ids + self._resent_ids
        self._unrecorded = changes.history + self._unrecorded
        self._give_up_refused(keep=_MAX_UNSAVED_BATCHES)
        self._bound_unrecorded()

    def _give_up_refused(self, keep: int) -> None:
        while len(self._refused) > keep:
            self._lose_refused(len(self._refused.pop(0).messages))

    def _lose_refused(self, count: int) -> None:
        if count:
            self._refusals_lost += count
            self._warn_refusals_lost(self._refusals_lost)
            if self._webhook:
                self._webhook.dropped += count

    def _fail(self, error: SpoolError) -> None:
        if str(error) != self.error:
            log.error("%s; up to %d new events wait in memory meanwhile", error, _MAX_UNSAVED)
        self.error = str(error)

    def _forget_unsaved(self, before: int) -> None:
        """Let go of the unsaved events with lower numbers."""
        if before <= self._unsaved_from:
            return
        for outbox in self._outboxes:
            if outbox.next >= self._unsaved_from:  # the others find the gap when they get there
                self._skip_to(outbox, before)
        del self._unsaved[: before - self._unsaved_from]
        self._unsaved_from = before

    def _needs_refill(self, outbox: Outbox) -> bool:
        if outbox.waiting >= _READ_AHEAD:
            return False
        if outbox.next < self._unsaved_from:
            return now() - self._read_failed_at >= _RETRY_EVERY
        return bool(self.error) and outbox.next < self._end

    async def _refill(self, outbox: Outbox) -> None:
        if (offset := outbox.next - self._unsaved_from) >= 0:
            runs = [Run(outbox.next, self._unsaved[offset : offset + _READ_AHEAD])]
        else:
            try:
                runs = await self._read(outbox.next) or [Run(self._unsaved_from, [])]
            except SpoolError as error:
                self._read_failed_at = now()
                return self._fail(error)
        for first, messages in runs:
            self._skip_to(outbox, first)
            outbox.next += len(messages)
            outbox.refill(messages)
        return self._count_spooled()

    async def _read(self, start: int) -> list[Run]:
        runs, damaged = await self._in_thread(self._file.read, start, _READ_AHEAD)
        for first in damaged:
            log.error("the spool's row of events from number %d is damaged; it is set aside", first)
            with contextlib.suppress(SpoolError):  # the sound rows go out all the same
                await self._in_thread(self._file.quarantine, first)
        return runs

    def _has_more_to_resend(self) -> bool:
        return bool(self._resend_span and self._webhook and not self._webhook.held_again)

    async def _resend_more(self) -> None:
        span, webhook = self._resend_span, self._webhook
        assert span and webhook
        try:
            rows = await self._in_thread(self._file.read_set_aside, *span, _READ_AHEAD)
        except SpoolError as error:
            log.error("%s; the other refused events stay set aside", error)
            rows = []
        self._resend_span = (rows[-1].id, span[1]) if rows else None
        if not rows:
            webhook.expect_again(0)
        for row in rows:
            if row.messages is None:
                log.error("row %d of the spool's table set_aside is damaged; it stays", row.id)
            else:
                self._ids_in_outbox.append(row.id)
                webhook.refill_again(row.messages)

    def _skip_to(self, outbox: Outbox, number: int) -> None:
        """Count the events before `number` as dropped, if the outbox has not got them yet."""
        if number > outbox.next:
            outbox.dropped += number - outbox.next
            outbox.next = number
            self._warn_dropped(outbox.name, outbox.dropped)
            self._count_spooled()
            outbox.changed.notify()

    def _count_spooled(self) -> None:
        for outbox in self._outboxes:
            outbox.spooled = self._end - outbox.next
