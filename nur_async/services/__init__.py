"""What applications build on any `Reader`. The pieces compose with `async for`."""

from nur_async.services import checking, gateway, gs1, tags, tracking
from nur_async.services.checking import *  # noqa: F403
from nur_async.services.discovery import FoundReader, discover
from nur_async.services.firmware import (
    FirmwareFile,
    FirmwareFileError,
    InstalledFirmware,
    installed_firmware,
    read_firmware,
    update_firmware,
)
from nur_async.services.fleet import Fleet, Health
from nur_async.services.gateway import *  # noqa: F403
from nur_async.services.gs1 import *  # noqa: F403
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tags import *  # noqa: F403
from nur_async.services.tracking import *  # noqa: F403

__all__ = ["Fleet", "FoundReader", "Health", "ReaderConfig", "discover"]
__all__ += ["FirmwareFile", "FirmwareFileError", "InstalledFirmware"]
__all__ += ["installed_firmware", "read_firmware", "update_firmware"]
__all__ += checking.__all__
__all__ += gateway.__all__
__all__ += gs1.__all__
__all__ += tags.__all__
__all__ += tracking.__all__
