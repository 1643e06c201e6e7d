"""The contact sensor: the contacts that match, reduced to a few slots."""

from collections.abc import Iterator

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import sign
from zoplan.physics.compiled.codegen.memory import Matrix, Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, loop, maximum, select, when
from zoplan.physics.compiled.collision.detection import reference_frame
from zoplan.physics.compiled.collision.points import FAR, axes
from zoplan.physics.compiled.constraints.contact_frames import (
    ends,
    of_pair,
    pair_ranks,
    seen_from,
)
from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.compiled.model.sensed import contact_matcher
from zoplan.physics.compiled.smooth.kinematics import Frame
from zoplan.physics.compiled.step.observation import Observation, SeenContact
from zoplan.physics.compiled.step.rays import crossing

# Both are in MuJoCo's order.
_FIELDS = ("found", "force", "torque", "dist", "pos", "normal", "tangent", "linvel", "angvel")
_REDUCTIONS = ("none", "mindist", "maxforce", "netforce")
_PLANE_CAPSULE = [mujoco.mjtGeom.mjGEOM_PLANE.value, mujoco.mjtGeom.mjGEOM_CAPSULE.value]
_Matches = Iterator[tuple[SeenContact, Value]]


def contact_sensor(seen: Observation, sensor: int) -> np.ndarray:
    """The slots, one after the other. Those without a contact are zero."""
    bits, reduction = seen.m.sensor_intprm[sensor, :2]
    fields, reduction = [f for k, f in enumerate(_FIELDS) if bits >> k & 1], _REDUCTIONS[reduction]
    width = sum(1 if field in ("found", "dist") else 3 for field in fields)
    slots = sp.zeros(seen.m.sensor_dim[sensor] // width, width)
    has_found = fields[0] == "found"
    with_forces = bool({"force", "torque", "maxforce", "netforce"} & {*fields, reduction})
    count, others = Variable[Value](0.0), fields[has_found:]
    matches = _matches(seen, sensor, count, with_forces and bool(others))
    if not others:
        for _ in matches:
            pass
    elif reduction == "netforce":
        net = _net(seen, sensor, matches)
        slots[0, has_found:] = np.concatenate([net[field] for field in others])
    else:
        _select(seen, matches, reduction, others, slots[:, has_found:])
    if has_found:
        slots[:, 0] = count.get()
    most = 1 if reduction == "netforce" else len(slots)
    filled = (count.get() > k + 0.5 if k < most else False for k in range(len(slots)))
    return np.concatenate(list(map(sp.where, filled, slots, sp.zeros(*slots.shape))))


def _matches(seen: Observation, sensor: int, count: Variable[Value], with_forces: bool) -> _Matches:
    """Each contact that matches, and the lanes in which it does. It counts them on the way."""
    m, side = seen.m, contact_matcher(seen.m, sensor)
    for found in seen.contacts(lambda pair: side(pair.geom1, pair.geom2), with_forces):
        lanes = found.lanes
        if m.sensor_objtype[sensor] == mujoco.mjtObj.mjOBJ_SITE:
            zone = seen.kin.frame("site", site := m.sensor_objid[sensor])
            point = seen_from(seen.kin, found.group, found.contact, zone) @ zone.mat
            lanes &= crossing(m.site_type[site], m.site_size[site], point, sp.zeros(3))[1] >= 0.0
        count.set(count.get() + select(lanes, 1.0, 0.0))
        yield found, lanes


def _select(
    seen: Observation, matches: _Matches, reduction: str, fields: list[str], slots: np.ndarray
) -> None:
    """Fill `slots` with each lane's first contacts. Ties go by MuJoCo's order of contacts."""
    best = Matrix(len(slots), 2 + slots.shape[1])
    with loop(len(slots)) as slot:
        best[slot] = sp.vector([FAR, FAR, *sp.zeros(slots.shape[1])])
    ranks = pair_ranks(seen.m, seen.touching[0])
    for found, lanes in matches:
        distance, strength = found.contact.touch.distance, sp.norm(found.force[:3])
        key = {"none": 0.0, "mindist": distance, "maxforce": -strength}[reduction]
        rank = pick([float(rank) for rank in ranks[found.number]], found.contact.pair)
        values = _values(seen, found)
        entry = sp.vector([key, rank, *(x for field in fields for x in values[field])])
        state = Variable((entry, 0.0))
        with when(lanes), loop(len(slots)) as slot:
            (carried, has_place), kept = state.get(), best[slot]
            is_before = (key < kept[0]) | ((key <= kept[0]) & (rank < kept[1]))
            moves = lanes & (is_before | (has_place > 0.0))
            best[slot] = sp.where(moves, carried, kept)
            state.set((sp.where(moves, kept, carried), select(moves, 1.0, 0.0)))
    for k in range(len(slots)):
        slots[k] = best[k][2:]


def _values(seen: Observation, found: SeenContact) -> dict[str, np.ndarray]:
    """Every field of one contact. Those that nothing reads are pruned."""
    m, kin, touch = seen.m, seen.kin, found.contact.touch

    def capsule(pair: Pair) -> int:
        return (
            pair.geom2 if m.geom_type[[pair.geom1, pair.geom2]].tolist() == _PLANE_CAPSULE else -1
        )

    def along(pair: Pair) -> np.ndarray:
        return kin.frame("geom", pair.geom2).mat[:, 2] if capsule(pair) >= 0 else sp.zeros(3)

    # The collider of a capsule on a plane leaves the sign of its tangent open.
    turn = sign(touch.tangent @ of_pair(found.group, found.contact, along, capsule))
    # A reversed contact has its frame turned about the second tangent.
    signs = sp.vector([1.0, turn, turn * found.side])
    first, second = (
        sp.motion_at(pick([seen.velocities[-1], *seen.velocities], dof + 1), arm)
        for dof, arm in ends(kin, found.group, found.contact)
    )
    return {
        "force": found.force[:3] * signs,
        "torque": found.force[3:] * signs,
        "dist": sp.vector([touch.distance]),
        "pos": seen_from(kin, found.group, found.contact, kin.bodies[0]),
        "normal": touch.normal * found.side,
        "tangent": touch.tangent * (turn * found.side),
        "linvel": axes(touch) @ (second - first)[3:] * signs,
        "angvel": axes(touch) @ (second - first)[:3] * signs,
    }


def _net(seen: Observation, sensor: int, matches: _Matches) -> dict[str, np.ndarray]:
    """One contact at the mean of the positions, weighted by force, with the wrench of all."""
    origin, sums = _nearby_frame(seen, sensor), Variable(sp.zeros(10))
    for found, lanes in matches:
        push, torque = found.force.reshape(2, 3) @ axes(found.contact.touch) * found.side
        arm = seen_from(seen.kin, found.group, found.contact, origin)
        weight = select(push @ push > 0.0, sp.norm(push), 0.0)
        terms = sp.vector([*sp.wrench(arm, push, torque), *(arm * weight), weight])
        sums.set(sp.where(lanes, sums.get() + terms, sums.get()))
    torque, push, moment, (weight,) = np.split(sums.get(), [3, 6, 9])
    centre = moment / maximum(sp.TINY, weight)
    return {
        "force": push,
        "torque": torque - sp.cross(centre, push),
        "dist": sp.zeros(1),
        "pos": sp.where(weight > 0.0, origin.pos + centre, sp.zeros(3)),
        "normal": sp.vector([1, 0, 0]),
        "tangent": sp.vector([0, 1, 0]),
    }


def _nearby_frame(seen: Observation, sensor: int) -> Frame:
    """Torques about the world's origin would lose their digits far from it."""
    side = contact_matcher(seen.m, sensor)
    pairs = [pair for pair in seen.m.pairs if side(pair.geom1, pair.geom2)]
    return reference_frame(seen.kin, pairs[0]) if pairs else seen.kin.bodies[0]
