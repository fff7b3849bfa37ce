"""Inventory streams, and the inventory that a pin or a sensor sets off."""

from dataclasses import replace

from nur_async.drivers.nur.wire import inventory, notifications
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.notifications import Notification
from nur_async.drivers.nur.wire.setup import AutoPeriod, OpFlag
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.module import Handlers, Module
from nur_async.sim.nur.program import Steps, Wait
from nur_async.sim.nur.rounds import Plan, Round, encode_records, run_round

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

    def __init__(self, module: Module, plan: Plan, kind: Notification) -> None:
        self._module, self._plan, self._kind = module, plan, kind
        self._started_at = module.now()
        self._empty_rounds = 0

    def turn(self) -> Steps[None]:
        module, began = self._module, self._module.now()
        if module.health.too_hot:
            yield Wait(_TOO_HOT_SECONDS)
            self._end(Round(Status.TOO_HOT))
            return
        if module.model.modern or module.host.in_step:
            outcome = yield from run_round(
                module, self._plan, module.next_antenna(), cancellable=True
            )
        else:  # L2 waits for the rest of a frame
            yield Wait(module.round_seconds(), until=lambda: module.host.in_step)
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
            module.rest(until=began + self._period())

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
        return self._plan.statistics(len(self._module.buffer), antennas=0 if outcome.fault else 1)

    def _period(self) -> float:
        """Return the least time from the start of one round to that of the next."""
        setting = self._module.setup.get("auto_period", AutoPeriod.OFF)
        if self._plan.session >= 2:
            return 0.0
        growth = min(self._empty_rounds / _EMPTY_ROUNDS_TO_FULL_PERIOD, 1.0)
        return _FIXED_PERIODS.get(setting) or growth * _GROWING_PERIODS.get(setting, 0.0)


class _TriggeredInventory:
    """Rounds that fill the buffer for the trigger timeout, and then one report."""

    def __init__(self, module: Module) -> None:
        self._module, self._plan = module, Plan(module, {})
        self._since = module.now()

    def turn(self) -> Steps[None]:
        module, added = self._module, 0
        for antenna in module.antennas():
            outcome = yield from run_round(module, self._plan, antenna, cancellable=True)
            added += outcome.added
            if outcome.cancelled:
                return
        if added and module.model.generation is Generation.NUR3:
            self._since = module.now()
        if 1000 * (module.now() - self._since) >= module.setup["inventory_trigger_timeout_ms"]:
            module.stop(_PLAIN.name, asked=False)
            statistics = self._plan.statistics(len(module.buffer), len(module.antennas()))
            _report(module, _PLAIN, statistics, stopped=True)


def start_triggered_inventory(module: Module) -> None:
    """Start the inventory that a trigger sets off, in place of any stream."""
    module.stop(*STREAMS, asked=False)
    module.start(_PLAIN.name, _TriggeredInventory(module).turn)


def start_stream(module: Module, request: Fields) -> None:
    """Start a stream. Its first report also has what an earlier inventory left in the buffer."""
    kind = _EXTENDED if "filters" in request else _PLAIN
    stream = _Stream(module, Plan(module, request), kind)
    if module.model.modern:  # L2 runs the two kinds side by side
        module.stop(*STREAMS, asked=False)
    module.enumerated.clear()
    module.start(kind.name, stream.turn)


def stop_stream(module: Module, request: Fields) -> None:
    module.stop(*(STREAMS if module.model.modern else [_PLAIN.name]))


def stop_stream_ex(module: Module, request: Fields) -> None:
    module.stop(*(STREAMS if module.model.modern else [_EXTENDED.name]))


HANDLERS: Handlers = {
    inventory.START_STREAM_DEFAULT: start_stream,
    inventory.START_STREAM: start_stream,
    inventory.START_STREAM_EX: start_stream,
    inventory.STOP_STREAM: stop_stream,
    inventory.STOP_STREAM_EX: stop_stream_ex,
}
