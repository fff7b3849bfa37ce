"""Continuous inventories: streams, tag tracking, and those that a pin or a sensor sets off."""

from dataclasses import replace

from nur_async.drivers.nur.wire import inventory, notifications
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.layout import Fields, set_bits
from nur_async.drivers.nur.wire.notifications import Notification
from nur_async.drivers.nur.wire.setup import AutoPeriod, OpFlag
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.inventory import Round, RoundParameters, encode_records, run_round
from nur_async.sim.nur.module import Encoded, Handlers, Module, Refusal
from nur_async.sim.nur.program import Steps, Wait

_PLAIN, _EXTENDED = notifications.INVENTORY, notifications.INVENTORY_EX
STREAMS = (_PLAIN.name, _EXTENDED.name)
_TOO_HOT_SECONDS = 0.5
_EMPTY_ROUNDS_TO_FULL_PERIOD = 6
_GROWING_PERIODS = {
    AutoPeriod.UP_TO_1000_MS: 1.0,
    AutoPeriod.UP_TO_500_MS: 0.5,
    AutoPeriod.UP_TO_100_MS: 0.1,
}
_FIXED_PERIODS = {
    AutoPeriod.ALWAYS_1000_MS: 1.0,
    AutoPeriod.ALWAYS_500_MS: 0.5,
    AutoPeriod.ALWAYS_100_MS: 0.1,
}
_TRACKING = notifications.TRACKING.name
_MOST_PASSES = 11


def _report(
    module: Module,
    kind: Notification,
    statistics: Fields,
    *,
    stopped: bool = False,
    wants_ack: bool = True,
) -> None:
    """Send the whole buffer in one frame, and empty it."""
    reads = module.buffer.reads()
    module.buffer.clear()
    module.sim.reads_reported += len(reads)
    header = notifications.ROUND_HEADER.build(statistics | {"stopped": stopped})
    records = encode_records(module, reads)
    module.notify(kind, replace(records, payload=header + records.payload), wants_ack=wants_ack)


class _Stream:
    """Each turn is one round on the next antenna, and its report."""

    def __init__(self, module: Module, parameters: RoundParameters, kind: Notification) -> None:
        self._module, self._parameters, self._kind = module, parameters, kind
        self._started_at = module.now()
        self._empty_rounds = 0

    def turn(self) -> Steps[None]:
        module, began = self._module, self._module.now()
        if module.health.too_hot:
            yield Wait(_TOO_HOT_SECONDS)
            self._end(Round(Status.TOO_HOT))
            return
        if module.model.modern or module.host.in_sync:
            outcome = yield from run_round(
                module, self._parameters, module.next_antenna(), cancellable=True
            )
        else:  # L2 waits for the rest of a frame
            yield Wait(module.round_seconds(), until=lambda: module.host.in_sync)
            outcome = Round(Status.NOT_READY, cancelled=True)
        if outcome.cancelled:
            module.buffer.clear()
        elif not (module.buffer or outcome.fault or module.sim.ends_empty_rounds):
            return
        if outcome.fault is Status.LOW_VOLTAGE:
            module.stop(asked=False)
        elif self._is_over() and not outcome.cancelled:
            self._end(outcome)
        elif module.buffer or self._reports_empty_rounds():
            wants_ack = module.model.modern or not outcome.cancelled
            _report(module, self._kind, self._statistics(outcome), wants_ack=wants_ack)
        if not outcome.cancelled:
            self._empty_rounds = 0 if outcome.seen else self._empty_rounds + 1
            module.pause(until=began + self._period())

    def _is_over(self) -> bool:
        sim = self._module.sim
        elapsed = self._module.now() - self._started_at
        return elapsed >= sim.stream_timeout and not sim.faults.ignore_stop

    def _reports_empty_rounds(self) -> bool:
        module = self._module
        return module.sim.reports_empty_rounds and OpFlag.EMPTY_ROUNDS in module.setup["op_flags"]

    def _end(self, outcome: Round) -> None:
        self._module.stop(self._kind.name, asked=False)
        _report(self._module, self._kind, self._statistics(outcome), stopped=True)

    def _statistics(self, outcome: Round) -> Fields:
        return self._parameters.statistics(
            len(self._module.buffer), antennas=0 if outcome.fault else 1
        )

    def _period(self) -> float:
        """Return the least time from the start of one round to that of the next."""
        setting = self._module.setup.get("auto_period", AutoPeriod.OFF)
        if self._parameters.session >= 2:
            return 0.0
        growth = min(self._empty_rounds / _EMPTY_ROUNDS_TO_FULL_PERIOD, 1.0)
        return _FIXED_PERIODS.get(setting) or growth * _GROWING_PERIODS.get(setting, 0.0)


class _TriggeredInventory:
    """Rounds that fill the buffer for the trigger timeout, and then one report."""

    def __init__(self, module: Module) -> None:
        self._module, self._parameters = module, RoundParameters(module, {})
        self._since = module.now()

    def turn(self) -> Steps[None]:
        module, added = self._module, 0
        for antenna in module.antennas():
            outcome = yield from run_round(module, self._parameters, antenna, cancellable=True)
            added += outcome.added
            if outcome.cancelled:
                return
        if added and module.model.generation is Generation.NUR3:
            self._since = module.now()
        if 1000 * (module.now() - self._since) >= module.setup["inventory_trigger_timeout_ms"]:
            module.stop(_PLAIN.name, asked=False)
            statistics = self._parameters.statistics(len(module.buffer), len(module.antennas()))
            _report(module, _PLAIN, statistics, stopped=True)


def start_triggered_inventory(module: Module) -> None:
    """Start the inventory that a trigger sets off, in place of any stream."""
    module.stop(*STREAMS, asked=False)
    module.start(_PLAIN.name, _TriggeredInventory(module).turn)


def start_stream(module: Module, request: Fields) -> None:
    """Start a stream. Its first report also has what an earlier inventory left in the buffer."""
    kind = _EXTENDED if "filters" in request else _PLAIN
    stream = _Stream(module, RoundParameters(module, request), kind)
    if module.model.modern:  # L2 runs the two kinds side by side
        module.stop(*STREAMS, asked=False)
    module.enumerated.clear()
    module.start(kind.name, stream.turn)


def stop_stream(module: Module, request: Fields) -> None:
    module.stop(*(STREAMS if module.model.modern else [_PLAIN.name]))


def stop_stream_ex(module: Module, request: Fields) -> None:
    module.stop(*(STREAMS if module.model.modern else [_EXTENDED.name]))


class _TrackingScan:
    """Tag tracking, in which each turn reads one group of antennas and reports it."""

    def __init__(self, module: Module, request: Fields) -> None:
        self._module, self._parameters = module, RoundParameters(module, request)
        self._new_tags = request["new_tags"]
        self._enabled = enabled = module.setup["antenna_mask"]
        mask = request["group_mask"]
        shifts = range(0, enabled.bit_length(), mask.bit_count())
        self._groups = [group for shift in shifts if (group := mask << shift & enabled)]
        if not self._groups:
            raise Refusal(Status.BAD_PARAMETER)

    def turn(self) -> Steps[None]:
        module, group, rounds = self._module, self._groups.pop(0), 0
        self._announce(group, begun=True)
        for _ in range(_MOST_PASSES):
            added = 0
            for antenna in set_bits(group):
                outcome = yield from run_round(module, self._parameters, antenna, cancellable=False)
                added, rounds = added + outcome.added, rounds + 1
            if added <= self._new_tags:
                break
        if not self._groups:
            module.stop(_TRACKING, asked=False)
        self._report(group, rounds)
        self._announce(group, begun=False)

    def _report(self, group: int, rounds: int) -> None:
        module, reads = self._module, self._module.buffer.reads()
        module.buffer.clear()
        module.sim.reads_reported += len(reads)
        header = self._parameters.statistics(len(reads)) | {
            "stopped": not self._groups,
            "rounds": rounds,
            "scanned_mask": group,
            "enabled_mask": self._enabled,
        }
        records = encode_records(module, reads)
        payload = notifications.TRACKING_HEADER.build(header) + records.payload
        module.notify(notifications.TRACKING, replace(records, payload=payload))

    def _announce(self, group: int, begun: bool) -> None:
        payload = notifications.TRACKING_SCAN.build({"begun": begun, "mask": group})
        self._module.notify(notifications.TRACKING, Encoded(payload))


def start_tracking(module: Module, request: Fields) -> None:
    if not request["group_mask"]:
        raise Refusal(Status.BAD_PARAMETER)
    module.start(_TRACKING, _TrackingScan(module, request).turn)
    module.last_tracking = request


def track_again(module: Module, request: Fields) -> None:
    if module.last_tracking is None:
        raise Refusal(Status.BAD_PARAMETER)
    start_tracking(module, module.last_tracking)


HANDLERS: Handlers = {
    inventory.START_STREAM_DEFAULT: start_stream,
    inventory.START_STREAM: start_stream,
    inventory.START_STREAM_EX: start_stream,
    inventory.STOP_STREAM: stop_stream,
    inventory.STOP_STREAM_EX: stop_stream_ex,
    inventory.START_TRACKING: start_tracking,
    inventory.START_TRACKING_EX: start_tracking,
    inventory.TRACK_AGAIN: track_again,
    inventory.STOP_TRACKING: lambda module, request: module.stop(_TRACKING),
}
