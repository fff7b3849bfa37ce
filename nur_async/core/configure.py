"""Applying `Settings` to any reader: for good, for a while, or as a condition of transmitting."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Collection, Mapping
from typing import Any

from nur_async._tasks import now, outlast
from nur_async._text import printable
from nur_async.core.base import link_behind
from nur_async.core.reader import Reader
from nur_async.core.settings import (
    ANTENNA_POWER,
    ANTENNAS,
    POWER,
    REGION,
    FamilySettings,
    Native,
    Settings,
    kind_of,
    limits_radio,
)
from nur_async.errors import CommandError, ConnectionLost, NotReadyError, NurError, UnsupportedError

RESTORE_SECONDS = 6.0
"""The longest wait for a baseline to be back. It allows for a round's end or a reconnect."""
_RESTORE_RETRY = 0.1

log = logging.getLogger("nur_async.loan")


def family_settings(reader: Reader) -> FamilySettings:
    """Return what parses, reads and stores this reader's settings."""
    link = link_behind(reader)
    return link.settings if link else FamilySettings()


async def warn_of_session(reader: Reader) -> None:
    """Log a warning if the reader was left in a session in which each tag answers only once."""
    if warning := await family_settings(reader).session_warning():
        log.warning("%s: %s", printable(reader.name or reader.url), warning)
        if (link := link_behind(reader)) and link.recorder:
            link.recorder.write(warning=warning)


async def apply(reader: Reader, settings: Settings) -> None:
    """Make the settings in order, and raise the first refusal."""
    for name, value in settings.items():
        await _write(reader, name, value)


async def _write(reader: Reader, name: str, value: Any) -> None:
    # The public methods come first, so that an application's wrapper has its say.
    if name not in (REGION, POWER, ANTENNAS) or isinstance(value, Native):
        await family_settings(reader).write(name, value)
    elif name == REGION:
        await reader.set_region(value)
    elif name == POWER:
        await reader.set_power(value)
    else:
        await reader.set_antennas(value)


@contextlib.asynccontextmanager
async def override(reader: Reader, settings: Settings) -> AsyncIterator[None]:
    """Apply settings until the block ends, however it ends."""
    async with Baseline(reader, settings).restored():
        await apply(reader, settings)
        yield


class Baseline:
    """What a reader had before some settings were overridden. It is kept until that is back."""

    def __init__(self, reader: Reader, names: Collection[str]) -> None:
        self._reader, self.names = reader, set(names)
        if self.names & {POWER, ANTENNA_POWER}:  # setting either can change the other
            self.names |= {POWER, ANTENNA_POWER}
        self._settings = Settings()
        self._owner: tuple[str, str | None] | None = None

    @contextlib.asynccontextmanager
    async def restored(self) -> AsyncIterator[None]:
        """Put the baseline back when the block ends, even if it is cancelled, or log why not."""
        if not self.names:
            yield
            return
        if self._owner != self._identity():
            self._settings = await family_settings(self._reader).read(self.names)
            self._owner = self._identity()
        try:
            yield
        finally:
            await _despite_cancelling(asyncio.create_task(self._restore()))

    async def _restore(self) -> None:
        try:
            async with asyncio.timeout(RESTORE_SECONDS):
                for name, value in self._settings.items():
                    await self._write_through_outage(name, value)
            self._owner = None
        except (NurError, TimeoutError) as error:
            changed = Settings({kind_of(name): None for name in self.names - {ANTENNA_POWER}})
            log.warning(
                "%s may still have this run's %s, since %s; `nur setup show` tells",
                printable(self._reader.name or self._reader.url),
                " and ".join(changed),
                str(error) or "it did not answer",
            )

    async def _write_through_outage(self, name: str, value: Any) -> None:
        link = link_behind(self._reader)
        while True:
            if self._owner != self._identity():
                raise ConnectionLost("another reader has taken the place of the first")
            try:
                await _write(self._reader, name, value)
                return
            except ConnectionLost:
                if not (link and link.machine.will_recover):
                    raise
            await asyncio.sleep(_RESTORE_RETRY)

    def _identity(self) -> tuple[str, str | None]:
        return self._reader.info.model, self._reader.info.serial


class RequiredSettings:
    """Settings that a reader must have before it transmits.

    Each is tried until the reader takes it, or the application sets another value in its place.
    From then on the link restores it after every reconnect.
    """

    def __init__(self, reader: Reader, settings: Settings) -> None:
        self._reader, self._settings, self._link = reader, dict(settings), link_behind(reader)
        self._pending = dict(settings)
        self._revisions: dict[str, int] = {}
        """Of the pending settings, when they were last tried."""
        self._antenna_powers: Mapping[int, float | None] = {}
        """Those that had been made by then."""

    def reserved(self) -> contextlib.AbstractContextManager[None]:
        """Keep other tasks' commands waiting, lest one transmit before the settings are made."""
        return self._link.reserved() if self._link and self._pending else contextlib.nullcontext()

    def renew(self, names: Collection[str]) -> None:
        """Apply these again next time, since something has undone them."""
        self._revisions = {n: r for n, r in self._revisions.items() if n not in names}
        self._pending = {
            name: value
            for name, value in self._settings.items()
            if kind_of(name) in names or name in self._pending or not self._link
        }

    async def apply(self) -> Exception | None:
        """Make the pending settings, inside `reserved`. Return the refusal that stopped it.

        After a refusal the radio stays off until the region and powers that are pending are set.
        """
        if (link := link_behind(self._reader)) is not self._link:  # a wrapper made a new reader
            self._link, self._pending, self._revisions = link, dict(self._settings), {}
        if link and self._pending:
            await link.wait_for_earlier_operations()
            for name in self._replaced():
                await self._take_replacement(name, link.desired.values.get(name))
        try:
            for name, value in list(self._pending.items()):
                await _write(self._reader, name, value)
                del self._pending[name]
                if link:
                    link.desired.release(name)
        except NotReadyError:
            raise
        except (CommandError, UnsupportedError, ValueError) as error:
            if not link:  # only closing such a reader keeps its radio off
                raise
            for name in filter(limits_radio, self._pending):
                link.desired.require(name, self._pending[name], str(error))
            return error
        finally:
            if link:
                self._revisions = {n: link.desired.revisions[n] for n in self._pending}
                self._antenna_powers = link.desired.values.get(ANTENNA_POWER, {})
        return None

    async def _take_replacement(self, name: str, value: Any) -> None:
        """Let what the application has set stand in for a pending setting, now and later."""
        if name == ANTENNA_POWER:  # the antennas that it has not set still need their own
            changed = dict(value.items() - self._antenna_powers.items())
            self._settings[name] = self._pending[name] = {**self._pending[name], **changed}
        else:
            del self._pending[name]
            if name in (POWER, ANTENNAS):  # which `renew` may ask for again
                del self._settings[name]
                in_force = await family_settings(self._reader).read([name])
                self._settings = dict(Settings({**self._settings, **in_force}))
        del self._revisions[name]

    async def wait_for_change(self, timeout: float) -> None:
        """Return when trying again may help: after a new value, a reconnect or `timeout`."""
        link = self._link
        assert link
        was = link.stats.reconnects, self._reader.connected
        await link.changed.until(
            lambda: self._replaced() or (link.stats.reconnects, self._reader.connected) != was,
            now() + timeout,
        )

    def _replaced(self) -> list[str]:
        made = self._link.desired.revisions if self._link else {}
        return [name for name, revision in self._revisions.items() if made[name] != revision]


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
