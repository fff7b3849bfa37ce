"""The log of an encoding job: which EPC is on which tag, or may be.

It is JSON lines. The first names the format and its version. Each other is an event for one tag:

- `writing` ties an EPC to a TID. It is on the disk before the tag is touched.
- `encoded` says that the tag holds the EPC, and has any passwords and locks.
- `failed` unties them: the tag was read afterwards and does not hold the EPC.
- `released` unties them on the user's word that the tag is destroyed.

So an EPC that may be on a tag is always tied to that tag, wherever the process was stopped.
"""

import contextlib
import json
import os
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from nur_async import _checks as check
from nur_async.services.plain import plain, utc
from nur_async.transport.forks import keep_from_children

FORMAT, VERSION = "nur-encode-log", 1
_HEADER = (json.dumps({"format": FORMAT, "version": VERSION}) + "\n").encode()
_MAX_LINE_BYTES = 4096
_MAX_REASON_LENGTH = 300


@dataclass(frozen=True, slots=True)
class EncodedTag:
    """An EPC of the list, and the tag that has it."""

    row: int
    epc: bytes
    tid: bytes
    old_epc: bytes
    time: str
    """UTC, as in `2027-01-15T08:00:00.500Z`."""


class EncodeLog:
    """Only one process can have a log open. After an `OSError`, open it anew."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.done: dict[bytes, EncodedTag] = {}
        """By TID."""
        self.unfinished: dict[bytes, EncodedTag] = {}
        """By TID. Each of these tags may or may not hold its EPC."""
        self.tids: dict[bytes, bytes] = {}
        """By EPC, of both."""
        self.old_pcs: dict[bytes, bytes] = {}
        """By TID, of the unfinished tags whose EPC is being replaced."""
        self.released: set[bytes] = set()
        """The TIDs that were ever released."""

    def __enter__(self) -> Self:
        self._file = open(self.path, "a+b", buffering=0)
        keep_from_children(self._file, lambda file: None if file.closed else file.fileno())
        try:
            self._lock()
            self._load()
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._file.close()

    def begin(
        self, row: int, epc: bytes, tid: bytes, old_epc: bytes, old_pc: bytes = b""
    ) -> EncodedTag:
        more = {"old_pc": plain(old_pc)} if old_pc else {}
        self._record("writing", EncodedTag(row, epc, tid, old_epc, ""), **more)
        return self.unfinished[tid]

    def finish(self, tag: EncodedTag) -> None:
        self._record("encoded", tag)

    def fail(self, tag: EncodedTag, reason: str) -> None:
        self._record("failed", tag, reason=reason[:_MAX_REASON_LENGTH])

    def release(self, tag: EncodedTag) -> None:
        self._record("released", tag)

    def _record(self, event: str, tag: EncodedTag, **more: str) -> None:
        tag = replace(tag, time=utc(time.time()))
        self._apply(event, tag, more)
        self._append((json.dumps({"event": event, **plain(tag), **more}) + "\n").encode())

    def _append(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]
        os.fsync(self._file.fileno())
        if sys.platform == "darwin":  # there, fsync leaves the data in the drive's cache
            import fcntl

            with contextlib.suppress(OSError):  # network file systems do not have it
                fcntl.fcntl(self._file.fileno(), fcntl.F_FULLFSYNC)

    def _apply(self, event: str, tag: EncodedTag, more: dict[str, str]) -> None:
        if event == "writing":
            if tag.epc in self.tids or tag.tid in self.done or tag.tid in self.unfinished:
                raise ValueError("its EPC or its tag is already in use")
            self.unfinished[tag.tid], self.tids[tag.epc] = tag, tag.tid
            if "old_pc" in more:
                self.old_pcs[tag.tid] = check.word_data("old_pc", more["old_pc"], 1)
            return
        if event not in ("encoded", "failed", "released"):
            raise ValueError(f"{event!r} is no event")
        if self.tids.get(tag.epc) != tag.tid:
            raise ValueError("no earlier line began this tag")
        self.unfinished.pop(tag.tid, None)
        self.done.pop(tag.tid, None)
        self.old_pcs.pop(tag.tid, None)
        if event == "released":
            self.released.add(tag.tid)
        if event == "encoded":
            self.done[tag.tid] = tag
        else:
            del self.tids[tag.epc]

    def _lock(self) -> None:
        """Lock the file until it is closed or the process ends, however that happens."""
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(2**31 - 2)  # past any end, so that the log can still be read
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise OSError(f"{self.path} is in use by another encoding job") from None

    def _load(self) -> None:
        if not self.path.is_file():
            raise ValueError(f"the log must be a plain file, which {self.path} is not")
        with open(self.path, "rb") as lines:
            first = lines.readline(_MAX_LINE_BYTES)
            if first != _HEADER and _HEADER.startswith(first):
                self._start()
                return
            self._check_header(first)
            last, end = first, len(first)
            for number, line in enumerate(iter(lambda: lines.readline(_MAX_LINE_BYTES), b""), 2):
                if self._is_torn(line):
                    self._file.truncate(end)
                    break
                self._replay(number, line)
                last, end = line, end + len(line)
        if not last.endswith(b"\n"):
            self._append(b"\n")

    def _start(self) -> None:
        self._file.truncate(0)
        self._append(_HEADER)
        if sys.platform != "win32":  # the file's name must outlast a power cut too
            folder = os.open(self.path.resolve().parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _check_header(self, line: bytes) -> None:
        header = _parsed(line)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(
                f"{self.path} is not an encode log; name a new file, or this job's log"
            )
        if header.get("version") != VERSION:
            raise ValueError(
                f"{self.path} has version {header.get('version')!r} of the encode log, "
                f"and this release reads version {VERSION}"
            )

    def _is_torn(self, line: bytes) -> bool:
        """Return whether a crash cut this last line short. No tag was touched on its account."""
        return not line.endswith(b"\n") and len(line) < _MAX_LINE_BYTES and _parsed(line) is None

    def _replay(self, number: int, line: bytes) -> None:
        if not line.strip():
            return
        try:
            fields = _parsed(line)
            epc, tid, old_epc = (bytes.fromhex(fields[name]) for name in ("epc", "tid", "old_epc"))
            tag = EncodedTag(fields["row"], epc, tid, old_epc, fields["time"])
            self._apply(fields["event"], tag, fields)
        except (ValueError, KeyError, TypeError) as error:
            cause = error if isinstance(error, ValueError) else "it is not a whole event"
            raise ValueError(
                f"{self.path}: line {number} is damaged ({cause}), so it is not safe to go on"
            ) from None


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
