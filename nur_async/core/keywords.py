"""The keywords of functions that pass theirs on, so that a type checker refuses a misspelt one."""

import os
from collections.abc import Sequence
from typing import TypedDict

from nur_async.gen2 import Filter, Select, SelectStateLike, TargetLike


class ReaderOptions(TypedDict, total=False):
    """Those of a reader's constructor."""

    reconnect: bool
    region: int | str | None
    name: str | None
    timeout: float
    connect_timeout: float
    keepalive: float
    record: str | os.PathLike[str] | None
    serial: str | None


class RunOptions(TypedDict, total=False):
    """Those of `inventory` that `buffer.run` takes too."""

    q: int | None
    session: int | None
    rounds: int | None
    select: Select | None
    filters: Sequence[Filter]
    target: TargetLike | None
    select_state: SelectStateLike | None
    transit_time: float | None
    single: bool
    only_new: bool
