"""`reader.custom`: tag commands that the driver does not know. None is ever sent twice."""

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.access import whole_read
from nur_async.drivers.nur.access import addressing, call, check_addressee
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire import custom
from nur_async.drivers.nur.wire.custom import ExchangeFlag
from nur_async.gen2 import Password, TagSelector


@namespace
class Custom:
    """`reader.custom`: tag commands that a chip's maker defines. None is ever sent twice.

    A call that addresses a tag raises `NoTagError` if it does not answer, and `TagError` if it
    refuses. Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link

    @typed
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
        """Send a Gen2 Read with another command code and bank field, and return the words (0x3C).

        NUR2 and NUR3 raise `UnsupportedError`.
        """
        head = {
            "command": command,
            "command_bits": command_bits,
            "bank": bank,
            "bank_bits": bank_bits,
        }
        data = await call(
            self._link, custom.CUSTOM_READ, tag, password, address=address, words=words, **head
        )
        return whole_read(data, words)

    @typed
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
        """Send a Gen2 Write with another command code and bank field, of up to 118 words.

        With `block` it is a BlockWrite. The command is 0x3D or 0x3E.
        """
        form = custom.CUSTOM_BLOCK_WRITE if block else custom.CUSTOM_WRITE
        data = check.word_data("data", data, custom.MAX_WRITE_WORDS)
        head = {
            "command": command,
            "command_bits": command_bits,
            "bank": bank,
            "bank_bits": bank_bits,
        }
        words = len(data) // 2
        whom = check_addressee(self._link, tag, password)
        form(address=address, words=words, data=data, **head, **whom)  # before a stream pauses
        async with addressing(self._link, tag, password, address, words) as addressee:
            await addressee.write(form, address, data, custom.MAX_WRITE_WORDS, **head)

    @typed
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
        """Send the first `bits` bits of `data` to the tag, and return its answer of `rx_bits`.

        Known firmware takes a `timeout` of 0.02 to 0.1 s. NUR3 raises `UnsupportedError`.
        The command is 0x3F.
        """
        data, bits = check.bit_data("data", data, bits)
        return await call(
            self._link,
            custom.CUSTOM_EXCHANGE,
            tag,
            password,
            control=check.flags("flags", flags, ExchangeFlag, 16),
            bits=bits,
            rx_bits=rx_bits,
            timeout_ms=check.milliseconds("timeout", timeout, 0, 0.255),
            data=data,
        )
