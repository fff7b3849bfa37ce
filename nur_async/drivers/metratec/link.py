"""A link to a metraTec reader: its handshake and its settings."""

import contextlib
from typing import Any, NamedTuple

from nur_async.core.link import Address, Options
from nur_async.core.settings import ANTENNAS, POWER, REGION
from nur_async.drivers.metratec.conversation import Conversation, is_refusal
from nur_async.drivers.metratec.field import Field
from nur_async.drivers.metratec.protocol import MetratecProtocol
from nur_async.drivers.metratec.retry import again_after_reboot
from nur_async.drivers.metratec.wire import commands, replies
from nur_async.drivers.metratec.wire.commands import (
    FIELD_OFF,
    FIELD_ON,
    LAST_SLOT,
    USUAL_VERBOSITY,
    Region,
    Request,
)
from nur_async.drivers.metratec.wire.lines import with_crc
from nur_async.drivers.metratec.wire.replies import Model, Revision
from nur_async.drivers.metratec.wire.rounds import RecordFormat
from nur_async.errors import (
    CommandError,
    HardwareError,
    ProtocolError,
    UnsupportedError,
)
from nur_async.events import Event, ReaderWarning
from nur_async.info import ReaderInfo

_FIRST_NEW_FIRMWARE = (3, 0)
# A model may lack these. Each other resting setting is needed to act on the right tags.
_DISPENSABLE = ("epc", "rssi", "tag timeout", "field", "antenna report", ANTENNAS)
_BASELINE = {
    "end of frame": commands.END_OF_FRAME_ON,
    "verbosity": USUAL_VERBOSITY,
    "epc": Request("SET EPC ON"),
    "rssi": Request("SET TRS ON"),
    "mask": commands.set_mask(None),
    "access password": commands.set_access_password(None),
    "kill password": commands.set_kill_password(0),
    "field": FIELD_OFF,
}


INPUT_EVENTS = "input events"
_UNTIL_CLOSE = ("access password", "kill password")


class RegionSetting(NamedTuple):
    region: Region
    ignore_antenna: bool = False


class ProfileSetting(NamedTuple):
    """A CFG instruction, whose form depends on the firmware."""

    key: str
    value: str = ""
    slot: int | None = None

    @property
    def name(self) -> str:
        what = POWER if self.key == "PWR" else f"CFG {self.key}"
        return what if self.slot is None else f"{what}: profile {self.slot}"


class MetratecLink(Conversation):
    def __init__(
        self, address: Address, options: Options, region: Region | None, crc: bool
    ) -> None:
        super().__init__(address, options)
        if region:
            self.desired.wish_from_creation(REGION, RegionSetting(region))
        self.revision: Revision | None = None
        self.limits: Model | None = None
        self.record_format = RecordFormat(reader=self.name)
        self.multiplexed = 0
        self.crc = crc
        self._baseline = dict(_BASELINE)
        self.lacking: set[str] = set()
        """The keys of the resting settings that the present reader refused."""
        self._found_multiplexing = 0
        self.field = Field(self.radio, self.confirm, self.baseline)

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
            await self.confirm(self.baseline("verbosity"))

    async def change(self, key: str, request: Request) -> None:
        """Make a lasting change inside an operation."""
        if request == FIELD_ON:
            await self._require_region()
        await self.confirm(request)
        self.desired.remember(key, request)

    async def change_profile(self, wish: ProfileSetting) -> None:
        """The same for a CFG instruction."""
        await self._send_profile(wish)
        if wish.slot is None:  # it takes the place of each profile's own
            self.desired.forget(*(wish._replace(slot=n).name for n in range(LAST_SLOT + 1)))
        self.desired.remember(wish.name, wish)

    async def change_region(self, wish: RegionSetting) -> None:
        await self.send_region(*wish)
        self.desired.remember(REGION, wish)

    def in_slot(self, instruction: str, slot: int | None) -> str:
        """The instruction for one profile, or with `None` for all, as this firmware takes it."""
        if self.is_new and not slot:
            return instruction
        return f"{instruction} ALL" if slot is None else f"{instruction} {slot:d}"

    @property
    def input_events(self) -> list[int]:
        return [pin for pin in (0, 1) if self.desired.in_force(f"{INPUT_EVENTS}: {pin}")]

    @again_after_reboot
    async def configure(self, key: str, request: Request) -> None:
        """Make a lasting change as a whole operation."""
        async with self.operation():
            await self.change(key, request)

    def baseline(self, key: str) -> Request:
        """What a setting is while nothing has borrowed it."""
        if key == "power saving" and not self.desired.in_force(key):
            return commands.switch("SRI SPM", bool(self.limits and self.limits.saves_power))
        request: Request | None = self.desired.in_force(key) or self._baseline.get(key)
        if request:
            return request
        raise UnsupportedError(f"{self.model} does not support setting {key}")

    async def override(self, key: str, request: Request) -> None:
        """Make a change that ends with this operation or stream, however that ends."""
        if request == FIELD_ON:
            await self._require_region()
        baseline = self.baseline(key)
        if request != baseline and key not in self.field.held:
            self.radio.undo_later(key, lambda: self.confirm(baseline))
        # A mask is always sent: were the reader's not as believed, other tags would be hit.
        if request != baseline or key == "mask":
            await self.confirm(request)

    async def hold_field(self) -> None:
        """Keep the tags powered until the stream that is starting ends."""
        await self._require_region()
        no_saving = commands.switch("SRI SPM", False)
        if self.baseline("power saving") != no_saving:  # it cuts the field after each round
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
        self.require_radio()
        if self._region_is_refused:
            await self.send_region(*self.desired.wishes[REGION])
            await self.confirm(self.baseline("field"))

    async def send_input_events(self, pin: int, on: bool) -> None:
        if on:
            stored = f"#SPIN{pin}#RIP {pin}"
            await self.confirm(
                Request(f"SEC COMM {pin} {with_crc(stored) if self.protocol.crc else stored}")
            )
        await self.confirm(Request(f"SEC EDGE {pin} {'BOTH' if on else 'NONE'}"))

    def forget_settings(self) -> None:
        self.desired.forget(*(name for name in self.desired.wishes if name != REGION))
        self.record_format = RecordFormat(reader=self.name)
        self.multiplexed = self._found_multiplexing = 0
        self.several_profiles = False

    async def handshake(self) -> None:
        self.asleep = False
        self.field.forget()
        await self.switch_crc(self.crc)
        await self.confirm(commands.END_OF_FRAME_ON)
        await self._identify()
        await self._optional(Request("HBT OFF"))
        self._region_is_refused = False
        await self.apply_settings([REGION])
        await self._learn_search_settings()
        await self._learn_multiplexing()
        await self._restore_settings()

    async def _identify(self) -> None:
        revision = await self.ask_revision()
        limits = replies.model_named(revision.name)
        info = ReaderInfo(
            "metratec",
            revision.name,
            serial=await self._optional(Request("RSN")),
            firmware="{}.{}".format(*revision.firmware),
            hardware=await self._optional(Request("RHR")),
            min_power_dbm=limits.min_power_dbm if limits else None,
            max_power_dbm=limits.max_power_dbm if limits else None,
        )
        if not self.identified(info):  # what was learnt of the other reader does not hold
            self._baseline, self._found_multiplexing = dict(_BASELINE), 0
        self.revision, self.limits = revision, limits

    async def apply(self, name: str, wish: Any) -> str | None:
        if isinstance(wish, RegionSetting):
            await self._restore_region(wish)
        elif isinstance(wish, ProfileSetting):
            return await self._restore_profile(wish)
        elif name.startswith(INPUT_EVENTS):
            await self.send_input_events(int(name[-1]), True)
        elif name in ("epc", "rssi") and name in self.lacking:
            pass  # the reader has no such report, which `shape` allows for
        else:
            if wish == FIELD_ON:
                self.require_radio()
            if not (wish == FIELD_ON and self._region_is_refused):
                await self.confirm(wish)
        return None

    def wish_order(self, name: str) -> int:
        return 1 if name == "field" else 0  # only at the power that was asked for

    async def _restore_profile(self, wish: ProfileSetting) -> str | None:
        highest = self.limits.max_power_dbm if self.limits else None
        if wish.key != "PWR" or highest is None or int(wish.value) <= highest:
            await self._send_profile(wish)
            return None
        await self._send_profile(wish._replace(value=str(highest)))
        return (
            f"{self.model} has lowered the power from {wish.value} dBm to {highest} dBm, "
            "which is its maximum"
        )

    async def _send_profile(self, wish: ProfileSetting) -> None:
        instruction = f"CFG {wish.key} {wish.value}".rstrip()
        await self.confirm(Request(self.in_slot(instruction, wish.slot)))

    async def _restore_region(self, wish: RegionSetting) -> None:
        try:
            await self.send_region(*wish)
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
            if key in self._baseline:  # later, the reader may still hold borrowed values
                continue
            if (reply := await self._optional(Request(ask))) is not None:
                self._baseline[key] = Request(f"{tell} {replies.parse_number(ask, reply)}")
        if self.limits:  # the guide gives two defaults
            self._baseline["tag timeout"] = Request(f"SET GTO {self.limits.tag_timeout_ms}")

    async def _learn_multiplexing(self) -> None:
        """Carry on with a multiplexer that an earlier host or a start-up command set going.

        A reader that stays on one port is left alone: SAP MAN would change its output pins.
        """
        self._baseline.pop("antenna report", None)
        self._baseline.pop(ANTENNAS, None)
        if ANTENNAS in self.desired.wishes or not self.is_new:
            return
        count = None
        if reply := await self._optional(Request("RAP")):
            with contextlib.suppress(ProtocolError), self.parsing():
                count = replies.parse_port(reply).multiplexed
        # What was found lasts, as a restart or a command for one port may have ended it since.
        self._found_multiplexing = count or self._found_multiplexing
        if self._found_multiplexing:
            self._baseline["antenna report"] = Request("SAP ARP ON")
            self._baseline[ANTENNAS] = Request(f"SAP AUT {self._found_multiplexing} 0")
        elif count is None:
            await self._optional(Request("SAP AUT OFF"))

    async def _restore_settings(self) -> None:
        lacking = set()
        for key, request in self._baseline.items():
            if key in _DISPENSABLE:
                if await self._optional(request) is None:
                    lacking.add(key)
            elif key != "end of frame":
                await self.confirm(request)
        self.lacking = lacking
        await self.apply_settings([name for name in self.desired.wishes if name != REGION])
        self.record_format = self.record_format._replace(
            with_epc=self._reports("epc"), with_rssi=self._reports("rssi")
        )
        if ports := self.desired.in_force(ANTENNAS):
            _, mode, number, *_ = ports.text.split()
            self.multiplexed = int(number) if mode == "AUT" else 0
        else:
            self.multiplexed = 0 if ANTENNAS in lacking else self._found_multiplexing

    def _reports(self, key: str) -> bool:
        return key not in self.lacking and self.baseline(key) == _BASELINE[key]

    async def refresh(self) -> None:
        """Stopping a stream has already shown whether the reader restarted."""

    async def shut_down(self) -> None:
        if not self.asleep:
            await self.field.release()
            for key in ("mask", "access password", "kill password", "field"):
                if key in self.desired.wishes:
                    await self.confirm(_BASELINE[key])

    async def finish(self) -> None:
        self.desired.forget(*_UNTIL_CLOSE)
        await super().finish()

    def send_shutdown(self) -> None:
        self.protocol.transmit(commands.BREAK)
        for key in ("field", "mask", "access password", "kill password"):
            self.protocol.transmit(_BASELINE[key])

    def _round(self, text: str, found: int, received_at: float) -> None:
        if sink := self.radio.sink:
            sink.job.receive((text, found, received_at, self.record_format))

    def _event(self, event: Event) -> None:
        if isinstance(event, ReaderWarning):
            self.warn(event)
        else:
            self.events.publish(event)

    def _ended(self) -> None:
        if sink := self.radio.sink:
            sink.end()
