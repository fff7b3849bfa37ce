"""Putting a list of EPCs on tags, one at a time, so that a crash loses and repeats nothing.

A process can stop between sending a write and noting its result, and then only the tag knows what
it holds. So each EPC is tied to a TID in the log before the write, and is untied only when that
tag has been read and does not hold it. Until then no other tag gets that EPC.
"""

import asyncio
import contextlib
import heapq
import logging
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from nur_async import _checks as check
from nur_async import gen2
from nur_async._checks import typed
from nur_async.core.reader import Reader
from nur_async.errors import (
    AccessDeniedError,
    CommandError,
    CommandTimeout,
    ConnectionLost,
    HardwareError,
    NoTagError,
    NotReadyError,
    PartialWriteError,
    ProtocolError,
    SeveralTagsError,
    TagError,
    TagErrorCode,
)
from nur_async.gen2 import Password
from nur_async.services.plain import plain
from nur_async.services.tags.encode_log import EncodedTag, EncodeLog
from nur_async.services.tags.label import Label, Protection
from nur_async.services.tags.lists import MAX_LIST_ROWS, ListRow
from nur_async.services.tags.station import NewTag, Station

_LOOK_PAUSE = 0.1
# A label on its way to the antenna can be read before it can be written.
_RETRY_SECONDS, _WRITE_PAUSE = 1.0, 0.25
_LINK_FAULTS, _LINK_PAUSE = 5, 1.0
_LINK_ERRORS = (ConnectionLost, CommandTimeout, ProtocolError, NotReadyError)
_READER_ERRORS = (HardwareError, NotReadyError)
_TOO_WEAK = "a new tag is too weak to give its TID; move it closer"

_logger = logging.getLogger("nur_async.tags")

Kind: TypeAlias = Literal["waiting", "several", "encoded", "refused", "unfinished", "retrying"]


@dataclass(frozen=True)
class EncodeProgress:
    """What `encode_tags` has just done, or is waiting for."""

    kind: Kind
    """`waiting`, `several`, `encoded`, `refused`, `unfinished` or `retrying`."""
    message: str
    """The same as a sentence for the operator."""
    done: int
    total: int
    row: int | None = None
    epc: bytes | None = None
    tid: bytes | None = None


@typed
async def encode_tags(
    reader: Reader,
    epcs: Iterable[ListRow | bytes | str],
    *,
    log: str | os.PathLike[str],
    access_password: Password | None = None,
    kill_password: Password | None = None,
    lock: bool = False,
    password: Password | None = None,
    release: Iterable[bytes | str] = (),
    timeout: float | None = None,
    progress: Callable[[EncodeProgress], None] | None = None,
) -> list[EncodedTag]:
    """Put each EPC on a tag of its own, as tags are held to the reader one at a time.

    `epcs` are bytes, hex, or rows from `with_epcs`. Each tag is written, read back, given the
    passwords, locked if asked, and noted in `log` with its TID. `password` is the tags' present
    one, if they have any. It returns the whole list's tags when the list is done.

    A weak or locked tag is reported to `progress`, and its EPC goes to the next tag. A tag that
    left in mid-write keeps its EPC reserved until it is seen again, or until `release` names its
    TID to say that it is destroyed.

    Cancelling, like a crash, is safe at any point: a call with the same list and log goes on from
    there. Each write to the log waits for the disk, and holds up the event loop meanwhile. Raises
    `ValueError` for the list or the log before any tag is touched, `OSError`, `NoTagError` after
    `timeout` seconds with no tag done, or the reader's error if the link fails five times running.
    """
    rows = _rows(epcs)
    protection = Protection(
        present_password=_secret("password", password),
        access_password=_secret("access_password", access_password),
        kill_password=_secret("kill_password", kill_password),
        lock=lock,
    )
    if lock and not protection.access_password:
        raise ValueError("lock needs an access_password that is not zero, or it protects nothing")
    if timeout is not None:
        check.seconds("timeout", timeout)
    if not isinstance(log, str | os.PathLike):
        raise ValueError(f"log must be a file's name, not {type(log).__name__}")
    with EncodeLog(log) as opened:
        _require_same_job(opened, rows)
        _release(opened, [check.octets("release", tid) for tid in release])
        await EncodeJob(reader, rows, opened, protection, progress).run(timeout)
        return [opened.done[opened.tids[epc]] for epc in rows]


def _secret(name: str, password: Password | None) -> int | None:
    return None if password is None else gen2.password_value(password, name)


def _rows(epcs: Iterable[ListRow | bytes | str]) -> dict[bytes, int]:
    """Return the row of each EPC, in the list's order."""
    if isinstance(epcs, str | bytes) or not isinstance(epcs, Iterable):
        raise ValueError("epcs must be a list of EPCs, or the rows that with_epcs gives")
    rows: dict[bytes, int] = {}
    for place, item in enumerate(epcs, 1):
        row, given = (item.row, item.epc) if isinstance(item, ListRow) else (place, item)
        if given is None:
            raise ValueError(f"row {row} has no EPC; with_epcs fills it in")
        if (epc := check.word_data(f"the EPC of row {row}", given, gen2.MAX_EPC_WORDS)) in rows:
            raise ValueError(f"row {row} repeats the EPC of row {rows[epc]}")
        if place > MAX_LIST_ROWS:
            raise ValueError(f"epcs must not be more than {MAX_LIST_ROWS:,}")
        rows[epc] = row
    return rows


def _require_same_job(log: EncodeLog, rows: dict[bytes, int]) -> None:
    # With another prefix length or filter value, every product would get a second tag.
    if foreign := next((epc for epc in log.tids if epc not in rows), None):
        raise ValueError(
            f"{log.path} has the EPC {plain(foreign)}, which is not in this list; "
            "resume with the same list and options, or name a new log for a new job"
        )


def _release(log: EncodeLog, tids: list[bytes]) -> None:
    known = log.unfinished.keys() | log.done.keys() | log.released
    if unknown := [tid for tid in tids if tid not in known]:
        raise ValueError(f"no EPC is tied to the TID {plain(unknown[0])}, so none can be released")
    for tid in dict.fromkeys(tids):
        if tid in log.released and tid in log.done:
            # Resuming with the same arguments must not put this tag's EPC on a second one.
            _logger.warning("tag %s was encoded after its release, and keeps its EPC", plain(tid))
        elif entry := log.unfinished.get(tid) or log.done.get(tid):
            log.release(entry)


def _is_locked(error: CommandError) -> bool:
    codes = (TagErrorCode.MEMORY_LOCKED, TagErrorCode.NO_PRIVILEGE)
    return isinstance(error, AccessDeniedError) or (
        isinstance(error, TagError) and error.code in codes
    )


class EncodeJob:
    def __init__(
        self,
        reader: Reader,
        rows: dict[bytes, int],
        log: EncodeLog,
        protection: Protection,
        progress: Callable[[EncodeProgress], None] | None,
    ) -> None:
        self._reader, self._rows, self._log = reader, rows, log
        self._protection, self._progress = protection, progress
        self._station = Station(reader, log)
        self._places = {epc: place for place, epc in enumerate(rows)}
        self._queue = [(place, epc) for epc, place in self._places.items()]  # sorted, so a heap
        self._seen_alone: NewTag | None = None
        self._last_message = ""

    async def run(self, timeout: float | None) -> None:
        for entry in self._log.unfinished.values():
            self._report_unfinished(entry, "the job stopped while writing it")
        clock = asyncio.get_running_loop().time
        faults, done, since = 0, len(self._log.done), clock()
        while len(self._log.done) < len(self._rows):
            if len(self._log.done) > done:
                done, since = len(self._log.done), clock()
            if timeout is not None and clock() - since > timeout:
                raise NoTagError(
                    f"no tag was encoded for {timeout:g} s; {done} of {len(self._rows)} are done"
                )
            try:
                pause, faults = await self._step(), 0
            except _LINK_ERRORS as error:
                if (faults := faults + 1) == _LINK_FAULTS:
                    raise
                self._report("retrying", f"{error}; trying again")
                pause = _LINK_PAUSE
            await asyncio.sleep(pause)

    async def _step(self) -> float:
        """Look once and act on it. Returns the seconds to pause."""
        tags = await self._station.look()
        earlier, self._seen_alone = self._seen_alone, None
        for tag in tags:
            # These need not be alone, and come first: each shows where a listed EPC already is.
            if tag.tid and (tag.tid in self._log.unfinished or self._is_free(tag.epc)):
                return await self._handle_unless_duplicated(tag, tag.tid)
            if tag.anonymous:
                self._refuse_anonymous(tag)
                return 0
        if (following := self._next_free()) is None:
            self._report_only_unfinished_left()
        elif not tags:
            self._report("waiting", f"waiting for a tag for row {self._rows[following]}", following)
        elif len(tags) > 1:
            self._report_several(len(tags))
        elif tags[0] != earlier:  # one look can miss a second tag, so it takes two that agree
            self._seen_alone = tags[0]
            return 0
        elif tags[0].tid is None:
            self._report("waiting", _TOO_WEAK)
        else:
            return await self._handle_unless_duplicated(tags[0], tags[0].tid)
        return _LOOK_PAUSE

    async def _handle_unless_duplicated(self, tag: NewTag, tid: bytes) -> float:
        try:
            if await self._is_duplicated(tag, tid):
                return _LOOK_PAUSE
        except _READER_ERRORS:
            raise
        except CommandError:
            self._report("waiting", _TOO_WEAK)
            return _LOOK_PAUSE
        await self._handle(tag, tid)
        return 0

    async def _is_duplicated(self, tag: NewTag, tid: bytes) -> bool:
        """Check for another tag that holds this one's listed EPC, or shares its present one."""
        entry = self._log.unfinished.get(tid)
        if not entry and not self._is_free(tag.epc):
            if hidden := await self._station.count_hidden(tag.epc):
                self._report_several(1 + hidden)
            return bool(hidden)
        epc = entry.epc if entry else tag.epc
        holders = await self._station.count(epc)
        if holders > 1:
            problem = f"{holders} tags in view hold row {self._rows[epc]}'s EPC"
        elif holders and tag.epc != epc:
            problem = f"a tag holds row {self._rows[epc]}'s EPC, which is kept for {plain(tid)}"
        else:
            return False
        self._report("several", f"{problem}; leave only one, and do not use the others", epc)
        return True

    def _is_free(self, epc: bytes) -> bool:
        return epc in self._rows and epc not in self._log.tids

    def _next_free(self) -> bytes | None:
        while self._queue and not self._is_free(self._queue[0][1]):
            heapq.heappop(self._queue)
        return self._queue[0][1] if self._queue else None

    async def _handle(self, tag: NewTag, tid: bytes) -> None:
        label = Label(self._reader, tid, self._protection)
        if (entry := self._log.unfinished.get(tid) or await self._begin(tag, tid, label)) is None:
            return
        try:
            await self._finish_with_retries(entry, label)
        except _READER_ERRORS:
            raise
        except SeveralTagsError:
            self._station.set_aside(tag)
            self._report_unfinished(entry, "another tag in view has the same TID")
        except CommandError as error:
            await self._give_up(tag, entry, label, error)
        else:
            self._log.finish(entry)
            message = f"row {entry.row}: {plain(entry.epc)} is on tag {plain(tid)}"
            self._report("encoded", message, entry.epc, tid)

    async def _begin(self, tag: NewTag, tid: bytes, label: Label) -> EncodedTag | None:
        """Tie an EPC to the tag, unless reading shows that the tag is unfit."""
        if earlier := self._log.done.get(tid):
            self._refuse(tag, f"it has the TID of row {earlier.row}'s tag, but another EPC")
            return None
        if self._is_free(tag.epc):
            return self._log.begin(self._rows[tag.epc], tag.epc, tid, tag.epc)
        epc = self._next_free()
        assert epc
        try:
            await self._reader.single_out(label.select)
            if not (reason := await label.unfit_for(epc)):
                return self._log.begin(self._rows[epc], epc, tid, tag.epc, await label.read_pc())
        except _READER_ERRORS:
            raise
        except NoTagError:
            self._report("waiting", "a new tag answers only now and then; move it closer")
            return None
        except SeveralTagsError:
            reason = "another tag in view has the same TID"
        except CommandError as error:
            reason = str(error)
        self._refuse(tag, reason)
        return None

    async def _finish_with_retries(self, entry: EncodedTag, label: Label) -> None:
        clock = asyncio.get_running_loop().time
        end = math.inf
        while True:
            try:
                await label.finish(entry.epc)
                return
            except (*_READER_ERRORS, SeveralTagsError):
                raise
            except CommandError as error:
                if _is_locked(error) or clock() >= end:
                    raise
            # From the first failure, since a write to a tag that has left may take as long itself.
            end = min(end, clock() + _RETRY_SECONDS)
            await asyncio.sleep(_WRITE_PAUSE)

    async def _give_up(
        self, tag: NewTag, entry: EncodedTag, label: Label, error: CommandError
    ) -> None:
        if isinstance(error, NoTagError) and not self._station.was_postponed(tag):
            # If it has come back just now, reading it would make it seem too weak to write.
            self._station.postpone(tag)
            self._report_unfinished(entry, "it stopped answering")
            return
        reason = f"it is locked ({error})" if _is_locked(error) else f"it is too weak ({error})"
        try:
            held = await self._roll_back(entry, label)
        except _READER_ERRORS:
            raise
        except CommandError:
            self._station.postpone(tag)  # it may be back before a look has missed it
            self._report_unfinished(entry, "it could not be read back")
            return
        if held.startswith(entry.epc):  # with zeros after it, it would mean the same
            (self._station.set_aside if _is_locked(error) else self._station.postpone)(tag)
            self._report_unfinished(entry, reason)
            return
        self._log.fail(entry, reason)
        heapq.heappush(self._queue, (self._places[entry.epc], entry.epc))
        # Half a write can leave another row's EPC. Then the next look is to tie that one.
        if held != entry.old_epc and held in self._log.tids:
            reason += f", and now also holds row {self._rows[held]}'s EPC, so destroy it"
        if not self._is_free(held):
            self._refuse(tag, reason)

    async def _roll_back(self, entry: EncodedTag, label: Label) -> bytes:
        """Undo half a write, or one that would not be protected. Returns the tag's EPC then."""
        held = await label.read_epc()
        if not entry.old_epc or entry.old_epc in self._rows:
            return held
        with contextlib.suppress(TagError, AccessDeniedError, PartialWriteError, NoTagError):
            if held != entry.old_epc:
                await label.write_epc(entry.old_epc)
            if old_pc := self._log.old_pcs.get(entry.tid):
                await label.restore_pc(old_pc)
        return await label.read_epc()

    def _refuse_anonymous(self, tag: NewTag) -> None:
        if self._is_free(tag.epc):
            raise ValueError(
                f"a tag with no serial number in its TID already holds the EPC of row "
                f"{self._rows[tag.epc]}; destroy the tag, or take that row out of the list"
            )
        self._refuse(tag, "its TID has no serial number, so the log could not tell it from others")

    def _refuse(self, tag: NewTag, reason: str) -> None:
        self._station.set_aside(tag)
        message = (
            f"tag {plain(tag.name)} was not encoded: {reason}. Take it away; no number is lost"
        )
        self._report("refused", message, self._next_free(), tag.tid)

    def _report_several(self, count: int) -> None:
        self._report("several", f"{count} new tags are in view; leave only one")

    def _report_unfinished(self, entry: EncodedTag, reason: str) -> None:
        message = (
            f"tag {plain(entry.tid)} is unfinished: {reason}. It may hold row {entry.row}'s EPC, "
            "which is kept for it; present it again"
        )
        self._report("unfinished", message, entry.epc, entry.tid)

    def _report_only_unfinished_left(self) -> None:
        entry = next(iter(self._log.unfinished.values()))
        message = (
            f"waiting for the unfinished tag {plain(entry.tid)} of row {entry.row}; "
            "present it again, or if it is destroyed, release its TID"
        )
        self._report("waiting", message, entry.epc, entry.tid)

    def _report(
        self, kind: Kind, message: str, epc: bytes | None = None, tid: bytes | None = None
    ) -> None:
        if self._progress and (message != self._last_message or kind == "refused"):
            self._last_message = message
            done, total = len(self._log.done), len(self._rows)
            row = self._rows[epc] if epc else None
            self._progress(EncodeProgress(kind, message, done, total, row, epc, tid))
