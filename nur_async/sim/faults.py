"""Damage that a simulator does to what it sends."""

import random
from collections import deque
from enum import StrEnum
from typing import Literal, TypedDict, Unpack

from nur_async import _checks as check
from nur_async._checks import typed


class Fault(StrEnum):
    """A kind of damage to one frame, for `Faults.inject`."""

    SPLIT = "split"
    """The frame arrives in two pieces, a moment apart."""
    CORRUPT = "corrupt"
    """One bit is flipped."""
    DROP = "drop"
    DELAY = "delay"
    """The frame, and so all behind it, is late by `Faults.delay_seconds`."""
    REPEAT = "repeat"
    """The frame arrives twice in a row."""


class Chances(TypedDict, total=False):
    """The keywords of `Faults.randomize`."""

    split: float
    corrupt: float
    drop: float
    delay: float
    repeat: float


def _count(count: int) -> int:
    return check.whole("count", count, 0, 1_000_000)


class Faults:
    """Which frames suffer what. A frame suffers one fault at most."""

    @typed
    def __init__(self, seed: int = 0) -> None:
        self.delay_seconds = 1.0
        self.ignore_stop = False
        """Go on streaming whatever the host says."""
        self._random = random.Random(seed)
        self._planned: list[tuple[Fault, str]] = []
        self._chances: dict[Fault, float] = {}
        self._refusals: deque[int | str] = deque()

    def inject(
        self,
        fault: Fault | str,
        count: int = 1,
        *,
        on: Literal["replies", "notifications", "any"] = "any",
    ) -> None:
        """Apply `fault` to the next `count` frames of this kind."""
        if on not in ("replies", "notifications", "any"):
            raise ValueError(f"on must be replies, notifications or any, not {on!r}")
        self._planned += [(check.member("fault", fault, Fault), on)] * _count(count)

    def randomize(self, **chances: Unpack[Chances]) -> None:
        """Give each frame a chance of each fault, as in `randomize(drop=0.01, split=0.2)`."""
        self._chances = {
            check.member("fault", name, Fault): check.number(name, chance, 0, 1)
            for name, chance in chances.items()
        }

    @typed
    def refuse(self, status: int | str, count: int = 1) -> None:
        """Answer the next `count` commands with this status or code instead of running them."""
        self._refusals.extend([status] * _count(count))

    def clear(self) -> None:
        """Drop every fault and refusal that is planned."""
        self.ignore_stop = False
        self._planned, self._chances = [], {}
        self._refusals.clear()

    # The rest is the simulator's own side: it does what is planned.

    def _next_refusal(self) -> int | str | None:
        return self._refusals.popleft() if self._refusals else None

    def _pick(self, kind: str) -> Fault | None:
        for index, (fault, on) in enumerate(self._planned):
            if on in (kind, "any"):
                del self._planned[index]
                return fault
        hit = (f for f, chance in self._chances.items() if self._random.random() < chance)
        return next(hit, None)

    def _damage(self, frame: bytes, kind: str) -> list[tuple[float, bytes]]:
        """Return the pieces to send, each with the seconds to wait before it."""
        match self._pick(kind):
            case Fault.SPLIT:
                cut = self._random.randrange(1, len(frame))
                return [(0.0, frame[:cut]), (0.001, frame[cut:])]
            case Fault.CORRUPT:
                damaged = bytearray(frame)
                damaged[self._random.randrange(len(frame))] ^= 1 << self._random.randrange(8)
                return [(0.0, bytes(damaged))]
            case Fault.DROP:
                return []
            case Fault.DELAY:
                return [(self.delay_seconds, frame)]
            case Fault.REPEAT:
                return [(0.0, frame * 2)]
        return [(0.0, frame)]
