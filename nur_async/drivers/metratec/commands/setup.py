"""`reader.setup`: settings that last until a reset. The driver restores them after one."""

import contextlib
from collections.abc import AsyncIterator
from typing import Unpack

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.drivers.metratec.link import MetratecLink, ProfileSetting
from nur_async.drivers.metratec.retry import again_after_reboot
from nur_async.drivers.metratec.runs import AnyPassword
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.commands import LAST_SLOT, Reply, Request
from nur_async.drivers.metratec.wire.profile import (
    Profile,
    ProfileChanges,
    element_words,
    parse_profile,
)
from nur_async.errors import CommandError, UnsupportedError
from nur_async.gen2 import Password, Select


def _check_slot(slot: int | None) -> None:
    if slot is not None:
        check.whole("slot", slot, 0, LAST_SLOT)


@namespace
class SetupCommands:
    """`reader.setup`: settings that last until a reset. The driver restores them after one.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: MetratecLink) -> None:
        self._link = link

    @typed
    @again_after_reboot
    async def get_profile(self, slot: int | None = None) -> Profile:
        """Return a radio profile, by default the first (CFG PRP).

        Firmware 2 has eight. Firmware 3 is only known to have profile 0. If it refuses another
        `slot`, each method for profiles raises `UnsupportedError`.
        """
        link = self._link
        _check_slot(slot)
        async with self._on_profile(slot):
            request = Request(self._link.in_slot("CFG PRP", slot or 0), Reply.BLOCK)
            await link.check_for_reboot()
            await link.override("end of frame", commands.END_OF_FRAME_ON)
            reply = await link.send(request)
            with link.parsing():
                return parse_profile(reply)

    @typed
    @again_after_reboot
    async def set_profile(self, slot: int | None = None, **changes: Unpack[ProfileChanges]) -> None:
        """Change fields of `Profile` by name, in one profile or in all (CFG).

        Each active profile runs every tag command once more. Raises `ValueError` for a bad value.
        """
        link = self._link
        words = [element_words(name, value) for name, value in changes.items()]
        if not words:
            raise ValueError("give at least one profile field, as in set_profile(rx_gain=0)")
        _check_slot(slot)
        async with self._on_profile(slot):
            for key, value in words:
                await link.change_profile(ProfileSetting(key, value, slot))
                if (key, value) == ("PRO", "ON") and (slot or not link.is_new):
                    link.several_profiles = True

    @typed
    @again_after_reboot
    async def save_profile(self, slot: int) -> None:
        """Keep a profile in the EEPROM (CFG SPE). The reader does not load it by itself."""
        check.whole("slot", slot, 0, LAST_SLOT)
        async with self._on_profile(slot):
            await self._link.confirm(Request(self._link.in_slot("CFG SPE", slot)))

    @typed
    @again_after_reboot
    async def load_profile(self, slot: int) -> None:
        """Load a profile from the EEPROM (CFG LPE)."""
        link = self._link
        check.whole("slot", slot, 0, LAST_SLOT)
        async with self._on_profile(slot):
            await link.change_profile(ProfileSetting("LPE", slot=slot))
            if slot > 0:
                link.several_profiles = True

    @again_after_reboot
    async def get_q(self) -> int:
        """Return Q (RQV). A search starts with 2**q slots."""
        async with self._link.operation():
            return await self._link.number("RQV")

    @typed
    async def set_q(self, q: int) -> None:
        """Set Q, from 0 to 15 (SQV). About twice as many slots as tags is best."""
        await self._link.configure("q", commands.number("SQV", "q", q, 0, 15))

    @again_after_reboot
    async def get_retries(self) -> int:
        """Return how many more rounds a search runs after its first (RIR)."""
        async with self._link.operation():
            return await self._link.number("RIR")

    @typed
    async def set_retries(self, retries: int) -> None:
        """Set how many more rounds a search runs after its first, from 0 to 10 (SIR)."""
        await self._link.configure("retries", commands.number("SIR", "retries", retries, 0, 10))

    @typed
    async def set_tag_timeout(self, timeout: float) -> None:
        """Set the seconds after which a tag command gives up, at most 1.8 (SET GTO)."""
        request = Request(f"SET GTO {check.milliseconds('timeout', timeout, 0.001, 1.8)}")
        await self._link.configure("tag timeout", request)

    @typed
    async def set_mask(self, select: Select | None) -> None:
        """Limit inventories and `raw` to the matching tags (SET MSK).

        A `tag=` or `select=` argument overrides it.
        """
        await self._link.configure("mask", commands.set_mask(select))

    async def set_access_password(self, password: AnyPassword | None) -> None:
        """Set the password for commands that give none, until `close` (SET ACP, APL)."""
        await self._link.configure("access password", commands.set_access_password(password))

    async def set_kill_password(self, password: AnyPassword) -> None:
        """Set the password for a KIL that is sent with `raw`, until `close` (SET KLP, KPL)."""
        await self._link.configure("kill password", commands.set_kill_password(password))

    @typed
    async def save_access_password(self, slot: int, password: Password) -> None:
        """Store an access password in the EEPROM, for `password=PasswordSlot(slot)` (SET APS)."""
        await self._save(commands.save_password("APS", slot, password))

    @typed
    async def save_kill_password(self, slot: int, password: Password) -> None:
        """Store a kill password in the EEPROM, for `kill` with a `PasswordSlot` (SET KPS)."""
        await self._save(commands.save_password("KPS", slot, password))

    @typed
    async def set_epc_report(self, on: bool) -> None:
        """Choose whether each result comes with the tag's EPC (SET EPC).

        Turning it off nearly halves an inventory's bytes, but other results lose their EPC.
        """
        await self._set_report("epc", commands.switch("SET EPC", on), with_epc=bool(on))

    @typed
    async def set_rssi_report(self, on: bool) -> None:
        """Choose whether reads have an RSSI (SET TRS).

        A DwarfG2 Mini has none, and raises `UnsupportedError`.
        """
        await self._set_report("rssi", commands.switch("SET TRS", on), with_rssi=bool(on))

    @contextlib.asynccontextmanager
    async def _on_profile(self, slot: int | None) -> AsyncIterator[None]:
        """Run an operation, and raise `UnsupportedError` if firmware 3 refuses the slot."""
        link = self._link
        try:
            async with link.operation():
                yield
        except CommandError as error:
            if slot and link.is_new and error.status == "UPA":
                raise UnsupportedError(f"{link.model} has no profile {slot}; use 0") from error
            raise

    @again_after_reboot
    async def _save(self, request: Request) -> None:
        async with self._link.operation():
            await self._link.confirm(request)

    @again_after_reboot
    async def _set_report(self, key: str, request: Request, **record_format: bool) -> None:
        link = self._link
        async with link.operation():
            if key in link.lacking:
                if any(record_format.values()):
                    raise UnsupportedError(f"{link.model} does not support {request.name}")
                link.desired.remember(key, request)
                return
            # Noted first and repeated on unwind, so that reader and parser agree after any failure.
            link.desired.remember(key, request)
            link.record_format = link.record_format._replace(**record_format)  # type: ignore[arg-type]
            link.radio.undo_later(key, lambda: link.confirm(request))
            await link.confirm(request)
