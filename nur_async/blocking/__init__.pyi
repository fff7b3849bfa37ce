# Written by `python -m tests.support.blocking_stub`. Change the async API, not this file.
# ruff: noqa
"""The readers for code without asyncio: the same methods, with `with` and `for`.

    from nur_async import blocking

    with blocking.open_reader("sim://") as reader:
        for tag in reader.inventory_stream():
            print(tag.epc.hex())

Arguments, results and errors are those of `nur_async`. Any thread may make a call, also one
that runs an event loop of its own, as a notebook does. One background thread does the work for
all readers, and keeps their links and streams alive between calls.

Where a docstring speaks of cancelling, that is Ctrl-C here. Leaving a loop over a stream stops
the radio, unless the stream has a `with` block of its own, whose end does. Readers that are
still open when the program ends are closed.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from nur_async import (
    Bank,
    Batch,
    Event,
    Filter,
    InventoryRead,
    LockArea,
    LockState,
    ReaderCondition,
    ReaderInfo,
    Select,
    SelectState,
    Stats,
    TagRead,
    Target,
)
from nur_async.core.keywords import ReaderOptions, RunOptions
from nur_async.core.link import Address
from nur_async.drivers.metratec.wire.profile import ProfileChanges
from nur_async.drivers.nur.commands.setup_changes import SetupChanges
from nur_async.gen2 import AnyTag
from nur_async.metratec import DirectCommand, PasswordSlot, Profile, Region, Revision, TagResult
from nur_async.nur import (
    AccessoryConfig,
    AccessoryEvent,
    AccessoryFlag,
    AccessorySensor,
    AccessoryVersion,
    Battery,
    BitString,
    Capabilities,
    ChannelLevel,
    Diagnostics,
    DiagnosticsConfig,
    DiagnosticsFlag,
    EasAlarm,
    EpcEnumerated,
    ExchangeFlag,
    Gen2xConfig,
    Gen2xFlag,
    Gen2xMode,
    HopTable,
    InventorySummary,
    Led,
    MemoryMap,
    Mode,
    MonzaQt,
    NetworkSettings,
    Region as NurRegion,
    OpFlag,
    PinConfig,
    PinState,
    RangePolicy,
    ReflectedPower,
    RegionInfo,
    RfProfile,
    Sensor,
    SensorConfig,
    SensorFilter,
    SensorMode,
    SensorPlugged,
    SensorRange,
    SensorZones,
    Setup,
    StoreGroup,
    TagTraced,
    TidVisibility,
    TrackingReport,
    TriggerChanged,
    TuneDepth,
    TuneResult,
    TuningSource,
    Versions,
    XtidRead,
)
from nur_async.services import Crossed, FoundReader, Health, Passage, PresenceEvent, ReaderConfig
from os import PathLike
from typing import (
    Generic,
    Literal,
    Protocol,
    Self,
    TypeVar,
    Unpack,
    overload,
    runtime_checkable,
    type_check_only,
)
from nur_async.blocking._mirror import Items as Items, run as run

__all__ = [
    "Fleet",
    "InventoryStream",
    "Items",
    "Listener",
    "MetratecReader",
    "NurReader",
    "Portal",
    "Presence",
    "Reader",
    "Replay",
    "Stream",
    "Subscription",
    "Tee",
    "discover",
    "open_reader",
    "run",
]
_E = TypeVar("_E", bound=Event)
_T = TypeVar("_T")

def open_reader(url: str | PathLike[str], **options: Unpack[ReaderOptions]) -> Reader:
    """Return the reader for `url`, ready for `with`. `options` are those of `NurReader`.

    `isinstance(reader, NurReader)` tells a type checker that it has that family's namespaces.
    Raises `UrlError` for a malformed URL.
    """

def discover(
    timeout: float = 2.0,
    *,
    usb: bool = True,
    network: bool = True,
    interfaces: Sequence[str] | None = None,
    addresses: Sequence[str] | None = None,
    mdns: bool = True,
) -> list[FoundReader]:
    """The readers on USB, and those that answer on the network within `timeout` seconds.

    What a reader on the network says of itself is not checked. Raises `UnsupportedError` if mDNS
    is wanted and its extra is missing, and `ConnectError` if one of `interfaces` cannot be used.

    Args:
        interfaces: Ask only on the interfaces that have these addresses.
        addresses: Send the UDP query to these IPv4 addresses, each with `:PORT` or without, and
            broadcast nothing. mDNS is then used only if `interfaces` are given too.
        mdns: Without it only the UDP query is sent, which needs no extra.
    """

class InventoryStream(Stream[TagRead]):
    """Every read, in order, never merged by EPC."""
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def stop(self) -> None:
        """Stop the radio. Loops over the stream end after what was already received."""
    def aclose(self) -> None:
        """Stop the radio and discard the backlog."""
    def pause(self) -> None:
        """Stop the radio until `resume`. Loops wait meanwhile, and watched time stands still."""
    def resume(self) -> None:
        """Let the radio run again after `pause`. It returns before the reader has started."""
    def batches(self, *, heartbeat: float | None = None) -> _Batches:
        """Iterate over one `Batch` per notification, which is the faster way.

        With `heartbeat`, an empty field gives an empty batch about that often, for as long as
        the reader shows that its radio is on. If a cycle of the antennas takes longer than that,
        an `interrupted` batch says when a command or a pause has upset their order.
        """
    def tee(
        self, *, buffer: int = 100000, overflow: Literal["pause", "drop_oldest"] = "pause"
    ) -> Tee:
        """Return a second source that gets every read from now on, beside this stream's loop.

        `buffer` and `overflow` are the tee's own: with `"pause"`, a full tee stops the radio
        for all, and with `"drop_oldest"` it holds up nobody.
        """

class Listener(Items[NurReader]):
    """Yields a connected `NurReader` for each call to `host` and `port` (0 picks a free port).

    The host cannot dial back, so a reader whose link drops raises `ConnectionLost` and is closed;
    its next call yields a new one. Leaving the block closes every reader. Anyone who can reach
    the address can pose as a reader. `options` are those of `NurReader`.
    """

    host: str
    port: int
    def __init__(self, host: str, port: int, **options: Unpack[ReaderOptions]) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...

class MetratecReader:
    """A metraTec DeskID UHF, DwarfG2, DwarfG2 Mini or PulsarMX, used like a `NurReader`.

    It transmits only once it has a region. Its tag commands act on every tag that matches.
    """

    setup: _MetratecSetupCommands
    """Radio profiles and the settings of a search."""
    gpio: _MetratecGpio
    """Input and output pins."""
    rf: _MetratecRf
    """The field, the antennas and their multiplexer."""
    system: _MetratecSystem
    """Versions, the link's modes and restarts."""
    tags: _MetratecTags
    """Tag commands with a result for each tag that matches."""
    continuous: _MetratecContinuous
    """The same commands, repeated as a stream (CNR)."""
    until_found: _MetratecContinuous
    """Like `continuous`, but the stream ends with the first round that finds a tag (BAR)."""
    def __init__(
        self,
        url: str | PathLike[str] | Address,
        *,
        reconnect: bool = True,
        region: int | str | None = None,
        name: str | None = None,
        timeout: float = 3.0,
        connect_timeout: float = 5.0,
        keepalive: float = 5.0,
        record: str | PathLike[str] | None = None,
        serial: str | None = None,
    ) -> None:
        """Make a reader, which `with` then opens. Raises `UrlError` for a malformed URL.

        Args:
            reconnect: Recover from a lost link or a reboot, and resume streams.
            region: Set this region at connect. Left out, the reader's is never touched.
            name: Goes into each read's `reader` field, and into logs.
            timeout: Seconds for a reply. Slow commands get longer, in proportion.
            connect_timeout: Seconds to reach the reader, and again for its first answer.
            keepalive: Seconds of silence after which the reader is pinged.
            record: Append all traffic to this capture file, with passwords masked.
            serial: Refuse any reader but the one with this serial number.
        """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def single_out(self, tag: TagRead | Select | AnyTag | bytes | str) -> Select:
        """A `Select` that names the one matching tag by its TID, to give as `tag=`.

        It counts tags, not EPCs, and goes on naming the tag when that gets a new EPC. A chip with
        no serial number of its own is named by its whole EPC instead.

        Raises `NoTagError`, `SeveralTagsError`, or `TagError` if the tag is too weak to be read.
        It changes no tag, so it can be cancelled freely. Like `inventory`, it empties a NUR
        reader's tag buffer.
        """
    def read_bank(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> bytes:
        """A whole bank of unknown size, up to 65,536 words. It is empty if the tag has none.

        The EPC bank starts with the CRC and the PC word, and includes the words after the EPC.
        Raises as `read` does, and can be cancelled freely.
        """
    def read(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> bytes:
        """`words` 16-bit words from word `address`.

        Raises `NoTagError`, `AccessDeniedError`, `TagError`, or `ProtocolError` for a short read.
        """
    def write(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        data: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Write whole words from word `address`. It is never sent twice.

        An error's `words_written` says how far it got. After a cancellation, or an error with
        `outcome_unknown`, read the tag to find out.
        """
    def write_epc(
        self,
        epc: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Give a tag a new EPC, and set the length in its PC word.

        The PC's other bits stay, except that a GS1 EPC clears the ISO toggle and its AFI. Raises
        as `write` does. A metraTec reader would write to every tag that matches, so there several
        raise `SeveralTagsError`.
        """
    def set_access_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """It protects nothing until `lock` secures an area. `password` is the present one."""
    def set_kill_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """`password` is the tag's access password."""
    def lock(
        self,
        areas: LockArea | str | Sequence[LockArea | str],
        state: LockState
        | Literal["open", "permanently_open", "secured", "permanently_locked"] = LockState.SECURED,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Put `areas` into `state`. `LockState.OPEN` unlocks; the permanent states are final.

        `SECURED` protects nothing while the tag's access password is zero, and logs a warning.
        Raises `NoTagError`, `AccessDeniedError` or `TagError`.
        After a cancellation the tag may or may not be locked.
        """
    def kill(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, password: int | bytes | str
    ) -> None:
        """Silence a tag for ever. `password` is its kill password, which must not be zero.

        Raises `NoTagError`, `AccessDeniedError` or `TagError`. After a cancellation the tag may or
        may not be dead.
        """
    def open(self) -> None:
        """Connect, or raise `ConnectError` with the cause. Any task may then use the reader."""
    def close(self) -> None:
        """Stop the radio and release the port, in bounded time. Safe to call twice, or at once."""
    @property
    def url(self) -> str:
        """The URL that it was made with."""
    @property
    def name(self) -> str | None:
        """The name that goes into each read and into logs, if it was given one."""
    @property
    def connected(self) -> bool:
        """Whether the link is up now. It is false during a reconnect."""
    @property
    def info(self) -> ReaderInfo:
        """Identity, as read at the latest connect."""
    @property
    def stats(self) -> Stats:
        """A copy of the counters, as they are now."""
    @property
    def unmet_settings(self) -> dict[str, str]:
        """Each setting that the present reader has refused or cut down, with the reason in words.

        A refused region or power keeps the radio off until another is set.
        """
    @property
    def conditions(self) -> tuple[ReaderCondition, ...]:
        """What is wrong with the reader now, and since when. Unmet settings come first.

        A fault ends when the reader is seen to work again, so it stays while the radio is off.
        """
    @overload
    def notifications(self, *, buffer: int = ...) -> Subscription[Event]:
        """Subscribe to events of these classes, or to all. Past `buffer` the oldest are dropped.

        What a running stream delivers comes here too only if its class is named.
        """
    @overload
    def notifications(self, *types: type[_E], buffer: int = ...) -> Subscription[_E]:
        """Subscribe to events of these classes, or to all. Past `buffer` the oldest are dropped.

        What a running stream delivers comes here too only if its class is named.
        """
    def inventory(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: InventoryRead
        | tuple[
            Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
            int,
            int,
        ]
        | None = None,
        filters: Sequence[Filter] = ...,
        target: Target | Literal["a", "b", "ab", "A", "B", "AB"] | None = None,
        select_state: SelectState | Literal["all", "not_sl", "sl"] | None = None,
        transit_time: float | None = None,
        single: bool = False,
        only_new: bool = False,
    ) -> list[TagRead]:
        """Return the tags in the field now. An argument left out means the reader's own setting.

        Args:
            q: 2**q slots a round, 0 to 15. On NUR, 0 is automatic.
            session: 0 to 3. NUR only.
            rounds: 1 to 10. On NUR, 0 is automatic.
            select: Only the tags that match.
            read: Also read this memory from each tag.
            filters: Up to 8 Gen2 Select commands. NUR only, as are the next three.
            target: The side of the session's flag that answers.
            select_state: The SL flag that answers; by default SL if a filter changes it.
            transit_time: Seconds on a channel before the next.
            single: One slot, which is fastest for a lone tag. metraTec only, as is the next.
            only_new: Leave out the tags reported since the field came on.
        """
    def inventory_stream(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: InventoryRead
        | tuple[
            Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
            int,
            int,
        ]
        | None = None,
        buffer: int = 100000,
        overflow: Literal["pause", "drop_oldest"] = "pause",
        filters: Sequence[Filter] = ...,
        target: Target | Literal["a", "b", "ab", "A", "B", "AB"] | None = None,
        select_state: SelectState | Literal["all", "not_sl", "sl"] | None = None,
        transit_time: float | None = None,
        single: bool = False,
        only_new: bool = False,
    ) -> InventoryStream:
        """Stream every read until the caller leaves. The arguments are those of `inventory`, and:

        Args:
            buffer: At this many unconsumed reads the radio stops until they are all taken.
            overflow: `"drop_oldest"` keeps the radio on instead, and counts `stats.drops`.
        """
    def ping(self) -> None:
        """Check that the reader answers."""
    def get_power(self) -> int:
        """Return the transmit power of the first profile, in dBm."""
    def set_power(self, dbm: float, *, antenna: int | str | None = None) -> None:
        """Transmit at `dbm`, rounded down. `info` has the range.

        All antennas share one power, so giving `antenna` raises `UnsupportedError`.
        """
    def set_region(self, region: Region | str, *, ignore_antenna: bool = False) -> None:
        """Use the channels of the region where the reader stands.

        A PulsarMX checks its antenna, and `HardwareError` is raised if that reflects too much.
        `ignore_antenna` skips the check.
        """
    def set_antennas(self, antennas: Iterable[int]) -> None:
        """Use one port of a multiplexer, or the first few in turn."""
    def raw(self, line: str) -> list[str]:
        """Send any instruction once, and return the lines of its answer.

        What it changes is not restored after a reconnect.
        """

class NurReader:
    """A Nordic ID NUR reader. Use it with `with`; any task may then call it.

    Every method may raise `ConnectionLost`, `CommandTimeout`, `UnsupportedError` or
    `CommandError`, and may be cancelled at any point without harm to the next call.
    """

    setup: _NurSetupCommands
    """Settings of the radio, and storing them."""
    gpio: _NurGpio
    """Pins and sensors."""
    rf: _NurRf
    """Antennas, tuning and channels."""
    system: _NurSystem
    """Versions, diagnostics, the network and restarts."""
    buffer: _NurBuffer
    """The reader's own tag buffer."""
    tags: _NurTags
    """Less common tag commands, and tracing a tag."""
    custom: _NurCustom
    """Commands that a tag's maker defines."""
    nxp: _NurNxp
    """Commands of NXP's chips."""
    monza: _NurMonza
    """Commands of Impinj's Monza chips."""
    gen2v2: _NurGen2v2
    """Commands that version 2 of Gen2 added."""
    gen2x: _NurGen2x
    """Impinj's Gen2X extensions."""
    accessory: _NurAccessory
    """A handheld's battery, trigger, imager and sensors."""
    def __init__(
        self,
        url: str | PathLike[str] | Address,
        *,
        reconnect: bool = True,
        region: int | str | None = None,
        name: str | None = None,
        timeout: float = 3.0,
        connect_timeout: float = 5.0,
        keepalive: float = 5.0,
        record: str | PathLike[str] | None = None,
        serial: str | None = None,
    ) -> None:
        """Make a reader, which `with` then opens. Raises `UrlError` for a malformed URL.

        Args:
            reconnect: Recover from a lost link or a reboot, and resume streams.
            region: Set this region at connect. Left out, the reader's is never touched.
            name: Goes into each read's `reader` field, and into logs.
            timeout: Seconds for a reply. Slow commands get longer, in proportion.
            connect_timeout: Seconds to reach the reader, and again for its first answer.
            keepalive: Seconds of silence after which the reader is pinged.
            record: Append all traffic to this capture file, with passwords masked.
            serial: Refuse any reader but the one with this serial number.
        """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def single_out(self, tag: TagRead | Select | AnyTag | bytes | str) -> Select:
        """A `Select` that names the one matching tag by its TID, to give as `tag=`.

        It counts tags, not EPCs, and goes on naming the tag when that gets a new EPC. A chip with
        no serial number of its own is named by its whole EPC instead.

        Raises `NoTagError`, `SeveralTagsError`, or `TagError` if the tag is too weak to be read.
        It changes no tag, so it can be cancelled freely. Like `inventory`, it empties a NUR
        reader's tag buffer.
        """
    def read_bank(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> bytes:
        """A whole bank of unknown size, up to 65,536 words. It is empty if the tag has none.

        The EPC bank starts with the CRC and the PC word, and includes the words after the EPC.
        Raises as `read` does, and can be cancelled freely.
        """
    def read(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> bytes:
        """`words` 16-bit words from word `address`.

        Raises `NoTagError`, `AccessDeniedError`, `TagError`, or `ProtocolError` for a short read.
        """
    def write(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        data: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Write whole words from word `address`. It is never sent twice.

        An error's `words_written` says how far it got. After a cancellation, or an error with
        `outcome_unknown`, read the tag to find out.
        """
    def write_epc(
        self,
        epc: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Give a tag a new EPC, and set the length in its PC word.

        The PC's other bits stay, except that a GS1 EPC clears the ISO toggle and its AFI. Raises
        as `write` does. A metraTec reader would write to every tag that matches, so there several
        raise `SeveralTagsError`.
        """
    def set_access_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """It protects nothing until `lock` secures an area. `password` is the present one."""
    def set_kill_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """`password` is the tag's access password."""
    def lock(
        self,
        areas: LockArea | str | Sequence[LockArea | str],
        state: LockState
        | Literal["open", "permanently_open", "secured", "permanently_locked"] = LockState.SECURED,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Put `areas` into `state`. `LockState.OPEN` unlocks; the permanent states are final.

        `SECURED` protects nothing while the tag's access password is zero, and logs a warning.
        Raises `NoTagError`, `AccessDeniedError` or `TagError`.
        After a cancellation the tag may or may not be locked.
        """
    def kill(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, password: int | bytes | str
    ) -> None:
        """Silence a tag for ever. `password` is its kill password, which must not be zero.

        Raises `NoTagError`, `AccessDeniedError` or `TagError`. After a cancellation the tag may or
        may not be dead.
        """
    def open(self) -> None:
        """Connect, or raise `ConnectError` with the cause. Any task may then use the reader."""
    def close(self) -> None:
        """Stop the radio and release the port, in bounded time. Safe to call twice, or at once."""
    @property
    def url(self) -> str:
        """The URL that it was made with."""
    @property
    def name(self) -> str | None:
        """The name that goes into each read and into logs, if it was given one."""
    @property
    def connected(self) -> bool:
        """Whether the link is up now. It is false during a reconnect."""
    @property
    def info(self) -> ReaderInfo:
        """Identity, as read at the latest connect."""
    @property
    def stats(self) -> Stats:
        """A copy of the counters, as they are now."""
    @property
    def unmet_settings(self) -> dict[str, str]:
        """Each setting that the present reader has refused or cut down, with the reason in words.

        A refused region or power keeps the radio off until another is set.
        """
    @property
    def conditions(self) -> tuple[ReaderCondition, ...]:
        """What is wrong with the reader now, and since when. Unmet settings come first.

        A fault ends when the reader is seen to work again, so it stays while the radio is off.
        """
    @overload
    def notifications(self, *, buffer: int = ...) -> Subscription[Event]:
        """Subscribe to events of these classes, or to all. Past `buffer` the oldest are dropped.

        What a running stream delivers comes here too only if its class is named.
        """
    @overload
    def notifications(self, *types: type[_E], buffer: int = ...) -> Subscription[_E]:
        """Subscribe to events of these classes, or to all. Past `buffer` the oldest are dropped.

        What a running stream delivers comes here too only if its class is named.
        """
    def inventory(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: InventoryRead
        | tuple[
            Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
            int,
            int,
        ]
        | None = None,
        filters: Sequence[Filter] = ...,
        target: Target | Literal["a", "b", "ab", "A", "B", "AB"] | None = None,
        select_state: SelectState | Literal["all", "not_sl", "sl"] | None = None,
        transit_time: float | None = None,
        single: bool = False,
        only_new: bool = False,
    ) -> list[TagRead]:
        """Return the tags in the field now. An argument left out means the reader's own setting.

        Args:
            q: 2**q slots a round, 0 to 15. On NUR, 0 is automatic.
            session: 0 to 3. NUR only.
            rounds: 1 to 10. On NUR, 0 is automatic.
            select: Only the tags that match.
            read: Also read this memory from each tag.
            filters: Up to 8 Gen2 Select commands. NUR only, as are the next three.
            target: The side of the session's flag that answers.
            select_state: The SL flag that answers; by default SL if a filter changes it.
            transit_time: Seconds on a channel before the next.
            single: One slot, which is fastest for a lone tag. metraTec only, as is the next.
            only_new: Leave out the tags reported since the field came on.
        """
    def inventory_stream(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: InventoryRead
        | tuple[
            Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
            int,
            int,
        ]
        | None = None,
        buffer: int = 100000,
        overflow: Literal["pause", "drop_oldest"] = "pause",
        filters: Sequence[Filter] = ...,
        target: Target | Literal["a", "b", "ab", "A", "B", "AB"] | None = None,
        select_state: SelectState | Literal["all", "not_sl", "sl"] | None = None,
        transit_time: float | None = None,
        single: bool = False,
        only_new: bool = False,
    ) -> InventoryStream:
        """Stream every read until the caller leaves. The arguments are those of `inventory`, and:

        Args:
            buffer: At this many unconsumed reads the radio stops until they are all taken.
            overflow: `"drop_oldest"` keeps the radio on instead, and counts `stats.drops`.
        """
    @property
    def capabilities(self) -> Capabilities | None:
        """As read at connect; `None` for a first-generation module, which cannot say."""
    def ping(self) -> None:
        """Check that the reader answers."""
    def get_power(self) -> int:
        """Return the transmit power in dBm."""
    def set_power(self, dbm: float, *, antenna: int | str | None = None) -> None:
        """Transmit at `dbm`, or at the step just below. `info` has the range.

        With `antenna`, a number or a name, that antenna alone does, whatever the others use. A
        region's limit may lower the power further, which causes a `ReaderWarning`.
        """
    def get_region(self) -> NurRegion:
        """Return the region whose channels the reader uses."""
    def set_region(self, region: NurRegion | str, *, ignore_antenna: bool = False) -> None:
        """Use the channels of the region where the reader stands. The driver never does so unasked.

        `ignore_antenna` changes nothing here, since only a metraTec reader checks its antenna.
        """
    def get_antennas(self) -> tuple[int, ...]:
        """Return the antennas that inventories use."""
    def set_antennas(self, antennas: Iterable[int | str]) -> None:
        """Use these antennas in turn. Each is a number from 0, or a name of `rf.antenna_map`.

        Raises `SetupRejectedError` if the reader lacks one of the numbers, and `ValueError` for
        a name that it does not have. Nothing is changed then.
        """
    def scan_single(self, timeout: float = 0.5) -> TagRead | None:
        """Return the one tag at the antenna, or `None` after `timeout` (0.05 to 0.5 s)."""
    def raw(self, code: int, payload: bytes | str = b"", *, timeout: float | None = None) -> bytes:
        """Send any command once, and return what follows the reply's status byte.

        What it changes is not restored after a reconnect. Take no opcode from the vendor's
        manual unchecked: docs/departures.md lists those that do something else.
        """

@runtime_checkable
class Reader(Protocol):
    """What every family can do. `NurReader` says more about each method.

    A method that talks to the reader may raise `ConnectionLost`, `CommandTimeout`,
    `UnsupportedError` or `CommandError`, and may be cancelled without harm to the next call.
    """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    @property
    def url(self) -> str:
        """The URL that it was made with."""
    @property
    def name(self) -> str | None:
        """The name that goes into each read and into logs, if it was given one."""
    @property
    def connected(self) -> bool:
        """Whether the link is up now."""
    @property
    def info(self) -> ReaderInfo:
        """Identity, as read at the latest connect."""
    @property
    def stats(self) -> Stats:
        """A copy of the counters, as they are now."""
    @property
    def gpio(self) -> _Pins:
        """Its input and output pins."""
    def open(self) -> None:
        """Connect, or raise `ConnectError` with the cause."""
    def close(self) -> None:
        """Stop the radio and release the port, in bounded time."""
    def ping(self) -> None:
        """Check that the reader answers."""
    def get_power(self) -> int:
        """Return the transmit power in dBm."""
    def set_power(self, dbm: float) -> None:
        """Transmit at `dbm`, or at the step just below. `info` has the range."""
    def set_region(self, region: str) -> None:
        """Use the channels of the region where the reader stands."""
    def set_antennas(self, antennas: Iterable[int]) -> None:
        """Use these antennas in turn. They are numbered from 0."""
    @overload
    def notifications(self, *, buffer: int = ...) -> Subscription[Event]:
        """Subscribe to events of these classes, or to all. Past `buffer` the oldest are dropped.

        What a running stream delivers comes here too only if its class is named.
        """
    @overload
    def notifications(self, *types: type[_E], buffer: int = ...) -> Subscription[_E]:
        """Subscribe to events of these classes, or to all. Past `buffer` the oldest are dropped.

        What a running stream delivers comes here too only if its class is named.
        """
    def inventory(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: InventoryRead
        | tuple[
            Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
            int,
            int,
        ]
        | None = None,
    ) -> list[TagRead]:
        """Return the tags in the field now. An argument left out means the reader's own setting."""
    def inventory_stream(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: InventoryRead
        | tuple[
            Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
            int,
            int,
        ]
        | None = None,
        buffer: int = ...,
        overflow: Literal["pause", "drop_oldest"] = ...,
    ) -> InventoryStream:
        """Stream every read until the caller leaves the loop or the block."""
    def single_out(self, tag: TagRead | Select | AnyTag | bytes | str) -> Select:
        """Return a `Select` for exactly this tag. Raises `NoTagError` or `SeveralTagsError`."""
    def read_bank(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> bytes:
        """Read a whole bank of unknown size. Raises `NoTagError` if no tag answers."""
    def read(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> bytes:
        """Read 16-bit words from word `address`. Raises `NoTagError` if no tag answers."""
    def write(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        data: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Write whole words from word `address`. Raises `NoTagError` if no tag answers."""
    def write_epc(
        self,
        epc: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Give a tag a new EPC. Raises `NoTagError` if no tag answers."""
    def set_access_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Give a tag the password that its locks ask for."""
    def set_kill_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Give a tag the password that `kill` asks for."""
    def lock(
        self,
        areas: LockArea | str | Sequence[LockArea | str],
        state: LockState
        | Literal["open", "permanently_open", "secured", "permanently_locked"] = ...,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Lock or unlock parts of a tag. A permanent state cannot be undone."""
    def kill(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, password: int | bytes | str
    ) -> None:
        """Silence a tag for ever. `password` is its kill password."""

class Stream(Items[_T], Generic[_T]):
    """A continuous operation. It runs through the reader's own stops and through reconnects.

    `with` starts the radio on entry and has stopped it on exit. A bare `for` stops
    it when the loop is left. Cancelling a wait for the next item loses nothing, and several
    tasks that take from one stream get the items in turn.

    Iterating raises `ConnectionLost` if the link is lost for good, and `StreamError` if the
    reader ignores a stop; either comes after the items that were already received.
    """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def stop(self) -> None:
        """Stop the radio. Loops over the stream end after what was already received."""
    def aclose(self) -> None:
        """Stop the radio and discard the backlog."""
    def pause(self) -> None:
        """Stop the radio until `resume`. Loops wait meanwhile, and watched time stands still."""
    def resume(self) -> None:
        """Let the radio run again after `pause`. It returns before the reader has started."""

class Tee(Items[TagRead]):
    """Every read of a stream or a fleet, in a backlog of its own. It ends when its source does.

    Cancelling a wait for the next read loses nothing. Closing or dropping the tee leaves the
    source running.
    """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    @property
    def dropped(self) -> int:
        """Reads that this tee has lost to `overflow="drop_oldest"`."""
    def batches(self, *, heartbeat: float | None = None) -> _Batches:
        """Iterate over one `Batch` per notification, as `InventoryStream.batches` does."""
    def aclose(self) -> None:
        """Take no more reads, and discard the backlog."""

class Subscription(Items[_E], Generic[_E]):
    """Events from the moment that it was made, for `for`. Cancelling loses none.

    It ends when the reader is closed, and raises `ConnectionLost` if the link is lost for good.
    Several tasks that take from one subscription get the events in turn.
    """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def close(self) -> None:
        """Take no more events. Dropping the last reference does the same."""

class Fleet(Items[TagRead]):
    """`with Fleet({"door-1": url, ...}) as fleet`, then `for tag in fleet`.

    Each read's `reader` is its name. Entering waits for no reader: one that is down, then or
    later, holds up no other and is retried for ever. A value is a URL, a `ReaderConfig`, or a
    reader that is not open yet.

    Cancelling a wait for the next read loses nothing, and several tasks that take from one fleet
    get the reads in turn.
    """
    def __init__(self, readers: Mapping[str, str | Reader | ReaderConfig]) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def __getitem__(self, name: str) -> Reader:
        """Return the named reader, for commands."""
    def batches(self, *, heartbeat: float | None = None) -> Items[Batch]:
        """Iterate over every reader's batches, as `InventoryStream.batches` does."""
    def tee(
        self, *, buffer: int = 100000, overflow: Literal["pause", "drop_oldest"] = "pause"
    ) -> Tee:
        """Return a second source that gets every read from now on, as a stream's `tee` does."""
    def stop(self) -> None:
        """Stop every radio. Loops over the fleet end after what was already received."""
    def pause(self, name: str | None = None) -> None:
        """Turn off the named reader's radio, or every one, until `resume`.

        Its watched time stands still meanwhile, so no tag departs. Raises `KeyError` for an
        unknown name.
        """
    def resume(self, name: str | None = None) -> None:
        """Let the named reader, or every one, read again after `pause`."""
    def health(self) -> dict[str, Health]:
        """Return every reader's state now, by its name."""
    def health_changes(self) -> Items[Health]:
        """Yield every reader's health now, and again at each change of state, error or conditions.

        A slow consumer gets only the latest for each, and cancelling a wait loses nothing. It
        ends when the fleet has stopped.
        """

class Portal(Items[Crossed | Passage]):
    """`for crossed in Portal(stream, outside=[0], inside=[1])` gives one `Crossed` a visit.

    The source is as for `Presence`, and `PortalConfig` explains the other arguments; a bad one
    raises `ValueError`. Cancelling a wait for the next event loses nothing.

    With `trigger_pin` it gives a `Passage` each time that input has been active, and nothing for
    tags that are read at other times. A fleet and a replay bring their inputs along. With a
    stream, pass `inputs=reader.notifications(InputChanged)`.
    """
    def __init__(
        self,
        source: _BatchSource | Items[TagRead],
        *,
        outside: Sequence[int | str | tuple[str, int]],
        inside: Sequence[int | str | tuple[str, int]],
        name: str | None = None,
        depart_after: float = 3.0,
        min_confidence: float = 0.5,
        key: Literal["epc", "epc+data"] = "epc",
        min_reads: int = 1,
        min_rssi: float
        | Mapping[int | str | tuple[str, int], float]
        | Sequence[tuple[int | str | tuple[str, int], float]]
        | None = None,
        trigger_pin: int | None = None,
        trigger_reader: str | None = None,
        trigger_high: bool = True,
        inputs: Items[Event] | None = None,
    ) -> None: ...
    def aclose(self) -> None:
        """Stop taking reads. Loops end after the events that were already decided."""

class Presence(Items[PresenceEvent]):
    """`for event in Presence(stream)` gives `Arrived`, `Moved` and `Departed`.

    Give it an inventory stream, a fleet or a replay itself: those say when their readers were
    watching, so that no outage or pause looks like a departure. Any other async iterable of reads
    works too, by the clock alone. `PresenceConfig` explains the other arguments; a bad one raises
    `ValueError`. Cancelling a wait for the next event loses nothing.
    """
    def __init__(
        self,
        source: _BatchSource | Items[TagRead],
        *,
        depart_after: float = 3.0,
        move_after: float = 1.0,
        hysteresis_db: float = 3.0,
        key: Literal["epc", "epc+data"] = "epc",
        adaptive: bool = False,
        max_depart_after: float | None = None,
        zones: Mapping[str, Sequence[int | str | tuple[str, int]]] | None = None,
        min_reads: int = 1,
        min_rssi: float
        | Mapping[int | str | tuple[str, int], float]
        | Sequence[tuple[int | str | tuple[str, int], float]]
        | None = None,
    ) -> None: ...
    def aclose(self) -> None:
        """Stop taking reads. Loops end after the events that were already decided."""
    def present(self) -> list[PresenceEvent]:
        """The tags that have arrived and not departed."""

class Replay(Items[TagRead]):
    """`Presence(Replay("door.jsonl"))` gives the events of the run that was recorded.

    `path` is a capture of either family, or the JSON lines or CSV of `nur stream`. A mapping of
    readers' names to paths plays several together, like a fleet. `speed` is 1 for the recording's
    own pace, and `None` for as fast as possible; the events are the same.

    `for` gives each read once. Cancelling a wait loses nothing. A file that is missing raises
    `OSError`, and one that is no recording `ValueError`. A damaged line is skipped with a warning,
    and iterating raises `ValueError` if that leaves nothing.
    """
    def __init__(
        self,
        path: str | PathLike[str] | Mapping[str, str | PathLike[str]],
        *,
        speed: float | None = None,
    ) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def batches(self, *, heartbeat: float | None = None) -> Items[Batch]:
        """The batches, as `InventoryStream.batches` gave them. Each call plays from the start."""

@type_check_only
class _Batches(Items[Batch]):
    """One `for`. Its `lease`, if it has one, ends a bare stream when the loop is freed."""
    def aclose(self) -> None: ...

@type_check_only
class _MetratecSetupCommands:
    """`reader.setup`: settings that last until a reset. The driver restores them after one."""
    def get_profile(self, slot: int | None = None) -> Profile:
        """CFG PRP: a radio profile, by default the first.

        Firmware 2 has eight. Firmware 3 is only known to have profile 0; if it refuses another
        `slot`, this and the next three methods raise `UnsupportedError`.
        """
    def set_profile(self, slot: int | None = None, **changes: Unpack[ProfileChanges]) -> None:
        """CFG: change fields of `Profile` by name, in one profile or in all.

        Each active profile runs every tag command once more.
        """
    def save_profile(self, slot: int) -> None:
        """CFG SPE: keep a profile in the EEPROM. The reader does not load it by itself."""
    def load_profile(self, slot: int) -> None:
        """CFG LPE: load a profile from the EEPROM."""
    def get_q(self) -> int:
        """RQV: a search starts with 2**q slots."""
    def set_q(self, q: int) -> None:
        """SQV: about twice as many slots as tags is best."""
    def get_retries(self) -> int:
        """RIR: the rounds of a search, less one."""
    def set_retries(self, retries: int) -> None:
        """SIR: 0 to 10."""
    def set_tag_timeout(self, timeout: float) -> None:
        """SET GTO: the seconds after which a tag command gives up, at most 1.8."""
    def set_mask(self, select: Select | None) -> None:
        """SET MSK: limit inventories and `raw`. A `tag=` or `select=` argument overrides it."""
    def set_access_password(self, password: int | bytes | str | PasswordSlot | None) -> None:
        """SET ACP or APL: the password for commands that give none, until `close`."""
    def set_kill_password(self, password: int | bytes | str | PasswordSlot) -> None:
        """SET KLP or KPL: the password for a KIL that is sent with `raw`, until `close`."""
    def save_access_password(self, slot: int, password: int | bytes | str) -> None:
        """SET APS: store a password in the EEPROM, for `password=PasswordSlot(slot)`."""
    def save_kill_password(self, slot: int, password: int | bytes | str) -> None:
        """SET KPS: the same for `kill`."""
    def set_epc_report(self, on: bool) -> None:
        """SET EPC: off nearly halves an inventory's bytes, but other results lose their EPC."""
    def set_rssi_report(self, on: bool) -> None:
        """SET TRS: whether reads have an RSSI. A DwarfG2 Mini has none: `UnsupportedError`."""

@type_check_only
class _MetratecGpio:
    """Inputs and outputs are numbered separately, each from 0."""
    def get(self, pin: int) -> bool:
        """RIP: whether an input is high."""
    def set(self, pin: int, high: bool) -> None:
        """WOP: drive an output. The level is not restored after a reboot."""
    def set_input_events(self, pin: int, on: bool = True) -> None:
        """SEC: an `InputChanged` event for each edge of input 0 or 1. Firmware 3."""

@type_check_only
class _MetratecRf:
    """`reader.rf`: the field, the antennas and their multiplexer."""
    def set_field(self, on: bool) -> None:
        """SRI: keep the field on between commands. Otherwise it is on only while one runs."""
    def reset_field(self, duration: float = 0.1) -> None:
        """SRI TIM: turn the field off for up to 2 seconds, which resets every tag."""
    def set_power_saving(self, on: bool) -> None:
        """SRI SPM: the reader turns its amplifier off after each tag command."""
    def reflected_power_dbm(self) -> float:
        """RRP: what the antenna throws back of about 12 dBm. Lower is a better match."""
    def get_antenna(self) -> int:
        """RAP: the multiplexer's present port. Firmware 3, as are the next three."""
    def set_antenna(self, antenna: int) -> None:
        """SAP MAN: stay on one port of the multiplexer."""
    def set_multiplex(self, count: int, *, delay: float = 0.0) -> None:
        """SAP AUT: go through the first `count` ports, waiting `delay` seconds at each switch."""
    def set_multiplexer_outputs(self, outputs: int) -> None:
        """SAP PIN: how many output pins drive the multiplexer."""

@type_check_only
class _MetratecSystem:
    """`reader.system`: versions, the link's modes and restarts."""
    def restart(self, *, keep_settings: bool = True) -> None:
        """RST, returning when the reader is ready. The application's settings are restored.

        Without `keep_settings` only the region and CRC mode are.
        """
    def revision(self) -> Revision:
        """REV: the product's name, hardware architecture and firmware."""
    def serial_number(self) -> str:
        """RSN."""
    def hardware_revision(self) -> str:
        """RHR: the version of the circuit board."""
    def standby(self) -> None:
        """STB: save power until `wake` or any other command. An open stream wakes it at once."""
    def wake(self) -> None:
        """WAK. It does no harm if the reader is awake."""
    def stop_all(self) -> None:
        """BRK. An open stream starts again afterwards."""
    def set_crc(self, on: bool) -> None:
        """CON or COF: guard every line with a CRC. Without it, damage can pass unseen."""
    def set_end_of_frame(self, on: bool) -> None:
        """EOF or NEF. The driver turns it on for as long as a reply of several lines needs it."""
    def set_verbosity(self, level: int) -> None:
        """VBL, 0 to 2. It shapes what `raw` returns; the driver's tag commands run at 1."""
    def set_heartbeat(self, interval: int | None) -> None:
        """HBT: a `Heartbeat` event every 1 to 300 seconds, or none. Firmware 3."""

@type_check_only
class _MetratecTags:
    """Call each for a list of `TagResult`, which is empty if no tag matches."""
    def inventory(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, single: bool = False
    ) -> list[TagResult]:
        """INV, with the tags that failed as well."""
    def read(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> list[TagResult]:
        """RDT, of up to 56 words. With 0 the reader reads on to the end, and may add noise."""
    def write(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        data: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> list[TagResult]:
        """WDT, of up to 24 words."""
    def write_epc_length(
        self,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> list[TagResult]:
        """WDT LEN: set how many words of the EPC bank are the EPC."""
    def lock(
        self,
        area: LockArea,
        state: LockState
        | Literal["open", "permanently_open", "secured", "permanently_locked"] = LockState.SECURED,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> list[TagResult]:
        """LCK, of one area."""
    def kill(
        self,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot,
        single: bool = False,
    ) -> list[TagResult]:
        """KIL: silence for ever every matching tag that has this kill password."""
    def direct(
        self,
        command: DirectCommand,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> list[TagResult]:
        """DRC: send any bits. A wrong command can leave a tag unusable."""

@type_check_only
class _MetratecContinuous:
    """Each gives a stream of `TagResult`, by repeating its instruction with CNR.

    One that changes tags raises `NoTagError` at its start if a `TagRead` without a TID names a tag
    that is away. To wait for a tag, give its EPC.
    """
    def inventory(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, single: bool = False
    ) -> Stream[TagResult]:
        """INV, with the tags that failed as well."""
    def read(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> Stream[TagResult]:
        """RDT, of up to 56 words. With 0 the reader reads on to the end, and may add noise."""
    def write(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        data: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> Stream[TagResult]:
        """WDT, of up to 24 words."""
    def write_epc_length(
        self,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> Stream[TagResult]:
        """WDT LEN: set how many words of the EPC bank are the EPC."""
    def lock(
        self,
        area: LockArea,
        state: LockState
        | Literal["open", "permanently_open", "secured", "permanently_locked"] = LockState.SECURED,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> Stream[TagResult]:
        """LCK, of one area."""
    def kill(
        self,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot,
        single: bool = False,
    ) -> Stream[TagResult]:
        """KIL: silence for ever every matching tag that has this kill password."""
    def direct(
        self,
        command: DirectCommand,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> Stream[TagResult]:
        """DRC: send any bits. A wrong command can leave a tag unusable."""

@type_check_only
class _NurSetupCommands:
    """`reader.setup`: the module's settings. Changes last until a restart, unless stored."""
    def get(self, *names: str) -> Setup:
        """Return the named fields, or all that this reader has."""
    def set(self, **changes: Unpack[SetupChanges]) -> Setup:
        """Change fields of `Setup` by name, and return their new values. Enums may be names.

        Raises `SetupRejectedError` with the fields that the reader refused; it may have taken
        the others. A reader that takes less than was asked, such as a power above its region's
        limit, causes a `ReaderWarning`. The driver sets the fields again after a reconnect or a
        reboot, and keeps a power in dBm in case another model answers. `selected_antenna` may be
        an antenna's name, and an antenna mask a name or a list of names.
        """
    def set_op_flags(self, flags: OpFlag, on: bool = True) -> None:
        """Turn some operation flags on or off, and keep the rest."""
    def store(self, groups: StoreGroup = ...) -> None:
        """Keep the present settings over a restart. The baud rate is stored only if asked."""
    def region_info(self, region: NurRegion | str | None = None) -> RegionInfo:
        """Return the channel plan of a region, by default of the one in use."""
    def get_baud_rate(self) -> int:
        """Return the rate of the module's serial port."""
    def set_baud_rate(self, baud_rate: int) -> None:
        """Change the rate, on the host's port too. It outlasts `close`, but not a restart."""

@type_check_only
class _NurGpio:
    """`reader.gpio`: the reader's pins and sensors. Pins are numbered from 0."""
    def get_config(self) -> dict[int, PinConfig]:
        """The configuration of every pin that the reader has."""
    def configure(self, pins: Mapping[int, PinConfig]) -> None:
        """Configure these pins and leave the others. It is restored after a reconnect.

        Raises `UnsupportedError` if an input is to set off a scan or an inventory on NUR2, which
        would take the setting and do nothing. No pin is changed then.
        """
    def state(self, pin: int) -> PinState:
        """A pin's function and level."""
    def get(self, pin: int) -> bool:
        """Whether a pin is high. A pin that is not enabled reads as low."""
    def set(self, pin: int, high: bool) -> None:
        """Drive a pin that is configured as an output. The level is not restored after a reboot."""
    def get_sensors(self) -> dict[Sensor, SensorConfig]:
        """The tap and light sensors of a table reader."""
    def configure_sensors(self, sensors: Mapping[Sensor, SensorConfig]) -> None:
        """Configure these sensors. It is restored after a reconnect."""

@type_check_only
class _NurRf:
    """`reader.rf`: antennas, their tuning, and the radio's channels."""
    def tune(
        self,
        antenna: int | str = 0,
        *,
        band: int | None = None,
        depth: TuneDepth = TuneDepth.WIDE,
        save: bool = False,
        good_enough_dbm: int = -100,
    ) -> list[TuneResult]:
        """Match the radio to an antenna, in up to 20 s. Bands 0 to 5 are 850 to 950 MHz."""
    def restore_tuning(self, source: TuningSource = TuningSource.USER) -> None:
        """Go back to a saved tuning."""
    def save_tuning(self, antenna: int | str | None = None) -> None:
        """Keep the present tuning of one antenna, or of all, over a restart. Only L2 does."""
    def set_autotune(self, on: bool, *, threshold_dbm: int | None = None) -> None:
        """Let the reader tune by itself; with a threshold, only when more is reflected."""
    def set_profile(self, profile: RfProfile | str) -> None:
        """Trade range for speed, on NUR2 and later."""
    def set_phase(self, on: bool, *, difference: bool = False) -> None:
        """Reads get `phase_deg` in place of `timestamp_ms`. `difference` needs NUR3."""
    def reflected_power(
        self,
        frequency_khz: int | None = None,
        *,
        antenna: int | str | None = None,
        with_frequency: bool = False,
    ) -> ReflectedPower:
        """What an antenna throws back, by default the selected one at the middle channel.

        `with_frequency` uses a newer command whose reply names the frequency. Raises
        `SetupRejectedError` if `antenna` is not enabled.
        """
    def scan_channels(self, channel: int | None = None) -> list[ChannelLevel]:
        """Listen for other transmitters on every channel of the region, or on one."""
    def antenna_map(self) -> dict[int, str]:
        """The name of each antenna, by its number."""
    def antenna_numbers(self, *antennas: int | str) -> tuple[int, ...]:
        """The numbers of these antennas, as reads have them. Case does not matter in a name.

        `"Beam1"` also stands for `"Beam1.X"` and `"Beam1.Y"`. Raises `ValueError` for a name that
        the reader does not have, and `UnsupportedError` if it names none.
        """
    def extend_carrier(self, on: bool) -> None:
        """Keep tags powered between commands, for one channel time."""
    def continuous_carrier(self, channel: int) -> AbstractContextManager[None]:
        """Key the transmitter for the length of the block. For shielded test benches only."""
    def hold_channel(self, channel: int | None) -> None:
        """Stay on one channel, which most regions forbid outside a test. `None` hops again."""
    def get_hop_table(self, *, extended: bool = True) -> HopTable | None:
        """The custom hop table, if there is one. Old firmware needs `extended=False`."""
    def set_hop_table(self, table: HopTable) -> None:
        """Load a table. It is used once the region is `Region.CUSTOM`; its legality is yours."""

@type_check_only
class _NurSystem:
    """`reader.system`: versions, diagnostics, the network and restarts."""
    def mode(self) -> Mode:
        """Whether the application or the bootloader runs."""
    def versions(self) -> Versions:
        """The firmware's and the bootloader's versions."""
    def info(self) -> ReaderInfo:
        """`reader.info`, read again."""
    def capabilities(self) -> Capabilities:
        """`reader.capabilities`, read again."""
    def firmware_info(self, *, secondary_chip: bool = False) -> str:
        """The firmware's description of itself."""
    def memory_map(self) -> MemoryMap:
        """The firmware's addresses and sizes."""
    def beep(
        self, duration: float = 0.2, *, frequency_hz: int = 1000, duty_percent: int = 50
    ) -> None:
        """Sound the beeper, if there is one."""
    def stop_all(self) -> None:
        """Stop what the reader runs by itself. An open stream starts again afterwards."""
    def set_acknowledgements(self, on: bool) -> None:
        """With them, the default, a damaged notification is sent again. Without, it is lost."""
    def reset(self) -> None:
        """Go back to the stored setup. The driver forgets the setup that the application made.

        Since L2 this takes a restart: its reset keeps the setup, and NUR2 and NUR3 have none.
        """
    def factory_reset(self) -> None:
        """Erase the stored setup. This may change the region, so check it before transmitting."""
    def restart(self, *, keep_settings: bool = True) -> None:
        """Reboot, and return when the reader is ready. The application's settings are restored.

        Without `keep_settings` the reader runs on its stored setup instead.
        """
    def diagnostics(self, *, reset: bool = False) -> Diagnostics:
        """The reader's temperature and counters. `reset` zeroes the counters afterwards."""
    def get_diagnostics_config(self) -> DiagnosticsConfig:
        """Which reports the reader sends unasked."""
    def configure_diagnostics(self, flags: DiagnosticsFlag, interval: int = 0) -> None:
        """Ask for `Diagnostics` events, every `interval` seconds, or for `FirmwareLog` ones."""
    def read_scratch(self, page: int, offset: int = 0, length: int | None = None) -> bytes:
        """Bytes from one of the two 256-byte pages that the reader keeps for its user."""
    def write_scratch(self, page: int, offset: int, data: bytes | str) -> None:
        """They survive a restart."""
    def get_title(self) -> str:
        """The name that the reader's owner has given it."""
    def set_title(self, title: str) -> None:
        """Up to 31 bytes. L2 writes it to flash; NUR2 and NUR3 keep it once the setup is stored."""
    def get_network(self) -> NetworkSettings:
        """An Ethernet reader's addresses and ports."""
    def set_network(self, settings: NetworkSettings) -> None:
        """Change the result of `get_network` with `dataclasses.replace`. The link may then drop."""

@type_check_only
class _NurBuffer:
    """`reader.buffer`: the steps of `inventory`, for gathering several runs in the reader."""
    def run(self, **options: Unpack[RunOptions]) -> InventorySummary:
        """Add the tags in the field to the buffer. The options are `inventory`'s, less `read`."""
    def run_again(self) -> InventorySummary:
        """Repeat the last extended inventory, with the filters that the reader remembers."""
    def fetch(self, *, clear: bool = True, metadata: bool = True) -> list[TagRead]:
        """Return the buffer's tags. Without `metadata` they have only EPC and antenna."""
    def fetch_one(self, index: int, *, metadata: bool = True) -> TagRead | None:
        """Return the tag at `index`, or `None` if the buffer is empty."""
    def clear(self) -> None:
        """Empty the buffer."""
    def get_read(self) -> InventoryRead | XtidRead | None:
        """Return what every inventory reads from each tag, or `None` if that is off."""
    def set_read(
        self,
        read: InventoryRead
        | tuple[
            Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
            int,
            int,
        ]
        | XtidRead
        | None,
    ) -> None:
        """Make every inventory, triggered ones too, read this. `None` turns it off."""
    def resume_read(self) -> None:
        """Turn inventory + read on again, with the parameters that the reader still holds."""

@type_check_only
class _NurTags:
    """`reader.tags`: the less common tag commands, and following one tag."""
    def reset_to_target(
        self, session: int, target: Target | Literal["a", "b", "ab", "A", "B", "AB"] = Target.A
    ) -> None:
        """Put the inventoried flag of every tag in the field to A or B."""
    def read_all(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int = 0,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> bytes:
        """A bank from `address` to its end in one command, up to 255 words.

        L2 and older modules refuse this with `CommandError`; `read_bank` works on every reader.
        """
    def block_write(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        data: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
        block_words: int | None = None,
    ) -> None:
        """`write` by Gen2's BlockWrite. `block_words` is the size on the air; 0 is all."""
    def block_erase(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Set words to zero by Gen2's BlockErase. NUR2 and NUR3 raise `UnsupportedError`."""
    def get_permalock(
        self,
        first: int = 0,
        count: int = 16,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
        bank: Bank
        | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"] = Bank.USER,
    ) -> frozenset[int]:
        """Which of `count` blocks from `first` are locked for ever. Each chip has its size."""
    def permalock(
        self,
        blocks: Iterable[int],
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
        bank: Bank
        | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"] = Bank.USER,
    ) -> None:
        """Lock these blocks against writing. This cannot be undone."""
    def trace(
        self, tag: TagRead | Select | AnyTag | bytes | str, *, with_epc: bool = True
    ) -> TagRead | None:
        """One tag's signal now, or `None` if it does not answer."""
    def trace_stream(
        self,
        tag: TagRead | Select | AnyTag | bytes | str,
        *,
        with_epc: bool = True,
        buffer: int = 100000,
        overflow: Literal["pause", "drop_oldest"] = "pause",
    ) -> Stream[TagTraced]:
        """One tag's signal again and again, misses included."""
    def enumerate_epcs(
        self,
        base_epc: bytes | str,
        *,
        counter_address: int,
        counter_bits: int,
        start: int = 0,
        tid_address: int = 4,
        tid_words: int = 2,
        antenna: int | str = 0,
        block_words: int = 0,
        reset: bool = True,
        buffer: int = 100000,
    ) -> Stream[EpcEnumerated]:
        """Overwrite the EPC of every tag that comes by with `base_epc` and a counter. L2 only.

        The counter is big-endian, and `counter_address` counts bits from the start of the EPC.
        The TID words are only reported. The reader tells tags apart by the last 64 of them, which
        `reset` clears. After a pause or a reconnect the counter goes on from the writes that were
        reported. Leave `block_words` at 0: with 1 or 2 the firmware gives a tag another EPC than
        it reports, and a warning is logged.
        """
    def tracking_stream(
        self,
        *,
        group_size: int = 1,
        new_tags: int = 0,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        filters: Sequence[Filter] = ...,
        target: Target | Literal["a", "b", "ab", "A", "B", "AB"] | None = None,
        select_state: SelectState | Literal["all", "not_sl", "sl"] | None = None,
        transit_time: float | None = None,
        buffer: int = 100000,
        overflow: Literal["pause", "drop_oldest"] = "pause",
    ) -> Stream[TrackingReport]:
        """The reader's tag tracking, which sweeps over the enabled antennas again and again.

        It reads `group_size` antennas at a time and gives one report for each group. A group is
        read again, up to 11 times, while it yields more than `new_tags` new tags. The other
        arguments are those of `inventory_stream`, but `buffer` counts reports. The start and end
        of each group come to `notifications` as `TrackingScan`.
        """

@type_check_only
class _NurCustom:
    """`reader.custom`: tag commands that a chip's maker defines."""
    def read(
        self,
        command: int,
        bank: int,
        address: int,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
        command_bits: int = 16,
        bank_bits: int = 2,
    ) -> bytes:
        """A Gen2 Read with another command code and bank field. NUR2 and NUR3 lack it."""
    def write(
        self,
        command: int,
        bank: int,
        address: int,
        data: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
        command_bits: int = 16,
        bank_bits: int = 2,
        block: bool = False,
    ) -> None:
        """The same for a Write, or with `block` a BlockWrite, of up to 118 words."""
    def exchange(
        self,
        data: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
        bits: int | None = None,
        rx_bits: int = 0,
        flags: ExchangeFlag = ...,
        timeout: float = 0.02,
    ) -> bytes:
        """Send the first `bits` bits of `data` to the tag, and return its answer of `rx_bits`.

        Known firmware takes a `timeout` of 0.02 to 0.1 s. NUR3 raises `UnsupportedError`.
        """

@type_check_only
class _NurNxp:
    """NUR3 cannot change a tag this way, and raises `UnsupportedError`. NUR2 needs a password."""
    def set_read_protect(
        self,
        on: bool,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str = 0,
    ) -> None:
        """A protected tag shows zeros for its EPC and its memory."""
    def set_eas(
        self,
        on: bool,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str = 0,
    ) -> None:
        """Arm or disarm a tag's theft alarm."""
    def eas_alarm(self) -> bool:
        """Whether an armed tag is in the field."""
    def eas_stream(
        self, *, buffer: int = 100000, overflow: Literal["pause", "drop_oldest"] = "pause"
    ) -> Stream[EasAlarm]:
        """An event for each round in which an armed tag answers."""

@type_check_only
class _NurMonza:
    """NUR3 lacks these commands, and raises `UnsupportedError`."""
    def get_qt(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, password: int | bytes | str = 0
    ) -> MonzaQt:
        """A Monza 4 QT tag's range and memory profile."""
    def set_qt(
        self,
        *,
        short_range: bool,
        public: bool,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str = 0,
    ) -> None:
        """The tag keeps these until they are set again."""

@type_check_only
class _NurGen2v2:
    """`attenuate` damps the receiver, for a tag that is very close."""
    def untraceable(
        self,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str,
        epc_words: int,
        hide_epc: bool = False,
        tid: TidVisibility | Literal["show", "hide_some", "hide_all"] = TidVisibility.SHOW,
        hide_user: bool = False,
        range_policy: RangePolicy | Literal["normal", "toggle", "reduced"] = RangePolicy.NORMAL,
        u_bit: bool = False,
        attenuate: bool = False,
    ) -> None:
        """Shorten the EPC to `epc_words`, and hide memory from readers without the password."""
    def authenticate(
        self,
        suite: int,
        message: bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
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
    def read_buffer(
        self,
        bit_address: int,
        bits: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> BitString:
        """Bits from the tag's response buffer. NUR3 raises `UnsupportedError`."""

@type_check_only
class _NurGen2x:
    """Both methods raise `UnsupportedError` unless the reader has `Feature.GEN2X`."""
    def get(self) -> Gen2xConfig:
        """The present settings."""
    def set(
        self,
        *,
        flags: Gen2xFlag | int | str | None = None,
        mode: Gen2xMode | int | str | None = None,
        code_type: int | None = None,
        collision_id: int | None = None,
        protection: int | None = None,
        id_type: int | None = None,
        crypto: int | None = None,
        application_id_size: int | None = None,
        application_id: int | None = None,
        pin: int | bytes | str | None = None,
    ) -> Gen2xConfig:
        """Change these fields of `Gen2xConfig`, keep the others, and return them all.

        The driver sets them again after a reconnect or a restart. `setup.store` writes them to
        the reader's flash, the PIN included. Raises `ValueError` for a bad value.
        """

@type_check_only
class _NurAccessory:
    """A reader that lacks the part raises `UnsupportedError`. `is_present` tells beforehand."""
    def sensors(self) -> list[AccessorySensor]:
        """The sensors that are there now.

        Raises `UnsupportedError` on an EXA31 or EXA51, without asking it: they have none, and the
        question corrupts their Bluetooth name.
        """
    def get_sensor(self, source: int) -> AccessorySensor:
        """One sensor's kind and mode."""
    def set_sensor(self, source: int, mode: SensorMode | int | str) -> None:
        """Choose what a sensor sends; 0 is nothing. It is restored after a reconnect."""
    def get_sensor_filter(self, source: int) -> SensorFilter:
        """When a sensor reports a change."""
    def set_sensor_filter(self, source: int, filter: SensorFilter) -> None:
        """Choose when a sensor reports a change. It is restored after a reconnect."""
    def set_sensor_frequency(self, source: int, frequency_hz: int) -> None:
        """How often a sensor with zones measures. It is restored after a reconnect."""
    def read_sensor(self, source: int) -> AccessoryEvent:
        """A sensor's value now: a `SensorRange`, or the `SensorZones` of one that has zones."""
    def sensor_events(
        self, *, buffer: int = 1000
    ) -> Subscription[SensorPlugged | SensorRange | SensorZones]:
        """Sensors' values, and their coming and going. Past `buffer` the oldest are dropped."""
    def is_present(self) -> bool:
        """Whether the reader has accessories at all. No capability bit tells, so it is asked."""
    def version(self) -> AccessoryVersion:
        """The firmware of the handheld's own controller."""
    def model(self) -> str:
        """The handheld's model. `reader.info` has that of the module inside it."""
    def connection(self) -> str:
        """How the handheld says that it is connected, such as `"USB"`."""
    def health(self) -> dict[str, str]:
        """The handheld's own list of its parts and their states."""
    def battery(self) -> Battery:
        """The battery's charge, voltage, current and capacity."""
    def battery_voltage_mv(self) -> int:
        """The battery's voltage alone."""
    def get_config(self) -> AccessoryConfig:
        """The handheld's name, switches and hardware. An early one raises `UnsupportedError`."""
    def configure(
        self,
        *,
        flags: AccessoryFlag | int | str | None = None,
        name: str | None = None,
        barcode_timeout_ms: int | None = None,
        rfid_timeout_ms: int | None = None,
        max_tags: int | None = None,
    ) -> AccessoryConfig:
        """Change these fields, keep the others, and return them all. The handheld stores them."""
    def triggers(self, *, buffer: int = 1000) -> Subscription[TriggerChanged]:
        """Each press and release of the trigger from now on. Past `buffer` the oldest go."""
    def read_barcode(self, timeout: float = 5.0) -> str | None:
        """The next barcode, or `None` after `timeout` (0.5 to 20 s) or a cancellation.

        The handheld takes nothing meanwhile, so a stream pauses, other calls wait and keep-alives
        rest. `cancel_barcode` and the trigger end the read early. So does cancelling this call,
        closing the reader or losing the link; the last two raise `ConnectionLost`.
        """
    def cancel_barcode(self) -> None:
        """Make each `read_barcode` that runs or waits give `None`. With none, nothing is sent."""
    def beep(self, duration: float = 0.2) -> None:
        """Sound the handheld's beeper for up to 5 s. It returns at once."""
    def set_led(self, mode: Led | int | str) -> None:
        """Turn the LED on or off, or let it blink. It is not restored after a restart."""
    def vibrate(self, duration: float = 0.2, *, times: int = 1) -> None:
        """Vibrate `times` times for `duration` each, and for 2 s in all at most."""
    def get_wireless_charging(self) -> bool:
        """Whether the handheld charges a phone that lies on it."""
    def set_wireless_charging(self, on: bool) -> None:
        """Raises `NotReadyError` if the handheld refuses."""
    def aim_imager(self, on: bool) -> None:
        """Turn the imager's aiming light on or off."""
    def power_imager(self, on: bool) -> None:
        """Turn the imager's supply on or off."""
    def trigger_imager(self, on: bool = True) -> None:
        """Pull the imager's own trigger, or let it go. To get a barcode, use `read_barcode`."""
    def imager_command(self, command: bytes) -> bytes:
        """Send the imager one of its own commands, from ESC to CR, and return its answer."""
    def save_imager(self) -> None:
        """Make the imager keep what `imager_command` has changed."""
    def get_keyboard_format(self, which: int) -> str:
        """One of the formats in which the handheld types as a keyboard, by the vendor's number."""
    def set_keyboard_format(self, which: int, text: str) -> None:
        """Change one of those formats."""
    def forget_pairings(self) -> None:
        """Forget every Bluetooth device that the handheld is paired with."""
    def restart(self) -> None:
        """Restart the whole handheld, and return when it is ready. Settings are restored."""
    def restart_to_update(self) -> None:
        """Restart into the mode in which the vendor's app updates the handheld. The link drops."""
    def power_off(self) -> None:
        """Turn the handheld off. The link drops."""

@type_check_only
class _Pins(Protocol):
    """What every family can do with its pins."""
    def get(self, pin: int) -> bool:
        """Return whether input `pin` is high."""
    def set(self, pin: int, high: bool) -> None:
        """Drive output `pin`."""

@type_check_only
class _BatchSource(Protocol):
    """An inventory stream, a fleet or a replay."""
    def batches(self, *, heartbeat: float | None = None) -> Items[Batch]: ...
