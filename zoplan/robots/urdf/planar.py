"""Replaces a planar joint by two slides and a hinge, which both libraries and motors support."""

import copy
from xml.etree.ElementTree import Element, SubElement

import mujoco
import numpy as np

from zoplan.robots.urdf.xml_tree import link_of, names_of, numbers, spelled_out

_PARTS = {"_TX": "prismatic", "_TY": "prismatic", "_RZ": "continuous"}  # as MuJoCo names them


def without_planar_joints(robot: Element) -> Element:
    """Return a copy of the links and joints, with each planar joint split into three.

    Links without mass join the three parts.
    """
    plain = Element("robot", name=robot.get("name") or "robot")
    plain.extend(copy.deepcopy(robot.findall("link")))
    taken = {*names_of(robot, "link"), *names_of(robot, "joint")}
    for joint in robot.findall("joint"):
        if joint.get("type") != "planar":
            plain.append(copy.deepcopy(joint))
            continue
        names = [joint.attrib["name"] + ending for ending in _PARTS]
        if taken.intersection(names):
            raise ValueError(f"Planar joint {joint.get('name')!r} needs the names {names} itself.")
        plain.extend(_parts(joint, names))
    return plain


def _parts(joint: Element, names: list[str]) -> list[Element]:
    normal = numbers(joint.find("axis"), "xyz", "0 0 1", f"joint {joint.get('name')!r}")
    turn = np.empty(4)
    axes = np.empty(9)
    mujoco.mju_quatZ2Vec(turn, np.array(normal))
    mujoco.mju_quat2Mat(axes, turn)
    links = [link_of(joint, "parent"), *names[:2], link_of(joint, "child")]
    parts = [Element("link", name=name) for name in names[:2]]
    for i, kind in enumerate(_PARTS.values()):
        part = Element("joint", name=names[i], type=kind)
        parts.append(part)
        SubElement(part, "parent", link=links[i])
        SubElement(part, "child", link=links[i + 1])
        SubElement(part, "axis", xyz=spelled_out(axes[i::3]))
        shared = ("limit", "dynamics") if i else ("limit", "dynamics", "origin")
        part.extend(copy.deepcopy([child for child in joint if child.tag in shared]))
        if (limit := part.find("limit")) is None:
            limit = SubElement(part, "limit")
        if not {"lower", "upper"} & set(limit.attrib):  # a plane usually has no edge
            limit.attrib.update(lower="-inf", upper="inf")
    return parts
