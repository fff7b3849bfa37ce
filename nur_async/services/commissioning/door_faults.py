"""What has been wrong with a door's readers while they stream."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from nur_async._tasks import cancel_and_wait
from nur_async.core.reader import Reader
from nur_async.errors import NurError
from nur_async.services.fleet import Fleet
from nur_async.services.tags.faults import FaultLog

# A reader's error counters show a fault only at the second reading, so that one comes soon.
_FIRST_PAUSE, _PAUSE = 1.0, 10.0
_LONGEST_ASK = 2.0


class DoorFaults:
    """The problems of one open reader or of a running fleet, gathered inside `following`."""

    def __init__(self, source: Reader | Fleet) -> None:
        self._source = source
        self._logs: dict[str | None, FaultLog] = {}
        self._first_errors: dict[str, str] = {}

    @contextlib.asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        tasks: list[asyncio.Task[None]] = []

        def follow(name: str | None, reader: Reader) -> None:
            self._logs[name] = log = FaultLog(reader)
            tasks.append(asyncio.create_task(_keep_asking(log)))

        async def follow_first_connects(fleet: Fleet) -> None:
            async for health in fleet.health_changes():
                if health.name in self._logs:
                    continue
                if health.connected:
                    follow(health.name, fleet[health.name])
                elif health.error:
                    self._first_errors.setdefault(health.name, health.error)

        if isinstance(self._source, Fleet):
            tasks.append(asyncio.create_task(follow_first_connects(self._source)))
        else:
            follow(None, self._source)
        try:
            yield
        finally:
            await cancel_and_wait(*tasks)

    async def ask(self) -> None:
        """Bring `problems` up to date. It waits at most 2 s for a reader."""
        await asyncio.gather(*map(_ask, self._logs.values()))

    def problems(self) -> list[str]:
        """Return a sentence for each thing that has been wrong so far."""
        if not isinstance(self._source, Fleet):
            return self._logs[None].problems()
        names = self._source.health()
        return [f"{name}: {problem}" for name in names for problem in self._of_member(name)]

    def _of_member(self, name: str) -> list[str]:
        why = f": {self._first_errors[name]}" if name in self._first_errors else ""
        if name not in self._logs:
            return [f"it has read nothing{why}"]
        late = [f"it began late{why}"] if why else []
        return late + self._logs[name].problems()


async def _keep_asking(log: FaultLog) -> None:
    await _ask(log)
    await asyncio.sleep(_FIRST_PAUSE)
    while True:
        await _ask(log)
        await asyncio.sleep(_PAUSE)


async def _ask(log: FaultLog) -> None:
    with contextlib.suppress(NurError, TimeoutError):  # an outage is a problem of its own
        await asyncio.wait_for(log.ask(), _LONGEST_ASK)
