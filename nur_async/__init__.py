"""An asyncio driver for Nordic ID NUR and metraTec UHF RFID readers.

The public names are those that this package and its modules `nur`, `metratec`, `services`,
`blocking` and `sim` list in `__all__`. Everything else may change.
"""

import logging
from typing import TYPE_CHECKING

from nur_async._lazy import load_on_use
from nur_async.errors import (
    AccessDeniedError,
    CommandError,
    CommandTimeout,
    ConnectError,
    ConnectionLost,
    HardwareError,
    NoTagError,
    NotReadyError,
    NurError,
    PartialWriteError,
    ProtocolError,
    SetupRejectedError,
    SeveralTagsError,
    StreamError,
    TagError,
    TagErrorCode,
    UnsupportedError,
    UrlError,
)
from nur_async.events import (
    Booted,
    Connected,
    ConnectionEvent,
    Disconnected,
    Event,
    InputChanged,
    ReaderWarning,
)
from nur_async.gen2 import (
    ANY_TAG,
    Bank,
    Batch,
    Filter,
    FilterAction,
    FilterTarget,
    InventoryRead,
    LockArea,
    LockState,
    Password,
    Select,
    SelectState,
    TagRead,
    TagSelector,
    Target,
)
from nur_async.info import ReaderCondition, ReaderInfo, Stats

if TYPE_CHECKING:
    from nur_async.core.notifications import Subscription
    from nur_async.core.reader import Reader
    from nur_async.core.stream import InventoryStream, Stream, Tee
    from nur_async.drivers.metratec.reader import MetratecReader
    from nur_async.drivers.metratec_at.reader import MetratecAtReader
    from nur_async.drivers.nur.listener import Listener
    from nur_async.drivers.nur.reader import NurReader
    from nur_async.drivers.urls import open_reader
else:
    __getattr__, __dir__ = load_on_use(
        globals(),
        {
            "drivers.nur.listener": ["Listener"],
            "drivers.metratec.reader": ["MetratecReader"],
            "drivers.metratec_at.reader": ["MetratecAtReader"],
            "core.notifications": ["Subscription"],
            "drivers.nur.reader": ["NurReader"],
            "core.reader": ["Reader"],
            "drivers.urls": ["open_reader"],
            "core.stream": ["InventoryStream", "Stream", "Tee"],
        },
        submodules=["sim"],  # the first release had it after a plain `import nur_async`
    )

__all__ = [
    "ANY_TAG",
    "AccessDeniedError",
    "Bank",
    "Batch",
    "Booted",
    "CommandError",
    "CommandTimeout",
    "ConnectError",
    "Connected",
    "ConnectionEvent",
    "ConnectionLost",
    "Disconnected",
    "Event",
    "Filter",
    "FilterAction",
    "FilterTarget",
    "HardwareError",
    "InputChanged",
    "InventoryRead",
    "InventoryStream",
    "Listener",
    "LockArea",
    "LockState",
    "MetratecAtReader",
    "MetratecReader",
    "NoTagError",
    "NotReadyError",
    "NurError",
    "NurReader",
    "PartialWriteError",
    "Password",
    "ProtocolError",
    "Reader",
    "ReaderCondition",
    "ReaderInfo",
    "ReaderWarning",
    "Select",
    "SelectState",
    "SetupRejectedError",
    "SeveralTagsError",
    "Stats",
    "Stream",
    "StreamError",
    "Subscription",
    "TagError",
    "TagErrorCode",
    "TagRead",
    "TagSelector",
    "Target",
    "Tee",
    "UnsupportedError",
    "UrlError",
    "open_reader",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())
