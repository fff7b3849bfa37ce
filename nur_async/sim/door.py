"""The scene of `sim://?scene=door`: pallets go in and out of a dock door, and strays stand by."""

import contextlib
import random
from dataclasses import dataclass
from typing import Literal

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.sim.field import sgtin_96
from nur_async.sim.scene import Scene
from nur_async.sim.tag import SimTag

# The door is at x = 0, and in is towards greater x. Each side's antennas look away from it.
_ANTENNAS = {0: (-0.5, 1.5, -125), 1: (-0.5, -1.5, 125), 2: (0.5, 1.5, -55), 3: (0.5, -1.5, 55)}
_STRAY_PLACES = ((-1.8, -0.9), (2.0, 1.0), (0.0, 1.2), (4.2, -0.8))
_RUN_UP_METRES = 7.0
_PALLET_METRES = 1.2
_SECONDS_APART = 15.0
_PALLET_ITEM, _STRAY_ITEM = 812_345, 812_399
_MAX_TAGS = 1000


@dataclass(frozen=True)
class Trip:
    """The truth about one pallet. Times are the scene's."""

    epcs: tuple[bytes, ...]
    direction: Literal["in", "out"]
    start: float
    crosses: float
    """When its middle is in the door."""
    end: float


class DoorScene(Scene):
    """Every 15 s a pallet of `tags` tags goes through a door, in and out by turns, for ever.

    Antennas 0 and 1 are `outside`, and 2 and 3 `inside`. Four tags, `strays`, stand near the door.
    Input `barrier_pin` is high while a pallet is in it. Raises `ValueError` for a bad argument.
    """

    outside = (0, 1)
    """The antennas that a pallet passes first on its way in."""
    inside = (2, 3)
    """The antennas that it passes last."""
    barrier_pin = 0
    """The input of the light barrier."""

    @typed
    def __init__(self, tags: int = 10, *, seed: int = 0) -> None:
        super().__init__(_ANTENNAS, seed=seed)
        self._size, self._seed = check.whole("tags", tags, 0, _MAX_TAGS), seed
        self._serials = seed % 10_000 * 10**7
        self._number: int | None = None
        self._trip: Trip | None = None
        self._pallet: list[SimTag] = []
        self._beam_is_broken = False
        self.strays = tuple(
            self.move(sgtin_96(_STRAY_ITEM, self._serials + n), [(0, x, y)], min_power_dbm=6).epc
            for n, (x, y) in enumerate(_STRAY_PLACES)
        )
        """The EPCs of the tags that never move."""

    def trip(self, number: int) -> Trip:
        """Return the truth about a pallet, past or still to come. The first is number 0."""
        check.whole("number", number, 0, 10**9)
        speed = random.Random(f"{self._seed} speed {number}").uniform(1.1, 1.8)
        start, run_up = number * _SECONDS_APART, _RUN_UP_METRES / speed
        first = self._serials + number * self._size
        return Trip(
            epcs=tuple(sgtin_96(_PALLET_ITEM, (first + n) % 2**38) for n in range(self._size)),
            direction="out" if number % 2 else "in",
            start=start,
            crosses=start + run_up,
            end=start + 2 * run_up,
        )

    def _advance(self, time: float) -> None:
        number = int(time // _SECONDS_APART)
        if self._trip is None or number != self._number:
            self._unload()
            self._number, self._trip = number, self.trip(number)
            self._load(self._trip, random.Random(f"{self._seed} load {number}"))
        trip = self._trip
        if time > trip.end:
            self._unload()
        metres_from_door = _RUN_UP_METRES * abs(time - trip.crosses) / (trip.crosses - trip.start)
        if (metres_from_door < _PALLET_METRES / 2) != self._beam_is_broken:
            self._beam_is_broken = not self._beam_is_broken
            self._drive_input(self.barrier_pin, self._beam_is_broken)

    def _load(self, trip: Trip, rng: random.Random) -> None:
        far = _RUN_UP_METRES if trip.direction == "in" else -_RUN_UP_METRES
        for epc in trip.epcs:
            x, y = (rng.uniform(-_PALLET_METRES / 2, _PALLET_METRES / 2) for _ in range(2))
            path = [(trip.start, x - far, y), (trip.end, x + far, y)]
            self._pallet.append(self.move(epc, path, min_power_dbm=round(rng.uniform(4, 9), 1)))

    def _unload(self) -> None:
        while self._pallet:
            with contextlib.suppress(ValueError):  # a test may have taken it
                self.remove(self._pallet.pop())


SCENES = {"door": DoorScene}


def named_scene(name: str, tags: int = 10, seed: int = 0) -> Scene:
    if name not in SCENES:
        raise ValueError(f"scene must be one of {', '.join(SCENES)}, not {name!r}")
    return SCENES[name](tags, seed=seed)
