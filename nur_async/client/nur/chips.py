"""`reader.nxp`, `reader.monza` and `reader.gen2v2`: features that only some tags have."""

from nur_async import _checks as check
from nur_async.client.nur.jobs import EventJob
from nur_async.client.nur.link import NurLink
from nur_async.client.stream import DEFAULT_BUFFER, Overflow, Stream
from nur_async.errors import tag_error
from nur_async.gen2 import Password, TagSelector
from nur_async.wire.nur import chips, gen2v2, notifications
from nur_async.wire.nur.access import addressee
from nur_async.wire.nur.chips import MonzaQt
from nur_async.wire.nur.gen2v2 import AuthResult, BitString, RangePolicy, TidVisibility
from nur_async.wire.nur.notifications import EasAlarm
from nur_async.wire.nur.status import Status


class Nxp:
    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def set_read_protect(self, on: bool, *, tag: TagSelector, password: Password = 0) -> None:
        """A protected tag shows zeros for its EPC and its memory."""
        await self._link.call(chips.SET_READ_PROTECT(on=bool(on), **addressee(tag, password)))

    async def set_eas(self, on: bool, *, tag: TagSelector, password: Password = 0) -> None:
        """Arm or disarm a tag's theft alarm."""
        await self._link.call(chips.SET_EAS(on=bool(on), **addressee(tag, password)))

    async def eas_alarm(self) -> bool:
        """Whether an armed tag is in the field."""
        async with self._link.operation():
            return not (await self._link.exchange(chips.CHECK_EAS(), Status.NO_TAG)).status

    def eas_stream(
        self, *, buffer: int = DEFAULT_BUFFER, overflow: Overflow = "pause"
    ) -> Stream[EasAlarm]:
        """An event for each round in which an armed tag answers."""
        job = EventJob[EasAlarm](
            self._link,
            chips.START_EAS,
            chips.STOP_EAS(),
            notifications.EAS,
            lambda e: [e] * e.alarm,
        )
        return Stream(self._link.radio, job, buffer, overflow)


class Monza:
    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def get_qt(self, *, tag: TagSelector, password: Password = 0) -> MonzaQt:
        """A Monza 4 QT tag's range and memory profile."""
        return await self._link.call(chips.GET_QT(**addressee(tag, password)))

    async def set_qt(
        self, *, short_range: bool, public: bool, tag: TagSelector, password: Password = 0
    ) -> None:
        """The tag keeps these until they are set again."""
        await self._link.call(
            chips.SET_QT(qt=MonzaQt(short_range, public), **addressee(tag, password))
        )


class Gen2v2:
    """`attenuate` damps the receiver, for a tag that is very close."""

    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def untraceable(
        self,
        *,
        tag: TagSelector,
        password: Password,
        epc_words: int,
        hide_epc: bool = False,
        tid: TidVisibility = TidVisibility.SHOW,
        hide_user: bool = False,
        range_policy: RangePolicy = RangePolicy.NORMAL,
        u_bit: bool = False,
        attenuate: bool = False,
    ) -> None:
        """Shorten the EPC to `epc_words`, and hide memory from readers without the password."""
        request = gen2v2.UNTRACEABLE(
            options=gen2v2.ATTENUATE * bool(attenuate),
            u_bit=bool(u_bit),
            hide_epc=bool(hide_epc),
            epc_words=epc_words,
            tid=check.member("tid", tid, TidVisibility),
            hide_user=bool(hide_user),
            range_policy=check.member("range_policy", range_policy, RangePolicy),
            **addressee(tag, password),
        )
        await self._link.call(request)

    async def authenticate(
        self,
        suite: int,
        message: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
        bits: int | None = None,
        rx_bits: int = 0,
        timeout: float = 0.025,
        wait: float = 0.0,
        reselect: bool = False,
        attenuate: bool = False,
    ) -> BitString | None:
        """The tag's answer to a challenge, or `None` if it kept that for `read_buffer`.

        `rx_bits` is the answer's length, 0 if unknown. The reader powers the tag for `wait`
        seconds first, and gives it `timeout` seconds. Raises `TagError` if the tag objects.
        """
        data, bits = check.bit_data("message", message, bits)
        request = gen2v2.AUTHENTICATE(
            options=gen2v2.ATTENUATE * bool(attenuate) | gen2v2.RESELECT * bool(reselect),
            suite=suite,
            rx_bits=rx_bits,
            timeout_ms=check.milliseconds("timeout", timeout, 0.001, 5),
            wait_us=round(1e6 * check.seconds("wait", wait, 0, 0.065)),
            bits=bits,
            data=data,
            **addressee(tag, password),
        )
        reply = await self._link.call(request)
        if reply["result"] == AuthResult.TAG_ERROR:
            raise tag_error("authenticate", Status.TAG_ERROR, next(iter(reply["data"]), None))
        return (
            BitString(reply["data"], reply["bits"]) if reply["result"] == AuthResult.REPLY else None
        )

    async def read_buffer(
        self, bit_address: int, bits: int, *, tag: TagSelector, password: Password | None = None
    ) -> BitString:
        """Bits from the tag's response buffer."""
        request = gen2v2.READ_BUFFER(bit_address=bit_address, bits=bits, **addressee(tag, password))
        reply = await self._link.call(request)
        return BitString(reply["data"], reply["bits"])
