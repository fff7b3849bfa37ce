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
from nur_async.drivers.metratec_at.wire.setup import SetupChanges
from nur_async.drivers.nur.commands.setup import SetupChanges as SetupSetupChanges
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
from nur_async.services.tracking.portal import PortalOptions
from os import PathLike
from typing import (
    Any,
    Generic,
    Literal,
    Protocol,
    Self,
    Unpack,
    overload,
    runtime_checkable,
    type_check_only,
)
from typing_extensions import TypeVar
from nur_async.blocking._mirror import Items as Items, run as run

__all__ = [
    "Fleet",
    "InventoryStream",
    "Items",
    "Listener",
    "MetratecAtReader",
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
_E_co = TypeVar("_E_co", bound=Crossed | Passage, default=Crossed | Passage, covariant=True)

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
    """Return the readers on USB, and those that answer on the network within `timeout` seconds.

    What a reader on the network says of itself is not checked. Raises `UnsupportedError` if mDNS
    is wanted and its extra is missing, and `ConnectError` if one of `interfaces` cannot be used.
    Cancelling is safe.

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

class MetratecAtReader:
    """A metraTec PulsarLR, PLRM, DeskID UHF v2, QRG2 or DwarfG2 v2, used like a `NurReader`.

    Its tag commands act on every tag that matches, and its reads and writes take no password.
    """

    setup: _MetratecAtSetupCommands
    """Q, the session, the RF mode and the multiplexers."""
    gpio: _MetratecAtGpio
    """Input and output pins."""
    system: _MetratecAtSystem
    """Restarts, the heartbeat, temperatures and the beeper."""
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
            timeout: Seconds for a reply. Slow commands get longer, in proportion, so lower it
                only for simulators.
            connect_timeout: Seconds to reach the reader, and again for its first answer.
            keepalive: Seconds of silence after which the reader is pinged.
            record: Append all traffic to this capture file, with passwords masked.
            serial: Refuse any reader but the one with this serial number.
        """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def single_out(self, tag: TagRead | Select | AnyTag | bytes | str) -> Select:
        """Return a `Select` that names the one matching tag by its TID, to give as `tag=`.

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
        """Read a whole bank of unknown size, up to 65,536 words. It is empty if the tag has none.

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
        """Read `words` 16-bit words from word `address`.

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
        """Set the access password. `password` is the present one.

        It protects nothing until `lock` secures an area. Raises as `write` does.
        """
    def set_kill_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Set the kill password. `password` is the access password. Raises as `write` does."""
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
            session: 0 to 3. Not on the older metraTec readers, nor `target` and `select_state`.
            rounds: 1 to 10. On NUR, 0 is automatic.
            select: Only the tags that match.
            read: Also read this memory from each tag.
            filters: Up to 8 Gen2 Select commands. NUR only, as is `transit_time`.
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
        """Return the transmit power in dBm: the highest, if the reader came with several."""
    def set_power(self, dbm: float, *, antenna: int | None = None) -> None:
        """Transmit at `dbm`, rounded down. `info` has the range.

        With `antenna`, that antenna alone does. Without, an antenna keeps a power that it was
        given only if that is weaker. Raises `SetupRejectedError` if the reader refuses.
        """
    def get_region(self) -> str:
        """Return the region whose channels the reader uses, as `set_region` takes it."""
    def set_region(self, region: str) -> None:
        """Use the channels of `"etsi"`, `"etsi_high"`, `"fcc"` or `"china"`.

        Raises `SetupRejectedError` on a model that is made for another region.
        """
    def get_antennas(self) -> tuple[int, ...]:
        """Return the antennas that inventories use."""
    def set_antennas(self, antennas: Iterable[int]) -> None:
        """Use these antennas in turn. They are numbered from 0, on through any multiplexers.

        Raises `SetupRejectedError` if the reader lacks one of them.
        """
    def raw(self, line: str) -> list[str]:
        """Send any AT command once, and return the lines before its `OK`.

        What it changes is not restored after a reconnect. A mask lasts until the next call that
        sets its own. Raises `CommandError`, or `UnsupportedError` for a bare `ERROR`.
        """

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
            timeout: Seconds for a reply. Slow commands get longer, in proportion, so lower it
                only for simulators.
            connect_timeout: Seconds to reach the reader, and again for its first answer.
            keepalive: Seconds of silence after which the reader is pinged.
            record: Append all traffic to this capture file, with passwords masked.
            serial: Refuse any reader but the one with this serial number.
        """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def single_out(self, tag: TagRead | Select | AnyTag | bytes | str) -> Select:
        """Return a `Select` that names the one matching tag by its TID, to give as `tag=`.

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
        """Read a whole bank of unknown size, up to 65,536 words. It is empty if the tag has none.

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
        """Read `words` 16-bit words from word `address`.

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
        """Set the access password. `password` is the present one.

        It protects nothing until `lock` secures an area. Raises as `write` does.
        """
    def set_kill_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Set the kill password. `password` is the access password. Raises as `write` does."""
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
            session: 0 to 3. Not on the older metraTec readers, nor `target` and `select_state`.
            rounds: 1 to 10. On NUR, 0 is automatic.
            select: Only the tags that match.
            read: Also read this memory from each tag.
            filters: Up to 8 Gen2 Select commands. NUR only, as is `transit_time`.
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
        """Check that the reader answers (BRK)."""
    def get_power(self) -> int:
        """Return the transmit power of the first profile, in dBm (CFG PRP)."""
    def set_power(self, dbm: float, *, antenna: int | str | None = None) -> None:
        """Transmit at `dbm`, rounded down (CFG PWR). `info` has the range.

        All antennas share one power, so giving `antenna` raises `UnsupportedError`.
        """
    def set_region(self, region: Region | str, *, ignore_antenna: bool = False) -> None:
        """Use the channels of the region where the reader stands (STD).

        A PulsarMX checks its antenna, and `HardwareError` is raised if that reflects too much.
        `ignore_antenna` skips the check.
        """
    def set_antennas(self, antennas: Iterable[int]) -> None:
        """Use one port of a multiplexer, or the first few in turn (SAP)."""
    def raw(self, line: str) -> list[str]:
        """Send any instruction once, and return the lines of its answer.

        What it changes is not restored after a reconnect.
        """

class NurReader:
    """A Nordic ID NUR reader. Use it with `with`; any task may then call it.

    Every method may raise `ConnectionLost`, `CommandTimeout`, `UnsupportedError` or
    `CommandError`, and may be cancelled at any point without harm to the next call.

    A hex number in a method's description, such as 0x22, is the code of the command that it sends.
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
            timeout: Seconds for a reply. Slow commands get longer, in proportion, so lower it
                only for simulators.
            connect_timeout: Seconds to reach the reader, and again for its first answer.
            keepalive: Seconds of silence after which the reader is pinged.
            record: Append all traffic to this capture file, with passwords masked.
            serial: Refuse any reader but the one with this serial number.
        """
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def single_out(self, tag: TagRead | Select | AnyTag | bytes | str) -> Select:
        """Return a `Select` that names the one matching tag by its TID, to give as `tag=`.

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
        """Read a whole bank of unknown size, up to 65,536 words. It is empty if the tag has none.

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
        """Read `words` 16-bit words from word `address`.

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
        """Set the access password. `password` is the present one.

        It protects nothing until `lock` secures an area. Raises as `write` does.
        """
    def set_kill_password(
        self,
        new: int | bytes | str,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Set the kill password. `password` is the access password. Raises as `write` does."""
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
            session: 0 to 3. Not on the older metraTec readers, nor `target` and `select_state`.
            rounds: 1 to 10. On NUR, 0 is automatic.
            select: Only the tags that match.
            read: Also read this memory from each tag.
            filters: Up to 8 Gen2 Select commands. NUR only, as is `transit_time`.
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
        """Check that the reader answers (0x01)."""
    def get_power(self) -> int:
        """Return the transmit power in dBm (0x22)."""
    def set_power(self, dbm: float, *, antenna: int | str | None = None) -> None:
        """Transmit at `dbm`, or at the step just below (0x22). `info` has the range.

        With `antenna`, a number or a name, that antenna alone does, whatever the others use. A
        region's limit may lower the power further, which causes a `ReaderWarning`.
        """
    def get_region(self) -> NurRegion:
        """Return the region whose channels the reader uses (0x22)."""
    def set_region(self, region: NurRegion | str, *, ignore_antenna: bool = False) -> None:
        """Use the channels of the region where the reader stands. The driver never does so unasked.

        `ignore_antenna` changes nothing here, since only a metraTec reader checks its antenna.
        The command is 0x22.
        """
    def get_antennas(self) -> tuple[int, ...]:
        """Return the antennas that inventories use (0x22)."""
    def set_antennas(self, antennas: Iterable[int | str]) -> None:
        """Use these antennas in turn. Each is a number from 0, or a name of `rf.antenna_map`.

        Raises `SetupRejectedError` if the reader lacks one of the numbers, and `ValueError` for
        a name that it does not have. Nothing is changed then. The command is 0x22.
        """
    def scan_single(self, timeout: float = 0.5) -> TagRead | None:
        """Return the one tag at the antenna, or `None` after `timeout` (0.05 to 0.5 s).

        The command is 0x30.
        """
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
    def ready(self, name: str | None = None) -> None:
        """Return once the named reader, or every reader, is connected, set up and streaming.

        It waits for as long as that takes, so put a timeout around it; `health` says what is
        amiss. Raises `KeyError` if there is no such reader or it is removed meanwhile, and
        `StreamError` if the fleet is not running or stops.
        """
    def add(self, name: str, reader: str | Reader | ReaderConfig) -> None:
        """Add a reader, whose reads then come with the others'. It does not wait for it to connect.

        Raises `ValueError` if the name is taken, `StreamError` if the fleet has stopped, and for
        a bad `reader` what making a fleet raises.
        """
    def remove(self, name: str) -> None:
        """Stop and close a reader. Its reads so far still come, and then its tags depart.

        The fleet runs on, even with no reader. Raises `KeyError` for an unknown name. If this is
        cancelled, the reader is removed all the same.
        """
    def stop(self) -> None:
        """Stop every radio. Loops over the fleet end after what was already received.

        The readers stay open for commands until the block ends.
        """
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
        """Yield every reader's health now, and again at each change other than a count's.

        A slow consumer gets only the latest for each, and cancelling a wait loses nothing. It
        ends when the fleet has stopped.
        """

class Portal(Items[_E_co], Generic[_E_co]):
    """A door, which tells in which direction each tag goes through it.

    `for crossed in Portal(stream, outside=[0], inside=[1])` gives one `Crossed` each time a
    tag comes by.

    The source is as for `Presence`, and `PortalConfig` explains the other arguments; a bad one
    raises `ValueError`. Cancelling a wait for the next event loses nothing.

    With `trigger_pin` it gives a `Passage` each time that input has been active, and nothing for
    tags that are read at other times. A stream, a fleet, their tees and a replay bring their
    inputs along; in a fleet of several readers, `trigger_reader` says whose. For any other source
    or reader, pass `inputs=reader.notifications(InputChanged)`.
    """
    @overload
    def __init__(
        self: Portal[Crossed],
        source: _BatchSource | Items[TagRead],
        *,
        outside: Sequence[int | str | tuple[str, int]],
        inside: Sequence[int | str | tuple[str, int]],
        trigger_pin: None = None,
        **options: Unpack[PortalOptions],
    ) -> None: ...
    @overload
    def __init__(
        self: Portal[Passage],
        source: _BatchSource | Items[TagRead],
        *,
        outside: Sequence[int | str | tuple[str, int]],
        inside: Sequence[int | str | tuple[str, int]],
        trigger_pin: int,
        **options: Unpack[PortalOptions],
    ) -> None: ...
    @overload
    def __init__(
        self: Portal[Crossed | Passage],
        source: _BatchSource | Items[TagRead],
        *,
        outside: Sequence[int | str | tuple[str, int]],
        inside: Sequence[int | str | tuple[str, int]],
        trigger_pin: int | None,
        **options: Unpack[PortalOptions],
    ) -> None: ...
    def aclose(self) -> None:
        """Stop taking reads. Loops end after the events that were already decided."""
    def current(self) -> Passage | None:
        """Return the passage that has begun and is not yet reported, with its tags so far.

        A tag that has come near but has no direction yet is among them as unknown. Reads are
        taken only while a loop waits for the portal's next event.
        """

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
        """Return the tags that have arrived and not departed."""

class Replay(Items[TagRead]):
    """`Presence(Replay("door.jsonl"))` gives the events of the run that was recorded.

    `path` is a capture of any family, or a read log of `nur stream` or of another tool. A
    mapping of readers' names to paths plays several together, like a fleet. `speed` is 1 for the
    recording's own pace, and `None` for as fast as possible; the events are the same. `columns`
    maps a log's field, such as `time` or `rssi`, to its header, its column's number from 1, or
    `None` to leave it unread. `sheet` names a workbook's sheet, if several hold a log.

    `for` gives each read once. Cancelling a wait loses nothing. A file that is missing raises
    `OSError`, and one that is no recording `ValueError`. A damaged line is skipped with a warning,
    and iterating raises `ValueError` if that leaves nothing.
    """
    def __init__(
        self,
        path: str | PathLike[str] | Mapping[str, str | PathLike[str]],
        *,
        speed: float | None = None,
        columns: Mapping[str, str | int | None] | None = None,
        sheet: str | None = None,
    ) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *exc_info: object) -> None: ...
    def batches(self, *, heartbeat: float | None = None) -> Items[Batch]:
        """Play the batches from the start, as `InventoryStream.batches` gave them."""

@type_check_only
class _Batches(Items[Batch]):
    """One `for`. Its `lease`, if it has one, ends a bare stream when the loop is freed."""
    def aclose(self) -> None: ...

@type_check_only
class _MetratecAtSetupCommands:
    """`reader.setup`: Q, the session, the RF mode and more. They are restored after a restart.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def get(self) -> dict[str, Any]:
        """Return the fields that this model has, under the names that `set` takes.

        Firmware has three to eight fields in AT+INVS, and those that it lacks are left out.
        """
    def set(self, **changes: Unpack[SetupChanges]) -> None:
        """Change fields by name. One that the reader has already is not written.

        - `q`, `min_q`, `max_q`: 0 to 15 (AT+Q). Changing one moves the others to keep their order.
        - `session`: 0 to 3, or `"auto"` (AT+SES).
        - `target`: `"a"`, `"b"` or `"ab"` (AT+INVS, as are the next three).
        - `select_state`: `"all"`, `"sl"` or `"not_sl"`.
        - `fast_start`: a switch.
        - `rssi_threshold`: -100 to -20 dBm. A fleet's `min_rssi` sets it.
        - `rf_mode`: the vendor's number, as 223 for ETSI, 103 for FCC or 285 anywhere (AT+RFM).
        - `channel_mask`: a bit for each channel, or 0 for all (AT+CMSK).
        - `fast_id`, `tag_focus`: switches, for Impinj tags only (AT+ICS).
        - `multiplexers`: the size of each port's multiplexer, as in `[4, 0, 0, 0]` (AT+EMX).

        Raises `ValueError` for a bad value, before anything is sent. Raises `UnsupportedError` for
        a field that this firmware lacks, and `SetupRejectedError` for a value that it refuses.
        """

@type_check_only
class _MetratecAtGpio:
    """`reader.gpio`: inputs and outputs, which are numbered separately, each from 0.

    The pin that the reader's label calls 1 is 0 here. Cancelling a call is safe, but a request
    that has been sent may still take effect.
    """
    def get(self, pin: int) -> bool:
        """Return whether an input is high."""
    def levels(self, pin: int) -> Items[bool]:
        """Yield whether an input is high: now, and then at each change, also one in an outage.

        It sets the pin to report both edges, and raises `ValueError` if the pin has another job.
        It ends when the reader is closed, and raises `ConnectionLost` if the link is lost for
        good. Cancelling a wait loses nothing.
        """
    def set(self, pin: int, high: bool, *, keep: bool = False) -> None:
        """Drive an output. With `keep`, the level is set again after each reconnect or reboot.

        It takes the place of an earlier kept level, and of a pulse that is under way.
        """
    def pulse(self, pin: int, seconds: float) -> None:
        """Drive an output high for `seconds`, and return when it is low again.

        Cancelling it or closing the reader ends the pulse at once. If the reader is away at the
        end, this returns, and the output goes low at the reconnect. Pulses that overlap keep the
        output high until the last of them ends.
        """
    def set_input_events(self, pin: int, on: bool = True) -> None:
        """Ask for an `InputChanged` event at each edge of an input, or for none (AT+IEV)."""

@type_check_only
class _MetratecAtSystem:
    """`reader.system`: restarts, the heartbeat, temperatures and the beeper.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def restart(self, *, keep_settings: bool = True) -> None:
        """Restart the reader (AT+RST), and return when it is ready.

        The application's settings are restored. Without `keep_settings`, only the region is.
        """
    def set_heartbeat(self, interval: int | None) -> None:
        """Ask for a `metratec.Heartbeat` event every 1 to 60 seconds, or for none (AT+HBT)."""
    def temperatures(self) -> dict[str, int]:
        """Return the degrees Celsius of the `cpu`, the `radio` and the `amplifier` (AT+TEMP)."""
    def beep(self, signal: Literal["start", "good", "bad"] = "good") -> None:
        """Sound one of a DeskID's signals (AT+FDB). Other models raise `UnsupportedError`."""
    def play(self, notes: str, *, repeats: int = 1, step: float = 0.1) -> None:
        """Play notes such as `"C4xDs4Eb5"` on a DeskID, each for `step` seconds (AT+PLY).

        An `s` or a `b` after the letter is sharp or flat, and `x` is a pause.
        """
    def set_startup_sound(self, on: bool) -> None:
        """Choose whether a DeskID beeps when it starts (AT+SUS)."""

@type_check_only
class _MetratecSetupCommands:
    """`reader.setup`: settings that last until a reset. The driver restores them after one.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def get_profile(self, slot: int | None = None) -> Profile:
        """Return a radio profile, by default the first (CFG PRP).

        Firmware 2 has eight. Firmware 3 is only known to have profile 0. If it refuses another
        `slot`, each method for profiles raises `UnsupportedError`.
        """
    def set_profile(self, slot: int | None = None, **changes: Unpack[ProfileChanges]) -> None:
        """Change fields of `Profile` by name, in one profile or in all (CFG).

        Each active profile runs every tag command once more. Raises `ValueError` for a bad value.
        """
    def save_profile(self, slot: int) -> None:
        """Keep a profile in the EEPROM (CFG SPE). The reader does not load it by itself."""
    def load_profile(self, slot: int) -> None:
        """Load a profile from the EEPROM (CFG LPE)."""
    def get_q(self) -> int:
        """Return Q (RQV). A search starts with 2**q slots."""
    def set_q(self, q: int) -> None:
        """Set Q, from 0 to 15 (SQV). About twice as many slots as tags is best."""
    def get_retries(self) -> int:
        """Return how many more rounds a search runs after its first (RIR)."""
    def set_retries(self, retries: int) -> None:
        """Set how many more rounds a search runs after its first, from 0 to 10 (SIR)."""
    def set_tag_timeout(self, timeout: float) -> None:
        """Set the seconds after which a tag command gives up, at most 1.8 (SET GTO)."""
    def set_mask(self, select: Select | None) -> None:
        """Limit inventories and `raw` to the matching tags (SET MSK).

        A `tag=` or `select=` argument overrides it.
        """
    def set_access_password(self, password: int | bytes | str | PasswordSlot | None) -> None:
        """Set the password for commands that give none, until `close` (SET ACP, APL)."""
    def set_kill_password(self, password: int | bytes | str | PasswordSlot) -> None:
        """Set the password for a KIL that is sent with `raw`, until `close` (SET KLP, KPL)."""
    def save_access_password(self, slot: int, password: int | bytes | str) -> None:
        """Store an access password in the EEPROM, for `password=PasswordSlot(slot)` (SET APS)."""
    def save_kill_password(self, slot: int, password: int | bytes | str) -> None:
        """Store a kill password in the EEPROM, for `kill` with a `PasswordSlot` (SET KPS)."""
    def set_epc_report(self, on: bool) -> None:
        """Choose whether each result comes with the tag's EPC (SET EPC).

        Turning it off nearly halves an inventory's bytes, but other results lose their EPC.
        """
    def set_rssi_report(self, on: bool) -> None:
        """Choose whether reads have an RSSI (SET TRS).

        A DwarfG2 Mini has none, and raises `UnsupportedError`.
        """

@type_check_only
class _MetratecGpio:
    """`reader.gpio`: inputs (RIP) and outputs (WOP), which are numbered separately, each from 0.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def get(self, pin: int) -> bool:
        """Return whether an input is high."""
    def levels(self, pin: int) -> Items[bool]:
        """Yield whether an input is high: now, and then at each change, also one in an outage.

        It sets the pin to report both edges, and raises `ValueError` if the pin has another job.
        It ends when the reader is closed, and raises `ConnectionLost` if the link is lost for
        good. Cancelling a wait loses nothing.
        """
    def set(self, pin: int, high: bool, *, keep: bool = False) -> None:
        """Drive an output. With `keep`, the level is set again after each reconnect or reboot.

        It takes the place of an earlier kept level, and of a pulse that is under way.
        """
    def pulse(self, pin: int, seconds: float) -> None:
        """Drive an output high for `seconds`, and return when it is low again.

        Cancelling it or closing the reader ends the pulse at once. If the reader is away at the
        end, this returns, and the output goes low at the reconnect. Pulses that overlap keep the
        output high until the last of them ends.
        """
    def set_input_events(self, pin: int, on: bool = True) -> None:
        """Ask for an `InputChanged` event at each edge of input 0 or 1, or for none (SEC).

        It needs firmware 3, as `levels` does.
        """

@type_check_only
class _MetratecRf:
    """`reader.rf`: the field, the antennas and their multiplexer.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def set_field(self, on: bool) -> None:
        """Keep the field on between commands (SRI). Otherwise it is on only while one runs."""
    def reset_field(self, duration: float = 0.1) -> None:
        """Turn the field off for up to 2 seconds, which resets every tag (SRI TIM)."""
    def set_power_saving(self, on: bool) -> None:
        """Make the reader turn its amplifier off after each tag command, or not (SRI SPM)."""
    def reflected_power_dbm(self) -> float:
        """Return how much of about 12 dBm the antenna reflects (RRP). Lower is a better match.

        Raises `UnsupportedError` for a model whose scale is unknown.
        """
    def get_antenna(self) -> int:
        """Return the multiplexer's present port (RAP). It needs firmware 3."""
    def set_antenna(self, antenna: int) -> None:
        """Stay on one port of the multiplexer (SAP MAN). It needs firmware 3."""
    def set_multiplex(self, count: int, *, delay: float = 0.0) -> None:
        """Go through the first `count` ports of the multiplexer (SAP AUT).

        The reader waits `delay` seconds at each switch. It needs firmware 3.
        """
    def set_multiplexer_outputs(self, outputs: int) -> None:
        """Set how many output pins drive the multiplexer (SAP PIN). It needs firmware 3."""

@type_check_only
class _MetratecSystem:
    """`reader.system`: versions, the link's modes and restarts.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def restart(self, *, keep_settings: bool = True) -> None:
        """Restart the reader (RST), and return when it is ready.

        The application's settings are restored. Without `keep_settings`, only the region and the
        CRC mode are.
        """
    def revision(self) -> Revision:
        """Return the product's name, hardware architecture and firmware (REV)."""
    def serial_number(self) -> str:
        """Return the serial number (RSN)."""
    def hardware_revision(self) -> str:
        """Return the version of the circuit board (RHR)."""
    def standby(self) -> None:
        """Save power until `wake` or any other command (STB). An open stream wakes it at once."""
    def wake(self) -> None:
        """End the standby (WAK). It does no harm if the reader is awake."""
    def stop_all(self) -> None:
        """Stop what the reader runs by itself (BRK). An open stream starts again afterwards."""
    def set_crc(self, on: bool) -> None:
        """Guard every line with a CRC, or stop (CON, COF). Without it, damage can pass unseen."""
    def set_end_of_frame(self, on: bool) -> None:
        """Turn the mark at the end of each reply on or off (EOF, NEF).

        The driver turns it on for as long as a reply of several lines needs it.
        """
    def set_verbosity(self, level: int) -> None:
        """Set how much `raw` returns, from 0 to 2 (VBL). The driver's tag commands run at 1."""
    def set_heartbeat(self, interval: int | None) -> None:
        """Ask for a `Heartbeat` event every 1 to 300 seconds, or for none (HBT).

        It needs firmware 3.
        """

@type_check_only
class _MetratecTags:
    """`reader.tags`: each method gives a `TagResult` for every tag that matches."""
    def inventory(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, single: bool = False
    ) -> list[TagResult]:
        """Run an inventory (INV), and report the tags that failed as well."""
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
        """Read up to 56 words (RDT). With 0 the reader reads on to the end, and may add noise."""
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
        """Write up to 24 words (WDT)."""
    def write_epc_length(
        self,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> list[TagResult]:
        """Set how many words of the EPC bank are the EPC (WDT LEN)."""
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
        """Lock or unlock one area (LCK)."""
    def kill(
        self,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot,
        single: bool = False,
    ) -> list[TagResult]:
        """Silence for ever every matching tag that has this kill password (KIL)."""
    def direct(
        self,
        command: DirectCommand,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> list[TagResult]:
        """Send any bits to the tags (DRC). A wrong command can leave a tag unusable."""

@type_check_only
class _MetratecContinuous:
    """`reader.continuous` and `reader.until_found`: the methods of `reader.tags`, as streams.

    Each repeats its instruction (CNR), and gives a stream of `TagResult`. That of `until_found`
    ends at the first tag (CNR BAR). A method that changes tags raises `NoTagError` at its start if
    a `TagRead` without a TID names a tag that is away. To wait for a tag, give its EPC.
    """
    def inventory(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, single: bool = False
    ) -> Stream[TagResult]:
        """Run an inventory (INV), and report the tags that failed as well."""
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
        """Read up to 56 words (RDT). With 0 the reader reads on to the end, and may add noise."""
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
        """Write up to 24 words (WDT)."""
    def write_epc_length(
        self,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> Stream[TagResult]:
        """Set how many words of the EPC bank are the EPC (WDT LEN)."""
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
        """Lock or unlock one area (LCK)."""
    def kill(
        self,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot,
        single: bool = False,
    ) -> Stream[TagResult]:
        """Silence for ever every matching tag that has this kill password (KIL)."""
    def direct(
        self,
        command: DirectCommand,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | PasswordSlot | None = None,
        single: bool = False,
    ) -> Stream[TagResult]:
        """Send any bits to the tags (DRC). A wrong command can leave a tag unusable."""

@type_check_only
class _NurSetupCommands:
    """`reader.setup`: the module's settings. Changes last until a restart, unless stored."""
    def get(self, *names: str) -> Setup:
        """Return the named fields, or all that this reader has (0x22)."""
    def set(self, **changes: Unpack[SetupSetupChanges]) -> Setup:
        """Change fields of `Setup` by name, and return their new values (0x22). Enums may be names.

        Raises `SetupRejectedError` with the fields that the reader refused; it may have taken
        the others. A reader that takes less than was asked, such as a power above its region's
        limit, causes a `ReaderWarning`. The driver sets the fields again after a reconnect or a
        reboot, and keeps a power in dBm in case another model answers. `selected_antenna` may be
        an antenna's name, and an antenna mask a name or a list of names.
        """
    def set_op_flags(self, flags: OpFlag, on: bool = True) -> None:
        """Turn some operation flags on or off, and keep the rest (0x22)."""
    def store(self, groups: StoreGroup = ...) -> None:
        """Keep the present settings over a restart. The baud rate is stored only if asked.

        The command is 0x28.
        """
    def region_info(self, region: NurRegion | str | None = None) -> RegionInfo:
        """Return the channel plan of a region, by default of the one in use (0x24)."""
    def get_baud_rate(self) -> int:
        """Return the rate of the module's serial port (0x20)."""
    def set_baud_rate(self, baud_rate: int) -> None:
        """Change the rate, on the host's port too. It outlasts `close`, but not a restart.

        The command is 0x20.
        """

@type_check_only
class _NurGpio:
    """`reader.gpio`: the reader's pins and sensors. Pins are numbered from 0.

    A pin must be configured as an output before it is driven, and reads as low until it is enabled.
    Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def get(self, pin: int) -> bool:
        """Return whether an input is high."""
    def levels(self, pin: int) -> Items[bool]:
        """Yield whether an input is high: now, and then at each change, also one in an outage.

        It sets the pin to report both edges, and raises `ValueError` if the pin has another job.
        It ends when the reader is closed, and raises `ConnectionLost` if the link is lost for
        good. Cancelling a wait loses nothing.
        """
    def set(self, pin: int, high: bool, *, keep: bool = False) -> None:
        """Drive an output. With `keep`, the level is set again after each reconnect or reboot.

        It takes the place of an earlier kept level, and of a pulse that is under way.
        """
    def pulse(self, pin: int, seconds: float) -> None:
        """Drive an output high for `seconds`, and return when it is low again.

        Cancelling it or closing the reader ends the pulse at once. If the reader is away at the
        end, this returns, and the output goes low at the reconnect. Pulses that overlap keep the
        output high until the last of them ends.
        """
    def get_config(self) -> dict[int, PinConfig]:
        """Return the configuration of every pin that the reader has (0x0F)."""
    def configure(self, pins: Mapping[int, PinConfig]) -> None:
        """Configure these pins and leave the others (0x0F). It is restored after a reconnect.

        Raises `UnsupportedError` if an input is to set off a scan or an inventory on NUR2, which
        would take the setting and do nothing. No pin is changed then.
        """
    def state(self, pin: int) -> PinState:
        """Return a pin's function and level (0x10)."""
    def get_sensors(self) -> dict[Sensor, SensorConfig]:
        """Return the configuration of a table reader's tap and light sensors (0x12)."""
    def configure_sensors(self, sensors: Mapping[Sensor, SensorConfig]) -> None:
        """Configure these sensors (0x12). It is restored after a reconnect."""

@type_check_only
class _NurRf:
    """`reader.rf`: antennas, their tuning, and the radio's channels.

    A command that the reader lacks raises `UnsupportedError`. Cancelling a call is safe, but a
    request that has been sent may still take effect.
    """
    def tune(
        self,
        antenna: int | str = 0,
        *,
        band: int | None = None,
        depth: TuneDepth = TuneDepth.WIDE,
        save: bool = False,
        good_enough_dbm: int = -100,
    ) -> list[TuneResult]:
        """Match the radio to an antenna, and return the result for each band that was tuned (0x66).

        It takes up to 20 s. Bands 0 to 5 are 850 to 950 MHz, and the default is all of them.
        """
    def restore_tuning(self, source: TuningSource = TuningSource.USER) -> None:
        """Go back to a saved tuning (0x66)."""
    def save_tuning(self, antenna: int | str | None = None) -> None:
        """Keep the present tuning of one antenna, or of all, over a restart. Only L2 does.

        The command is 0x66.
        """
    def set_autotune(self, on: bool, *, threshold_dbm: int | None = None) -> None:
        """Let the reader tune by itself; with a threshold, only when more is reflected (0x22)."""
    def set_profile(self, profile: RfProfile | str) -> None:
        """Trade range for speed, on NUR2 and later (0x22)."""
    def set_phase(self, on: bool, *, difference: bool = False) -> None:
        """Give reads `phase_deg` in place of `timestamp_ms`, or stop doing so (0x22).

        Raises `UnsupportedError` if the reader cannot measure it. `difference` needs NUR3.
        """
    def reflected_power(
        self,
        frequency_khz: int | None = None,
        *,
        antenna: int | str | None = None,
        with_frequency: bool = False,
    ) -> ReflectedPower:
        """Return the power that an antenna reflects (0x60 or 0x67).

        By default that is the selected antenna, at the middle channel. `with_frequency` uses a
        newer command whose reply names the frequency. Raises `SetupRejectedError` if `antenna` is
        not enabled.
        """
    def scan_channels(self, channel: int | None = None) -> list[ChannelLevel]:
        """Return the level of other transmitters on every channel of the region, or on one.

        The command is 0x63.
        """
    def antenna_map(self) -> dict[int, str]:
        """Return the name of each antenna, by its number (0x25)."""
    def antenna_numbers(self, *antennas: int | str) -> tuple[int, ...]:
        """Return the numbers of these antennas, as reads have them (0x25).

        Case does not matter in a name, and `"Beam1"` also stands for `"Beam1.X"` and `"Beam1.Y"`.
        Raises `ValueError` for a name that the reader does not have, and `UnsupportedError` if it
        names none.
        """
    def extend_carrier(self, on: bool) -> None:
        """Keep tags powered between commands, for one channel time (0x62)."""
    def continuous_carrier(self, channel: int) -> AbstractContextManager[None]:
        """Transmit a plain carrier until the block ends or is cancelled (0x61).

        It is for shielded test benches only.
        """
    def hold_channel(self, channel: int | None) -> None:
        """Stay on one channel, which most regions forbid outside a test. `None` hops again.

        The command is 0x6A.
        """
    def get_hop_table(self, *, extended: bool = True) -> HopTable | None:
        """Return the custom hop table, or `None`. Old firmware needs `extended=False`.

        The command is 0x29 or 0x2A.
        """
    def set_hop_table(self, table: HopTable) -> None:
        """Load a hop table, which is used once the region is `Region.CUSTOM` (0x29 or 0x2A).

        The driver does not check that it is legal. It is restored after a reconnect.
        """

@type_check_only
class _NurSystem:
    """`reader.system`: versions, diagnostics, the network and restarts.

    A command that the reader lacks raises `UnsupportedError`. Cancelling a call is safe, but a
    request that has been sent may still take effect.
    """
    def mode(self) -> Mode:
        """Return whether the application or the bootloader runs (0x04)."""
    def versions(self) -> Versions:
        """Return the firmware's and the bootloader's versions (0x0C)."""
    def info(self) -> ReaderInfo:
        """Read `reader.info` from the reader again, and return it (0x09)."""
    def capabilities(self) -> Capabilities:
        """Read `reader.capabilities` from the reader again, and return them (0x0B)."""
    def firmware_info(self, *, secondary_chip: bool = False) -> str:
        """Return the firmware's description of itself, or that of the radio chip's (0x1E)."""
    def memory_map(self) -> MemoryMap:
        """Return the firmware's addresses and sizes (0x08)."""
    def beep(
        self, duration: float = 0.2, *, frequency_hz: int = 1000, duty_percent: int = 50
    ) -> None:
        """Sound the beeper, if there is one, for 0.02 to 1 s (0x0D)."""
    def stop_all(self) -> None:
        """Stop what the reader runs by itself (0x0E). An open stream starts again afterwards."""
    def set_acknowledgements(self, on: bool) -> None:
        """Have the reader wait for an ACK after each notification, or not, from now on (0x01).

        With ACKs a damaged notification is sent again, and a command costs no round. Until this is
        called the driver chooses: they are on, except for a stream in session 0 on a slow network.
        """
    def reset(self) -> None:
        """Go back to the stored setup, and forget the settings that the application made.

        On L2 and later this restarts the reader: L2's reset command keeps the setup, and NUR2 and
        NUR3 have none. The command is 0x03 or 0x14.
        """
    def factory_reset(self) -> None:
        """Erase the stored setup. This may change the region, so check it before transmitting.

        The command is 0x13.
        """
    def restart(self, *, keep_settings: bool = True) -> None:
        """Reboot, and return when the reader is ready. The application's settings are restored.

        Without `keep_settings` the reader runs on its stored setup instead. The command is 0x14.
        """
    def diagnostics(self, *, reset: bool = False) -> Diagnostics:
        """Return the reader's temperature and counters. `reset` zeroes the counters afterwards.

        The command is 0x2B.
        """
    def get_diagnostics_config(self) -> DiagnosticsConfig:
        """Return which reports the reader sends unasked (0x2B)."""
    def configure_diagnostics(self, flags: DiagnosticsFlag, interval: int = 0) -> None:
        """Ask for `Diagnostics` events, every `interval` seconds, or for `FirmwareLog` ones.

        The command is 0x2B.
        """
    def read_scratch(self, page: int, offset: int = 0, length: int | None = None) -> bytes:
        """Return bytes from one of the two 256-byte pages that the reader keeps for its user.

        Without `length` it reads to the end of the page. Raises `ValueError` for bytes outside the
        page. The command is 0x79.
        """
    def write_scratch(self, page: int, offset: int, data: bytes | str) -> None:
        """Write bytes to one of the user's two pages, where they survive a restart (0x79).

        Raises `ValueError` if they do not fit in the page.
        """
    def get_title(self) -> str:
        """Return the name that the reader's owner has given it (0x18)."""
    def set_title(self, title: str) -> None:
        """Give the reader a name (0x17).

        L2 writes it to flash; NUR2 and NUR3 keep it once the setup is stored. Raises `ValueError`
        unless it is printable text of up to 31 bytes.
        """
    def get_network(self) -> NetworkSettings:
        """Return an Ethernet reader's addresses and ports (0x15)."""
    def set_network(self, settings: NetworkSettings) -> None:
        """Change an Ethernet reader's addresses and ports (0x16). The link may then drop.

        Make `settings` from the result of `get_network`, with `dataclasses.replace`. Raises
        `ValueError` for an address that is not IPv4.
        """

@type_check_only
class _NurBuffer:
    """`reader.buffer`: the steps of `inventory`, for gathering several runs in the reader."""
    def run(self, **options: Unpack[RunOptions]) -> InventorySummary:
        """Add the tags in the field to the buffer. The options are `inventory`'s, less `read`.

        The command is 0x31, 0x32 or 0x3B.
        """
    def run_again(self) -> InventorySummary:
        """Repeat the last extended inventory, with the filters that the reader remembers (0x3B)."""
    def fetch(self, *, clear: bool = True, metadata: bool = True) -> list[TagRead]:
        """Return the buffer's tags. Without `metadata` they have only EPC and antenna.

        The command is 0x06 or 0x07.
        """
    def fetch_one(self, index: int, *, metadata: bool = True) -> TagRead | None:
        """Return the tag at `index`, or `None` if the buffer is empty (0x06 or 0x07)."""
    def clear(self) -> None:
        """Empty the buffer (0x05)."""
    def get_read(self) -> InventoryRead | XtidRead | None:
        """Return what every inventory reads from each tag, or `None` if that is off (0x41)."""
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
        """Make every inventory, triggered ones too, read this (0x41). `None` turns it off."""
    def resume_read(self) -> None:
        """Turn inventory + read on again, with the parameters that the reader still holds.

        The command is 0x41.
        """

@type_check_only
class _NurTags:
    """`reader.tags`: the less common tag commands, and following one tag.

    A call that addresses a tag raises `NoTagError` if it does not answer, and `TagError` if it
    refuses. Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def reset_to_target(
        self, session: int, target: Target | Literal["a", "b", "ab", "A", "B", "AB"] = Target.A
    ) -> None:
        """Put the inventoried flag of every tag in the field to A or B (0x3A)."""
    def read_all(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int = 0,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> bytes:
        """Return a bank from `address` to its end, up to 255 words, read in one command (0x33).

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
        """Write as `reader.write` does, but with Gen2's BlockWrite (0x35 or 0x42).

        `block_words` is the number of words in each command to the tag; 0 is all of them. Raises
        `ValueError` unless it divides the data's words.
        """
    def block_erase(
        self,
        bank: Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"],
        address: int,
        words: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> None:
        """Set words to zero by Gen2's BlockErase (0x40). NUR2 and NUR3 raise `UnsupportedError`."""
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
        """Return which of `count` blocks from `first` are locked for ever (0x44).

        The size of a block depends on the chip.
        """
    def permalock(
        self,
        blocks: Iterable[int],
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
        bank: Bank
        | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"] = Bank.USER,
    ) -> None:
        """Lock these blocks against writing (0x44). This cannot be undone."""
    def trace(
        self, tag: TagRead | Select | AnyTag | bytes | str, *, with_epc: bool = True
    ) -> TagRead | None:
        """Return a read of one tag with its present signal, or `None` if it does not answer.

        The command is 0x38.
        """
    def trace_stream(
        self,
        tag: TagRead | Select | AnyTag | bytes | str,
        *,
        with_epc: bool = True,
        buffer: int = 100000,
        overflow: Literal["pause", "drop_oldest"] = "pause",
    ) -> Stream[TagTraced]:
        """Return a stream of one tag's signal, with an event for each attempt, misses included.

        The command is 0x38.
        """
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
        it reports, and a warning is logged. The command is 0x43.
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
        """Return a stream of the reader's tag tracking, which keeps sweeping the enabled antennas.

        It reads `group_size` antennas at a time and gives one report for each group. A group is
        read again, up to 11 times, while it yields more than `new_tags` new tags. The other
        arguments are those of `inventory_stream`, but `buffer` counts reports. The start and end
        of each group come to `notifications` as `TrackingScan`. The command is 0x45.
        """

@type_check_only
class _NurCustom:
    """`reader.custom`: tag commands that a chip's maker defines. None is ever sent twice.

    A call that addresses a tag raises `NoTagError` if it does not answer, and `TagError` if it
    refuses. Cancelling a call is safe, but a request that has been sent may still take effect.
    """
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
        """Send a Gen2 Read with another command code and bank field, and return the words (0x3C).

        NUR2 and NUR3 raise `UnsupportedError`.
        """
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
        """Send a Gen2 Write with another command code and bank field, of up to 118 words.

        With `block` it is a BlockWrite. The command is 0x3D or 0x3E.
        """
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
        The command is 0x3F.
        """

@type_check_only
class _NurNxp:
    """`reader.nxp`: the read protection and theft alarm of NXP's chips.

    NUR3 cannot change a tag this way, and raises `UnsupportedError`. NUR2 needs a password. A call
    that addresses a tag raises `NoTagError` if it does not answer, and `TagError` if it refuses.
    Cancelling a call is safe, but a request that has been sent may still take effect.
    """
    def set_read_protect(
        self,
        on: bool,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str = 0,
    ) -> None:
        """Turn read protection on or off. A protected tag shows zeros for its EPC and memory.

        The command is 0x50.
        """
    def set_eas(
        self,
        on: bool,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str = 0,
    ) -> None:
        """Arm or disarm a tag's theft alarm (0x51)."""
    def eas_alarm(self) -> bool:
        """Return whether an armed tag is in the field (0x52)."""
    def eas_stream(
        self, *, buffer: int = 100000, overflow: Literal["pause", "drop_oldest"] = "pause"
    ) -> Stream[EasAlarm]:
        """Return a stream with an event for each round in which an armed tag answers (0x54)."""

@type_check_only
class _NurMonza:
    """`reader.monza`: the QT feature of Impinj's Monza 4.

    NUR3 lacks these commands, and raises `UnsupportedError`. A call that addresses a tag raises
    `NoTagError` if it does not answer, and `TagError` if it refuses. Cancelling a call is safe, but
    a request that has been sent may still take effect.
    """
    def get_qt(
        self, *, tag: TagRead | Select | AnyTag | bytes | str, password: int | bytes | str = 0
    ) -> MonzaQt:
        """Return a Monza 4 QT tag's range and memory profile (0x53)."""
    def set_qt(
        self,
        *,
        short_range: bool,
        public: bool,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str = 0,
    ) -> None:
        """Set a Monza 4 QT tag's range and memory profile, which it keeps until the next change.

        The command is 0x53.
        """

@type_check_only
class _NurGen2v2:
    """`reader.gen2v2`: the privacy and authentication commands of Gen2 version 2.

    `attenuate` damps the receiver, for a tag that is very close. A call that addresses a tag raises
    `NoTagError` if it does not answer, and `TagError` if it refuses. Cancelling a call is safe, but
    a request that has been sent may still take effect.
    """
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
        """Shorten the EPC to `epc_words`, and hide memory from readers without the password.

        The command is 0x46.
        """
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
        """Send a challenge, and return the tag's answer, or `None` if it is for `read_buffer`.

        `rx_bits` is the answer's length, 0 if unknown. The reader powers the tag for `wait` seconds
        first, and gives it `timeout` seconds. Raises `TagError` if the tag refuses.
        The command is 0x46.
        """
    def read_buffer(
        self,
        bit_address: int,
        bits: int,
        *,
        tag: TagRead | Select | AnyTag | bytes | str,
        password: int | bytes | str | None = None,
    ) -> BitString:
        """Return bits from the tag's response buffer (0x46). NUR3 raises `UnsupportedError`."""

@type_check_only
class _NurGen2x:
    """`reader.gen2x`: the settings of Impinj's Gen2X extensions.

    Both methods raise `UnsupportedError` unless the reader has `Feature.GEN2X`. Cancelling a call
    is safe, but a request that has been sent may still take effect.
    """
    def get(self) -> Gen2xConfig:
        """Return the present settings (0x47)."""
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
        """Change these fields of `Gen2xConfig`, keep the others, and return them all (0x47).

        The driver sets them again after a reconnect or a restart. `setup.store` writes them to
        the reader's flash, the PIN included. Raises `ValueError` for a bad value.
        """

@type_check_only
class _NurAccessory:
    """`reader.accessory`: an EXA handheld's own parts, and the sensors of any reader.

    A reader that lacks the part raises `UnsupportedError`; `is_present` tells beforehand. A sensor
    is named by its `source`, which `sensors` lists. Cancelling a call is safe, but a request that
    has been sent may still take effect.
    """
    def is_present(self) -> bool:
        """Ask the reader, and return whether it has any accessories. No capability bit tells."""
    def version(self) -> AccessoryVersion:
        """Return the firmware version of the handheld's own controller."""
    def model(self) -> str:
        """Return the handheld's model. `reader.info` has that of the module inside it."""
    def connection(self) -> str:
        """Return how the handheld says that it is connected, such as `"USB"`."""
    def health(self) -> dict[str, str]:
        """Return the handheld's own list of its parts and their states."""
    def battery(self) -> Battery:
        """Return the battery's charge, voltage, current and capacity."""
    def battery_voltage_mv(self) -> int:
        """Return the battery's voltage."""
    def get_config(self) -> AccessoryConfig:
        """Return the handheld's name, switches and hardware.

        Raises `UnsupportedError` if its firmware has the older form of the configuration.
        """
    def configure(
        self,
        *,
        flags: AccessoryFlag | int | str | None = None,
        name: str | None = None,
        barcode_timeout_ms: int | None = None,
        rfid_timeout_ms: int | None = None,
        max_tags: int | None = None,
    ) -> AccessoryConfig:
        """Change these fields, keep the others, and return them all. The handheld stores them.

        A name that is not given keeps its bytes, even if they are not UTF-8.
        """
    def triggers(self, *, buffer: int = 1000) -> Subscription[TriggerChanged]:
        """Return a subscription to each press and release of the trigger from now on.

        Past `buffer` events, the oldest are dropped.
        """
    def read_barcode(self, timeout: float = 5.0) -> str | None:
        """Return the next barcode, or `None` after `timeout` (0.5 to 20 s) or `cancel_barcode`.

        The handheld takes no command meanwhile, so a stream pauses, other calls wait and no
        keep-alive is sent. The trigger also ends the read early. So does cancelling this call,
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
        """Return whether the handheld charges a phone that lies on it."""
    def set_wireless_charging(self, on: bool) -> None:
        """Turn wireless charging on or off. Raises `NotReadyError` if the handheld refuses."""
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
        """Return a format in which the handheld types as a keyboard, by the vendor's number."""
    def set_keyboard_format(self, which: int, text: str) -> None:
        """Change a format in which the handheld types as a keyboard, by the vendor's number."""
    def forget_pairings(self) -> None:
        """Forget every Bluetooth device that the handheld is paired with."""
    def restart(self) -> None:
        """Restart the whole handheld, and return when it is ready. Settings are restored."""
    def restart_to_update(self) -> None:
        """Restart into the mode in which the vendor's app updates the handheld. The link drops."""
    def power_off(self) -> None:
        """Turn the handheld off. The link drops."""
    def sensors(self) -> list[AccessorySensor]:
        """Return the sensors that are there now.

        Raises `UnsupportedError` on an EXA31 or EXA51, without asking it: they have none, and the
        question corrupts their Bluetooth name.
        """
    def get_sensor(self, source: int) -> AccessorySensor:
        """Return one sensor's kind and mode."""
    def set_sensor(self, source: int, mode: SensorMode | int | str) -> None:
        """Choose what a sensor sends; 0 is nothing. It is restored after a reconnect."""
    def get_sensor_filter(self, source: int) -> SensorFilter:
        """Return the filter that decides when a sensor reports a change."""
    def set_sensor_filter(self, source: int, filter: SensorFilter) -> None:
        """Choose when a sensor reports a change. It is restored after a reconnect."""
    def set_sensor_frequency(self, source: int, frequency_hz: int) -> None:
        """Choose how often a sensor with zones measures. It is restored after a reconnect."""
    def read_sensor(self, source: int) -> AccessoryEvent:
        """Return a sensor's present value: a `SensorRange`, or `SensorZones` if it has zones."""
    def sensor_events(
        self, *, buffer: int = 1000
    ) -> Subscription[SensorPlugged | SensorRange | SensorZones]:
        """Return a subscription to sensors' values, and to their being plugged in and out.

        Past `buffer` events, the oldest are dropped.
        """

@type_check_only
class _Pins(Protocol):
    """What every family can do with its pins."""
    def get(self, pin: int) -> bool:
        """Return whether input `pin` is high."""
    def levels(self, pin: int) -> Items[bool]:
        """Yield whether input `pin` is high: now, and at each change, also one in an outage."""
    def set(self, pin: int, high: bool, *, keep: bool = False) -> None:
        """Drive output `pin`. With `keep`, the level is set again after each reconnect."""
    def pulse(self, pin: int, seconds: float) -> None:
        """Drive output `pin` high for `seconds`. It goes low again even if this is cancelled."""

@type_check_only
class _BatchSource(Protocol):
    """An inventory stream, a fleet or a replay."""
    def batches(self, *, heartbeat: float | None = None) -> Items[Batch]: ...
