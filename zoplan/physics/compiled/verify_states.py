"""The states in which a new kernel is checked: along a run, at each limit, and in each contact."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.model.names import name_of
from zoplan.physics.model.state import State, initial_data
from zoplan.physics.quiet import quiet_mujoco

_STEPS_APART = 12
_VISITED = 24
_BEYOND_LIMIT = 2e-3  # metres or radians
_DEPTH = 0.02  # of the smaller geom's radius
_LARGEST_RANGE = 1e4  # an end beyond it stands for no end
_SEARCH_STEPS = 30
_PAIRS_TRIED = 3  # of each kind, until one can be brought into contact
_SPEED = 0.1
_APPROACH_SPEED = 0.3
_BALL_AXIS = np.array([0.6, 0.0, 0.8])
_JOINT = mujoco.mjtJoint
# How far a quantity is from its target, and its gradient [nv], after `mj_comPos`.
_Residual = Callable[[mujoco.MjData], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Probe:
    """A state to check, and the words that name it in a message."""

    state: State
    place: str


class _Pose(NamedTuple):
    """Positions at a constraint, and the direction [nv] that leads deeper into it."""

    qpos: np.ndarray
    inwards: np.ndarray
    place: str


def trial_range(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends [nu] between which to draw random controls."""
    low, high = model.actuator_ctrlrange.T
    return np.where(low < high, low, -1), np.where(low < high, high, 1)


def visited_states(model: mujoco.MjModel, count: int) -> list[State]:
    """Return states along a run with random controls, which falls into contacts and limits."""
    random = np.random.default_rng(0)
    data = mujoco.MjData(model)
    low, high = trial_range(model)
    data.qvel = random.normal(0, 0.3, model.nv)
    states = []
    with quiet_mujoco():
        for _ in range(count):
            data.ctrl = random.uniform(low, high)
            mujoco.mj_step(model, data, _STEPS_APART)
            if np.isfinite(data.qvel).all() and np.isfinite(data.qacc_warmstart).all():
                states.append(State.from_data(data))
    return states


def probes(model: mujoco.MjModel, pairs: list[Pair]) -> Iterator[Probe]:
    """Yield states along a run, and then one for each end of each limit and each kind of pair."""
    for state in visited_states(model, _VISITED):
        yield Probe(state, "along a run with random controls")
    random = np.random.default_rng(1)
    data = initial_data(model)
    home = State.from_data(data)
    for qpos, inwards, place in (
        *_at_limits(model, data, home),
        *_in_contact(model, data, home, pairs),
    ):
        # A constraint that is approached brakes hard, so a kernel that lacks it is far off.
        qvel = random.normal(0, _SPEED, model.nv)
        inwards = inwards / (np.linalg.norm(inwards) or 1.0)
        qvel += (_APPROACH_SPEED - qvel @ inwards) * inwards
        ctrl = random.uniform(*trial_range(model))
        yield Probe(replace(home, qpos=qpos, qvel=qvel, ctrl=ctrl), place)


def _at_limits(model: mujoco.MjModel, data: mujoco.MjData, home: State) -> Iterator[_Pose]:
    for joint in np.flatnonzero(model.jnt_limited):
        at = model.jnt_qposadr[joint]
        dof = model.jnt_dofadr[joint]
        place = f"at the limit of joint {name_of(model, 'joint', joint)}"
        for end, side in _just_beyond(model.jnt_range[joint]):
            qpos = np.array(home.qpos)
            inwards = np.zeros(model.nv)
            if model.jnt_type[joint] != _JOINT.mjJNT_BALL:
                qpos[at] = end
                inwards[dof] = side
            elif side > 0:
                mujoco.mju_axisAngle2Quat(qpos[at : at + 4], _BALL_AXIS, end)
                inwards[dof : dof + 3] = _BALL_AXIS
            yield _Pose(qpos, inwards, place)
    for tendon in np.flatnonzero(model.tendon_limited).tolist():
        place = f"at the limit of tendon {name_of(model, 'tendon', tendon)}"
        for end, side in _just_beyond(model.tendon_range[tendon]):
            residual = _tendon_residual(model, tendon, end)
            if _solve(model, data, home, residual, _BEYOND_LIMIT / 2):
                yield _Pose(data.qpos.copy(), side * residual(data)[1], place)


def _just_beyond(ends: np.ndarray) -> list[tuple[float, int]]:
    """Return a value just beyond each end that is within reach, with -1 or 1 for its side."""
    sides = zip(ends, (-1, 1), strict=True)
    return [(end + side * _BEYOND_LIMIT, side) for end, side in sides if abs(end) < _LARGEST_RANGE]


def _in_contact(
    model: mujoco.MjModel, data: mujoco.MjData, home: State, pairs: list[Pair]
) -> Iterator[_Pose]:
    """Bring one pair of each kind into contact. Those that begin nearest are tried first."""
    data.qpos = home.qpos
    mujoco.mj_kinematics(model, data)
    centres, types = data.geom_xpos.copy(), model.geom_type.tolist()
    is_still = (model.body_dofnum[model.body_weldid[model.geom_bodyid]] == 0).tolist()
    kinds: dict[tuple[object, ...], list[Pair]] = {}
    for pair in pairs:
        a, b = pair.geom1, pair.geom2
        surface = (pair.condim, pair.friction, pair.solref, pair.solimp)
        kinds.setdefault((types[a], types[b], is_still[a] or is_still[b], surface), []).append(pair)
    for alike in kinds.values():
        ends = np.array([(pair.geom1, pair.geom2) for pair in alike])
        distances = np.linalg.norm(centres[ends[:, 0]] - centres[ends[:, 1]], axis=1)
        for a, b in ends[distances.argsort()[:_PAIRS_TRIED]].tolist():
            depth = _DEPTH * min(model.geom_rbound[b], model.geom_rbound[a] or np.inf)
            residual = _gap_residual(model, a, b, depth)
            if _solve(model, data, home, residual, depth / 2):
                names = " and ".join(name_of(model, "geom", geom) for geom in (a, b))
                yield _Pose(data.qpos.copy(), -residual(data)[1], f"where geoms {names} touch")
                break


def _tendon_residual(model: mujoco.MjModel, tendon: int, length: float) -> _Residual:
    row = slice(model.ten_J_rowadr[tendon], model.ten_J_rowadr[tendon] + model.ten_J_rownnz[tendon])

    def residual(data: mujoco.MjData) -> tuple[float, np.ndarray]:
        mujoco.mj_tendon(model, data)
        gradient = np.zeros(model.nv)
        gradient[model.ten_J_colind[row]] = data.ten_J[row]
        return data.ten_length[tendon] - length, gradient

    return residual


def _gap_residual(model: mujoco.MjModel, first: int, second: int, depth: float) -> _Residual:
    bodies = model.geom_bodyid[[first, second]]
    points, jacobians = np.zeros((2, 3)), np.zeros((2, 3, model.nv))

    def residual(data: mujoco.MjData) -> tuple[float, np.ndarray]:
        if model.geom_type[first] == mujoco.mjtGeom.mjGEOM_HFIELD:
            gap = _height_above(model, data, first, second, points)
        else:
            gap = mujoco.mj_geomDistance(model, data, first, second, 1e3, points.reshape(-1))
        for jacobian, point, body in zip(jacobians, points, bodies, strict=True):
            mujoco.mj_jac(model, data, jacobian, None, point, body)
        normal = (points[1] - points[0]) / (gap or 1.0)
        return gap + depth, normal @ (jacobians[1] - jacobians[0])

    return residual


def _height_above(
    model: mujoco.MjModel, data: mujoco.MjData, field: int, geom: int, points: np.ndarray
) -> float:
    """Return the gap to a height field and write its ends, as `mj_geomDistance` cannot.

    The gap is exact where the two overlap. Otherwise it is a short step down.
    """
    mujoco.mj_collision(model, data)
    up, gap = data.geom_xmat[field, 2::3], model.geom_rbound[geom] / 2
    is_own = (np.sort(data.contact.geom, axis=1) == sorted((field, geom))).all(axis=1)
    if is_own.any():
        gap = data.contact.dist[is_own].min()
    points[:] = data.geom_xpos[geom] - up * gap, data.geom_xpos[geom]
    return float(gap)


def _solve(
    model: mujoco.MjModel, data: mujoco.MjData, home: State, residual: _Residual, tolerance: float
) -> bool:
    """Move `data.qpos` from home by Newton's method, and return whether the residual vanished."""
    data.qpos = home.qpos
    for _ in range(_SEARCH_STEPS):
        mujoco.mj_kinematics(model, data)
        mujoco.mj_comPos(model, data)
        miss, gradient = residual(data)
        if abs(miss) < tolerance:
            return True
        if not gradient @ gradient > 1e-12:
            return False
        step = -miss * gradient / (gradient @ gradient)
        # A long step is safe along slides, but a joint that turns would overshoot.
        largest_turn = np.abs(step[_is_turning(model)]).max(initial=0.0)
        mujoco.mj_integratePos(model, data.qpos, step, 1 / max(1, 2 * largest_turn))
    return False


def _is_turning(model: mujoco.MjModel) -> np.ndarray:
    """Return which degrees of freedom [nv] are rotations."""
    is_turning = model.jnt_type[model.dof_jntid] != _JOINT.mjJNT_SLIDE.value
    free = model.jnt_dofadr[model.jnt_type == _JOINT.mjJNT_FREE.value]
    is_turning[free[:, None] + np.arange(3)] = False
    return is_turning
