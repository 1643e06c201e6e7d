"""All actuators together: from controls and activations to joint forces, within the limits."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import Value, select
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuators.dc_motors import DC_MOTOR
from zoplan.physics.compiled.smooth.actuators.gain_and_bias import GAIN_AND_BIAS
from zoplan.physics.compiled.smooth.actuators.law import Effort, Inputs, Law, limited
from zoplan.physics.compiled.smooth.actuators.orientation import ORIENTATION
from zoplan.physics.compiled.smooth.actuators.pid import PID
from zoplan.physics.compiled.smooth.actuators.transmissions import (
    ON_JOINTS,
    Grips,
    is_implicit,
    transmission,
)
from zoplan.physics.compiled.smooth.kinematics import Configuration, Kinematics

_GROUPS = 31
_GAIN, _ON_TENDON = mujoco.mjtGain, mujoco.mjtTrn.mjTRN_TENDON.value
_LAWS = {
    _GAIN.mjGAIN_DCMOTOR.value: DC_MOTOR,
    _GAIN.mjGAIN_PID.value: PID,
    _GAIN.mjGAIN_SO3.value: ORIENTATION,
}


@dataclass(frozen=True)
class Actuation:
    """The actuators' `forces` [nout], the joint forces [nv], and the activations' rates [na].

    Attributes:
        strokes: The length and the velocity of each actuator's first output, [nactuator, 2].
        dampers: Each force's Jacobian [nv], and how much it falls with its own velocity.
    """

    forces: np.ndarray
    joint_forces: np.ndarray
    act_dot: np.ndarray
    strokes: np.ndarray
    dampers: list[tuple[np.ndarray, Value]]


def clamped_controls(m: Description, ctrl: np.ndarray) -> np.ndarray:
    """Return the controls within their ranges, where MuJoCo enforces those."""
    is_limited = m.actuator_ctrllimited * m.enabled("CLAMPCTRL")
    return sp.vector(
        clip(value, *m.actuator_ctrlrange[i]) if is_limited[i] else value
        for i, value in enumerate(ctrl)
    )


def own_part(m: Description, kind: str, actuator: int) -> slice:
    """Return where an actuator's entries lie among all of a kind: "ctrl", "act" or "out"."""
    first, count = (int(getattr(m, f"actuator_{kind}{n}")[actuator]) for n in ("adr", "num"))
    return slice(first, first + count) if count else slice(0)


def next_activations(
    m: Description, act: np.ndarray, act_dot: np.ndarray, strokes: np.ndarray
) -> np.ndarray:
    """Return the activations after one step, [na]. The `strokes` are those at its start."""
    later = act.copy()
    for i in np.flatnonzero(m.actuator_actnum * m.enabled("ACTUATION")).tolist():
        own = own_part(m, "act", i)
        rates = act_dot[own] * float(_is_active(m, i))
        later[own] = _law(m, i).advance(m, i, act[own], rates, strokes[i])
    return later


def actuation(
    kin: Kinematics,
    q: Configuration,
    qvel: np.ndarray,
    act: np.ndarray,
    ctrl: np.ndarray,
    compensation: np.ndarray,
    grips: Grips,
) -> Actuation:
    """Apply clamped controls, and the gravity compensation [nv] that the actuators provide."""
    m, is_on = kin.m, kin.m.enabled("ACTUATION")

    @functools.cache
    def inputs(i: int) -> Inputs:
        lengths = transmission(kin, q, i, grips)
        return Inputs(ctrl[own_part(m, "ctrl", i)], act[own_part(m, "act", i)], lengths, qvel)

    @functools.cache
    def effort(i: int) -> Effort:
        return _law(m, i).effort(m, i, inputs(i))

    forces, act_dot, strokes = sp.zeros(m.nout), sp.zeros(m.na), sp.zeros(m.nactuator, 2)
    total, slopes = compensation * is_on, []
    for i in range(m.nactuator * is_on):
        act_dot[own_part(m, "act", i)], strokes[i] = effort(i).act_dot, inputs(i).stroke()
        if not _is_active(m, i):
            continue
        pushes, is_free = _within_limits(m, i, effort)
        forces[own_part(m, "out", i)] = pushes = pushes + effort(i).drag
        damping = (effort(i).damping * is_free + effort(i).drag_damping) * float(is_implicit(m, i))
        for length, force in zip(inputs(i).lengths, pushes, strict=True):
            total = total + length.jacobian * force
            slopes.append((length.jacobian, damping, int(m.actuator_trntype[i]) in ON_JOINTS))
    free = sp.vector([1.0] * m.nv)
    for joint in np.flatnonzero(m.jnt_actfrclimited * is_on):
        dof = m.jnt_dofadr[joint]
        total[dof], free[dof] = limited(total[dof], *m.jnt_actfrcrange[joint])
    # A joint at its limit of force ends the implicit damping only of the actuators directly on it.
    dampers = [(row * free if is_direct else row, damping) for row, damping, is_direct in slopes]
    return Actuation(forces, total, act_dot, strokes, dampers)


def _law(m: Description, actuator: int) -> Law:
    return _LAWS.get(int(m.actuator_gaintype[actuator]), GAIN_AND_BIAS)


def _is_active(m: Description, actuator: int) -> bool:
    group = int(m.actuator_group[actuator])
    return not (0 <= group < _GROUPS and m.disableactuator >> group & 1)


def _within_limits(
    m: Description, i: int, effort: Callable[[int], Effort]
) -> tuple[np.ndarray, Value]:
    """Return an actuator's limited forces, and 1 where they are at no limit, else 0."""
    target, forces = m.actuator_trnid[i, 0], effort(i).forces
    if m.actuator_trntype[i] == _ON_TENDON and m.tendon_actfrclimited[target]:
        return _on_limited_tendon(m, i, effort)
    if len(forces) > 1 and m.actuator_forcelimited[i]:  # the limit is on a torque's size
        size, most = sp.norm(forces), sp.scalar(m.actuator_forcerange[i, 1])
        return forces * select(size > most, most / size, 1.0), select(size < most, 1.0, 0.0)
    if m.actuator_forcelimited[i]:
        force, is_free = limited(forces[0], *m.actuator_forcerange[i])
        return sp.vector([force]), is_free
    return forces, 1.0


def _on_limited_tendon(
    m: Description, i: int, effort: Callable[[int], Effort]
) -> tuple[np.ndarray, Value]:
    """Scale all forces on the tendon so that their sum is in range, and then limit each."""
    tendon = m.actuator_trnid[i, 0]
    is_on_it = (m.actuator_trntype == _ON_TENDON) & (m.actuator_trnid[:, 0] == tendon)
    wanted = {k: effort(k).forces[0] for k in np.flatnonzero(is_on_it).tolist() if _is_active(m, k)}
    total, (low, high) = sum(wanted.values()), m.tendon_actfrcrange[tendon].tolist()
    allowed = clip(total, low, high)
    is_scaled = (total < low) | (total > high)
    scale = select(is_scaled, allowed / select(is_scaled, total, 1.0), 1.0)
    results = {k: (force * scale, 1.0) for k, force in wanted.items()}
    for k in filter(m.actuator_forcelimited.__getitem__, wanted):
        scaled = results[k][0]
        results[k] = force, is_free = limited(scaled, *m.actuator_forcerange[k])
        # Adding only what is cut off keeps a sum that is at its limit exactly there.
        allowed = allowed + (force - scaled) * (1.0 - is_free)
    force, is_free = results[i]
    if _law(m, i) is DC_MOTOR and m.actuator_forcelimited[i]:  # it is judged before the scaling
        is_free = limited(wanted[i], *m.actuator_forcerange[i])[1]
    return sp.vector([force]), is_free * limited(allowed, low, high)[1]
