"""Checks a URDF's numbers and shapes, since neither library names the link or joint at fault.

Each value is written back in full, so that the libraries' own defaults and parsers play no part.
"""

import math
from xml.etree.ElementTree import Element, SubElement

from zoplan.errors import check_choice
from zoplan.robots.urdf.xml_tree import numbers, spelled_out

_POSE = {"xyz": "0 0 0", "rpy": "0 0 0"}
_TENSOR = dict.fromkeys(("ixx", "ixy", "ixz", "iyy", "iyz", "izz"), "0")
_SIZES = {
    "box": {"size": "0 0 0"},
    "cylinder": {"radius": "0", "length": "0"},
    "capsule": {"radius": "0", "length": "0"},
    "sphere": {"radius": "0"},
    "mesh": {"scale": "1 1 1"},
}


def settle_values(robot: Element) -> list[str]:
    """Check every value and fill in the defaults, or raise `ValueError` for a wrong value.

    Shapes without size are removed. Return the names of the links that lost a collision shape.
    """
    emptied = []
    for material in robot.findall("material"):
        _normalise_material(material, f"material {material.get('name', '')!r}")
    for joint in robot.findall("joint"):
        _normalise_joint(joint, f"joint {joint.get('name')!r}")
    for link in robot.findall("link"):
        owner = f"link {link.get('name')!r}"
        if (inertial := link.find("inertial")) is not None:
            _normalise(_only(inertial, "origin", owner), _POSE, f"the inertial of {owner}")
            _normalise(_only(inertial, "mass", owner), {"value": "0"}, f"the mass of {owner}")
            _normalise(_only(inertial, "inertia", owner), _TENSOR, owner)
        for part in [*link.findall("visual"), *link.findall("collision")]:
            if not _normalise_shape(part, f"a <{part.tag}> of {owner}"):
                link.remove(part)
                emptied += [link.attrib["name"]] * (part.tag == "collision")
    return emptied


def _only(parent: Element, tag: str, owner: str) -> Element:
    """Return the one child with this tag, which is added if it is missing."""
    found = parent.findall(tag)
    if len(found) > 1:
        raise ValueError(f"There are {len(found)} <{tag}> elements in {owner}. Keep one.")
    return found[0] if found else SubElement(parent, tag)


def _normalise(element: Element, defaults: dict[str, str], owner: str) -> list[float]:
    found = []
    for key, default in defaults.items():
        values = numbers(element, key, default, owner)
        found += values
        element.set(key, spelled_out(values))
    return found


def _normalise_joint(joint: Element, owner: str) -> None:
    _normalise(_only(joint, "origin", owner), _POSE, f"the origin of {owner}")
    if joint.get("type") in ("fixed", "floating"):  # exporters leave zero axes and the like here
        joint[:] = [child for child in joint if child.tag in ("origin", "parent", "child")]
        return
    # The format's default is x. A planar joint that gives no axis is a base on the floor.
    axis = _only(joint, "axis", owner)
    default = "0 0 1" if joint.get("type") == "planar" else "1 0 0"
    direction = numbers(axis, "xyz", default, f"the axis of {owner}")
    length = math.hypot(*direction)
    if not length:
        raise ValueError(f"The axis of {owner} is zero. Give a direction, such as '0 0 1'.")
    axis.set("xyz", spelled_out(value / length for value in direction))
    _only(joint, "limit", owner)
    _normalise(_only(joint, "dynamics", owner), {"damping": "0", "friction": "0"}, owner)
    for mimic in joint.findall("mimic"):
        _normalise(mimic, {"multiplier": "1", "offset": "0"}, f"the mimic of {owner}")


def _normalise_shape(part: Element, owner: str) -> bool:
    """Check and complete a visual or collision element, and return whether its shape has a size."""
    _normalise(_only(part, "origin", owner), _POSE, f"the origin of {owner}")
    for material in part.findall("material"):
        _normalise_material(material, f"the material of {owner}")
    geometry = _only(part, "geometry", owner)
    if not len(geometry):
        return False
    shape = geometry[0]
    check_choice(f"shape in {owner},", shape.tag, _SIZES)
    needed = ["filename"] if shape.tag == "mesh" else _SIZES[shape.tag]
    if missing := [key for key in needed if key not in shape.attrib]:
        raise ValueError(f"The {shape.tag} in {owner} needs a {' and a '.join(missing)}.")
    scale = shape.get("scale", "").split()
    if len(scale) == 1:
        shape.set("scale", " ".join(scale * 3))
    sizes = _normalise(shape, _SIZES[shape.tag], f"the {shape.tag} in {owner}")
    if shape.tag != "mesh" and min(sizes) < 0:  # a negative scale mirrors a mesh
        raise ValueError(f"The {shape.tag} in {owner} has a negative size: {spelled_out(sizes)}.")
    return min(map(abs, sizes)) > 1e-12


def _normalise_material(material: Element, owner: str) -> None:
    material.attrib.setdefault("name", "")
    for colour in material.findall("color"):
        if len(colour.get("rgba", "").split()) == 3:
            colour.attrib["rgba"] += " 1"
        _normalise(colour, {"rgba": "0.5 0.5 0.5 1"}, owner)
