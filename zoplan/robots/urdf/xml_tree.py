"""Reads a URDF's XML, and reports its errors in the URDF's own terms."""

import math
import shlex
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from zoplan.errors import check_choice
from zoplan.text import decode_xml

MAX_BYTES = 32 * 2**20
MAX_LINKS = 2000
_LARGEST = 1e15
_JOINT_TYPES = ("revolute", "continuous", "prismatic", "fixed", "floating", "planar")
_IGNORED_TAGS = ("gazebo", "ros2_control", "transmission")


def read_document(path: Path) -> Element:
    """Return the <robot> element, or raise `ValueError` unless its links form one tree."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"A URDF may be at most {MAX_BYTES // 2**20} MiB.")
    robot = _parse(decode_xml(path.read_bytes()))
    for element in [child for child in robot if child.tag in _IGNORED_TAGS]:
        robot.remove(element)
    if any(map(_is_xacro, robot.iter())):
        plain = path.with_name(path.name.removesuffix(".xacro").removesuffix(".urdf") + ".urdf")
        plain = plain.with_suffix(".plain.urdf") if plain == path else plain
        command = shlex.join(["xacro", str(path), "-o", str(plain)])
        raise ValueError(f"This is a xacro template. Run `{command}`, and load the result.")
    if robot.tag != "robot":
        raise ValueError(f"A URDF's root element is <robot>, and this file's is <{robot.tag}>.")
    _check_tree(robot)
    return robot


def numbers(
    element: Element | None, name: str, default: str, owner: str, may_be_infinite: bool = False
) -> list[float]:
    """Parse an attribute, which must hold as many numbers as `default` does."""
    text = default if element is None else element.get(name, default)
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        values = []
    count = len(default.split())
    if len(values) != count or any(map(math.isnan, values)) or "_" in text:
        wanted = "a number" if count == 1 else f"{count} numbers"
        hint = " Decimals take a point, and spaces separate numbers." if "," in text else ""
        raise ValueError(f"{name} of {owner} must be {wanted}, not {text!r}.{hint}")
    if not may_be_infinite and max(map(abs, values)) > _LARGEST:
        raise ValueError(f"{name} of {owner} must be within {_LARGEST:g} of zero, not {text!r}.")
    return values


def spelled_out(values: Iterable[float]) -> str:
    """Format numbers as an attribute. Tiny ones become 0, since MuJoCo refuses them."""
    return " ".join(str(float(value)) if abs(value) > 1e-30 else "0" for value in values)


def link_of(joint: Element, end: str) -> str:
    """Return the name of a joint's "parent" or "child" link."""
    element = joint.find(end)
    return "" if element is None else element.get("link", "")


def root_link(robot: Element) -> str:
    """Return the name of the one link that is no joint's child."""
    children = {link_of(joint, "child") for joint in robot.findall("joint")}
    roots = [name for name in names_of(robot, "link") if name not in children]
    if len(roots) != 1:
        raise ValueError(f"Exactly one link must be no joint's child, but these are: {roots}.")
    return roots[0]


def names_of(robot: Element, tag: str) -> list[str]:
    """Return the names of all links, or of all joints."""
    return [element.get("name", "") for element in robot.findall(tag)]


def _parse(text: str) -> Element:
    """Parse XML without namespaces, since ROS accepts the undeclared prefixes of Gazebo's tags."""
    builder = ElementTree.TreeBuilder()
    parser = expat.ParserCreate()
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    try:
        parser.Parse(text.strip().rstrip("\x1a"), True)
    except expat.ExpatError as error:
        raise ValueError(f"The file is not well-formed XML: {error}.") from None
    return builder.close()


def _is_xacro(element: Element) -> bool:
    values = " ".join(element.attrib.values())
    return element.tag.startswith("xacro:") or "${" in values or "$(" in values


def _check_tree(robot: Element) -> None:
    links = names_of(robot, "link")
    joints = robot.findall("joint")
    if not 0 < len(links) <= MAX_LINKS:
        raise ValueError(f"The robot has {len(links)} links, and needs 1 to {MAX_LINKS}.")
    for tag in ("link", "joint"):
        names = names_of(robot, tag)
        if "" in names:
            at = names.index("")
            place = f"The {tag} after {names[at - 1]!r}" if at else f"The first {tag}"
            raise ValueError(f"{place} has no name.")
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f"Each {tag} needs a name of its own, and {count} have {name!r}.")
    parents: dict[str, str] = {}
    for joint in joints:
        name = joint.attrib["name"]
        child = link_of(joint, "child")
        check_choice(f"type of joint {name!r},", joint.get("type"), _JOINT_TYPES)
        for end in ("parent", "child"):
            check_choice(f"{end} link of joint {name!r},", link_of(joint, end), links)
        if child in parents:
            both = [other.get("name") for other in joints if link_of(other, "child") == child]
            raise ValueError(f"Link {child!r} is the child of joints {both}. A URDF has no loops.")
        parents[child] = link_of(joint, "parent")
    reached = {root_link(robot)} if len(parents) < len(links) else set()
    while below := {child for child, parent in parents.items() if parent in reached} - reached:
        reached |= below
    if looped := sorted(set(links) - reached):
        raise ValueError(f"These links form a loop, which a URDF cannot have: {looped}.")
