"""The checked arguments of an inventory, whichever family runs it."""

from collections.abc import Sequence
from dataclasses import dataclass

from nur_async import _checks as check
from nur_async.errors import UnsupportedError
from nur_async.gen2 import (
    Filter,
    InventoryRead,
    Select,
    SelectState,
    SelectStateLike,
    Target,
    TargetLike,
)

_NOT_GIVEN = (None, ())


@dataclass(frozen=True)
class InventoryOptions:
    q: int | None = None
    session: int | None = None
    rounds: int | None = None
    select: Select | None = None
    read: InventoryRead | None = None
    filters: Sequence[Filter] = ()
    target: TargetLike | None = None
    select_state: SelectStateLike | None = None
    transit_time: float | None = None
    single: bool = False
    only_new: bool = False

    def __post_init__(self) -> None:
        for name, highest in (("q", 15), ("session", 3), ("rounds", 10)):
            if getattr(self, name) is not None:
                check.whole(name, getattr(self, name), 0, highest)
        for name, kind in (("target", Target), ("select_state", SelectState)):
            if getattr(self, name) is not None:
                vars(self)[name] = check.member(name, getattr(self, name), kind)
        if self.transit_time is not None:
            check.seconds("transit_time", self.transit_time, 0, 65.535)
        if not isinstance(self.select, Select | None):
            raise ValueError(f"select must be a Select, not {type(self.select).__name__}")
        if not isinstance(self.filters, Sequence) or not all(
            isinstance(f, Filter) for f in self.filters
        ):
            raise ValueError("filters must be a list of Filter")
        vars(self)["filters"] = tuple(self.filters)

    def given(self, *names: str) -> list[str]:
        values = vars(self)
        return [n for n in names if values[n] not in _NOT_GIVEN and values[n] is not False]

    def refuse(self, model: str, *names: str) -> None:
        if given := self.given(*names):
            raise UnsupportedError(f"{model} does not support the inventory option {given[0]}")
