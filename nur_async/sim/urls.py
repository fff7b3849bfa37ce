"""What a `sim://` URL means."""

from collections.abc import Callable
from typing import Any

from nur_async import sim
from nur_async.sim.memory import MemoryEndpoint
from nur_async.sim.simulator import RUNNING
from nur_async.transport.endpoint import Endpoint


def _switch(text: str) -> bool:
    words = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}
    if text.lower() not in words:
        raise ValueError(f"a switch is on or off, not {text!r}")
    return words[text.lower()]


_NUR_SWITCHES = ("factory", "asks_for_acks", "reports_empty_rounds", "ends_empty_rounds")
_SHARED: dict[str, Callable[[str], Any]] = {
    "tags": int,
    "model": str,
    "scene": str,
    "seed": int,
    "interval": float,
}
OPTIONS: dict[str, dict[str, Callable[[str], Any]]] = {
    "nur": _SHARED
    | {"stream_timeout": float, "antenna_ports": int, "line_baud_rate": int}
    | dict.fromkeys(_NUR_SWITCHES, _switch),
    "metratec": _SHARED | {"firmware": str},
}
"""For each family, the query's keys and what reads their values."""


def _is_metratecs(model: str) -> bool:
    from nur_async.sim.metratec.state import NAMES  # so that a plain sim:// loads one family only

    return model in NAMES


def endpoint(name: str, options: dict[str, Any], family: str) -> Endpoint:
    """The way to the running simulator of this name, or without a name to a new one."""
    if name:
        running = RUNNING.get(name)
        if running is None or running.family != family:
            raise ValueError("no such simulator runs in this process; try sim://?tags=10")
        return MemoryEndpoint(running)
    if "scene" in options:
        from nur_async.sim.door import named_scene

        sizes = {key: options[key] for key in ("tags", "seed") if key in options}
        options["tags"] = named_scene(options.pop("scene"), **sizes)
    if family == "metratec":
        return MemoryEndpoint(sim.MetratecSimulator(**options))
    if "model" in options and _is_metratecs(options["model"]):
        raise ValueError("that is a metraTec model; start the URL with metratec+sim://")
    return MemoryEndpoint(sim.NurSimulator(**options))
