"""Adds what MuJoCo's importer leaves out of a URDF's joints: limits, motors and mimics."""

import math
from collections.abc import Mapping
from xml.etree.ElementTree import Element

import mujoco
import numpy as np

from zoplan.robots.urdf.limits import NO_LIMIT, Limits
from zoplan.robots.urdf.mimics import Mimic
from zoplan.robots.urdf.xml_tree import numbers

_DRIVEN = ("revolute", "continuous", "prismatic")
_STIFF = (0.999, 0.9999, 0.001, 0.5, 2.0)  # a mimic stands for gears, so its solimp is stiff


def scalar_joints(robot: Element) -> dict[str, Element]:
    """Return the joints with one degree of freedom, by name, in the file's order."""
    return {j.attrib["name"]: j for j in robot.findall("joint") if j.get("type") in _DRIVEN}


def add_mechanism(
    spec: mujoco.MjSpec, robot: Element, limits: Mapping[str, Limits], mimics: Mapping[str, Mimic]
) -> list[str]:
    """Couple each mimic to its leader, and give every other joint a motor.

    Return the names of the motors that have no effort limit.
    """
    unbounded = []
    for name, joint in scalar_joints(robot).items():
        _set_joint(spec.joint(name), joint, limits[name])
        if name in mimics:
            _add_mimic(spec, name, mimics[name])
            continue
        motor = spec.add_actuator(name=name, target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        effort = limits[name].effort
        if math.isfinite(effort):
            motor.ctrlrange = (-effort, effort)
        else:
            unbounded.append(name)
    return unbounded


def _set_joint(target: mujoco.MjsJoint, joint: Element, limits: Limits) -> None:
    owner = f"joint {target.name!r}"
    dynamics = joint.find("dynamics")
    target.axis = numbers(joint.find("axis"), "xyz", "1 0 0", owner)
    (target.damping[0],) = numbers(dynamics, "damping", "0", owner)
    (target.frictionloss,) = numbers(dynamics, "friction", "0", owner)
    ends = (limits.lower, limits.upper)
    if np.isfinite(ends).any():
        target.range = np.clip(ends, -NO_LIMIT, NO_LIMIT)
    if math.isfinite(limits.effort):
        target.actfrcrange = (-limits.effort, limits.effort)


def _add_mimic(spec: mujoco.MjSpec, name: str, mimic: Mimic) -> None:
    equality = spec.add_equality(name=name, name1=name, name2=mimic.leader, solimp=_STIFF)
    equality.type = mujoco.mjtEq.mjEQ_JOINT
    equality.objtype = mujoco.mjtObj.mjOBJ_JOINT
    equality.data[:5] = (mimic.offset, mimic.multiplier, 0, 0, 0)
