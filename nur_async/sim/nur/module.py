"""The state of a simulated NUR module, and what its command handlers have in common."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.layout import Fields, set_bits
from nur_async.drivers.nur.wire.notifications import Notification
from nur_async.drivers.nur.wire.rf import HopTable
from nur_async.drivers.nur.wire.setup import Region, RssiRange
from nur_async.drivers.nur.wire.status import Status
from nur_async.gen2 import Select, TagRead
from nur_async.sim.field import TagResponse
from nur_async.sim.nur.board import Board, SimulatorControls
from nur_async.sim.nur.health import HealthMonitor
from nur_async.sim.nur.host import Host
from nur_async.sim.nur.models import Model
from nur_async.sim.nur.program import Steps

_ALIGNMENT = 4
_NUR2_HOP_TABLE = HopTable((888_000,), 1000, tari=1, lbt_threshold_dbm=0, max_tx_level=0)


class TagBuffer:
    """A buffer that keeps the first read of each EPC. Its size is in bytes, not in tags."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._reads: dict[bytes, TagRead] = {}
        self._used_bytes = 0

    def __len__(self) -> int:
        return len(self._reads)

    def add(self, read: TagRead) -> bool:
        """Add a read. Return False if there was no room for a new tag."""
        if read.epc in self._reads:
            return True
        size = self._model.buffer_overhead + len(read.epc) + len(read.data or b"")
        size += -size % _ALIGNMENT
        if self._used_bytes + size > self._model.buffer_bytes:
            return False
        self._reads[read.epc] = read
        self._used_bytes += size
        return True

    def reads(self) -> list[TagRead]:
        return list(self._reads.values())

    def clear(self) -> None:
        self._reads.clear()
        self._used_bytes = 0


class Refusal(Exception):
    """Raised by a handler to answer with a failure status."""

    def __init__(self, status: int, *detail: int, after: float = 0.0) -> None:
        super().__init__(status)
        self.status, self.detail = status, bytes(detail)
        self.after = after
        """Seconds for which the reader tries before it answers."""


class NoReply(Exception):
    """Raised by a handler to leave a request unanswered."""


@dataclass(frozen=True)
class Encoded:
    """A handler's answer that is already bytes, with the header flags that go with it."""

    payload: bytes
    flags: int = 0
    status: int = Status.OK


@dataclass(frozen=True)
class Reinterpreted:
    """The answer to a malformed request that the firmware takes as if it had this payload."""

    payload: bytes


class Module:
    """What a restart loses."""

    def __init__(
        self,
        sim: SimulatorControls,
        board: Board,
        host: Host,
        now: Callable[[], float],
        has_just_booted: bool,
    ) -> None:
        self.sim, self.board, self.host, self.now = sim, board, host, now
        self.model, self.flash = board.model, board.flash
        self.health = HealthMonitor(board, host, now, has_just_booted)
        self.counters = self.health.counters
        self.load_stored()
        self.baud_rate = self.flash.baud_rate
        self.tuned = self.flash.tuned
        self.title = self.flash.title
        self.gen2x = self.flash.gen2x
        self.hop_table = self.flash.hop_table
        self.outputs: dict[int, bool] = {}
        self.held_channel: int | None = None
        self.channel = 0
        self.carrier = False
        self.carrier_until: float | None = None
        self.inventory_read: Fields = {"on": False, "kind": 0, "bank": 0, "address": 0, "words": 0}
        self.buffer = TagBuffer(self.model)
        self.first_to_answer = 0
        """Where in the field a round begins. It moves on when the buffer overflows."""
        self.rounds_with_shared_epcs: Counter[int] = Counter()
        """For each antenna, in how many rounds several tags answered with one EPC."""
        self.last_extended: Fields | None = None
        self.last_tracking: Fields | None = None
        self.last_inventory_found = False
        self.enumerated: list[bytes] = []
        self.activities: dict[str, Callable[[], Steps[None]]] = {}
        """The continuous operations, each with what it does in one turn."""
        self.paused_until = self.radio_off_until = -math.inf
        self.restarting = self.leaving = False
        self._last_antenna = -1

    def load_stored(self) -> None:
        self.setup = dict(self.flash.setup)
        self.pins = dict(self.flash.pins)
        self.sensors = dict(self.flash.sensors)

    def start(self, activity: str, turn: Callable[[], Steps[None]]) -> None:
        """Begin a continuous operation. It takes turns with any others."""
        self.activities[activity] = turn

    def stop(self, *activities: str, asked: bool = True) -> None:
        """End these continuous operations, or without names all."""
        if not (asked and self.sim.faults.ignore_stop):
            for activity in activities or list(self.activities):
                self.activities.pop(activity, None)

    def pause(self, until: float) -> None:
        """Let continuous operations pause. Requests are still answered."""
        self.paused_until = max(self.paused_until, until)

    def notify(
        self, kind: Notification, value: Any, status: int = 0, *, wants_ack: bool = True
    ) -> None:
        encoded = value if isinstance(value, Encoded) else Encoded(kind.layout.build(value))
        body = bytes([kind.code, status]) + encoded.payload
        self.host.queue(body, encoded.flags, wants_ack=wants_ack)

    @property
    def transmitting(self) -> bool:
        extended = self.carrier_until is not None and self.now() < self.carrier_until
        return bool(self.activities) or self.carrier or extended

    def antennas(self) -> tuple[int, ...]:
        """Return the antennas in use: the selected one, or else all that are enabled."""
        selected: int = self.setup["selected_antenna"]
        return set_bits(self.setup["antenna_mask"]) if selected < 0 else (selected,)

    def next_antenna(self) -> int:
        antennas = self.antennas()
        self._last_antenna = next((a for a in antennas if a > self._last_antenna), antennas[0])
        return self._last_antenna

    def skip_antenna(self, *, from_start: bool = False) -> None:
        """Lose the place among the antennas, as a setup write or a tag access does.

        Only a `factory` module does so, and not before its first round. The others keep a steady
        order, on which a test's expected reads may rely.
        """
        if not self.board.is_factory or self._last_antenna < 0:
            return
        if from_start:
            self._last_antenna = -1
        self.next_antenna()

    def round_seconds(self) -> float:
        """Return the time on one antenna. All in use together take the simulator's `interval`."""
        return self.sim.interval / len(self.antennas())

    def try_radio(self, antenna: int) -> Status:
        """Return why this antenna cannot transmit now, or OK."""
        if self.now() < self.radio_off_until:
            return Status.NOT_READY
        return self.health.try_radio(antenna)

    def require_radio(self) -> None:
        """Refuse a command for one tag unless some antenna can transmit."""
        for antenna in self.antennas():
            if not (status := self.try_radio(antenna)):
                return
        raise Refusal(status)

    def strongest_level(self) -> int:
        """Return the region's cap on the power, as a TX level."""
        if self.setup["region"] == Region.CUSTOM and self.hop_table:
            return self.hop_table.max_tx_level or 0
        return self.model.power_caps.get(self.setup["region"], 0)

    def power_dbm(self, antenna: int | None = None) -> int:
        levels = self.setup.get("antenna_power_ex")
        level: int = self.setup["tx_level"]
        if levels and antenna is not None and levels[antenna] >= 0:
            level = levels[antenna]
        limits = self.model.capabilities
        return limits.max_power_dbm - max(level, self.strongest_level()) * limits.power_step_db

    def reached(
        self, select: Select | None = None, rssi: RssiRange | None = None, antenna: int = -1
    ) -> list[TagResponse]:
        """Return the tags that answer on one antenna, or by default on any working one in use."""
        antennas = self.antennas() if antenna < 0 else (antenna,)
        powers = {a: self.power_dbm(a) for a in antennas if not self.board.fault_at(a)}
        found = self.sim.field.echoes(powers, select)
        if rssi and any(rssi):
            return [e for e in found if (rssi.min_dbm or -128) <= e.rssi <= rssi.max_dbm]
        return found

    def custom_hop_table(self) -> HopTable | None:
        """Return the hop table, of which NUR2 has one from the factory."""
        is_nur2 = self.model.generation is Generation.NUR2
        return self.hop_table or (_NUR2_HOP_TABLE if is_nur2 else None)

    def frequencies_khz(self) -> tuple[int, ...]:
        if self.setup["region"] == Region.CUSTOM and (table := self.custom_hop_table()):
            return table.frequencies_khz
        plan = self.model.regions.get(self.setup["region"]) or self.model.regions[Region.EU]
        steps = range(plan.channel_count)
        return tuple(plan.base_frequency_khz + n * plan.channel_spacing_khz for n in steps)


Handlers: TypeAlias = dict[Command[Any], Callable[[Module, Fields], Any]]
"""A handler gets the request's fields, and returns what the response layout builds from.

One that takes time is a generator, as `Steps` describes.
"""
MalformedHandler: TypeAlias = Callable[[Module, bytes], Encoded | Reinterpreted]
MalformedHandlers: TypeAlias = dict[int, MalformedHandler]
"""By opcode, what becomes of a payload that fits no declared form. The default is `BAD_LENGTH`."""


def ignore_payload(module: Module, payload: bytes) -> Reinterpreted:
    return Reinterpreted(b"")


def refuse_with(status: Status, *detail: int) -> MalformedHandler:
    def refuse(module: Module, payload: bytes) -> NoReturn:
        raise Refusal(status, *detail)

    return refuse


def scaled(rssi: int) -> int:
    return max(0, min(100, round((rssi + 85) * 1.75)))


def sighting(response: TagResponse) -> Fields:
    tag = response.tag
    epc = bytes(len(tag.epc)) if tag.read_protected else tag.epc
    return {
        "rssi": response.rssi,
        "scaled_rssi": scaled(response.rssi),
        "antenna": tag.antenna,
        "epc": epc,
    }


def selection_in(fields: Fields, invert: bool = False) -> Select:
    """Return the mask in a request whose bank has been checked."""
    place = fields["bank"], fields["bit_address"]
    return Select(*place, fields["mask"], bits=fields["bits"] or None, invert=invert)
