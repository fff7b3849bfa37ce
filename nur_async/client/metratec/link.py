"""A link to a metraTec reader: its handshake and its settings."""

import contextlib
from collections.abc import Callable
from typing import Any

from nur_async.client.link import Options
from nur_async.client.metratec.conversation import Conversation, is_refusal
from nur_async.client.metratec.field import Field
from nur_async.client.metratec.retry import again_after_reboot
from nur_async.client.radio import Radio
from nur_async.client.stream import Stream
from nur_async.client.url import Address
from nur_async.errors import (
    CommandError,
    HardwareError,
    ProtocolError,
    UnsupportedError,
)
from nur_async.events import Event, ReaderWarning
from nur_async.info import ReaderInfo
from nur_async.protocol.metratec import MetratecProtocol
from nur_async.wire.metratec import commands, replies
from nur_async.wire.metratec.commands import (
    FIELD_OFF,
    FIELD_ON,
    USUAL_VERBOSITY,
    Region,
    Request,
)
from nur_async.wire.metratec.lines import with_crc
from nur_async.wire.metratec.replies import Model, Revision
from nur_async.wire.metratec.rounds import Shape

_FIRST_NEW_FIRMWARE = (3, 0)
# A model may lack these. Each other resting setting is needed to act on the right tags.
_DISPENSABLE = ("epc", "rssi", "tag timeout", "field", "antenna report", "antenna")
_RESTING = {
    "end of frame": commands.END_OF_FRAME_ON,
    "verbosity": USUAL_VERBOSITY,
    "epc": Request("SET EPC ON"),
    "rssi": Request("SET TRS ON"),
    "mask": commands.set_mask(None),
    "access password": commands.set_access_password(None),
    "kill password": commands.set_kill_password(0),
    "field": FIELD_OFF,
}


class _Radio(Radio):
    """It says when a stream ends, since some settings outlast the stream's pauses."""

    on_stream_end: Callable[[], None]

    def detach(self, stream: Stream[Any]) -> None:
        if self.stream is stream:
            self.on_stream_end()
        super().detach(stream)


class MetratecLink(Conversation):
    def __init__(
        self, address: Address, options: Options, region: Region | None, crc: bool
    ) -> None:
        super().__init__(address, options, region)
        self.revision: Revision | None = None
        self.limits: Model | None = None
        self.shape = Shape(reader=self.name)
        self.multiplexed = 0
        # What the application has set, to restore after a reconnect or a reboot.
        self.ignore_antenna = False
        self.crc = crc
        self.input_events: set[int] = set()
        self.wanted: dict[str, Request] = {}
        self._resting = dict(_RESTING)
        self.lacking: set[str] = set()
        """The keys of the resting settings that the present reader refused."""
        self._found_multiplexing = 0
        self.radio = radio = _Radio(self)
        self.field = Field(radio, self.confirm, self.resting)
        radio.on_stream_end = self.field.stream_ending

    @property
    def is_new(self) -> bool:
        return self.revision is None or self.revision.firmware >= _FIRST_NEW_FIRMWARE

    def new_protocol(self, *shared: Any) -> MetratecProtocol:
        return MetratecProtocol(
            *shared, on_round=self._round, on_event=self._event, on_end=self._ended
        )

    async def check_for_reboot(self) -> None:
        """A harmless command, to go before one that a restarted reader must not get.

        That reader would transmit at its default power, and never end a reply of several lines.
        """
        if self.protocol.ends_frames:
            await self.confirm(self.resting("verbosity"))

    async def change(self, key: str, request: Request) -> None:
        """Make a lasting change inside an operation."""
        if request == FIELD_ON:
            await self._require_region()
        await self.confirm(request)
        self.wanted.pop(key, None)
        self.wanted[key] = request

    @again_after_reboot
    async def configure(self, key: str, request: Request) -> None:
        """Make a lasting change as a whole operation."""
        async with self.operation():
            await self.change(key, request)

    def resting(self, key: str) -> Request:
        """What a setting is while nothing has borrowed it."""
        if key == "power saving" and key not in self.wanted:
            return commands.switch("SRI SPM", bool(self.limits and self.limits.saves_power))
        if request := self.wanted.get(key) or self._resting.get(key):
            return request
        raise UnsupportedError(f"{self.model} does not support setting {key}")

    async def borrow(self, key: str, request: Request) -> None:
        """Make a change that ends with this operation or stream, however that ends."""
        if request == FIELD_ON:
            await self._require_region()
        resting = self.resting(key)
        if request != resting and key not in self.field.held:
            self.radio.on_unwind(key, lambda: self.confirm(resting))
        # A mask is always sent: were the reader's not as believed, other tags would be hit.
        if request != resting or key == "mask":
            await self.confirm(request)

    async def hold_field(self) -> None:
        """Keep the tags powered until the stream that is starting ends."""
        await self._require_region()
        no_saving = commands.switch("SRI SPM", False)
        if self.resting("power saving") != no_saving:  # it cuts the field after each round
            try:
                await self.field.hold("power saving", no_saving)
            except (CommandError, UnsupportedError) as error:
                if not is_refusal(error):
                    raise
                del self.field.held["power saving"]
        await self.field.hold("field", FIELD_ON)

    async def send_region(self, region: Region, ignore_antenna: bool) -> None:
        """Raises `HardwareError` if the reader finds fault with the antenna."""
        suffix = " AWI" if ignore_antenna else ""
        try:
            await self.confirm(Request(f"STD {region.value}{suffix}"))
        except UnsupportedError:  # firmware 2
            if region is not Region.ETSI:
                raise UnsupportedError(f"{self.model} supports only the ETSI region") from None
            await self.confirm(Request(f"MOD STD ETSI{suffix}"))
        except CommandError as error:
            if not (ignore_antenna and error.status == "UPA"):
                raise
            await self.confirm(Request(f"STD {region.value}"))  # AWI is documented only for MOD
        self._region_is_refused = False

    async def _require_region(self) -> None:
        """The field stays off until the reader takes the region that it refused at connect."""
        if self.region and self._region_is_refused:
            await self.send_region(self.region, self.ignore_antenna)
            await self.confirm(self.resting("field"))

    async def send_input_events(self, pin: int, on: bool) -> None:
        if on:
            stored = f"#SPIN{pin}#RIP {pin}"
            await self.confirm(
                Request(f"SEC COMM {pin} {with_crc(stored) if self.protocol.crc else stored}")
            )
        await self.confirm(Request(f"SEC EDGE {pin} {'BOTH' if on else 'NONE'}"))

    def forget_settings(self) -> None:
        self.wanted = {}
        self.input_events = set()
        self.shape = Shape(reader=self.name)
        self.multiplexed = self._found_multiplexing = 0
        self.several_profiles = False

    async def handshake(self) -> None:
        self.asleep = False
        self.field.forget()
        await self.switch_crc(self.crc)
        await self.confirm(commands.END_OF_FRAME_ON)
        await self._identify()
        await self._optional(Request("HBT OFF"))
        await self._restore_region()
        await self._learn_search_settings()
        await self._learn_multiplexing()
        await self._restore_settings()

    async def _identify(self) -> None:
        self.revision = revision = await self.ask_revision()
        self.limits = limits = replies.model_named(revision.name)
        self.info = ReaderInfo(
            "metratec",
            revision.name,
            serial=await self._optional(Request("RSN")),
            firmware="{}.{}".format(*revision.firmware),
            hardware=await self._optional(Request("RHR")),
            min_power_dbm=limits.min_power_dbm if limits else None,
            max_power_dbm=limits.max_power_dbm if limits else None,
        )

    async def _restore_region(self) -> None:
        self._region_is_refused = False
        if not self.region:
            return
        try:
            await self.send_region(self.region, self.ignore_antenna)
        except HardwareError as error:
            if error.status != "ARH":
                raise
            # Connect all the same, so that the antenna can be examined.
            self._region_is_refused = True
            self.protocol.distrust()  # an OK! may follow
            self.warn(
                ReaderWarning(f"the region is not set, so the radio stays off: {error}", "ARH")
            )

    async def _learn_search_settings(self) -> None:
        for key, ask, tell in (("q", "RQV", "SQV"), ("retries", "RIR", "SIR")):
            if key in self._resting:  # later, the reader may still hold borrowed values
                continue
            if (reply := await self._optional(Request(ask))) is not None:
                self._resting[key] = Request(f"{tell} {replies.parse_number(ask, reply)}")
        if self.limits:  # the guide gives two defaults
            self._resting["tag timeout"] = Request(f"SET GTO {self.limits.tag_timeout_ms}")

    async def _learn_multiplexing(self) -> None:
        """Carry on with a multiplexer that an earlier host or a start-up command set going.

        A reader that stays on one port is left alone: SAP MAN would change its output pins.
        """
        self._resting.pop("antenna report", None)
        self._resting.pop("antenna", None)
        if "antenna" in self.wanted or not self.is_new:
            return
        count = None
        if reply := await self._optional(Request("RAP")):
            with contextlib.suppress(ProtocolError), self.parsing():
                count = replies.parse_port(reply).multiplexed
        # What was found lasts, as a restart or a command for one port may have ended it since.
        self._found_multiplexing = count or self._found_multiplexing
        if self._found_multiplexing:
            self._resting["antenna report"] = Request("SAP ARP ON")
            self._resting["antenna"] = Request(f"SAP AUT {self._found_multiplexing} 0")
        elif count is None:
            await self._optional(Request("SAP AUT OFF"))

    async def _restore_settings(self) -> None:
        lacking = set()
        for key, request in self._resting.items():
            if key in _DISPENSABLE:
                if await self._optional(request) is None:
                    lacking.add(key)
            elif key != "end of frame":
                await self.confirm(request)
        self.lacking = lacking
        for key, request in self.wanted.items():
            is_missing_report = key in ("epc", "rssi") and key in lacking
            if not (is_missing_report or (key == "field" and self._region_is_refused)):
                await self.confirm(request)
        for pin in self.input_events:
            await self.send_input_events(pin, True)
        self.shape = self.shape._replace(
            with_epc=self._reports("epc"), with_rssi=self._reports("rssi")
        )
        if "antenna" not in self.wanted:
            self.multiplexed = 0 if "antenna" in lacking else self._found_multiplexing

    def _reports(self, key: str) -> bool:
        return key not in self.lacking and self.resting(key) == _RESTING[key]

    async def refresh(self) -> None:
        """Stopping a stream has already shown whether the reader restarted."""

    async def farewell(self) -> None:
        if not self.asleep:
            await self.field.release()
            for key in ("mask", "access password", "kill password", "field"):
                if key in self.wanted:
                    await self.confirm(_RESTING[key])

    def last_words(self) -> None:
        self.protocol.transmit(commands.BREAK)
        for key in ("field", "mask", "access password", "kill password"):
            self.protocol.transmit(_RESTING[key])

    def _round(self, text: str, found: int, received_at: float) -> None:
        if sink := self.radio.sink:
            self.stats.reads += found
            sink._put((text, found, received_at, self.shape), found, len(text))

    def _event(self, event: Event) -> None:
        if isinstance(event, ReaderWarning):
            self.warn(event)
        else:
            self.events.publish(event)

    def _ended(self) -> None:
        if sink := self.radio.sink:
            sink._end()
