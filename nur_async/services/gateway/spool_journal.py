"""The `-wal` file that a crash leaves beside a spool.

SQLite takes it up to the first frame whose checksum is wrong, and discards the rest without a word.
This reads its layout, which is part of SQLite's file format, to tell when that loses a commit.
"""

import contextlib
import os
import shutil
import struct
from collections.abc import Iterator
from typing import BinaryIO

_HEADER = struct.Struct(">I4xI4x8sII")  # magic, page size, salt, checksum
_FRAME_HEAD = struct.Struct(">4xI8sII")  # pages after a commit or else 0, salt, checksum
_BYTE_ORDERS = {0x377F0682: "<", 0x377F0683: ">"}
_COPIES_KEPT = 3


class Journal:
    """Each method may raise `OSError`."""

    def __init__(self, spool_path: str) -> None:
        self._path = f"{spool_path}-wal"

    def has_frames(self) -> bool:
        """Return whether it has data. A power cut in the first write can leave only zeros."""
        with contextlib.suppress(FileNotFoundError), open(self._path, "rb") as file:
            file.seek(_HEADER.size)
            return any(any(block) for block in iter(lambda: file.read(65_536), b""))
        return False

    def loses_commits(self) -> bool:
        """Return whether its header is damaged, or a commit ends at or after a damaged frame."""
        if not self.has_frames():
            return False
        with open(self._path, "rb") as file:
            header = file.read(_HEADER.size)
            magic, page_bytes, salt, *stated = _HEADER.unpack(header)
            order = _BYTE_ORDERS.get(magic)
            if not order or (sums := _checksum(order, header[:-8], [0, 0])) != stated:
                return True
            is_sound = True
            for frame in _frames(file, _FRAME_HEAD.size + page_bytes):
                is_commit, frame_salt, *stated = _FRAME_HEAD.unpack_from(frame)
                is_current = frame_salt == salt  # the others are from before it was begun anew
                if is_sound:
                    sums = _checksum(order, frame[:8] + frame[_FRAME_HEAD.size :], sums)
                    is_sound = is_current and sums == stated
                if is_commit and is_current and not is_sound:
                    return True
        return False

    def keep_copy(self) -> str:
        """Copy it, over the oldest copy if there are enough already, and return the new path."""
        paths = [f"{self._path}.damaged-{number + 1}" for number in range(_COPIES_KEPT)]
        free = [path for path in paths if not os.path.exists(path)]
        target = free[0] if free else min(paths, key=os.path.getmtime)
        try:
            shutil.copy(self._path, target)
            with open(target, "r+b") as copy:
                os.fsync(copy.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                os.remove(target)
            raise
        return target


def _frames(file: BinaryIO, size: int) -> Iterator[bytes]:
    while len(frame := file.read(size)) == size:
        yield frame


def _checksum(order: str, data: bytes, start: list[int]) -> list[int]:
    first, second = start
    for even, odd in struct.iter_unpack(f"{order}II", data):
        first = (first + even + second) & 0xFFFFFFFF
        second = (second + odd + first) & 0xFFFFFFFF
    return [first, second]
