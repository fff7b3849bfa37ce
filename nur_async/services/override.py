"""Putting a reader's power and antennas back, once a program that changed them is done."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TYPE_CHECKING, cast

from nur_async._tasks import outlast
from nur_async._text import printable
from nur_async.core.base import link_of
from nur_async.core.reader import Reader
from nur_async.drivers.nur.reader import NurReader
from nur_async.errors import CommandError, ConnectionLost, NurError, UnsupportedError

if TYPE_CHECKING:
    from nur_async.drivers.metratec.link import MetratecLink
    from nur_async.drivers.metratec.reader import MetratecReader

RETURN_SECONDS = 6.0
"""The longest wait for the settings to be back. It allows for a round's end or a reconnect."""
_RETRY_SECONDS = 0.1
_METRATEC_2_PROFILES = 8

log = logging.getLogger("nur_async.loan")

_Step = Callable[[], Awaitable[object]]


class Override:
    """Remembers what the reader had until it is back, also from one `of` block to the next."""

    def __init__(self, *, power: bool, antennas: bool) -> None:
        self._power, self._antennas = power, antennas
        self._steps: list[_Step] = []
        self._lender: tuple[str, str | None] | None = None

    @contextlib.asynccontextmanager
    async def of(self, lender: Reader) -> AsyncIterator[None]:
        """However the block ends, `lender` gets back what it has now, or the log says why not."""
        if not (self._power or self._antennas):
            yield
            return
        reader = cast("NurReader | MetratecReader", lender)
        if self._lender != _identity(reader):
            if isinstance(reader, NurReader):
                self._steps = await self._nur_steps(reader)
            else:
                self._steps = await self._metratec_steps(reader)
            self._lender = _identity(reader)
        try:
            yield
        finally:
            await _despite_cancelling(asyncio.create_task(self._give_back(reader)))

    async def _nur_steps(self, reader: NurReader) -> list[_Step]:
        had = vars(await reader.setup.get())
        names = []
        if self._power:
            names += [
                "tx_level",
                "antenna_power_ex" if had["antenna_power_ex"] else "antenna_power",
            ]
        if self._antennas:  # in this order, since only an enabled antenna can be selected
            names += ["antenna_mask_ex" if had["antenna_mask_ex"] else "antenna_mask"]
            names += ["selected_antenna"]
        return [
            functools.partial(reader.setup.set, **{name: had[name]})
            for name in names
            if had[name] is not None
        ]

    async def _metratec_steps(self, reader: "MetratecReader") -> list[_Step]:
        link = cast("MetratecLink", link_of(reader))
        steps: list[_Step] = []
        if self._power:
            for slot in range(1 if link.is_new else _METRATEC_2_PROFILES):
                dbm = (await reader.setup.get_profile(slot)).power_dbm
                assert dbm is not None
                steps.append(functools.partial(reader.setup.set_profile, slot, power_dbm=dbm))
        if self._antennas and (antennas := await metratec_antennas(reader)):
            steps.append(functools.partial(reader.set_antennas, antennas))
        return steps

    async def _give_back(self, reader: "NurReader | MetratecReader") -> None:
        try:
            async with asyncio.timeout(RETURN_SECONDS):
                for step in self._steps:
                    await self._until_taken(reader, step)
            self._lender = None
        except (NurError, TimeoutError) as error:
            changed = {"power": self._power, "antennas": self._antennas}
            log.warning(
                "%s may still have this run's %s, since %s; `nur setup show` tells",
                printable(reader.name or reader.url),
                " and ".join(name for name, is_changed in changed.items() if is_changed),
                str(error) or "it did not answer",
            )

    async def _until_taken(self, reader: "NurReader | MetratecReader", step: _Step) -> None:
        while True:
            if self._lender != _identity(reader):
                raise ConnectionLost("another reader has taken the place of the first")
            try:
                await step()
                return
            except ConnectionLost:
                if not link_of(reader).machine.will_recover:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)


async def metratec_antennas(reader: "MetratecReader") -> list[int]:
    """The ports that inventories use; none if the model cannot switch between antennas."""
    link = cast("MetratecLink", link_of(reader))
    if link.multiplexed:
        return list(range(link.multiplexed))
    if link.is_new:
        with contextlib.suppress(UnsupportedError, CommandError):
            return [await reader.rf.get_antenna()]
    return []


def _identity(reader: "NurReader | MetratecReader") -> tuple[str, str | None]:
    return reader.info.model, reader.info.serial


async def _despite_cancelling(work: asyncio.Task[None]) -> None:
    """Wait for `work`, which is bounded, and only then pass a cancellation on."""
    cancelled = None
    while not work.done():
        try:
            await outlast(work)
        except asyncio.CancelledError as error:
            cancelled = error
    work.result()
    if cancelled:
        raise cancelled
