"""A reader that finds no tag answers only when its own search is over.

The `timeout` option shortens every wait for a reply, but not that search.
"""

import dataclasses
import functools
from typing import Any, TypeVar

from nur_async.core import USUAL_TIMEOUT
from nur_async.drivers.nur.wire.access import ACCESS_PROBLEMS
from nur_async.drivers.nur.wire.command import Command, Request
from nur_async.drivers.nur.wire.inventory import SCAN_SINGLE
from nur_async.drivers.nur.wire.layout import Fields

T = TypeVar("T")

_ACCESS_TIMEOUTS = ("read_timeout_ms", "write_timeout_ms", "lock_timeout_ms", "kill_timeout_ms")
_OLDEST_SEARCH_MS = 500  # for a module without these settings
_MOST_FOR_THE_REPLY = 1.0


def with_time_to_search(request: Request[T], setup: Fields, timeout: float) -> Request[T]:
    """Give `request` a longer wait if the `timeout` option would end it in mid-search."""
    command = request.command
    if command is SCAN_SINGLE:
        search_ms = command.parse_request(request.payload)["timeout_ms"]
    elif command.radio and command.explain is ACCESS_PROBLEMS:
        search_ms = max(setup.get(name, _OLDEST_SEARCH_MS) for name in _ACCESS_TIMEOUTS)
    else:
        return request
    needed = search_ms / 1000 + min(timeout, _MOST_FOR_THE_REPLY)
    unscaled = needed * USUAL_TIMEOUT / timeout
    if unscaled <= command.timeout:
        return request
    return Request(_slower(command, unscaled), request.payload)


@functools.lru_cache(maxsize=64)
def _slower(command: Command[Any], timeout: float) -> Command[Any]:
    return dataclasses.replace(command, timeout=timeout)
