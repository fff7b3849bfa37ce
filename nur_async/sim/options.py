"""How a simulator's class describes itself to `sim://` URLs and to `nur simulate`."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Option:
    """A keyword argument of a simulator that a URL's query can give."""

    kind: type[int | float | str | bool]
    flag_help: str | None = None
    """If given, the option is also a flag of `nur simulate`, with this help."""
    metavar: str | None = None


SHARED_OPTIONS: Mapping[str, Option] = {
    "tags": Option(int),
    "model": Option(str),
    "scene": Option(str),
    "seed": Option(int),
    "interval": Option(float),
}
"""What every simulator takes. `scene` names a field to use in place of a number of tags."""


@dataclass(frozen=True, kw_only=True)
class SimulatorSpec:
    """What is particular to one family's simulator."""

    models: tuple[str, ...] = ()
    """The default model comes first. No two families share a name."""
    options: Mapping[str, Option] = field(default_factory=dict)
    """Its options besides `SHARED_OPTIONS`."""
    needs_url_prefix: bool = True
    usage_hint: str | None = None
    """What `nur simulate` tells the user after the URL."""
