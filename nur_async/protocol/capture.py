"""Capture files: timestamped traffic as JSON lines. The format is in docs/captures.md."""

import contextlib
import json
import logging
import os
import queue
import threading
import time
from collections.abc import Iterator
from typing import Any, BinaryIO

from nur_async._text import open_text

FORMAT = "nur-capture"
VERSION = 1
MAX_WAITING_LINES = 10_000
_CLOSE_SECONDS = 2.0
_MAX_LINE_CHARACTERS = 1 << 20
_HEADER_START = json.dumps({"format": FORMAT})[:-1].encode()

log = logging.getLogger("nur_async.capture")


class Recorder:
    """Appends to a capture from its own thread, so that a slow disk never stalls the loop.

    Making and closing one both block.
    """

    def __init__(self, path: str | os.PathLike[str], family: str) -> None:
        self._file = _open_for_append(path)
        self._lines: queue.SimpleQueue[dict[str, object] | None] = queue.SimpleQueue()
        self._skipped = 0
        self._lines.put({"format": FORMAT, "version": VERSION, "family": family})
        self._thread = threading.Thread(target=self._run, name="nur-capture", daemon=True)
        self._thread.start()

    def write(self, **entry: object) -> None:
        if self._lines.qsize() >= MAX_WAITING_LINES:
            self._skipped += 1
            return
        self._note_skipped()
        self._lines.put({"time": round(time.time(), 6), **entry})

    def close(self) -> None:
        self._note_skipped()
        self._lines.put(None)
        self._thread.join(_CLOSE_SECONDS)

    def _note_skipped(self) -> None:
        if self._skipped:
            log.warning("the capture lacks %d entries: the disk is too slow", self._skipped)
            self._lines.put({"time": round(time.time(), 6), "skipped": self._skipped})
            self._skipped = 0

    def _run(self) -> None:
        try:
            with self._file as file:
                while (entry := self._lines.get()) is not None:
                    file.write(json.dumps(entry).encode() + b"\n")
                    if self._lines.empty():
                        file.flush()
        except OSError as error:
            log.error("recording has stopped: %s", error)


def _open_for_append(path: str | os.PathLike[str]) -> BinaryIO:
    with contextlib.ExitStack() as on_error:
        file = on_error.enter_context(open(path, "a+b"))
        if size := file.seek(0, os.SEEK_END):
            file.seek(0)
            if not _HEADER_START.startswith(file.read(len(_HEADER_START))):
                raise ValueError(f"record: {path} holds something else; name a new file")
            file.seek(size - 1)
            if file.read(1) != b"\n":  # the last run was cut off
                file.write(b"\n")
        on_error.pop_all()
    return file


def read_capture(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """Each entry with its `family`. One that cannot be read becomes `{"unreadable": line}`."""
    family = None
    with open_text(path, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_CHARACTERS), ""), 1):
            line = line.strip("\ufeff\x1a\0 \t\n")
            if not line:
                continue
            try:
                entry = None if "\ufffd" in line else json.loads(line)
            except (ValueError, RecursionError):
                entry = None
            if isinstance(entry, dict) and entry.get("format") == FORMAT:
                family = _family(entry, path)
            elif family is None and not line.encode().startswith(_HEADER_START[:12]):
                raise ValueError(f"{path} is not a capture: line {number} is not its header")
            elif isinstance(entry, dict) and family:
                yield entry | {"family": family, "line_number": number}
            else:
                yield {"unreadable": number}
    if family is None:
        raise ValueError(f"{path} is not a capture: it has no header")


def _family(header: dict[str, Any], path: object) -> str:
    if header.get("version") != VERSION:
        found = header.get("version")
        raise ValueError(f"{path} has version {found!r}, but this release reads version {VERSION}")
    if header.get("family") not in ("nur", "metratec"):
        raise ValueError(f"{path} is for the unknown reader family {header.get('family')!r}")
    return str(header["family"])
