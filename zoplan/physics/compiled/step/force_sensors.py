"""The accelerometer, and the force and torque with which a parent holds a site's body."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.collision.points import axes
from zoplan.physics.compiled.constraints.contact_frames import seen_from
from zoplan.physics.compiled.constraints.equalities import tied_frames
from zoplan.physics.compiled.constraints.laws import force
from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.compiled.model.sensed import subtree
from zoplan.physics.compiled.smooth.kinematics import Frame
from zoplan.physics.compiled.smooth.rigid_body import gravity
from zoplan.physics.compiled.step.observation import Observation


def accelerometer(seen: Observation, site: int) -> np.ndarray:
    """Return the site's acceleration in its own axes."""
    return _proper_acceleration(seen, "site", site) @ seen.kin.frame("site", site).mat


def joint_wrench(seen: Observation, site: int) -> np.ndarray:
    """Return the torque about the site and the force, in its axes, [2, 3].

    It is what the bodies from the site's down need for their motion, less what else pushes them.
    """
    frame = seen.kin.frame("site", site)
    inside = subtree(seen.m, seen.m.site_bodyid[site])
    needed = sum(_needed(seen, body, frame) for body in np.flatnonzero(inside).tolist())
    wrench = needed - _of_contacts(seen, inside, frame) - _of_ties(seen, inside, frame)
    return wrench.reshape(2, 3) @ frame.mat


def _proper_acceleration(seen: Observation, kind: str, index: int) -> np.ndarray:
    motion = seen.accelerations[seen.kin.dof_of(kind, index)]
    swerve = sp.cross(seen.angvel(kind, index), seen.linvel(kind, index))
    return sp.at_point(motion, seen.kin.frame(kind, index).arm) + swerve - gravity(seen.m)


def _needed(seen: Observation, body: int, about: Frame) -> np.ndarray:
    """Return the wrench that the Newton-Euler equations need, less `xfrc_applied`."""
    m, frame = seen.m, seen.kin.frame("inertial", body)
    moments = sp.vector(m.body_inertia[body])
    spin = seen.angvel("body", body) @ frame.mat
    spin_rate = seen.accelerations[m.body_dof[body]][:3] @ frame.mat
    torque = frame.mat @ sp.cross(spin, moments * spin, moments * spin_rate)
    push = _proper_acceleration(seen, "inertial", body) * sp.scalar(m.body_mass[body])
    applied = seen.scene.xfrc_applied[6 * body : 6 * body + 6]
    return sp.wrench(frame.pos_from(about) - about.offset, push - applied[:3], torque - applied[3:])


def _of_contacts(seen: Observation, inside: np.ndarray, about: Frame) -> np.ndarray:
    def side(pair: Pair) -> float:
        first, second = inside[seen.m.geom_bodyid[[pair.geom1, pair.geom2]]]
        return float(second) - float(first)

    total = Variable(sp.zeros(6))
    for found in seen.contacts(side, with_forces=True):
        push, torque = found.force.reshape(2, 3) @ axes(found.contact.touch)
        arm = seen_from(seen.kin, found.group, found.contact, about)
        total.set(total.get() + sp.wrench(arm, push, torque) * found.side)
    return total.get()


def _of_ties(seen: Observation, inside: np.ndarray, about: Frame) -> np.ndarray:
    """Find the wrenches of connects and welds. MuJoCo applies each end's at its own anchor."""
    m, total = seen.m, sp.zeros(6)
    for i, tie in enumerate(seen.solved.equalities):
        if m.eq_type[i] > mujoco.mjtEq.mjEQ_WELD.value:
            continue
        bodies, (first, second) = tied_frames(seen.kin, i)
        pulls, torque = force(tie.law, seen.residual(tie)), sp.zeros(3)
        if m.eq_type[i] == mujoco.mjtEq.mjEQ_WELD:
            # Its last rows measure the imaginary part of `second^-1 first`.
            turned = sp.quat_product(second.quat, sp.vector([0, *pulls[3:]]))
            torque = sp.quat_product(turned, sp.quat_inverse(first.quat))[1:]
            torque = torque * float(0.5 * m.eq_data[i, 10])
        for body, end, side in zip(bodies, (first, second), (1.0, -1.0), strict=True):
            if inside[body]:
                total += sp.wrench(end.pos_from(about) - about.offset, pulls[:3], torque) * side
    return total
