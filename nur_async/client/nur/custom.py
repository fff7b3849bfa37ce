"""`reader.custom`: air commands that the driver does not know. None is ever sent twice."""

from nur_async import _checks as check
from nur_async.client.access import whole_read
from nur_async.client.nur.access import write_words
from nur_async.client.nur.link import NurLink
from nur_async.gen2 import Password, TagSelector
from nur_async.wire.nur import custom
from nur_async.wire.nur.access import addressee
from nur_async.wire.nur.custom import ExchangeFlag


class Custom:
    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def read(
        self,
        command: int,
        bank: int,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: Password | None = None,
        command_bits: int = 16,
        bank_bits: int = 2,
    ) -> bytes:
        """A Gen2 Read with another command code and bank field. NUR2 has only `exchange`."""
        head = {
            "command": command,
            "command_bits": command_bits,
            "bank": bank,
            "bank_bits": bank_bits,
        }
        request = custom.CUSTOM_READ(
            address=address, words=words, **head, **addressee(tag, password)
        )
        return whole_read(await self._link.call(request), words)

    async def write(
        self,
        command: int,
        bank: int,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
        command_bits: int = 16,
        bank_bits: int = 2,
        block: bool = False,
    ) -> None:
        """The same for a Write, or with `block` a BlockWrite, of up to 118 words."""
        form = custom.CUSTOM_BLOCK_WRITE if block else custom.CUSTOM_WRITE
        data = check.word_data("data", data, custom.MAX_WRITE_WORDS)
        head = {
            "command": command,
            "command_bits": command_bits,
            "bank": bank,
            "bank_bits": bank_bits,
        }
        fields = head | addressee(tag, password)
        form(
            address=address, words=len(data) // 2, data=data, **fields
        )  # checks before a stream pauses
        async with self._link.operation():
            await write_words(self._link, form, address, data, custom.MAX_WRITE_WORDS, **fields)

    async def exchange(
        self,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
        bits: int | None = None,
        rx_bits: int = 0,
        flags: ExchangeFlag = ExchangeFlag.APPEND_HANDLE | ExchangeFlag.STRIP_HANDLE,
        timeout: float = 0.02,
    ) -> bytes:
        """Send the first `bits` bits of `data` to the tag, and return its answer of `rx_bits`."""
        data, bits = check.bit_data("data", data, bits)
        request = custom.CUSTOM_EXCHANGE(
            control=check.flags("flags", flags, ExchangeFlag, 16),
            bits=bits,
            rx_bits=rx_bits,
            timeout_ms=check.milliseconds("timeout", timeout, 0.02, 0.1),
            data=data,
            **addressee(tag, password),
        )
        return await self._link.call(request)
