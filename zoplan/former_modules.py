"""The names that moved modules had in earlier releases, by which users' pickles find classes."""

import importlib
import sys
import types
from typing import Any

_EVOLUTION = (
    *("cas_more", "cma", "cma_rates", "es", "factored", "flow", "gnn", "mlp_flow", "sges"),
    *("surrogate", "sv_cma", "trust_regions", "xnes"),
)
_MPC = ("blr", "cem", "icem", "mppi", "multiscale", "ps")
_PRESENT_NAMES = {
    **{f"samplers.{name}": f"samplers.evolution.{name}" for name in _EVOLUTION},
    **{f"samplers.{name}": f"samplers.mpc.{name}" for name in _MPC},
    "physics.channels": "physics.batch.channels",
    "physics.dynamics": "physics.model.torch_dynamics",
    "physics.mocap": "physics.model.mocap",
    "physics.networks": "physics.batch.policy",
    "physics.state": "physics.model.state",
    "physics.timed": "physics.model.timed",
    "physics.trajectories": "physics.batch.trajectories",
    "planning.control_space": "actuation.control_space",
    "planning.nominal_trajectory": "planning.plan",
    "planning.servo": "actuation.pd_servo",
    "planning.start": "planning.initial_guess",
    "planning.window": "actuation.command_window",
}


class _FormerModule(types.ModuleType):
    """Leads to the module in which a class is now, and imports that only when it is asked."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        present = _PRESENT_NAMES[self.__name__.removeprefix("zoplan.")]
        return getattr(importlib.import_module(f"zoplan.{present}"), name)


def register() -> None:
    """Make the former names importable."""
    for former in _PRESENT_NAMES:
        sys.modules[f"zoplan.{former}"] = _FormerModule(f"zoplan.{former}")
