"""Putting a list of EPCs on tags: the checks before the job starts."""

import logging
import os
from collections.abc import Callable, Iterable

from nur_async import _checks as check
from nur_async import gen2
from nur_async._checks import typed
from nur_async.core.reader import Reader
from nur_async.gen2 import Password
from nur_async.services.plain import plain
from nur_async.services.tags.encode_job import EncodeJob, EncodeProgress
from nur_async.services.tags.encode_log import EncodedTag, EncodeLog
from nur_async.services.tags.label import Protection
from nur_async.services.tags.lists import MAX_LIST_ROWS, ListRow

_logger = logging.getLogger("nur_async.tags")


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
    """The row of each EPC, in the list's order."""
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
