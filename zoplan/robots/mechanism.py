"""What a URDF says of its joints that MuJoCo's importer leaves out: motors and mimics."""

from xml.etree.ElementTree import Element

import mujoco

from zoplan.errors import check_choice
from zoplan.robots.urdf_xml import numbers

_DRIVEN = ("revolute", "continuous", "prismatic")
_STIFF = (0.999, 0.9999, 0.001, 0.5, 2.0)  # a mimic stands for gears, which do not give


def scalar_joints(robot: Element) -> dict[str, Element]:
    """The joints with one degree of freedom, by name, in the file's order."""
    return {j.attrib["name"]: j for j in robot.findall("joint") if j.get("type") in _DRIVEN}


def limits(robot: Element, kind: str) -> dict[str, float]:
    """Each joint's "effort" or "velocity" limit. Exporters write zero for one that is unknown."""
    found = {
        name: abs(numbers(joint.find("limit"), kind, "0", f"joint {name!r}")[0])
        for name, joint in scalar_joints(robot).items()
    }
    return {name: limit for name, limit in found.items() if limit}


def add_mechanism(spec: mujoco.MjSpec, robot: Element) -> list[str]:
    """Tie each mimic to its leader, give every other joint a motor, and name unbounded motors."""
    joints, efforts, unbounded = scalar_joints(robot), limits(robot, "effort"), []
    for name, joint in joints.items():
        if joint.get("type") == "continuous":
            spec.joint(name).limited = mujoco.mjtLimited.mjLIMITED_FALSE
            spec.joint(name).range = (0, 0)
        if (mimic := joint.find("mimic")) is not None:
            _add_mimic(spec, name, mimic, [other for other in joints if other != name])
            continue
        motor = spec.add_actuator(name=name, target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        if name in efforts:
            motor.ctrlrange = (-efforts[name], efforts[name])
        else:
            unbounded.append(name)
    return unbounded


def _add_mimic(spec: mujoco.MjSpec, name: str, mimic: Element, others: list[str]) -> None:
    check_choice(f"joint for {name!r} to mimic,", mimic.get("joint"), others)
    tie = spec.add_equality(name=name, name1=name, name2=mimic.get("joint"), solimp=_STIFF)
    tie.type, tie.objtype = mujoco.mjtEq.mjEQ_JOINT, mujoco.mjtObj.mjOBJ_JOINT
    offset, multiplier = (
        numbers(mimic, key, default, f"the mimic of joint {name!r}")[0]
        for key, default in (("offset", "0"), ("multiplier", "1"))
    )
    tie.data[:5] = (offset, multiplier, 0, 0, 0)
