"""A field whose tags move among antennas, with signals that follow the distance."""

import asyncio
import bisect
import contextlib
import math
import random
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Unpack

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.gen2 import Select
from nur_async.sim.field import TagField, TagResponse, power_to_spare, takes_part
from nur_async.sim.tag import SimTag, TagOptions

_FAINTEST_DBM, _STRONGEST_DBM = -74, -30
_REFERENCE_METRES = 0.35  # where a tag needs just its `min_power_dbm`
_RSSI_PER_SPARE_DB = 1.5  # the signal goes both ways, but a tag reflects less of a strong one
_BEAM_DEGREES, _BEAM_LOSS_DB, _BACK_LOSS_DB = 70, 12, 15
_RIPPLE_DB, _RIPPLES = 2.0, 3
_SURE_SPARE_DB, _BEST_CHANCE = 6.0, 0.9
_FARTHEST_METRES = 1e6


class _Antenna(NamedTuple):
    x: float
    y: float
    facing_degrees: float | None = None


class _Ripple(NamedTuple):
    """One reflection's standing wave, in radians and radians a metre."""

    phase: float
    along_x: float
    along_y: float


class _Route:
    def __init__(self, points: Sequence[Sequence[float]], seed: float) -> None:
        self.points, self.seed = points, seed
        self.ripples: dict[int, list[_Ripple]] = {}

    def position(self, time: float) -> tuple[float, float]:
        index = bisect.bisect(self.points, time, key=lambda point: point[0])
        if index in (0, len(self.points)):
            _, x, y = self.points[-1 if index else 0]
            return x, y
        (t0, x0, y0), (t1, x1, y1) = self.points[index - 1 : index + 1]
        share = (time - t0) / (t1 - t0)
        return x0 + share * (x1 - x0), y0 + share * (y1 - y0)

    def fading_db(self, antenna: int, x: float, y: float) -> float:
        """Return the fading. It depends on the place alone, so a still tag's signal is steady."""
        if antenna not in self.ripples:
            rng = random.Random(self.seed + antenna)
            self.ripples[antenna] = [
                _Ripple(rng.uniform(0, math.tau), rng.uniform(-19, 19), rng.uniform(-19, 19))
                for _ in range(_RIPPLES)
            ]
        waves = (math.sin(r.phase + r.along_x * x + r.along_y * y) for r in self.ripples[antenna])
        return _RIPPLE_DB * sum(waves)


class Scene(TagField):
    """A floor with antennas, on which tags move. Give it to a simulator in place of `tags`.

    `antennas` maps each number to `(x, y)` in metres, or to `(x, y, degrees)` for one that faces a
    direction, counted from the x axis. Every antenna within reach reads a tag: more strongly when
    near, with fading from place to place, and with more missed reads when weak. One `seed` gives
    one run. A tag that is added and not moved stays at its own `antenna`, as in any `TagField`.

    Raises `ValueError` for a bad argument.
    """

    @typed
    def __init__(self, antennas: Mapping[int, Sequence[float]], *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        if not isinstance(antennas, Mapping) or not antennas:
            raise ValueError("antennas must map each antenna's number to (x, y)")
        self._antennas = {
            check.whole("antennas", number, 0, 31): _Antenna(*_numbers("antennas", place, (2, 3)))
            for number, place in antennas.items()
        }
        self._routes: dict[SimTag, _Route] = {}
        self._began: float | None = None
        self._set_input: Callable[[int, bool], None] = lambda pin, high: None

    @property
    def ports(self) -> int:
        """How many ports a reader needs for all the antennas."""
        return max(self._antennas) + 1

    @property
    def time(self) -> float:
        """Seconds of the event loop since a reader first transmitted into the scene."""
        return 0.0 if self._began is None else asyncio.get_running_loop().time() - self._began

    @typed
    def move(
        self,
        tag: SimTag | bytes | str,
        path: Sequence[Sequence[float]],
        **options: Unpack[TagOptions],
    ) -> SimTag:
        """Send a tag in straight lines through `(time, x, y)` points; it stands at either end.

        One point makes it stand there. A tag that is not in the scene yet is added, and with an
        EPC `options` go to `SimTag`.
        """
        if not isinstance(path, list | tuple) or not path:
            raise ValueError(f"path must be a list of (time, x, y), not {path!r}")
        points = [_numbers("path", point, (3,)) for point in path]
        if any(later[0] <= earlier[0] for earlier, later in pairwise(points)):
            raise ValueError("path must be in order of time")
        if not isinstance(tag, SimTag):
            epc = check.octets("tag", tag)
            known = next((other for other in self if other.epc == epc), None)
            tag = known or self.add(epc, **options)
        if tag not in list(self):
            self.add(tag)
        self._routes[tag] = _Route(points, self.noise())
        return tag

    @typed
    def position(self, tag: SimTag | bytes | str) -> tuple[float, float]:
        """Return where a tag is now. Raises `KeyError` for one that was never moved."""
        return self._routes[tag if isinstance(tag, SimTag) else self.find(tag)].position(self.time)

    @typed
    def remove(self, tag: SimTag | bytes | str) -> SimTag:
        """Take a tag out of the scene, and return it."""
        removed = super().remove(tag)
        self._routes.pop(removed, None)
        return removed

    def clear(self) -> None:
        """Take all tags out of the scene."""
        super().clear()
        self._routes.clear()

    @typed
    def echoes(self, dbm: Mapping[int, float], select: Select | None = None) -> list[TagResponse]:
        """Return the matching tags that answer, each with its best `antenna` set.

        For simulators.
        """
        if self._began is None:
            self._began = asyncio.get_running_loop().time()
        time = self.time
        self._advance(time)
        found = [
            response for response in super().echoes(dbm, select) if response.tag not in self._routes
        ]
        sending = {number: power for number, power in dbm.items() if number in self._antennas}
        for tag, route in self._routes.items():
            if sending and takes_part(tag, select):
                x, y = route.position(time)
                arriving_dbm, antenna = max(
                    (power - self._loss_db(number, x, y) + route.fading_db(number, x, y), number)
                    for number, power in sending.items()
                )
                spare = power_to_spare(tag, arriving_dbm)
                if spare > 0 and self.noise() < min(spare / _SURE_SPARE_DB, _BEST_CHANCE):
                    rssi = round(_FAINTEST_DBM + _RSSI_PER_SPARE_DB * spare + 2 * self.noise())
                    tag.antenna = antenna
                    found.append(TagResponse(tag, min(rssi, _STRONGEST_DBM), spare))
        return found

    @typed
    def wire_to(self, set_input: Callable[[int, bool], None]) -> None:
        """Let the scene's sensors drive this reader's inputs. For simulators."""
        self._set_input = set_input

    def _drive_input(self, pin: int, high: bool) -> None:
        def drive() -> None:
            with contextlib.suppress(ValueError):  # this model has no such pin
                self._set_input(pin, high)

        asyncio.get_running_loop().call_soon(drive)  # the reader is in the middle of a round

    def _advance(self, time: float) -> None:
        """Bring the tags up to date, in a scene that has a script."""

    def _loss_db(self, number: int, x: float, y: float) -> float:
        antenna = self._antennas[number]
        dx, dy = x - antenna.x, y - antenna.y
        loss = 20 * math.log10(max(math.hypot(dx, dy) / _REFERENCE_METRES, 1))
        if antenna.facing_degrees is None:
            return loss
        off_axis = (math.degrees(math.atan2(dy, dx)) - antenna.facing_degrees + 180) % 360 - 180
        return loss + min(_BEAM_LOSS_DB * (off_axis / _BEAM_DEGREES) ** 2, _BACK_LOSS_DB)


def _numbers(name: str, values: object, lengths: tuple[int, ...]) -> list[float]:
    if not isinstance(values, list | tuple) or len(values) not in lengths:
        count = " or ".join(map(str, lengths))
        raise ValueError(f"{name} must hold points of {count} numbers, not {values!r}")
    return [check.number(name, value, -_FARTHEST_METRES, math.inf) for value in values]
