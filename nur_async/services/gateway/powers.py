"""The power and the antennas that each reader really has, as the reader itself tells them."""

import asyncio
import contextlib
from typing import NamedTuple

from nur_async._tasks import cancel_and_wait, now
from nur_async.core.base import link_behind
from nur_async.core.configure import family_settings
from nur_async.core.reader import Reader
from nur_async.errors import NurError
from nur_async.services.fleet import Fleet, Health

_WAIT_SECONDS = 0.5
_RETRY_SECONDS = 10.0


class Power(NamedTuple):
    dbm: float
    antennas: dict[int, float]
    """The dBm of each antenna in use. It is empty if the reader cannot tell."""


async def read_power(reader: Reader) -> Power:
    dbm = await reader.get_power()
    own = await family_settings(reader).read_antennas()
    return Power(dbm, {antenna: dbm if one is None else one for antenna, one in own.items()})


class Powers:
    """A reader is asked only after a change or a reconnect, since a command can pause its reads."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._known: dict[str, Power] = {}
        self._asked: dict[str, tuple[object, float]] = {}  # in which state, and when
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def __getitem__(self, name: str) -> Power | None:
        return self._known.get(name)

    async def refresh(self) -> None:
        """Ask the readers whose settings may have changed, and wait a moment for their answers."""
        readers = {name: one for name, one in self._fleet.health().items() if one.connected}
        self._known = {name: one for name, one in self._known.items() if name in readers}
        self._asked = {name: one for name, one in self._asked.items() if name in readers}
        begun = []
        for name, health in readers.items():
            if name not in self._tasks and self._is_stale(name, state := self._state(health)):
                self._asked[name] = state, now()
                self._tasks[name] = asyncio.create_task(self._ask(name, self._fleet[name]))
                begun.append(self._tasks[name])
        if begun:
            await asyncio.wait(begun, timeout=_WAIT_SECONDS)

    async def close(self) -> None:
        await cancel_and_wait(*self._tasks.values())

    def _is_stale(self, name: str, state: object) -> bool:
        asked_in, asked_at = self._asked.get(name, (None, 0.0))
        return asked_in != state or (name not in self._known and now() > asked_at + _RETRY_SECONDS)

    def _state(self, health: Health) -> object:
        link = link_behind(self._fleet[health.name])
        changes = link.desired.revisions.total() if link else now() // _RETRY_SECONDS
        return health.since, health.stats.reconnects, health.conditions, changes

    async def _ask(self, name: str, reader: Reader) -> None:
        power = None
        try:
            with contextlib.suppress(NurError):
                power = await read_power(reader)
        finally:
            del self._tasks[name]
            self._known.pop(name, None)
        if power:
            self._known[name] = power
