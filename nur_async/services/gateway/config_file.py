"""Loading a gateway's configuration from its file."""

import os
from pathlib import Path

from nur_async._text import printable
from nur_async.services.gateway.config import GatewayConfig


def load_config(path: str | os.PathLike[str]) -> GatewayConfig:
    """Read a TOML file of at most 1 MB. Paths in it are relative to its folder.

    A mistake raises a `ValueError` of one line that names the file and the key. Quoted numbers
    and curly quotes are among the mistakes that it names.
    """
    # Both load pydantic, which a gateway that has no file does not need.
    from nur_async.services.config_files import load_file
    from nur_async.services.gateway.config_schema import GATEWAY_FILE

    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, not {path!r}")
    try:
        return load_file(path, GATEWAY_FILE, context=Path(path).parent)
    except OSError as error:
        raise ValueError(printable(f"{path}: {error.strerror}")) from None
