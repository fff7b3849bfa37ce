"""A door with antennas on both sides, and which way each tag went through it."""

import asyncio
from collections import deque
from collections.abc import AsyncIterable, Sequence
from typing import Any, Generic, TypedDict, Unpack, cast, overload

from typing_extensions import TypeVar

from nur_async.core.pins import level_events
from nur_async.core.reader import Reader
from nur_async.events import Event
from nur_async.services.tracking.config import Key, PortalConfig
from nur_async.services.tracking.events import Crossed, Passage
from nur_async.services.tracking.feed import (
    Feed,
    Source,
    input_levels,
    readers_of,
    with_first_level,
)
from nur_async.services.tracking.places import Place, RssiLimits
from nur_async.services.tracking.portal_live import LivePortalTracker, next_in_time, relay_inputs
from nur_async.services.tracking.replay.replay import Replay

E_co = TypeVar("E_co", bound=Crossed | Passage, default=Crossed | Passage, covariant=True)


class PortalOptions(TypedDict, total=False):
    """The keywords of `Portal` that do not decide what it gives."""

    name: str | None
    depart_after: float
    min_confidence: float
    key: Key
    min_reads: int
    min_rssi: RssiLimits | None
    trigger_reader: str | None
    trigger_high: bool
    report_after: float | None
    inputs: AsyncIterable[Event] | None


class Portal(Feed[Crossed | Passage], Generic[E_co]):
    """A door, which tells in which direction each tag goes through it.

    `async for crossed in Portal(stream, outside=[0], inside=[1])` gives one `Crossed` each time a
    tag comes by.

    The source is as for `Presence`, and `PortalConfig` explains the other arguments; a bad one
    raises `ValueError`. Cancelling a wait for the next event loses nothing.

    With `trigger_pin` it gives a `Passage` each time that input has been active, and nothing for
    tags that are read at other times. A stream, a fleet, their tees and a replay bring their
    inputs along; in a fleet of several readers, `trigger_reader` says whose. For any other source
    or reader, pass `inputs=reader.notifications(InputChanged)`.
    """

    @overload
    def __init__(
        self: "Portal[Crossed]",
        source: Source,
        *,
        outside: Sequence[Place],
        inside: Sequence[Place],
        trigger_pin: None = None,
        **options: Unpack[PortalOptions],
    ) -> None: ...

    @overload
    def __init__(
        self: "Portal[Passage]",
        source: Source,
        *,
        outside: Sequence[Place],
        inside: Sequence[Place],
        trigger_pin: int,
        **options: Unpack[PortalOptions],
    ) -> None: ...

    @overload
    def __init__(
        self: "Portal[Crossed | Passage]",
        source: Source,
        *,
        outside: Sequence[Place],
        inside: Sequence[Place],
        trigger_pin: int | None,
        **options: Unpack[PortalOptions],
    ) -> None: ...

    def __init__(
        self,
        source: Source,
        *,
        outside: Sequence[Place],
        inside: Sequence[Place],
        name: str | None = None,
        depart_after: float = PortalConfig.depart_after,
        min_confidence: float = PortalConfig.min_confidence,
        key: Key = PortalConfig.key,
        min_reads: int = PortalConfig.min_reads,
        min_rssi: RssiLimits | None = None,
        trigger_pin: int | None = None,
        trigger_reader: str | None = None,
        trigger_high: bool = PortalConfig.trigger_high,
        report_after: float | None = None,
        inputs: AsyncIterable[Event] | None = None,
    ) -> None:
        config = PortalConfig(
            outside=outside,
            inside=inside,
            depart_after=depart_after,
            min_confidence=min_confidence,
            key=key,
            min_reads=min_reads,
            min_rssi=min_rssi,
            trigger_pin=trigger_pin,
            trigger_reader=trigger_reader,
            trigger_high=trigger_high,
            report_after=report_after,
        )
        self._tracker = LivePortalTracker(config, name)
        readers = readers_of(source) or {}
        if trigger_reader is None and inputs is None and len(readers) == 1:
            (trigger_reader,) = readers
        self._trigger_reader = trigger_reader
        self._inputs = _inputs_of(source, trigger_reader, trigger_pin, inputs)
        self._overdue: deque[Crossed | Passage] = deque()
        super().__init__(source, self._tracker, config)

    def current(self) -> Passage | None:
        """Return the passage that has begun and is not yet reported, with its tags so far.

        A tag that has come near but has no direction yet is among them as unknown. Reads are
        taken only while a loop waits for the portal's next event.
        """
        return self._tracker.current()

    async def __anext__(self) -> E_co:
        """Return the next event. Cancelling loses nothing, and several consumers take turns."""
        if self._inputs is not None:
            inputs, self._inputs = self._inputs, None
            relay = relay_inputs(inputs, self._trigger_reader, [self._tracker])
            self._tasks.add(asyncio.create_task(relay))
            await asyncio.sleep(0)  # edges that are already there go before their reads
        while not self._overdue:
            if event := await next_in_time(super().__anext__, [self._tracker]):
                return cast(E_co, event)
            self._overdue += self._tracker.overdue()
        return cast(E_co, self._overdue.popleft())


def _inputs_of(
    source: Any, name: str | None, pin: int | None, inputs: AsyncIterable[Event] | None
) -> AsyncIterable[Event] | None:
    if inputs is not None:
        if pin is None or not isinstance(inputs, AsyncIterable):
            raise ValueError("inputs must be an async iterable of events, and needs a trigger_pin")
        return with_first_level(inputs, source, pin)
    if pin is None or isinstance(source, Replay):
        return None
    if levels := input_levels(source, name, pin):
        return levels
    try:
        reader: Reader = source[name]  # a wrapper around a fleet
    except (TypeError, KeyError):
        raise ValueError(
            "trigger_pin needs inputs=reader.notifications(InputChanged), "
            "or a fleet with the trigger_reader in it"
        ) from None
    return level_events(reader, pin)
