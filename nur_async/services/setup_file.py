"""The file of `nur setup save` and `nur setup apply`: TOML, with powers in dBm."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from nur_async._text import printable

VERSION = 1

_HEADING = "# A reader's settings, for `nur setup apply`. One that is left out stays as it is.\n"


class SetupFile(NamedTuple):
    """The settings of one reader."""

    family: str
    model: str
    settings: dict[str, Any]
    """In JSON's types and in one spelling, so that equal settings compare equal."""


def save(path: Path, saved: SetupFile) -> None:
    """Replace the file whole, so that a full disk does not cost the one that was there."""
    head = {"version": VERSION, "family": saved.family, "model": saved.model}
    text = f"{_HEADING}{_lines(head)}\n[settings]\n{_lines(saved.settings)}"
    if path.exists() and not path.is_file():  # such as /dev/stdout
        path.write_text(text, "utf-8")
        return
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".nur-") as folder:
            (draft := Path(folder, "draft")).write_text(text, "utf-8")
            os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _lines(values: dict[str, Any]) -> str:
    return "".join(f"{name} = {_toml(value)}\n" for name, value in values.items())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(printable(value) if isinstance(value, str) else value, ensure_ascii=False)


def load(path: Path) -> SetupFile:
    """Read and check a file, without a reader.

    Raises `OSError`, or a `ValueError` that names the file and the first mistake in it.
    """
    from pydantic import TypeAdapter

    from nur_async.services.config_files import load_file
    from nur_async.services.setup_schema import SetupDocument

    document = load_file(path, TypeAdapter(SetupDocument))
    return SetupFile(document.family, document.model, document.settings)
