"""Reading, writing, locking and killing through a NUR reader."""

from nur_async import gen2
from nur_async.drivers.nur import air
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.tag_count import Census
from nur_async.drivers.nur.wire import access
from nur_async.drivers.nur.wire.access import MAX_WRITE_WORDS
from nur_async.errors import NoTagError
from nur_async.gen2 import Bank, LockArea, LockState, Password, TagSelector


class NurAccess:
    most_mask_bits = access.MAX_MASK_BITS

    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def read(
        self, bank: Bank, address: int, words: int, tag: TagSelector, password: Password | None
    ) -> bytes:
        async with air.addressing(self._link, tag, password, address, words) as addressee:
            return await addressee.read(bank, address, words)

    async def write(
        self, bank: Bank, address: int, data: bytes, tag: TagSelector, password: Password | None
    ) -> None:
        async with air.addressing(self._link, tag, password, address, len(data) // 2) as addressee:
            await addressee.write(access.WRITE, address, data, MAX_WRITE_WORDS, bank=bank)

    async def write_epc(self, epc: bytes, tag: TagSelector, password: Password | None) -> None:
        async with air.addressing(self._link, tag, password) as addressee:
            data = gen2.pc_for_new_epc(await addressee.read(Bank.EPC, 1, 1), epc) + epc
            await addressee.write(access.WRITE, 1, data, MAX_WRITE_WORDS, bank=Bank.EPC)

    async def lock(
        self, areas: LockArea, state: LockState, tag: TagSelector, password: Password | None
    ) -> None:
        await air.call(self._link, access.LOCK, tag, password, **gen2.lock_words(areas, state))

    async def kill(self, tag: TagSelector, password: Password) -> None:
        await air.call(self._link, access.KILL, tag, gen2.kill_password_value(password))

    async def count(self, tag: TagSelector) -> int:
        link = self._link
        air.check_addressee(link, tag, None)
        async with link.operation():
            census = Census(link)
            await census.lift_report_filters()
            try:
                return await census.count(await air.find(link, tag), air.open_reads(link))
            except NoTagError:
                return 0
