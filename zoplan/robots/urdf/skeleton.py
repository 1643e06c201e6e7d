"""The links and joints as Pinocchio needs them, with the limits that the MuJoCo model has."""

from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from zoplan.robots.pin import import_pinocchio
from zoplan.robots.urdf.limits import NO_LIMIT, Limits

_KEPT = ("inertial", "parent", "child", "origin", "axis", "dynamics", "mimic")
_LIMITS = ("lowerPositionLimit", "upperPositionLimit", "effortLimit", "velocityLimit")
_LOWER_LIMITS = ("lowerEffortLimit", "lowerVelocityLimit")  # older versions lack these


def skeleton_of(robot: Element, limits: Mapping[str, Limits]) -> str:
    """Return a URDF without shapes, and without what Pinocchio's stricter parser might refuse."""
    skeleton = Element("robot", robot.attrib)
    for part in robot:
        kept = SubElement(skeleton, part.tag, part.attrib)
        kept.extend(child for child in part if child.tag in _KEPT)
        if part.tag == "joint" and (own := limits.get(part.attrib["name"])):
            keys = ("lower", "upper", "effort", "velocity")
            values = {key: str(np.clip(getattr(own, key), -NO_LIMIT, NO_LIMIT)) for key in keys}
            SubElement(kept, "limit", values)
    return ElementTree.tostring(skeleton, "unicode")


def pinocchio_model(skeleton: str) -> Any:
    """Build the Pinocchio model. Its parser refuses infinity, so infinite limits are set later."""
    model = import_pinocchio().buildModelFromXML(skeleton)
    for name in (*_LIMITS, *_LOWER_LIMITS):
        if (values := getattr(model, name, None)) is not None:
            setattr(
                model, name, np.where(abs(values) == NO_LIMIT, np.copysign(np.inf, values), values)
            )
    return model
