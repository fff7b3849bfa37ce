"""The driver's own use of the flag that makes a reader report empty rounds.

A program that is killed cannot clear the flag, and the next one could not tell it from one that
the reader's owner has set. So the driver leaves a mark beside it, in a field where that does no
harm: it lengthens the timeout of triggered inventories, a round number, by 7 ms.
"""

from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.setup import OpFlag

_MARKED_FIELD = "inventory_trigger_timeout_ms"
_MARK, _ROUND_NUMBER, _LONGEST = 7, 10, 60_000


def override_for(setup: Fields) -> Fields:
    """Return the changes that turn the reports on, if they are off and can be turned on."""
    flags = setup.get("op_flags")
    if flags is None or OpFlag.EMPTY_ROUNDS in flags:
        return {}
    changes: Fields = {"op_flags": flags | OpFlag.EMPTY_ROUNDS}
    timeout = setup.get(_MARKED_FIELD, _LONGEST)
    if timeout < _LONGEST and timeout % _ROUND_NUMBER == 0:
        changes[_MARKED_FIELD] = timeout + _MARK
    return changes


def undo_leftover(setup: Fields) -> Fields:
    """Return the changes that undo an override which an earlier program has left, if any."""
    flags, timeout = int(setup.get("op_flags", 0)), setup.get(_MARKED_FIELD, 0)
    if flags & OpFlag.EMPTY_ROUNDS and timeout % _ROUND_NUMBER == _MARK:
        without = OpFlag(flags - OpFlag.EMPTY_ROUNDS)
        return {"op_flags": without, _MARKED_FIELD: timeout - _MARK}
    return {}
