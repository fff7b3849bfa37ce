"""How each generation of module finds a tag for a command, and reports one that stays silent."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.gen2 import Select
from nur_async.sim.nur.module import Module, Refusal
from nur_async.sim.tag import Access, WrongPassword

_BAD_MASK, _BAD_SELECT_BANK = 2, 3
_OLDEST_TIMEOUT_MS = 500  # for a module without these settings
_WORD_ADDRESSES = {Generation.NUR2: 2**16, Generation.NUR3: 2**32}


class Attempt(NamedTuple):
    """What differs between kinds of command when no tag answers."""

    timeout: str
    """The setup field that says how long the reader tries."""
    l2_status: Status = Status.SELECT_FAILED
    rssi_filter: str = "write_rssi_filter"


READING = Attempt("read_timeout_ms", rssi_filter="read_rssi_filter")
WRITING = Attempt("write_timeout_ms")
LOCKING = Attempt("lock_timeout_ms", Status.WRITE_FAILED)
KILLING = Attempt("kill_timeout_ms", Status.WRITE_FAILED)
NXP = Attempt("write_timeout_ms", Status.WRITE_FAILED)
MONZA = Attempt("write_timeout_ms", Status.NO_TAG)


def is_new(module: Module) -> bool:
    """Return whether it is a NUR2 or NUR3, which handle tag commands alike."""
    return module.model.generation in _WORD_ADDRESSES


def word_address(module: Module, address: int) -> int:
    """Return what the firmware keeps of an address."""
    return address % _WORD_ADDRESSES.get(module.model.generation, 2**64)


def selection(module: Module, fields: Fields | None) -> Select | None:
    if not fields:
        return None
    bank, bit_address, bits = fields["bank"], fields["bit_address"], fields["bits"]
    if bank not in (1, 2, 3):  # NUR2 and NUR3 would pass bank 0 on, but Gen2 cannot select by it
        raise Refusal(Status.BAD_PARAMETER, _BAD_SELECT_BANK)
    if not (bits or is_new(module)):
        raise Refusal(Status.BAD_PARAMETER, _BAD_MASK)
    if not bits:
        return None
    if is_new(module):
        bit_address %= 2**32
    return Select(bank, bit_address, fields["mask"], bits=bits)


@contextlib.contextmanager
def opened(module: Module, request: Fields, attempt: Attempt) -> Iterator[Access]:
    """Yield the strongest matching tag, opened with the request's password."""
    select = selection(module, request["select"])
    module.require_radio()
    found = module.reached(select, module.setup[attempt.rssi_filter])
    if not found:
        raise _no_answer(module, attempt, select)
    echo = max(found, key=lambda echo: echo.spare_db)
    # NUR2 and NUR3 send no Access command for a password of 0.
    password = request["password"] or None if is_new(module) else request["password"]
    try:
        tag = Access(echo.tag, password, echo.spare_db)
    except WrongPassword:
        if module.model.generation is Generation.L2:
            raise _no_answer(module, attempt, select) from None
        raise Refusal(Status.ACCESS_FAILED) from None
    try:
        yield tag
    except WrongPassword:
        if module.model.generation is Generation.FIRST:
            raise Refusal(Status.ACCESS_FAILED) from None
        raise _no_answer(module, attempt, select) from None


def _no_answer(module: Module, attempt: Attempt, select: Select | None) -> Refusal:
    status = Status.SELECT_FAILED
    if module.model.generation is Generation.L2:
        status = attempt.l2_status
    elif module.model.generation is Generation.FIRST and not select:
        status = Status.NO_TAG
    return Refusal(status, after=module.setup.get(attempt.timeout, _OLDEST_TIMEOUT_MS) / 1000)
