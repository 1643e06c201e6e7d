"""Gravity compensation: models in which the robot's weight is carried without any command."""

from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.model.copies import copy_model


@dataclass(frozen=True, eq=False)
class Compensation:
    """The `bodies` [nbody] whose weight is carried, and the `joints` [k] whose motors carry it."""

    bodies: np.ndarray
    joints: np.ndarray

    def applied_to(self, scene: mujoco.MjModel, share: float = 1.0) -> mujoco.MjModel:
        """Return a copy of `scene` in which the joints carry `share` of the weight.

        The compensation counts against the joints' force ranges.
        """
        model = copy_model(scene)
        model.body_gravcomp[self.bodies] = share
        model.jnt_actgravcomp[self.joints] = 1
        mujoco.mj_setConst(model, mujoco.MjData(model))
        return model
