"""zoplan: sampling-based model-predictive control on compiled MuJoCo rollouts."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zoplan import samplers
    from zoplan.curves.promp import ProMP
    from zoplan.errors import UnsupportedModelError
    from zoplan.physics.simulator import Simulator
    from zoplan.physics.state import State
    from zoplan.physics.trajectories import Trajectories
    from zoplan.planning.plan import Plan
    from zoplan.planning.planner import Planner
    from zoplan.samplers.minimize import minimize
    from zoplan.tasks.loading import load_task
    from zoplan.tasks.task import Task

__version__ = "0.1.0"
__all__ = [
    "Plan",
    "Planner",
    "ProMP",
    "Simulator",
    "State",
    "Task",
    "Trajectories",
    "UnsupportedModelError",
    "load_task",
    "minimize",
    "samplers",
]

# torch and MuJoCo take seconds to import, so each name loads its module on first use.
_MODULES = {
    "Plan": "planning.plan",
    "Planner": "planning.planner",
    "ProMP": "curves.promp",
    "Simulator": "physics.simulator",
    "State": "physics.state",
    "Task": "tasks.task",
    "Trajectories": "physics.trajectories",
    "UnsupportedModelError": "errors",
    "load_task": "tasks.loading",
    "minimize": "samplers.minimize",
}


def __getattr__(name: str) -> Any:
    if name == "samplers":
        return importlib.import_module("zoplan.samplers")
    if name not in _MODULES:
        raise AttributeError(f"module 'zoplan' has no attribute {name!r}")
    return getattr(importlib.import_module(f"zoplan.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
