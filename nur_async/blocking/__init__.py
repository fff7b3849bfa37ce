"""The readers for code without asyncio: the same methods, with `with` and `for`.

    from nur_async import blocking

    with blocking.open_reader("sim://") as reader:
        for tag in reader.inventory_stream():
            print(tag.epc.hex())

Arguments, results and errors are those of `nur_async`. Any thread may make a call, also one
that runs an event loop of its own, as a notebook does. One background thread does the work for
all readers, and keeps their links and streams alive between calls.

Where a docstring speaks of cancelling, that is Ctrl-C here. Leaving a loop over a stream stops
the radio, unless the stream has a `with` block of its own, whose end does. Readers that are
still open when the program ends are closed.
"""

# Editors and type checkers read __init__.pyi, which tests/support/blocking_stub.py writes.

import importlib
from typing import Any

from nur_async.blocking._mirror import Items, run, twin_class, twin_function

_ORIGINS = {
    "InventoryStream": "nur_async",
    "Listener": "nur_async",
    "MetratecAtReader": "nur_async",
    "MetratecReader": "nur_async",
    "NurReader": "nur_async",
    "Reader": "nur_async",
    "Stream": "nur_async",
    "Tee": "nur_async",
    "Subscription": "nur_async",
    "open_reader": "nur_async",
    "Fleet": "nur_async.services",
    "Portal": "nur_async.services",
    "Presence": "nur_async.services",
    "Replay": "nur_async.services",
    "discover": "nur_async.services",
}

__all__ = ["Items", "run"]
__all__ += _ORIGINS


def __getattr__(name: str) -> Any:
    if name not in _ORIGINS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    original = getattr(importlib.import_module(_ORIGINS[name]), name)
    twin = twin_class(original) if isinstance(original, type) else twin_function(original)
    return globals().setdefault(name, twin)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
