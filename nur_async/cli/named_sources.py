"""Parsing the `[NAME=]URL` arguments of `nur watch` and `nur publish`."""

import os
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

Name = TypeVar("Name", bound=str | None)

_NAMED = re.compile(r"([^=/:?]+)=(.+)", re.DOTALL)


def numbered(number: int, source: str) -> str:
    """Return the usual name of a source that was given without one."""
    return f"reader-{number}"


def parse_sources(
    texts: Sequence[str], default_name: Callable[[int, str], Name]
) -> dict[str | Name, str]:
    """Return each source by its name. Raise `ValueError` if two have the same one.

    `default_name` gets the position, from 1, and the text of each source that has no `NAME=`.
    A path that exists is taken whole, even if it holds a `=`.
    """
    sources: dict[str | Name, str] = {}
    for number, text in enumerate(texts, 1):
        found = None if os.path.exists(text) else _NAMED.fullmatch(text)
        name, source = (found[1], found[2]) if found else (default_name(number, text), text)
        if name in sources:
            raise ValueError(f"two sources are named {name}; name each, as in NAME={source}")
        sources[name] = source
    return sources
