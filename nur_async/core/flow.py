"""A stream as the session sees it: the job that the reader runs, and where its reports go."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from nur_async.core.backlog import Overflow
from nur_async.core.machine import Cadence
from nur_async.core.outlets import FanOut
from nur_async.events import Event
from nur_async.info import Stats

T = TypeVar("T")


class Job(ABC, Generic[T]):
    """What a stream runs on the reader. `T` is what one report decodes to."""

    code: object = None
    """Tells the link which reports are this job's."""
    event: type[Event] | None = None
    """What its reports are to a subscriber."""
    cadence = Cadence()
    """It is read after each start."""

    @abstractmethod
    async def start(self) -> None:
        """Start it, having first said how to undo each step."""

    @abstractmethod
    def receive(self, report: Any) -> bool:
        """Take a report as it arrives, quickly. False if the application is not to know of it."""

    def ended(self) -> None:
        """The stream has ended, whether or not the reader runs it just now."""

    @abstractmethod
    def decode(self, report: Any, watched: float) -> T: ...


class StreamState(FanOut):
    def __init__(
        self,
        job: Job[Any],
        buffer: int,
        overflow: Overflow,
        stats: Stats,
        on_demand: Callable[["StreamState"], None],
        on_change: Callable[["StreamState"], None],
    ) -> None:
        super().__init__(job.decode, buffer, overflow)
        self.job, self._stats = job, stats
        self._on_demand, self._on_change = on_demand, on_change
        self._was_full = False
        self.begun = False
        """It has been given the reader, and never will be again."""
        self.has_run = False
        self.paused = False

    def demand(self) -> None:
        self._on_demand(self)

    def dropped(self, count: int) -> None:
        self._stats.drops += count

    def needs_changed(self) -> None:
        full = self.full
        if full and not self._was_full:
            self._stats.pauses += 1
        self._was_full = full
        self._on_change(self)
