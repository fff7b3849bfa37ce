"""`reader.nxp`, `reader.monza` and `reader.gen2v2`: features that only some tags have."""

from typing import Literal

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.stream import DEFAULT_BUFFER, Overflow, Stream
from nur_async.drivers.nur.access import call
from nur_async.drivers.nur.jobs import EventJob
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire import chips, gen2v2, notifications
from nur_async.drivers.nur.wire.chips import MonzaQt
from nur_async.drivers.nur.wire.gen2v2 import AuthResult, BitString, RangePolicy, TidVisibility
from nur_async.drivers.nur.wire.notifications import EasAlarm
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import tag_error
from nur_async.gen2 import Password, TagSelector

# The reader hears nothing meanwhile, and its reply has to come within the command's deadline.
_LONGEST_AUTHENTICATION = 5.0


@namespace
class Nxp:
    """`reader.nxp`: the read protection and theft alarm of NXP's chips.

    NUR3 cannot change a tag this way, and raises `UnsupportedError`. NUR2 needs a password. A call
    that addresses a tag raises `NoTagError` if it does not answer, and `TagError` if it refuses.
    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link

    @typed
    async def set_read_protect(self, on: bool, *, tag: TagSelector, password: Password = 0) -> None:
        """Turn read protection on or off. A protected tag shows zeros for its EPC and memory.

        The command is 0x50.
        """
        await call(self._link, chips.SET_READ_PROTECT, tag, password, on=bool(on))

    @typed
    async def set_eas(self, on: bool, *, tag: TagSelector, password: Password = 0) -> None:
        """Arm or disarm a tag's theft alarm (0x51)."""
        await call(self._link, chips.SET_EAS, tag, password, on=bool(on))

    async def eas_alarm(self) -> bool:
        """Return whether an armed tag is in the field (0x52)."""
        async with self._link.operation():
            return not (await self._link.exchange(chips.CHECK_EAS(), Status.NO_TAG)).status

    @typed
    def eas_stream(
        self, *, buffer: int = DEFAULT_BUFFER, overflow: Overflow = "pause"
    ) -> Stream[EasAlarm]:
        """Return a stream with an event for each round in which an armed tag answers (0x54)."""
        job = EventJob[EasAlarm](
            self._link,
            chips.START_EAS,
            chips.STOP_EAS(),
            notifications.EAS,
            lambda event: [event] if event.alarm else [],
        )
        return Stream(self._link, job, buffer, overflow)


@namespace
class Monza:
    """`reader.monza`: the QT feature of Impinj's Monza 4.

    NUR3 lacks these commands, and raises `UnsupportedError`. A call that addresses a tag raises
    `NoTagError` if it does not answer, and `TagError` if it refuses. Cancelling a call is safe, but
    a request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link

    @typed
    async def get_qt(self, *, tag: TagSelector, password: Password = 0) -> MonzaQt:
        """Return a Monza 4 QT tag's range and memory profile (0x53)."""
        return await call(self._link, chips.GET_QT, tag, password)

    @typed
    async def set_qt(
        self, *, short_range: bool, public: bool, tag: TagSelector, password: Password = 0
    ) -> None:
        """Set a Monza 4 QT tag's range and memory profile, which it keeps until the next change.

        The command is 0x53.
        """
        await call(self._link, chips.SET_QT, tag, password, qt=MonzaQt(short_range, public))


@namespace
class Gen2v2:
    """`reader.gen2v2`: the privacy and authentication commands of Gen2 version 2.

    `attenuate` damps the receiver, for a tag that is very close. A call that addresses a tag raises
    `NoTagError` if it does not answer, and `TagError` if it refuses. Cancelling a call is safe, but
    a request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link

    @typed
    async def untraceable(
        self,
        *,
        tag: TagSelector,
        password: Password,
        epc_words: int,
        hide_epc: bool = False,
        tid: TidVisibility | Literal["show", "hide_some", "hide_all"] = TidVisibility.SHOW,
        hide_user: bool = False,
        range_policy: RangePolicy | Literal["normal", "toggle", "reduced"] = RangePolicy.NORMAL,
        u_bit: bool = False,
        attenuate: bool = False,
    ) -> None:
        """Shorten the EPC to `epc_words`, and hide memory from readers without the password.

        The command is 0x46.
        """
        await call(
            self._link,
            gen2v2.UNTRACEABLE,
            tag,
            password,
            options=gen2v2.ATTENUATE if attenuate else 0,
            u_bit=bool(u_bit),
            hide_epc=bool(hide_epc),
            epc_words=epc_words,
            tid=check.member("tid", tid, TidVisibility),
            hide_user=bool(hide_user),
            range_policy=check.member("range_policy", range_policy, RangePolicy),
        )

    @typed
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
        """Send a challenge, and return the tag's answer, or `None` if it is for `read_buffer`.

        `rx_bits` is the answer's length, 0 if unknown. The reader powers the tag for `wait` seconds
        first, and gives it `timeout` seconds. Raises `TagError` if the tag refuses.
        The command is 0x46.
        """
        data, bits = check.bit_data("message", message, bits)
        reply = await call(
            self._link,
            gen2v2.AUTHENTICATE,
            tag,
            password,
            options=(gen2v2.ATTENUATE if attenuate else 0) | (gen2v2.RESELECT if reselect else 0),
            suite=suite,
            rx_bits=rx_bits,
            timeout_ms=check.milliseconds("timeout", timeout, 0, _LONGEST_AUTHENTICATION),
            wait_us=round(1e6 * check.seconds("wait", wait, 0, 0.065535)),
            bits=bits,
            data=data,
        )
        if reply["result"] == AuthResult.TAG_ERROR:
            raise tag_error("authenticate", Status.TAG_ERROR, next(iter(reply["data"]), None))
        return (
            BitString(reply["data"], reply["bits"]) if reply["result"] == AuthResult.REPLY else None
        )

    @typed
    async def read_buffer(
        self, bit_address: int, bits: int, *, tag: TagSelector, password: Password | None = None
    ) -> BitString:
        """Return bits from the tag's response buffer (0x46). NUR3 raises `UnsupportedError`."""
        reply = await call(
            self._link, gen2v2.READ_BUFFER, tag, password, bit_address=bit_address, bits=bits
        )
        return BitString(reply["data"], reply["bits"])
