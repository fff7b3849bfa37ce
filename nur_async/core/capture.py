"""Capture files: timestamped traffic as JSON lines. The format is in docs/captures.md."""

import contextlib
import json
import logging
import os
import queue
import reprlib
import threading
import time
from collections.abc import Iterator
from typing import Any, BinaryIO, TextIO

from nur_async._text import open_text

FORMAT = "nur-capture"
VERSION = 1
MAX_WAITING_LINES = 10_000
MAX_LINE_CHARACTERS = 1 << 20
MAX_DEPTH = 16
ADDED_KEYS = ("family", "reader", "run", "line_number")
"""What `read_capture` adds to each entry."""
_CLOSE_SECONDS = 2.0
_HEADER_START = json.dumps({"format": FORMAT})[:-1].encode()

log = logging.getLogger("nur_async.capture")


class Recorder:
    """Appends to a capture from its own thread, so that a slow disk never stalls the loop.

    Making and closing one both block.
    """

    def __init__(self, path: str | os.PathLike[str], family: str, name: str | None = None) -> None:
        self._file = _open_for_append(path)
        self._lines: queue.SimpleQueue[dict[str, object] | None] = queue.SimpleQueue()
        self._skipped = 0
        header: dict[str, object] = {"format": FORMAT, "version": VERSION, "family": family}
        if name is not None:
            header["reader"] = name
        self._lines.put(header)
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


def bounded_lines(file: TextIO) -> Iterator[str]:
    """Each line without its ending. Of one that is too long, only enough to tell that."""
    while line := file.readline(MAX_LINE_CHARACTERS + 1):
        if len(line) <= MAX_LINE_CHARACTERS or line.endswith("\n"):
            yield line.strip("\ufeff\x1a\0 \n")
            continue
        yield line
        while line and not line.endswith("\n"):
            line = file.readline(MAX_LINE_CHARACTERS)


def json_object(line: str) -> dict[str, Any]:
    """The object on a line. A `ValueError` says what is wrong, as in "line 3 ..."."""
    if len(line) > MAX_LINE_CHARACTERS:
        raise ValueError(f"is longer than {MAX_LINE_CHARACTERS:,} characters")
    too_deep = ValueError(f"is nested more than {MAX_DEPTH} deep")
    try:
        entry = None if "\ufffd" in line else json.loads(line)
    except RecursionError:
        raise too_deep from None
    except ValueError:
        entry = None
    if line.count("{") + line.count("[") > MAX_DEPTH and _is_deeper(entry, MAX_DEPTH):
        raise too_deep
    if not isinstance(entry, dict):
        raise ValueError("is cut off or damaged")
    return entry


def _is_deeper(value: object, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in items)


def read_capture(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """Each entry with its `line_number`, its run's `family` and `reader`, and that `run`'s line.

    One that cannot be read becomes `{"unreadable": line_number, "problem": text}`.
    """
    run: dict[str, Any] | None = None
    with open_text(path, errors="replace") as file:
        for number, line in enumerate(bounded_lines(file), 1):
            if not line.strip():
                continue
            try:
                entry, problem = json_object(line), "comes before any header"
            except ValueError as error:
                entry, problem = None, str(error)
            if entry and entry.get("format") == FORMAT:
                run = {"family": _family(entry, path), "reader": _reader(entry), "run": number}
            elif run is None and not line.encode().startswith(_HEADER_START[:12]):
                raise ValueError(f"{path} is not a capture: line {number} is not its header")
            elif entry is not None and run:
                entry.pop("unreadable", None)
                yield entry | run | {"line_number": number}
            else:
                yield {"unreadable": number, "problem": problem}
    if run is None:
        raise ValueError(f"{path} is not a capture: it has no header")


def _reader(header: dict[str, Any]) -> str | None:
    name = header.get("reader")
    return name if isinstance(name, str) else None


def _family(header: dict[str, Any], path: object) -> str:
    if header.get("version") != VERSION:
        found = reprlib.repr(header.get("version"))
        raise ValueError(f"{path} has version {found}, but this release reads version {VERSION}")
    if header.get("family") not in ("nur", "metratec"):
        found = reprlib.repr(header.get("family"))
        raise ValueError(f"{path} is for the unknown reader family {found}")
    return str(header["family"])
