"""The links' masses and inertias, exactly as the URDF has them."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from zoplan.robots.urdf.xml_tree import numbers

_MIN_INERTIA = 1e-12  # MuJoCo refuses a moving body with no mass or inertia at all
# Exporters give a dummy link up to about this mass or moment, in kg or kg m².
_DUMMY_INERTIA = 2e-6
_LEAST_SHARE = 1e-3  # of all that a joint carries, which the joints beyond it must leave to it
_NO_INERTIA = 1e-10
_TENSOR = ("ixx", "ixy", "ixz", "ixy", "iyy", "iyz", "ixz", "iyz", "izz")


@dataclass(frozen=True, eq=False)
class Inertial:
    """A link's mass, centre of mass, principal axes (w, x, y, z) and moments in rising order."""

    mass: float
    centre: list[float]
    axes: np.ndarray
    moments: np.ndarray

    @property
    def is_possible(self) -> bool:
        """Whether a real body can have these moments, within a URDF's usual rounding."""
        return bool(self.moments[0] + self.moments[1] >= (1 - 1e-3) * self.moments[2])


def take_inertials(robot: Element) -> dict[str, Inertial]:
    """Remove and return each link's <inertial>, since MuJoCo rounds some and refuses others."""
    inertials = {}
    for link in robot.findall("link"):
        name = link.attrib["name"]
        element = link.find("inertial")
        inertials[name] = _read(Element("none") if element is None else element, f"link {name!r}")
        for element in link.findall("inertial"):
            link.remove(element)
    return inertials


def _read(inertial: Element, owner: str) -> Inertial:
    origin = inertial.find("origin")
    (mass,) = numbers(inertial.find("mass"), "value", "0", f"the mass of {owner}")
    if mass < 0:
        raise ValueError(f"The mass of {owner} is negative: {mass}.")
    tensor = [numbers(inertial.find("inertia"), entry, "0", owner) for entry in _TENSOR]
    moments, axes = np.linalg.eigh(np.reshape(tensor, (3, 3)))
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    turn = Rotation.from_euler("xyz", numbers(origin, "rpy", "0 0 0", owner))
    quat = np.roll((turn * Rotation.from_matrix(axes)).as_quat(), 1)
    return Inertial(mass, numbers(origin, "xyz", "0 0 0", owner), quat, moments)


def set_inertials(spec: mujoco.MjSpec, inertials: dict[str, Inertial]) -> None:
    """Give each body its link's values, or the nearest ones that MuJoCo compiles."""
    # Only bodies that a scene adds take their mass from their geoms.
    spec.compiler.inertiafromgeom = mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO
    for body in spec.bodies[1:]:
        inertial = inertials[body.name]
        moments = inertial.moments.clip(_MIN_INERTIA)
        moments[:2] += max(0.0, (1 + 1e-12) * moments[2] - moments[:2].sum()) / 2
        body.explicitinertial = True
        body.mass = max(_MIN_INERTIA, inertial.mass)
        body.ipos = inertial.centre
        body.iquat = inertial.axes
        body.inertia = moments


def restore_moments(model: mujoco.MjModel, inertials: dict[str, Inertial]) -> None:
    """Put the URDF's own moments back into the compiled model.

    MuJoCo simulates moments that it would not compile, and Pinocchio takes them as they are.
    """
    for body in range(1, model.nbody):
        moments = inertials[model.body(body).name].moments
        model.body_inertia[body] = np.where(abs(moments) < _MIN_INERTIA, _MIN_INERTIA, moments)
    mujoco.mj_setConst(model, mujoco.MjData(model))


def massless_motions(model: mujoco.MjModel) -> list[str]:
    """Name the joints, each with its link, that can move without moving any mass.

    A joint may carry much and still be one: a floating base without mass spins freely under its
    only arm, whose own joint turns the other way. So this looks at the pivots of the mass matrix,
    which are the inertias that remain when the joints further out give way.
    """
    data = mujoco.MjData(model)
    for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_makeM, mujoco.mj_factorM):
        stage(model, data)
    pivots = 1 / data.qLDiagInv
    least = np.clip(_LEAST_SHARE * model.dof_M0, _NO_INERTIA, _DUMMY_INERTIA)
    joints = map(model.joint, np.unique(model.dof_jntid[~(pivots >= least)]))
    return [f"{joint.name} (link {model.body(joint.bodyid[0]).name})" for joint in joints]
