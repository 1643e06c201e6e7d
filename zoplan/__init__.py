"""zoplan: sampling-based model-predictive control on compiled MuJoCo rollouts."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zoplan import costs, samplers
    from zoplan.curves.promp import ProMP
    from zoplan.errors import UnsupportedModelError
    from zoplan.physics.dynamics import Dynamics
    from zoplan.physics.simulator import Simulator
    from zoplan.physics.state import State
    from zoplan.physics.timed import Timed
    from zoplan.physics.trajectories import Trajectories
    from zoplan.planning.plan import Plan
    from zoplan.planning.planner import Planner
    from zoplan.realtime.command import Status
    from zoplan.realtime.controller import Controller
    from zoplan.recording.reader import load_recording
    from zoplan.robots.urdf import load_urdf
    from zoplan.samplers.minimize import minimize
    from zoplan.skills.movement import Movement
    from zoplan.skills.objective import Objective
    from zoplan.skills.policy import Policy
    from zoplan.skills.skill import Skill
    from zoplan.tasks.loading import load_task
    from zoplan.tasks.task import Task

__version__ = "0.1.0"
__all__ = [
    "Controller",
    "Dynamics",
    "Movement",
    "Objective",
    "Plan",
    "Planner",
    "Policy",
    "ProMP",
    "Simulator",
    "Skill",
    "State",
    "Status",
    "Task",
    "Timed",
    "Trajectories",
    "UnsupportedModelError",
    "costs",
    "load_recording",
    "load_task",
    "load_urdf",
    "minimize",
    "samplers",
]

# torch and MuJoCo take seconds to import, so each name loads its module on first use.
_MODULES = {
    "Controller": "realtime.controller",
    "Dynamics": "physics.dynamics",
    "Movement": "skills.movement",
    "Objective": "skills.objective",
    "Policy": "skills.policy",
    "Skill": "skills.skill",
    "Plan": "planning.plan",
    "Planner": "planning.planner",
    "ProMP": "curves.promp",
    "Simulator": "physics.simulator",
    "State": "physics.state",
    "Status": "realtime.command",
    "Task": "tasks.task",
    "Timed": "physics.timed",
    "Trajectories": "physics.trajectories",
    "UnsupportedModelError": "errors",
    "load_recording": "recording.reader",
    "load_task": "tasks.loading",
    "load_urdf": "robots.urdf",
    "minimize": "samplers.minimize",
}


def __getattr__(name: str) -> Any:
    if name in ("costs", "samplers"):
        return importlib.import_module(f"zoplan.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'zoplan' has no attribute {name!r}")
    return getattr(importlib.import_module(f"zoplan.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
