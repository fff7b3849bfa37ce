"""Finding or making the simulator that a `sim://` URL or `nur simulate` asks for."""

from typing import Any

from nur_async.sim.simulator import RUNNING, Simulator


def find_simulator(name: str, family: str) -> Simulator:
    """Return the simulator whose `url` has this name. Raises `ValueError` if there is none."""
    simulator = RUNNING.get(name)
    if simulator is None or simulator.family != family:
        raise ValueError("no such simulator runs in this process; try sim://?tags=10")
    return simulator


def create_simulator(kind: type[Simulator], scene: str | None = None, **options: Any) -> Simulator:
    """Make a simulator. With a `scene`, `tags` and `seed` are also the scene's."""
    if scene is not None:
        from nur_async.sim.door import named_scene  # only a scene pays for loading it

        sizes = {key: options[key] for key in ("tags", "seed") if key in options}
        options["tags"] = named_scene(scene, **sizes)
    return kind(**options)
