"""Capture files: timestamped traffic as JSON lines. The format is in docs/captures.md.

This writes and reads the lines. What the traffic means is up to each family's `CaptureDecoder`.
"""

import contextlib
import json
import logging
import os
import queue
import reprlib
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Container, Iterator
from typing import Any, BinaryIO, Literal, NamedTuple, TextIO, TypeAlias

from nur_async._text import open_text
from nur_async.events import InputChanged
from nur_async.gen2 import Batch

Entry: TypeAlias = dict[str, Any]
"""One line of a capture."""
Row: TypeAlias = dict[str, Any]
"""One message as `nur decode` shows it: `kind`, `name`, `fields`, and perhaps `error`."""
Kind: TypeAlias = Literal["request", "reply"]

FORMAT = "nur-capture"
VERSION = 1
MAX_WAITING_LINES = 10_000
MAX_LINE_CHARACTERS = 1 << 20
MAX_DEPTH = 16
ADDED_KEYS = ("family", "reader", "run", "line_number")
"""What `read_capture` adds to each entry."""
TRAFFIC_KEYS = ("frame", "line")
"""An entry holds traffic under one of these: bytes as hex, or text."""
_CLOSE_SECONDS = 2.0
_TOO_DEEP = f"is nested more than {MAX_DEPTH} deep"
_decode_json = json.JSONDecoder().raw_decode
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
        """Queue an entry with the present time, or count it as skipped if the queue is full."""
        if self._lines.qsize() >= MAX_WAITING_LINES:
            self._skipped += 1
            return
        self._note_skipped()
        self._lines.put({"time": round(time.time(), 6), **entry})

    def close(self) -> None:
        """Write what is queued and close the file, waiting for at most `_CLOSE_SECONDS`."""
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
    """Yield each line without its ending. Cut one that is too long just past the limit."""
    while line := file.readline(MAX_LINE_CHARACTERS + 1):
        if len(line) <= MAX_LINE_CHARACTERS or line.endswith("\n"):
            yield line.strip("\ufeff\x1a\0 \n")
            continue
        yield line
        while line and not line.endswith("\n"):
            line = file.readline(MAX_LINE_CHARACTERS)


def json_object(line: str) -> dict[str, Any]:
    """Return the object on a line. The text of a `ValueError` continues "line 3 ..."."""
    if len(line) > MAX_LINE_CHARACTERS:
        raise ValueError(f"is longer than {MAX_LINE_CHARACTERS:,} characters")
    try:
        # `json.loads` takes longer, to look for blanks that are gone by now.
        entry, end = _decode_json(line := line.strip())
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except ValueError:
        entry, end = None, 0
    is_nested = "[" in line or line.rfind("{") > 0
    if is_nested and line.count("{") + line.count("[") > MAX_DEPTH and _is_deeper(entry, MAX_DEPTH):
        raise ValueError(_TOO_DEEP)
    if not isinstance(entry, dict) or end < len(line) or "\ufffd" in line:
        raise ValueError("is cut off or damaged")
    return entry


def _is_deeper(value: object, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in items)


def read_capture(
    path: str | os.PathLike[str], families: Container[str] | None = None
) -> Iterator[Entry]:
    """Yield each entry with its `line_number`, its run's `family` and `reader`, and `run`'s line.

    One that cannot be read becomes `{"unreadable": line_number, "problem": text}`. Raise
    `ValueError` if the file is no capture, or has another version or a family not in `families`.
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
                family = _family(entry, path, families)
                run = {"family": family, "reader": _reader(entry), "run": number}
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


def _family(header: dict[str, Any], path: object, families: Container[str] | None) -> str:
    if header.get("version") != VERSION:
        found = reprlib.repr(header.get("version"))
        raise ValueError(f"{path} has version {found}, but this release reads version {VERSION}")
    family = header.get("family")
    if not isinstance(family, str) or (families is not None and family not in families):
        raise ValueError(f"{path} is for the unknown reader family {reprlib.repr(family)}")
    return family


def line_of(entry: Entry) -> str:
    """Return the line of text that an entry holds, or raise `ValueError`."""
    if not isinstance(line := entry.get("line"), str):
        raise ValueError("it has no line of text")
    return line


class Report(NamedTuple):
    """A stream's report, or with `streamed` false the result of a single inventory."""

    batch: Batch
    streamed: bool = True


class CaptureDecoder(ABC):
    """One family's decoder for one run of a capture, which `Driver.capture` names.

    It gets the entries in order, since a reply's meaning depends on what the host had set up.
    Replay calls `sent`, `received` and `unfinished`, and `nur decode` calls the others.
    A method that takes an entry raises `ValueError` if that is damaged.
    """

    def __init__(self, reader: str | None = None, *, show_passwords: bool = False) -> None:
        self.streaming = False
        """The host has started a stream, and not yet asked to stop it."""

    @abstractmethod
    def sent(self, entry: Entry) -> bool:
        """Follow what the host sent, and return whether it awaits an answer."""

    @abstractmethod
    def received(self, entry: Entry, at: float) -> Report | InputChanged | None:
        """Follow what the reader sent, and return the report or input change that it completes."""

    @abstractmethod
    def unfinished(self, at: float) -> Batch:
        """Return the report that the live run took here, though the traffic shows no end of it."""

    @abstractmethod
    def describe(self, entry: Entry, kind: Kind, at: float) -> list[Row]:
        """Name the fields of each message in an entry."""

    def describe_bytes(self, data: bytes, kind: Kind | None) -> tuple[list[Row], str | None]:
        """Return a row for each message in `data`, and what is wrong with the rest, if anything.

        Only the default family needs this, for the bare hex of `nur decode`.
        """
        return [], "this family's traffic can only be decoded from a capture"

    def whole_messages(self, data: bytes) -> int:
        """Return how many bytes of `data` come before a message whose end is yet to come."""
        return len(data)
