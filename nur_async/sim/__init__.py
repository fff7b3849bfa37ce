"""Simulated readers that speak the real bytes, for trying things and for testing applications."""

from typing import TYPE_CHECKING

from nur_async._lazy import load_on_use

if TYPE_CHECKING:
    from nur_async.sim.door import DoorScene, Trip
    from nur_async.sim.faults import Fault, Faults
    from nur_async.sim.field import TagField
    from nur_async.sim.metratec.simulator import MetratecSimulator
    from nur_async.sim.metratec_at.simulator import MetratecAtSimulator
    from nur_async.sim.nur.handheld import SimHandheld
    from nur_async.sim.nur.simulator import NurSimulator
    from nur_async.sim.scene import Scene
    from nur_async.sim.serve import dial, serve_pty, serve_tcp
    from nur_async.sim.simulator import Simulator
    from nur_async.sim.tag import SimTag
else:
    __getattr__, __dir__ = load_on_use(
        globals(),
        {
            "door": ["DoorScene", "Trip"],
            "faults": ["Fault", "Faults"],
            "field": ["TagField"],
            "metratec.simulator": ["MetratecSimulator"],
            "metratec_at.simulator": ["MetratecAtSimulator"],
            "nur.handheld": ["SimHandheld"],
            "nur.simulator": ["NurSimulator"],
            "scene": ["Scene"],
            "serve": ["dial", "serve_pty", "serve_tcp"],
            "simulator": ["Simulator"],
            "tag": ["SimTag"],
        },
    )

__all__ = [
    "DoorScene",
    "Fault",
    "Faults",
    "MetratecAtSimulator",
    "MetratecSimulator",
    "NurSimulator",
    "Scene",
    "SimHandheld",
    "SimTag",
    "Simulator",
    "TagField",
    "Trip",
    "dial",
    "serve_pty",
    "serve_tcp",
]
