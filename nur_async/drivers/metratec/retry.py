"""Running a call again when all it did was to find that the reader had restarted."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

from nur_async.errors import ConnectionLost

P = ParamSpec("P")
R = TypeVar("R")


class FoundRebooted(ConnectionLost):
    """An operation met a reader that had restarted, and sent nothing that cannot be repeated."""


def again_after_reboot(
    call: Callable[P, Coroutine[Any, Any, R]],
) -> Callable[P, Coroutine[Any, Any, R]]:
    """Retry a call that is one operation, once the settings are restored after a restart."""

    @functools.wraps(call)
    async def twice_at_most(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return await call(*args, **kwargs)
        except FoundRebooted:
            return await call(*args, **kwargs)

    return twice_at_most
