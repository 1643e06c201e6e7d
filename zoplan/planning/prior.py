"""Where a planner's search starts."""

from typing import Protocol, runtime_checkable

import mujoco
import numpy as np

from zoplan.curves.curve import Curve
from zoplan.curves.promp import ProMP, as_knots
from zoplan.planning.scoring import Scorer


@runtime_checkable
class Behaviour(Protocol):
    """Something learnt for a robot, such as a `zoplan.Skill`, that a plan can begin like."""

    _model: mujoco.MjModel

    def _knots(self, scorer: Scorer, state: np.ndarray, curve: Curve) -> np.ndarray:
        """The knots [K, nu] that follow it from a flat state."""


Prior = ProMP | Behaviour


def check_prior(prior: object, model: mujoco.MjModel, name: str = "start") -> None:
    """Refuse anything but a ProMP or a skill that fits the model."""
    if isinstance(prior, Behaviour):
        if (prior._model.nq, prior._model.nu) != (model.nq, model.nu):
            raise ValueError(
                f"The {name} must be for this robot, with {model.nq} positions and {model.nu}"
                f" controls. It is for one with {prior._model.nq} and {prior._model.nu}."
            )
    elif not isinstance(prior, ProMP) or prior.mean.shape[1] != model.nu:
        raise ValueError(
            f"{name} must be a zoplan.ProMP of {model.nu} coordinates, one per control, or a"
            " zoplan.Skill."
        )


def prior_knots(
    prior: Prior, scorer: Scorer, state: np.ndarray, curve: Curve
) -> tuple[np.ndarray, np.ndarray | None]:
    """The curve's knots [K, nu] from a flat state, and their covariance if there is one."""
    if isinstance(prior, ProMP):
        return as_knots(prior, curve)
    return prior._knots(scorer, state, curve), None
