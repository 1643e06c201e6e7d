"""Mimic joints: whom they follow, and whether their limits let them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from zoplan.errors import check_choice
from zoplan.robots.urdf.limits import LOCKED_HALF_WIDTH, Limits
from zoplan.robots.urdf.xml_tree import numbers

_ROUNDING = 0.05  # the share of a range that may be lost, or be left, by rounded limits alone
_REPLACED = "Mimics have limits that contradict their leaders', so the leaders' hold for both"
_NARROWER = "Mimics have limits that keep their leaders from a part of their range"
_LOOP = "Mimics follow each other in a loop, so no motor moves them"

Range = tuple[float, float]


@dataclass(frozen=True)
class Mimic:
    """A joint's position is `offset + multiplier * position` of its leader."""

    leader: str
    multiplier: float
    offset: float

    def image(self, ends: Range) -> Range:
        """Return the range through which the joint moves while its leader goes through `ends`."""
        if not self.multiplier:
            return self.offset - LOCKED_HALF_WIDTH, self.offset + LOCKED_HALF_WIDTH
        lower, upper = sorted(self.offset + self.multiplier * end for end in ends)
        return lower, upper


def read_mimics(joints: Mapping[str, Element]) -> dict[str, Mimic]:
    """Return the mimics among the joints with one degree of freedom, by name."""
    mimics = {}
    for name, joint in joints.items():
        if (element := joint.find("mimic")) is not None:
            leader = element.get("joint", "")
            check_choice(f"joint for {name!r} to mimic,", leader, [j for j in joints if j != name])
            owner = f"the mimic of joint {name!r}"
            (multiplier,) = numbers(element, "multiplier", "1", owner)
            (offset,) = numbers(element, "offset", "0", owner)
            mimics[name] = Mimic(leader, multiplier, offset)
    return mimics


def reconcile_limits(
    limits: Mapping[str, Limits], mimics: Mapping[str, Mimic]
) -> dict[str, Limits]:
    """Return the joints' limits, with no mimic's own limits jamming its leader.

    ROS ignores a mimic's limits, so many files copy the leader's there, or have the wrong sign.
    """
    settled = dict(limits)
    waiting = dict(mimics)
    while ready := [name for name, mimic in waiting.items() if mimic.leader not in waiting]:
        for name in ready:
            mimic = waiting.pop(name)
            is_copy = _ends(limits[name]) == _ends(limits[mimic.leader])
            needed = mimic.image(_ends(settled[mimic.leader]))
            settled[name] = _reconciled(limits[name], needed, is_copy)
    for name in waiting:
        settled[name] = replace(limits[name], doubts=(*limits[name].doubts, _LOOP))
    return settled


def _reconciled(own: Limits, needed: Range, is_copy: bool) -> Limits:
    """Return a mimic's limits, given the range that it needs to follow its leader."""
    lower, upper = needed
    width = upper - lower
    slack = _ROUNDING * width if math.isfinite(width) else 0.0
    slack = max(slack, 4 * LOCKED_HALF_WIDTH)
    if own.lower <= lower + slack and own.upper >= upper - slack:
        return own
    room = min(upper, own.upper) - max(lower, own.lower)
    if is_copy or room <= slack:
        return replace(own, lower=lower, upper=upper, doubts=(*own.doubts, _REPLACED))
    return replace(own, doubts=(*own.doubts, _NARROWER))


def _ends(limits: Limits) -> Range:
    return limits.lower, limits.upper
