"""zoplan: sampling-based model-predictive control on compiled MuJoCo rollouts."""

import importlib
from typing import TYPE_CHECKING, Any

from zoplan import former_modules

if TYPE_CHECKING:
    from zoplan import costs, samplers
    from zoplan.actions.actions import Actions
    from zoplan.actions.onnx_policy import load_policy
    from zoplan.curves.promp import ProMP
    from zoplan.environments.agent import Agent
    from zoplan.errors import UnsupportedModelError
    from zoplan.estimation.filter.estimator import Estimator
    from zoplan.identification.excitation import excitation
    from zoplan.identification.fitting import identify
    from zoplan.identification.log import Log
    from zoplan.identification.result import Fit
    from zoplan.physics.batch.trajectories import Trajectories
    from zoplan.physics.model.state import State
    from zoplan.physics.model.timed import Timed
    from zoplan.physics.model.torch_dynamics import Dynamics
    from zoplan.physics.simulator import Simulator
    from zoplan.planning.plan import Plan
    from zoplan.planning.planner import Planner
    from zoplan.realtime.command import Report, Status
    from zoplan.realtime.controller import Controller
    from zoplan.recording.reader import load_recording
    from zoplan.robots.simulated_robot import SimulatedRobot
    from zoplan.robots.urdf.loading import load_urdf
    from zoplan.samplers.minimize import minimize
    from zoplan.skills.movement import Movement
    from zoplan.skills.objective import Objective
    from zoplan.skills.policy import Policy
    from zoplan.skills.skill import Skill
    from zoplan.tasks.loading import load_task
    from zoplan.tasks.task import Task

__version__ = "0.1.0"
__all__ = [
    "Actions",
    "Agent",
    "Controller",
    "Dynamics",
    "Estimator",
    "Fit",
    "Log",
    "Movement",
    "Objective",
    "Plan",
    "Planner",
    "Policy",
    "ProMP",
    "Report",
    "SimulatedRobot",
    "Simulator",
    "Skill",
    "State",
    "Status",
    "Task",
    "Timed",
    "Trajectories",
    "UnsupportedModelError",
    "costs",
    "excitation",
    "identify",
    "load_policy",
    "load_recording",
    "load_task",
    "load_urdf",
    "minimize",
    "samplers",
]

# torch and MuJoCo take seconds to import, so each name loads its module on first use.
_MODULES = {
    "Actions": "actions.actions",
    "Agent": "environments.agent",
    "Controller": "realtime.controller",
    "Dynamics": "physics.model.torch_dynamics",
    "Estimator": "estimation.filter.estimator",
    "Fit": "identification.result",
    "Log": "identification.log",
    "Movement": "skills.movement",
    "Objective": "skills.objective",
    "Policy": "skills.policy",
    "Skill": "skills.skill",
    "Plan": "planning.plan",
    "Planner": "planning.planner",
    "ProMP": "curves.promp",
    "Report": "realtime.command",
    "SimulatedRobot": "robots.simulated_robot",
    "Simulator": "physics.simulator",
    "State": "physics.model.state",
    "Status": "realtime.command",
    "Task": "tasks.task",
    "Timed": "physics.model.timed",
    "Trajectories": "physics.batch.trajectories",
    "UnsupportedModelError": "errors",
    "excitation": "identification.excitation",
    "identify": "identification.fitting",
    "load_policy": "actions.onnx_policy",
    "load_recording": "recording.reader",
    "load_task": "tasks.loading",
    "load_urdf": "robots.urdf.loading",
    "minimize": "samplers.minimize",
}

former_modules.register()


def __getattr__(name: str) -> Any:
    if name in ("costs", "samplers"):
        return importlib.import_module(f"zoplan.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'zoplan' has no attribute {name!r}")
    return getattr(importlib.import_module(f"zoplan.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
