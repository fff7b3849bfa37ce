"""What tags remember for as long as the RF field powers them.

They remember having been reported, which `only_new` relies on: so such a stream keeps the field
on through its pauses. They also remember the CRC of their old EPC, with which no inventory finds
them: so the field is cut after a write to the EPC.
"""

import asyncio
from collections.abc import Awaitable, Callable

from nur_async.core.radio import Radio
from nur_async.drivers.metratec.wire.commands import FIELD_OFF, FIELD_ON, Request

_POWER_DOWN_SECONDS = 0.01  # Gen2 asks for at least 1 ms


class Field:
    def __init__(
        self,
        radio: Radio,
        confirm: Callable[[Request], Awaitable[object]],
        baseline: Callable[[str], Request],
    ) -> None:
        self._radio, self._confirm, self._baseline = radio, confirm, baseline
        self.held: dict[str, Request] = {}
        """Settings that last until their stream ends, where an override ends with each pause."""
        self._holder: object = None
        self._crc_is_stale = False

    def forget(self) -> None:
        """Drop what is held, since a handshake cuts the field."""
        self.held.clear()
        self._holder = None
        self._crc_is_stale = False

    def begin_holding(self) -> None:
        """Begin to hold settings. It comes before a stream's other changes, to be undone last."""
        self._holder = self._radio.stream
        self._radio.undo_later("held", self._release_if_ended)

    async def hold(self, key: str, request: Request) -> None:
        self.held[key] = request
        await self._confirm(request)

    def stream_ending(self) -> None:
        """Give an undo step to a stream that ends during a pause, and so has none left."""
        if self.held:
            self._radio.undo_later("held", self._release_if_ended)

    async def release(self) -> None:
        for key in reversed(list(self.held)):
            await self._confirm(self._baseline(key))
            del self.held[key]
        self._holder = None

    async def prepare_for(self, request: Request) -> None:
        """Get the tags ready for a tag command. The field must be on."""
        if self._crc_is_stale:
            await self._power_tags_anew()
        if request.changes_epc:
            self._crc_is_stale = True
            self._radio.undo_later("stale CRC", self._after_epc_write)

    async def _release_if_ended(self) -> None:
        if self._radio.stream is None or self._radio.stream is not self._holder:
            await self.release()

    async def _after_epc_write(self) -> None:
        stays_on = "field" in self.held or self._baseline("field") == FIELD_ON
        if stays_on:
            await self._power_tags_anew()
        self._crc_is_stale = False

    async def _power_tags_anew(self) -> None:
        await self._confirm(FIELD_OFF)
        await asyncio.sleep(_POWER_DOWN_SECONDS)
        await self._confirm(FIELD_ON)
        self._crc_is_stale = False
