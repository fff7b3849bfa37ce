"""Keeping events and presence on disk until every destination has acknowledged them.

An event reaches the outboxes only once it is committed, together with the presence that it
implies. So whatever a destination has seen, a restart knows of. Only while the disk fails do
events go out from memory, since holding them back would help nobody.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

from nur_async._tasks import Notifier, now, outlast
from nur_async.services.gateway.config import SpoolConfig
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.messages import Message
from nur_async.services.gateway.outbox import Outbox, RepeatedWarning
from nur_async.services.gateway.refusals import MAX_UNSAVED_BATCHES, Refusals
from nur_async.services.gateway.spool_changes import Changes, Run

T = TypeVar("T")

_COMMIT_EVERY = 0.3
_COMMIT_EARLY_AT = 10_000
_YIELD_AFTER, _YIELD_FOR = 0.2, 0.1
_ACKNOWLEDGEMENTS_EVERY = 1.0  # losing these only causes repeats
_RETRY_EVERY = 1.0
_READ_AHEAD = 2000
_MAX_UNSAVED = 100_000
_DISK_TIMEOUT = 5.0

log = logging.getLogger("nur_async.spool")


class _Cursor:
    """How far one outbox has been filled."""

    def __init__(self, outbox: Outbox, position: int) -> None:
        self.outbox, self.next = outbox, position

    @property
    def position(self) -> int:
        """Where a restart must go on."""
        return self.next - self.outbox.held


class Spool:
    """`async with` opens the file, or raises `SpoolError`, and feeds the outboxes from it."""

    def __init__(self, config: SpoolConfig, outboxes: list[Outbox]) -> None:
        self.error: str | None = None
        """Why the file cannot be used at the moment."""
        self.presence: dict[str, Any] | None = None
        """The snapshot that the previous run left."""
        self._config, self._outboxes = config, outboxes
        self._changed = Notifier()
        self._closing = False
        self._unsaved: list[Message] = []
        self._unsaved_from = 0  # the number of the first of them
        self._saved_end = 0  # lower only if events were let go of without being saved
        self._present: dict[str, Any] = {}
        self._presence_version: int | None = None
        self._committing = False
        self._yield_at = 0.0
        self._saved_positions: dict[str, int] = {}
        self._committed_at = self._read_failed_at = -_RETRY_EVERY
        self._warn_dropped = RepeatedWarning(
            log, "the spool had no room: %s has lost %d events so far"
        )

    @property
    def used_bytes(self) -> int:
        return self._file.used_bytes

    @property
    def limit_bytes(self) -> int:
        return self._file.limit_bytes

    @property
    def set_aside(self) -> int:
        """How many refused events it keeps."""
        return self._refusals.events

    async def __aenter__(self) -> Self:
        self._thread = ThreadPoolExecutor(1, "nur_async spool")
        try:
            await self._in_thread(self._open)
        except BaseException:
            self._release()
            raise
        contents = self._file.contents
        self.presence = contents.presence
        self._saved_end = self._unsaved_from = contents.end
        self._cursors = [_Cursor(box, contents.positions[box.name]) for box in self._outboxes]
        webhook = next((box for box in self._outboxes if box.name == "webhook"), None)
        self._refusals = Refusals(webhook, self._file.set_aside)
        for outbox in self._outboxes:
            outbox.to_spool = self.append
            outbox.on_progress, outbox.on_refusal = self._note_progress, self._refusals.keep
        for name, count in contents.owed_to_absent.items():
            log.warning("the spool keeps %d events for %s, which is not configured", count, name)
        self._count_spooled()
        self._task = asyncio.create_task(self._run(), name="nur_async spool")
        self._task.add_done_callback(lambda _: self._changed.notify())
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._closing = True
        self._changed.notify()
        try:
            await outlast(self._task, _DISK_TIMEOUT)
        finally:
            self._task.cancel()
            closed = self._release()
            self._refusals.give_up_unsaved()
            for cursor in self._cursors:
                if lost := self._end - max(cursor.position, self._saved_end):
                    cursor.outbox.dropped += lost
                    cursor.outbox.spooled -= lost
                    log.error("%d events for %s could not be saved", lost, cursor.outbox.name)
        await outlast(closed, _DISK_TIMEOUT)

    def append(self, messages: list[Message]) -> None:
        """Add events. They are saved with the presence that is noted before the next `await`."""
        self._unsaved += messages
        self._count_spooled()
        self._changed.notify()

    def note_presence(self, entries: dict[str, Any]) -> None:
        """Change the stored presence entries by key. `None` removes one."""
        self._present |= entries
        self._changed.notify()

    def replace_presence(self, entries: dict[str, Any], version: int) -> None:
        self._present, self._presence_version = entries, version
        self._changed.notify()

    async def resend(self) -> int:
        """Have all that is set aside sent again. Returns how many events that is."""
        refusals = self._refusals
        await self._changed.until(  # for the latest refusals to be in the file
            lambda: self.error or not (self._committing or refusals.has_changes),
            now() + 2 * _COMMIT_EVERY,
        )
        self._changed.notify()
        return refusals.begin_resend()

    async def wait_for_room(self) -> None:
        """Wait a while for a disk that is so slow that more events would have to be dropped."""
        await self._yield_to_commit()
        if not await self._changed.until(
            lambda: self.error or len(self._unsaved) < _MAX_UNSAVED or self._task.done(),
            now() + _DISK_TIMEOUT,
        ):
            self._fail(SpoolError("the disk of the spool does not keep up"))
        if self._task.done():
            self._task.result()  # an unforeseen error must end the gateway, not stall it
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

    def _release(self) -> asyncio.Future[None]:
        """Close the file after whatever the thread is doing, even if nobody waits for that."""
        closed = self._in_thread(lambda: self._file.close() if hasattr(self, "_file") else None)
        self._thread.shutdown(wait=False)
        return closed

    def _in_thread(self, work: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)

    def _note_progress(self) -> None:
        self._refusals.note_progress()
        self._changed.notify()

    async def _run(self) -> None:
        while not self._closing:
            due = self._commit_due()
            if due is not None and now() >= due:
                await self._commit()
            for cursor in self._cursors:
                if self._needs_refill(cursor):
                    await self._refill(cursor)
            if self._refusals.wants_rows:
                await self._resend_more()
            has_work = self._refusals.wants_rows or any(map(self._needs_refill, self._cursors))
            if not (self._closing or has_work):
                await self._changed.wait(self._commit_due())
            else:
                await asyncio.sleep(0)
        await self._commit()

    def _commit_due(self) -> float | None:
        if self.error:
            return self._committed_at + _RETRY_EVERY
        refusals = self._refusals
        if len(self._unsaved) >= _COMMIT_EARLY_AT or len(refusals.unsaved) >= MAX_UNSAVED_BATCHES:
            return self._committed_at
        if self._unsaved or self._present or refusals.has_changes or self._presence_version:
            return self._committed_at + _COMMIT_EVERY
        if self._positions() != self._saved_positions:
            return self._committed_at + _ACKNOWLEDGEMENTS_EVERY
        return None

    def _positions(self) -> dict[str, int]:
        return {cursor.outbox.name: cursor.position for cursor in self._cursors}

    async def _commit(self) -> None:
        self._committed_at, positions = now(), self._positions()
        self._forget_unsaved(min(positions.values(), default=self._end))
        changes = Changes(
            events=Run(self._unsaved_from, self._unsaved[:]),
            positions=positions,
            present=self._present,
            presence_version=self._presence_version,
        )
        self._refusals.hand_over(changes)
        end, self._present, self._presence_version = self._end, {}, None
        self._committing, self._yield_at = True, now() + _YIELD_AFTER
        try:
            oldest = await self._in_thread(self._file.commit, changes)
        except SpoolError as error:
            self._take_back(changes)
            self._fail(error)
        else:
            self._saved_positions = positions
            self._refusals.saved(self._file.set_aside)
            self._saved(end, oldest)
        self._committing = False
        self._changed.notify()

    def _saved(self, end: int, oldest: int) -> None:
        self._saved_end = end
        if end > self._unsaved_from:
            del self._unsaved[: end - self._unsaved_from]
            self._unsaved_from = end
        if self.error and now() - self._read_failed_at > 2 * _RETRY_EVERY:
            self.error = None
            log.warning("the spool works again")
        last = min((cursor.position for cursor in self._cursors), default=end)
        for cursor in self._cursors:
            if cursor.position == last:
                cursor.outbox.check_lag(self._file.share_used, time.time())
            self._skip_to(cursor, oldest)

    def _take_back(self, changes: Changes) -> None:
        if self._presence_version is None:
            self._present = changes.present | self._present
            self._presence_version = changes.presence_version
        if len(self._present) > _MAX_UNSAVED:  # a restart then repeats these departures
            self._present = {key: entry for key, entry in self._present.items() if entry}
        self._refusals.take_back(changes)

    def _fail(self, error: SpoolError) -> None:
        if str(error) != self.error:
            log.error("%s; up to %d new events wait in memory meanwhile", error, _MAX_UNSAVED)
        self.error = str(error)

    def _forget_unsaved(self, before: int) -> None:
        """Let go of the unsaved events with lower numbers."""
        if before <= self._unsaved_from:
            return
        for cursor in self._cursors:
            if cursor.next >= self._unsaved_from:  # the others find the gap when they get there
                self._skip_to(cursor, before)
        del self._unsaved[: before - self._unsaved_from]
        self._unsaved_from = before

    def _needs_refill(self, cursor: _Cursor) -> bool:
        if cursor.outbox.waiting >= _READ_AHEAD:
            return False
        if cursor.next < self._unsaved_from:
            return now() - self._read_failed_at >= _RETRY_EVERY
        return bool(self.error) and cursor.next < self._end

    async def _refill(self, cursor: _Cursor) -> None:
        if (offset := cursor.next - self._unsaved_from) >= 0:
            runs = [Run(cursor.next, self._unsaved[offset : offset + _READ_AHEAD])]
        else:
            try:
                runs = await self._read(cursor.next) or [Run(self._unsaved_from, [])]
            except SpoolError as error:
                self._read_failed_at = now()
                return self._fail(error)
        for first, messages in runs:
            self._skip_to(cursor, first)
            cursor.next += len(messages)
            cursor.outbox.refill(messages)
        return self._count_spooled()

    async def _read(self, start: int) -> list[Run]:
        runs, damaged = await self._in_thread(self._file.read, start, _READ_AHEAD)
        for first in damaged:
            log.error("the spool's row of events from number %d is damaged; it is set aside", first)
            with contextlib.suppress(SpoolError):  # the sound rows go out all the same
                await self._in_thread(self._file.quarantine, first)
        return runs

    async def _resend_more(self) -> None:
        span = self._refusals.to_read
        assert span
        try:
            rows = await self._in_thread(self._file.read_set_aside, *span, _READ_AHEAD)
        except SpoolError as error:
            log.error("%s; the other refused events stay set aside", error)
            rows = []
        self._refusals.resend(rows)

    def _skip_to(self, cursor: _Cursor, number: int) -> None:
        """Count the events before `number` as dropped, if the outbox has not got them yet."""
        if number > cursor.next:
            cursor.outbox.dropped += number - cursor.next
            cursor.next = number
            self._warn_dropped(cursor.outbox.name, cursor.outbox.dropped)
            self._count_spooled()
            cursor.outbox.changed.notify()

    def _count_spooled(self) -> None:
        for cursor in self._cursors:
            cursor.outbox.spooled = self._end - cursor.next
