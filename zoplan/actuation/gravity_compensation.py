"""Models in which something carries a robot's weight unasked."""

import copy
from dataclasses import dataclass

import mujoco
import numpy as np


@dataclass(frozen=True, eq=False)
class Compensation:
    """The `bodies` [nbody] whose weight is carried, and the `joints` [k] whose motors do that."""

    bodies: np.ndarray
    joints: np.ndarray

    def applied_to(self, scene: mujoco.MjModel, share: float = 1.0) -> mujoco.MjModel:
        """A copy in which they carry that share. It counts against the joints' force ranges."""
        model = copy.copy(scene)
        model.body_gravcomp[self.bodies] = share
        model.jnt_actgravcomp[self.joints] = 1
        mujoco.mj_setConst(model, mujoco.MjData(model))
        return model
