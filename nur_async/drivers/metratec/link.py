"""A link to a metraTec reader: commands in any of its modes, its settings and its handshake."""

import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import Any, NamedTuple

from nur_async._text import printable
from nur_async.core.exchange import Rebooted
from nur_async.core.link import PROBE_SECONDS, Address, Link, Options
from nur_async.core.settings import ANTENNAS, POWER, REGION
from nur_async.drivers.metratec.field import Field
from nur_async.drivers.metratec.protocol import (
    ONE_PROFILE_TIMEOUT,
    MetratecProtocol,
    RebootedUnannounced,
)
from nur_async.drivers.metratec.retry import FoundRebooted, again_after_reboot
from nur_async.drivers.metratec.wire import commands, replies
from nur_async.drivers.metratec.wire.codes import READER_ERRORS, code_error, error_code
from nur_async.drivers.metratec.wire.commands import (
    FIELD_OFF,
    FIELD_ON,
    LAST_SLOT,
    USUAL_VERBOSITY,
    Region,
    Reply,
    Request,
)
from nur_async.drivers.metratec.wire.lines import with_crc
from nur_async.drivers.metratec.wire.replies import Model, Revision
from nur_async.drivers.metratec.wire.rounds import RecordFormat
from nur_async.drivers.table import METRATEC, METRATEC_AT
from nur_async.errors import (
    CommandError,
    ConnectError,
    ConnectionLost,
    HardwareError,
    NotReadyError,
    NurError,
    ProtocolError,
    UnsupportedError,
)
from nur_async.events import Event, ReaderWarning
from nur_async.info import ConditionKind, ReaderInfo

_LINE_FEED_SECONDS = 0.1
_FAULTS: dict[object, ConditionKind] = {
    "ARH": "antenna",
    "BOD": "supply",
    "EHF": "radio",
    "PLE": "radio",
}
_FIRST_NEW_FIRMWARE = (3, 0)
# A model may lack these. Each other baseline setting is needed to act on the right tags.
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


class MetratecLink(Link[MetratecProtocol]):
    def __init__(
        self, address: Address, options: Options, region: Region | None, crc: bool
    ) -> None:
        super().__init__(address, options)
        if region:
            self.desired.set_initial(REGION, RegionSetting(region))
        self.asleep = False
        self.several_profiles = False
        self._region_is_refused = False
        self._unrepeatable_requests = 0
        self.revision: Revision | None = None
        self.limits: Model | None = None
        self.record_format = RecordFormat(reader=self.name)
        self.multiplexed = 0
        self.crc = crc
        self._baseline = dict(_BASELINE)
        self.lacking: set[str] = set()
        """The keys of the baseline settings that the present reader refused."""
        self._found_multiplexing = 0
        self.field = Field(self.radio, self.confirm, self.baseline)

    @property
    def is_new(self) -> bool:
        return self.revision is None or self.revision.firmware >= _FIRST_NEW_FIRMWARE

    def new_protocol(self, *shared: Any) -> MetratecProtocol:
        return MetratecProtocol(
            *shared, on_round=self._round, on_event=self._event, on_end=self._ended
        )

    # Commands

    @property
    def model(self) -> str:
        return printable(self.info.model) if self.info else "this metraTec reader"

    @contextlib.asynccontextmanager
    async def operation(self, needs_radio: bool = True) -> AsyncIterator[None]:
        unrepeatable_before: int | None = None
        try:
            # What a reader does with a command during a stream is unknown, so each one pauses it.
            async with super().operation(needs_radio=True):
                unrepeatable_before = self._unrepeatable_requests
                await self.wake()
                yield
        except ConnectionLost as error:
            did_nothing = unrepeatable_before in (None, self._unrepeatable_requests)
            may_retry = did_nothing and self.machine.will_recover
            if may_retry and isinstance(self.protocol.failure, RebootedUnannounced):
                raise FoundRebooted(str(error)) from error
            raise

    @again_after_reboot
    async def call(self, request: Request) -> str:
        """Run one command as a whole operation."""
        async with self.operation():
            return await self.send(request)

    async def send(self, request: Request) -> str:
        """Run one command inside an operation. An error that is not about one tag raises."""
        if request.reply is not Reply.LINE:
            self.protocol.tag_timeout = ONE_PROFILE_TIMEOUT * (5 if self.several_profiles else 1)
        if not request.repeatable:
            self._unrepeatable_requests += 1
        reply = await self.protocol.exchange(request)
        if request.reply is not Reply.ROUNDS:
            await self._require_line_feed(request)
        code = error_code(reply)
        if not code or (request.reply, code) in ((Reply.BREAK, "NCM"), (Reply.WAKE, "DNS")):
            return reply
        if code == "NSS" and self._region_is_refused:
            reply = "ARH"
        elif code == "NSS" and REGION in self.desired.values and self.up:
            raise self._rebooted()
        error = code_error(request.name, reply, self.model)
        if (kind := _FAULTS.get(code)) and not self._region_is_refused:
            self.conditions.report(kind, READER_ERRORS[code][1])
        raise error

    async def confirm(self, request: Request, *answers: str) -> str:
        """Send a command that has one of a few fixed answers, by default `OK!`."""
        reply = await self.send(request)
        with self.parsing():
            return replies.expect(request.name, reply, *answers)

    @contextlib.contextmanager
    def parsing(self) -> Iterator[None]:
        """Put a barrier after a reply that does not fit, since more of it may follow."""
        try:
            yield
        except ProtocolError:
            self.protocol.distrust()
            raise

    async def number(self, instruction: str) -> int:
        reply = await self.send(Request(instruction))
        with self.parsing():
            return replies.parse_number(instruction, reply)

    async def ask_revision(self) -> Revision:
        """Return the model and its firmware, inside an operation."""
        try:
            reply = await self.send(commands.REVISION)
        except UnsupportedError:
            reply = await self.send(Request("RFW"))
        with self.parsing():
            return replies.parse_revision(reply)

    async def stop_repeating(self) -> None:
        reply = await self.protocol.exchange(commands.BREAK, insist=True)
        with self.parsing():
            replies.expect("BRK", reply, *replies.BREAK_REPLIES)

    async def wake(self) -> None:
        if self.asleep:
            await self.confirm(commands.WAKE, *replies.WAKE_REPLIES)
            self.asleep = False

    async def standby(self) -> None:
        self.asleep = True  # first, since a lost reply does not keep it awake
        await self.confirm(commands.STANDBY, "GN8")

    async def switch_crc(self, on: bool) -> None:
        protocol = self.protocol
        try:
            if protocol.crc != on:
                protocol.detecting_crc = True
                await self.confirm(commands.CRC_ON if on else commands.CRC_OFF)
        except BaseException:
            if self.up:  # only a handshake can find out which mode the reader is in
                protocol.interrupt(Rebooted("the switch of CRC mode was cut short"))
            raise
        protocol.crc, protocol.detecting_crc = on, False

    async def probe(self) -> bool:
        protocol, patience = self.protocol, min(PROBE_SECONDS, self.timeout)
        protocol.forget_modes()
        reply = await protocol.probe(commands.BREAK, patience)
        if reply in replies.BREAK_REPLIES:
            return True
        if reply is None:
            reply = await protocol.probe(commands.WAKE, patience)
        if reply is None:
            protocol.crc = not protocol.crc  # in standby it does not even say that a CRC is due
        if reply == replies.AT_REFUSAL:
            raise ConnectError(
                f"{self.label} speaks metraTec's newer protocol of AT commands, which is not "
                f"supported under {METRATEC.url_prefix}; start its URL with "
                f"{METRATEC_AT.url_prefix}"
            )
        if protocol.heard_anything and reply not in (*replies.WAKE_REPLIES, "CCE"):
            # Not final: it may be the rest of an earlier host's command, or of a long round.
            raise NotReadyError(
                "what it sends does not fit the command BRK; check the baud rate, and that it is "
                "a metraTec UHF reader",
                reply or "BRK",
            )
        return False

    async def prove_alive(self) -> None:
        await self.radio.undo()
        if self.asleep:
            await self.wake()
            await self.standby()
        else:
            await self.protocol.exchange(commands.BREAK)
            await self._require_line_feed(commands.BREAK)

    async def _optional(self, request: Request) -> str | None:
        try:
            return await self.send(request)
        except (CommandError, UnsupportedError) as error:
            if not is_refusal(error):
                raise
            return None

    async def _require_line_feed(self, request: Request) -> None:
        # A restart turns EOF mode off, which may be its only sign.
        protocol = self.protocol
        if not protocol.ends_frames or await protocol.frame_ends(_LINE_FEED_SECONDS):
            return
        if self.asleep and request == commands.STANDBY:  # it would not answer again
            return
        try:
            # One line feed may be late or lost, so a second reply decides.
            await protocol.exchange(commands.BREAK)
            if not await protocol.frame_ends(self.timeout / 4):
                raise self._rebooted()
        except NurError as error:
            error.outcome_unknown = not request.repeatable
            raise

    def _rebooted(self) -> ConnectionLost:
        error = RebootedUnannounced()
        self.protocol.interrupt(error)
        return ConnectionLost(str(error))

    async def check_for_reboot(self) -> None:
        """Send a harmless command, before one that a restarted reader must not get.

        That reader would transmit at its default power, and never end a reply of several lines.
        """
        if self.protocol.ends_frames:
            await self.confirm(self.baseline("verbosity"))

    # Settings

    async def change(self, key: str, request: Request) -> None:
        """Make a lasting change inside an operation."""
        if request == FIELD_ON:
            await self._require_region()
        await self.confirm(request)
        self.desired.remember(key, request)

    async def change_profile(self, setting: ProfileSetting) -> None:
        """Do the same for a CFG instruction."""
        await self._send_profile(setting)
        if setting.slot is None:  # it takes the place of each profile's own
            self.desired.forget(*(setting._replace(slot=n).name for n in range(LAST_SLOT + 1)))
        self.desired.remember(setting.name, setting)

    async def change_region(self, setting: RegionSetting) -> None:
        await self.send_region(*setting)
        self.desired.remember(REGION, setting)

    def in_slot(self, instruction: str, slot: int | None) -> str:
        """Return the instruction for one profile, or with `None` for all, for this firmware."""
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
        """Return what a setting is while nothing overrides it."""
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
        """Set the region. Raise `HardwareError` if the reader finds fault with the antenna."""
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
        self.conditions.end("antenna")

    async def _require_region(self) -> None:
        """Raise unless the reader has its region, or now takes the one that it refused."""
        self.require_radio()
        if self._region_is_refused:
            await self.send_region(*self.desired.values[REGION])
            await self.confirm(self.baseline("field"))

    async def send_input_events(self, pin: int, on: bool) -> None:
        if on:
            stored = f"#SPIN{pin}#RIP {pin}"
            await self.confirm(
                Request(f"SEC COMM {pin} {with_crc(stored) if self.protocol.crc else stored}")
            )
        await self.confirm(Request(f"SEC EDGE {pin} {'BOTH' if on else 'NONE'}"))

    def forget_settings(self) -> None:
        self.desired.forget(*(name for name in self.desired.values if name != REGION))
        self.record_format = RecordFormat(reader=self.name)
        self.multiplexed = self._found_multiplexing = 0
        self.several_profiles = False

    # Connecting and closing

    async def handshake(self) -> None:
        self.asleep = False
        self.field.forget()
        await self.switch_crc(self.crc)
        await self.confirm(commands.END_OF_FRAME_ON)
        await self._identify()
        await self._optional(Request("HBT OFF"))
        self._region_is_refused = False
        await self.apply_desired([REGION])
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

    async def apply(self, name: str, value: Any) -> str | None:
        if isinstance(value, RegionSetting):
            await self._restore_region(value)
        elif isinstance(value, ProfileSetting):
            return await self._restore_profile(value)
        elif name.startswith(INPUT_EVENTS):
            await self.send_input_events(int(name[-1]), True)
        elif name in ("epc", "rssi") and name in self.lacking:
            pass  # the reader has no such report, which `record_format` allows for
        else:
            if value == FIELD_ON:
                self.require_radio()
            if not (value == FIELD_ON and self._region_is_refused):
                await self.confirm(value)
        return None

    def setting_rank(self, name: str) -> int:
        return 1 if name == "field" else 0  # only at the power that was asked for

    async def _restore_profile(self, setting: ProfileSetting) -> str | None:
        highest = self.limits.max_power_dbm if self.limits else None
        if setting.key != "PWR" or highest is None or int(setting.value) <= highest:
            await self._send_profile(setting)
            return None
        await self._send_profile(setting._replace(value=str(highest)))
        return (
            f"{self.model} has lowered the power from {setting.value} dBm to {highest} dBm, "
            "which is its maximum"
        )

    async def _send_profile(self, setting: ProfileSetting) -> None:
        instruction = f"CFG {setting.key} {setting.value}".rstrip()
        await self.confirm(Request(self.in_slot(instruction, setting.slot)))

    async def _restore_region(self, setting: RegionSetting) -> None:
        try:
            await self.send_region(*setting)
        except HardwareError as error:
            if error.status != "ARH":
                raise
            # Connect all the same, so that the antenna can be examined.
            self._region_is_refused = True
            self.protocol.distrust()  # an OK! may follow
            self.fault(
                "antenna",
                ReaderWarning(f"the region is not set, so the radio stays off: {error}", "ARH"),
            )

    async def _learn_search_settings(self) -> None:
        for key, ask, tell in (("q", "RQV", "SQV"), ("retries", "RIR", "SIR")):
            if key in self._baseline:  # later, the reader may still hold overridden values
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
        if ANTENNAS in self.desired.values or not self.is_new:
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
        await self.apply_desired([name for name in self.desired.values if name != REGION])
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
        """Do nothing, since stopping a stream has already shown whether the reader restarted."""

    async def shut_down(self) -> None:
        if not self.asleep:
            await self.field.release()
            for key in ("mask", "access password", "kill password", "field"):
                if key in self.desired.values:
                    await self.confirm(_BASELINE[key])

    def closed(self) -> None:
        self.desired.forget(*_UNTIL_CLOSE)
        super().closed()

    def send_shutdown(self) -> None:
        self.protocol.transmit(commands.BREAK)
        for key in ("field", "mask", "access password", "kill password"):
            self.protocol.transmit(_BASELINE[key])

    # What comes unasked

    def _round(self, text: str, found: int, received_at: float) -> None:
        if self.conditions.awaiting_rounds:
            self.conditions.round_succeeded(self.multiplexed or 1)
        if stream := self.radio.active:
            stream.job.receive((text, found, received_at, self.record_format))

    def _event(self, event: Event) -> None:
        if isinstance(event, ReaderWarning) and event.status in _FAULTS:
            self.fault(_FAULTS[event.status], event)
        elif isinstance(event, ReaderWarning):
            self.warn(event)
        else:
            self.events.publish(event)

    def _ended(self) -> None:
        if stream := self.radio.active:
            stream.end()


def is_refusal(error: NurError) -> bool:
    """Return whether the reader heard the command and will not do it, however often asked."""
    return not isinstance(error, NotReadyError)
