"""Tag tracking: one sweep of a group of antennas over those that are enabled."""

from dataclasses import replace

from nur_async.drivers.nur.wire import inventory, notifications
from nur_async.drivers.nur.wire.layout import Fields, set_bits
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.module import Encoded, Handlers, Module, Refusal
from nur_async.sim.nur.program import Steps
from nur_async.sim.nur.rounds import Plan, encode_records, run_round

_ACTIVITY = notifications.TRACKING.name
_MOST_PASSES = 11


class _Sweep:
    """Each turn reads one group, and reports it."""

    def __init__(self, module: Module, request: Fields) -> None:
        self._module, self._plan = module, Plan(module, request)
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
                outcome = yield from run_round(module, self._plan, antenna, cancellable=False)
                added, rounds = added + outcome.added, rounds + 1
            if added <= self._new_tags:
                break
        if not self._groups:
            module.stop(_ACTIVITY, asked=False)
        self._report(group, rounds)
        self._announce(group, begun=False)

    def _report(self, group: int, rounds: int) -> None:
        module, reads = self._module, self._module.buffer.reads()
        module.buffer.clear()
        module.sim.reads_reported += len(reads)
        header = self._plan.statistics(len(reads)) | {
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


def start(module: Module, request: Fields) -> None:
    if not request["group_mask"]:
        raise Refusal(Status.BAD_PARAMETER)
    module.start(_ACTIVITY, _Sweep(module, request).turn)
    module.last_tracking = request


def again(module: Module, request: Fields) -> None:
    if module.last_tracking is None:
        raise Refusal(Status.BAD_PARAMETER)
    start(module, module.last_tracking)


HANDLERS: Handlers = {
    inventory.START_TRACKING: start,
    inventory.START_TRACKING_EX: start,
    inventory.TRACK_AGAIN: again,
    inventory.STOP_TRACKING: lambda module, request: module.stop(_ACTIVITY),
}
