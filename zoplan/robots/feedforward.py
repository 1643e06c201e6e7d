"""Pinocchio's inverse dynamics, as forces on the joints of a MuJoCo scene that holds the robot."""

import mujoco
import numpy as np

from zoplan.actuation.gravity_compensation import Compensation
from zoplan.errors import some
from zoplan.robots.joint_map import JointMap
from zoplan.robots.pin import import_pinocchio
from zoplan.robots.robot import Robot


class Feedforward:
    """Forces [k] on the `driven` degrees of freedom [k]. A mimic's force goes to its leader."""

    def __init__(self, robot: Robot, scene: mujoco.MjModel, driven: np.ndarray) -> None:
        self._library, self._robot = import_pinocchio(), robot.pinocchio.copy()
        self._joints = joints = JointMap(scene, self._robot)
        shares = np.eye(scene.nv)[driven]
        for tie in np.flatnonzero(scene.eq_type == mujoco.mjtEq.mjEQ_JOINT.value):
            if scene.eq_obj2id[tie] >= 0:
                mimic, leader = scene.jnt_dofadr[[scene.eq_obj1id[tie], scene.eq_obj2id[tie]]]
                shares[:, mimic] += shares[:, leader] * scene.eq_data[tie, 1]
        if not joints.dofs.size:
            raise ValueError("The task's model has no joint with the name of one of the robot's.")
        if loose := sorted({scene.dof_jntid[d] for d in joints.dofs if not shares[:, d].any()}):
            raise ValueError(
                "feedforward needs a fixed base and a motor on each of the robot's joints, and"
                f" these have none: {some([scene.joint(joint).name for joint in loose])}."
            )
        self._shares = np.zeros((len(driven), self._robot.nv))
        self._shares[:, joints.rates] = shares[:, joints.dofs]
        # Without mimics, each force is one of Pinocchio's, which takes less time to pick.
        picks = self._shares.argmax(axis=1)
        self._picks = picks if (self._shares == np.eye(self._robot.nv)[picks]).all() else None
        self._own = shares * np.isin(np.arange(scene.nv), joints.dofs)
        self._armature, self._damping = scene.dof_armature.copy(), scene.dof_damping.copy()
        roots = scene.body_weldid[scene.dof_bodyid[joints.dofs]]
        bodies = np.isin(scene.body_weldid, roots)
        self.compensation = Compensation(bodies, scene.dof_jntid[joints.dofs])
        self._robot.gravity.linear = _gravity_as_mounted(robot.model, scene, int(roots.min()))
        self._data = self._robot.createData()  # Pinocchio keeps the GIL, so threads may share it

    def gravity(self, qpos: np.ndarray) -> np.ndarray:
        """The forces that hold the robot still."""
        q = self._joints.configuration(qpos)
        forces = self._library.computeGeneralizedGravity(self._robot, self._data, q)
        if self._picks is not None:
            return forces[self._picks]
        return (self._shares * forces).sum(axis=1)  # a matrix product would give up the GIL

    def beyond_gravity(self, qpos: np.ndarray, qvel: np.ndarray, qacc: np.ndarray) -> np.ndarray:
        """The further forces for a motion, with the scene's armature and damping."""
        joints = self._joints
        motion = (joints.configuration(qpos), *(joints.velocity(qpos, r) for r in (qvel, qacc)))
        forces = self._shares @ self._library.rnea(self._robot, self._data, *motion)
        forces += self._own @ (self._armature * qacc + self._damping * qvel)
        return forces - self.gravity(qpos)


def _gravity_as_mounted(alone: mujoco.MjModel, scene: mujoco.MjModel, first: int) -> np.ndarray:
    """In the robot's own world, which a scene may have turned. `first` is a body on its base."""
    base, turns = scene.body(scene.body_parentid[first]).name, []
    for model in (alone, scene):
        data = mujoco.MjData(model)
        mujoco.mj_kinematics(model, data)
        body = max(0, mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_BODY, base))
        turns.append(data.xmat[body].reshape(3, 3).copy())
    return turns[0] @ turns[1].T @ scene.opt.gravity
