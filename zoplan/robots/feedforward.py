"""Pinocchio's inverse dynamics, as forces on the joints of a MuJoCo scene that holds the robot."""

import mujoco
import numpy as np

from zoplan.actuation.gravity_compensation import Compensation
from zoplan.errors import some
from zoplan.robots.joint_map import JointMap
from zoplan.robots.pin import import_pinocchio
from zoplan.robots.robot import Robot


class Feedforward:
    """Computes forces [k] on the `driven` degrees of freedom [k].

    A mimic joint's force is added to that of the joint that it follows.
    """

    def __init__(self, robot: Robot, scene: mujoco.MjModel, driven: np.ndarray) -> None:
        self._library = import_pinocchio()
        self._robot = robot.pinocchio.copy()
        joints = JointMap(scene, self._robot)
        self._joints = joints
        shares = np.eye(scene.nv)[driven]
        for equality in np.flatnonzero(scene.eq_type == mujoco.mjtEq.mjEQ_JOINT.value):
            if scene.eq_obj2id[equality] >= 0:
                mimic, leader = scene.jnt_dofadr[
                    [scene.eq_obj1id[equality], scene.eq_obj2id[equality]]
                ]
                shares[:, mimic] += shares[:, leader] * scene.eq_data[equality, 1]
        if not joints.dofs.size:
            raise ValueError("The task's model has no joint with the name of one of the robot's.")
        undriven = sorted({scene.dof_jntid[d] for d in joints.dofs if not shares[:, d].any()})
        if undriven:
            raise ValueError(
                "feedforward needs a fixed base and a motor on each of the robot's joints, and"
                f" these have none: {some([scene.joint(joint).name for joint in undriven])}."
            )
        self._shares = np.zeros((len(driven), self._robot.nv))
        self._shares[:, joints.rates] = shares[:, joints.dofs]
        # Without mimics, each force is one of Pinocchio's, and indexing is quicker than a product.
        picks = self._shares.argmax(axis=1)
        self._picks = picks if (self._shares == np.eye(self._robot.nv)[picks]).all() else None
        self._own = shares * np.isin(np.arange(scene.nv), joints.dofs)
        self._armature = scene.dof_armature.copy()
        self._damping = scene.dof_damping.copy()
        roots = scene.body_weldid[scene.dof_bodyid[joints.dofs]]
        bodies = np.isin(scene.body_weldid, roots)
        self.compensation = Compensation(bodies, scene.dof_jntid[joints.dofs])
        self._robot.gravity.linear = _gravity_as_mounted(robot.model, scene, int(roots.min()))
        self._data = self._robot.createData()  # Pinocchio keeps the GIL, so threads may share it

    def gravity(self, qpos: np.ndarray) -> np.ndarray:
        """Return the gravity compensation: the forces that hold the robot still."""
        q = self._joints.configuration(qpos)
        forces = self._library.computeGeneralizedGravity(self._robot, self._data, q)
        if self._picks is not None:
            return forces[self._picks]
        return (self._shares * forces).sum(axis=1)  # a matrix product would give up the GIL

    def beyond_gravity(self, qpos: np.ndarray, qvel: np.ndarray, qacc: np.ndarray) -> np.ndarray:
        """Return the forces that a motion needs besides gravity compensation.

        They include the scene's armature and damping.
        """
        joints = self._joints
        motion = (joints.configuration(qpos), *(joints.velocity(qpos, r) for r in (qvel, qacc)))
        forces = self._shares @ self._library.rnea(self._robot, self._data, *motion)
        forces += self._own @ (self._armature * qacc + self._damping * qvel)
        return forces - self.gravity(qpos)


def _gravity_as_mounted(alone: mujoco.MjModel, scene: mujoco.MjModel, first: int) -> np.ndarray:
    """Return gravity in the robot's own world frame, which the scene may have rotated.

    `first` is a body that is attached to the robot's base.
    """
    base = scene.body(scene.body_parentid[first]).name
    rotations = []
    for model in (alone, scene):
        data = mujoco.MjData(model)
        mujoco.mj_kinematics(model, data)
        body = max(0, mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_BODY, base))
        rotations.append(data.xmat[body].reshape(3, 3).copy())
    return rotations[0] @ rotations[1].T @ scene.opt.gravity
