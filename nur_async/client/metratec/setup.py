"""`reader.setup`: settings that last until a reset. The driver restores them after one."""

from nur_async import _checks as check
from nur_async.client.metratec.link import MetratecLink
from nur_async.client.metratec.runs import AnyPassword
from nur_async.gen2 import Password, Select
from nur_async.wire.metratec import commands
from nur_async.wire.metratec.commands import LAST_SLOT, Reply, Request
from nur_async.wire.metratec.profile import Profile, element_words, parse_profile


def _slot(slot: int) -> int:
    return check.whole("slot", slot, 0, LAST_SLOT)


class SetupCommands:
    def __init__(self, link: MetratecLink) -> None:
        self._link = link

    async def get_profile(self, slot: int | None = None) -> Profile:
        """CFG PRP: one of the eight radio profiles, by default the first."""
        link = self._link
        if slot is None and not link.is_new:
            slot = 0
        request = Request("CFG PRP" if slot is None else f"CFG PRP {_slot(slot):d}", Reply.BLOCK)
        async with link.operation():
            await link.borrow("end of frame", commands.END_OF_FRAME_ON)
            reply = await link.send(request)
            with link.parsing():
                return parse_profile(reply)

    async def set_profile(self, slot: int | None = None, **changes: int | bool) -> None:
        """CFG: change fields of `Profile` by name, in one profile or in all.

        Each active profile runs every tag command once more.
        """
        link = self._link
        words = [element_words(name, value) for name, value in changes.items()]
        if not words:
            raise ValueError("give at least one profile field, as in set_profile(rx_gain=0)")
        where = " ALL" if slot is None else f" {_slot(slot):d}"
        async with link.operation():
            for key, value in words:
                # Newer firmware is known only to take the form without a slot.
                suffix = "" if slot is None and link.is_new and key != "PRO" else where
                link.several_profiles |= (key, value) == ("PRO", "ON")
                await link.change(f"{key}{where}", Request(f"CFG {key} {value}{suffix}"))

    async def save_profile(self, slot: int) -> None:
        """CFG SPE: keep a profile in the EEPROM. The reader does not load it by itself."""
        async with self._link.operation():
            await self._link.confirm(Request(f"CFG SPE {_slot(slot):d}"))

    async def load_profile(self, slot: int) -> None:
        """CFG LPE: load a profile from the EEPROM."""
        request = Request(f"CFG LPE {_slot(slot):d}")
        self._link.several_profiles |= slot > 0
        await self._link.configure(request.text, request)

    async def get_q(self) -> int:
        """RQV: a search starts with 2**q slots."""
        async with self._link.operation():
            return await self._link.number("RQV")

    async def set_q(self, q: int) -> None:
        """SQV: about twice as many slots as tags is best."""
        await self._link.configure("q", commands.number("SQV", "q", q, 0, 15))

    async def get_retries(self) -> int:
        """RIR: the rounds of a search, less one."""
        async with self._link.operation():
            return await self._link.number("RIR")

    async def set_retries(self, retries: int) -> None:
        """SIR: 0 to 10."""
        await self._link.configure("retries", commands.number("SIR", "retries", retries, 0, 10))

    async def set_tag_timeout(self, timeout: float) -> None:
        """SET GTO: the seconds after which a tag command gives up, at most 1.8."""
        request = Request(f"SET GTO {check.milliseconds('timeout', timeout, 0.001, 1.8)}")
        await self._link.configure("tag timeout", request)

    async def set_mask(self, select: Select | None) -> None:
        """SET MSK: limit inventories and `raw`. A `tag=` or `select=` argument overrides it."""
        await self._link.configure("mask", commands.set_mask(select))

    async def set_access_password(self, password: AnyPassword | None) -> None:
        """SET ACP or APL: the password for commands that give none, until `close`."""
        await self._link.configure("access password", commands.set_access_password(password))

    async def set_kill_password(self, password: AnyPassword) -> None:
        """SET KLP or KPL: the password for a KIL that is sent with `raw`, until `close`."""
        await self._link.configure("kill password", commands.set_kill_password(password))

    async def save_access_password(self, slot: int, password: Password) -> None:
        """SET APS: store a password in the EEPROM, for `password=PasswordSlot(slot)`."""
        await self._save(commands.save_password("APS", slot, password))

    async def save_kill_password(self, slot: int, password: Password) -> None:
        """SET KPS: the same for `kill`."""
        await self._save(commands.save_password("KPS", slot, password))

    async def set_epc_report(self, on: bool) -> None:
        """SET EPC: off nearly halves an inventory's bytes, but other results lose their EPC."""
        await self._reshape("epc", commands.switch("SET EPC", on), with_epc=bool(on))

    async def set_rssi_report(self, on: bool) -> None:
        """SET TRS: whether reads have an RSSI."""
        await self._reshape("rssi", commands.switch("SET TRS", on), with_rssi=bool(on))

    async def _save(self, request: Request) -> None:
        async with self._link.operation():
            await self._link.confirm(request)

    async def _reshape(self, key: str, request: Request, **shape: bool) -> None:
        link = self._link
        async with link.operation():
            # Noted first and repeated on unwind, so that reader and parser agree after any failure.
            link.wanted[key] = request
            link.shape = link.shape._replace(**shape)  # type: ignore[arg-type]
            link.radio.on_unwind(key, lambda: link.confirm(request))
            await link.confirm(request)
