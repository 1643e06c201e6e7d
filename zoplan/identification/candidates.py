"""Turns a fit's changes into the values of a model's fields.

An inertia changes as if the body's mass were scaled, moved and stretched. So it stays physical.
"""

from collections.abc import Callable
from dataclasses import dataclass

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import expit, logit

from zoplan.identification.unknowns import Unknown, second_moments
from zoplan.physics.model.delays import control_delays
from zoplan.physics.model.parameters import Parameters
from zoplan.physics.model.sensors import Sensors

_ROWS, _COLUMNS = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])  # as in `TENSOR_ENTRIES`
_IMPEDANCES = (1e-3, 0.9999)


@dataclass(frozen=True, eq=False)
class Candidates:
    """L versions of a model.

    Attributes:
        parameters: The values of the fields that differ, without those that MuJoCo derives.
        delays: Of the controls, [L, nu].
        zeros: What each joint's encoder reads more than the given model's qpos, [L, nq].
        offsets: What is added to the other sensors, [L, nsensordata].
        values: Each unknown's value as a user knows it, such as a mass in kilograms, [L, P].
    """

    parameters: Parameters
    delays: np.ndarray
    zeros: np.ndarray
    offsets: np.ndarray
    values: np.ndarray


def make_candidates(
    model: mujoco.MjModel, sensors: Sensors, unknowns: list[Unknown], changes: np.ndarray
) -> Candidates:
    """Return the candidates for changes [L, P], which are measured in the priors' deviations."""
    count = len(changes)
    changes = np.maximum(changes * [u.deviation for u in unknowns], [u.lowest for u in unknowns])
    fields = _Fields(model, count)
    delays = np.tile(control_delays(model), (count, 1))
    zeros = np.zeros((count, model.nq))
    offsets = np.tile(sensors.offsets, (count, 1))
    values = np.empty_like(changes)
    columns_by_body: dict[int, list[int]] = {}
    for column, each in enumerate(unknowns):
        change = changes[:, column]
        if each.kind in ("mass", "inertia"):
            columns_by_body.setdefault(each.element, []).append(column)
        elif each.kind == "delay":
            delays += change[:, None]
            values[:, column] = delays.min(axis=1)
        elif each.kind == "zero":
            zeros[:, model.jnt_qposadr[each.element]] = values[:, column] = change
            _shift_servos(fields, each.element, change)
        elif each.kind == "offset":
            entry = sensors.parts[each.element].start + each.entry
            offsets[:, entry] += change
            values[:, column] = offsets[:, entry]
        else:
            values[:, column] = _SETTERS[each.kind](fields, each, change)
    for body, columns in columns_by_body.items():
        own = [unknowns[column] for column in columns]
        values[:, columns] = _set_inertia(fields, body, own, changes[:, columns])
    return Candidates(Parameters(fields.values, fields.declared), delays, zeros, offsets, values)


class _Fields:
    """Copies of a model's fields for each candidate, made when they are first changed."""

    def __init__(self, model: mujoco.MjModel, count: int) -> None:
        self.model = model
        self._count = count
        self.values: dict[str, np.ndarray] = {}
        self.declared: dict[str, np.ndarray] = {}

    def edit(self, field: str, *place: int | slice) -> np.ndarray:
        """Return a view [L, ...] of some entries, and note that they differ."""
        if field not in self.values:
            given = getattr(self.model, field)
            self.values[field] = np.repeat(given[None], self._count, axis=0)
            self.declared[field] = np.zeros(given.shape, bool)
        self.declared[field][place] = True
        return self.values[field][:, *place]

    def of_surfaces(self, name: str, entries: int | slice) -> list[np.ndarray]:
        """Return such views for all geoms and all explicit pairs."""
        owners = ["geom", "pair"] if self.model.npair else ["geom"]
        return [self.edit(f"{owner}_{name}", slice(None), entries) for owner in owners]

    def of_a_surface(self, name: str, entry: int) -> np.ndarray:
        """Return the values [L] of the last geom that collides, which stand for all."""
        model = self.model
        geoms = np.flatnonzero(model.geom_contype | model.geom_conaffinity)
        if not geoms.size:
            return self.values[f"pair_{name}"][:, -1, entry]
        return self.values[f"geom_{name}"][:, geoms[-1], entry]


def _add_to_dof(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    values = fields.edit(f"dof_{unknown.kind}", unknown.element)
    values += change
    return values


def _add_to_drag(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    values = fields.edit("dof_dampingpoly", unknown.element, 0)
    values += change
    return values


def _move_com(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    values = fields.edit("body_ipos", unknown.element, unknown.entry)
    values += change
    return values


def _scale_stiffness(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    values = fields.edit("jnt_stiffness", unknown.element)
    values *= np.exp(change)
    return values


def _scale_creep(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    values = fields.edit("dof_solref", slice(None), 0)
    values *= np.exp(change)[:, None]
    return values[:, -1]


def _scale_gain(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    for field in ("actuator_gainprm", "actuator_biasprm"):
        for entry in np.flatnonzero(getattr(fields.model, field)[unknown.element, :3]).tolist():
            fields.edit(field, unknown.element, entry)[:] *= np.exp(change)
    return fields.model.actuator_gainprm[unknown.element, 0] * np.exp(change)


def _scale_size(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    sizes = fields.edit("geom_size", unknown.element)
    sizes *= np.exp(change)[:, None]
    return sizes[:, 0]


def _scale_friction(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    for values in fields.of_surfaces("friction", slice(None)):
        values *= np.exp(change)[:, None, None]
    return fields.of_a_surface("friction", 0)


def _scale_solref(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    for values in fields.of_surfaces("solref", unknown.entry):
        values *= np.exp(change)[:, None]
    return fields.of_a_surface("solref", unknown.entry)


def _shift_solimp(fields: _Fields, unknown: Unknown, change: np.ndarray) -> np.ndarray:
    for values in fields.of_surfaces("solimp", unknown.entry):
        if unknown.name.endswith("width"):
            values *= np.exp(change)[:, None]
        else:
            shifted = expit(logit(values.clip(*_IMPEDANCES)) + change[:, None]).clip(*_IMPEDANCES)
            values[change != 0] = shifted[change != 0]
    return fields.of_a_surface("solimp", unknown.entry)


_SETTERS: dict[str, Callable[[_Fields, Unknown, np.ndarray], np.ndarray]] = {
    **dict.fromkeys(("armature", "damping", "frictionloss"), _add_to_dof),
    "drag": _add_to_drag,
    "com": _move_com,
    "stiffness": _scale_stiffness,
    "creep": _scale_creep,
    "gain": _scale_gain,
    "size": _scale_size,
    "friction": _scale_friction,
    "solref": _scale_solref,
    "solimp": _shift_solimp,
}


def servo_shifts(model: mujoco.MjModel, joint: int) -> dict[int, float]:
    """Return the gear of each position servo on a joint, by the servo's number."""
    is_on_joint = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value
    is_on_joint &= (model.actuator_trnid[:, 0] == joint) & (model.actuator_biasprm[:, 1] != 0)
    gears = model.actuator_gear[model.actuator_outadr, 0]
    return {servo: gears[servo] for servo in np.flatnonzero(is_on_joint).tolist()}


def _shift_servos(fields: _Fields, joint: int, zero: np.ndarray) -> None:
    """A servo acts on what its encoder reads. Its gain must have been set before."""
    for servo, gear in servo_shifts(fields.model, joint).items():
        biases = fields.edit("actuator_biasprm", servo, slice(2))
        biases[:, 0] += biases[:, 1] * gear * zero


def _set_inertia(
    fields: _Fields, body: int, unknowns: list[Unknown], changes: np.ndarray
) -> np.ndarray:
    """Set a body's mass and inertia. Return the unknowns' values, in the given principal axes."""
    model = fields.model
    masses = np.full(len(changes), model.body_mass[body])
    stretches = np.tile(np.eye(3), (len(changes), 1, 1))
    for unknown, change in zip(unknowns, changes.T, strict=True):
        if unknown.kind == "mass":
            masses *= np.exp(change)
            fields.edit("body_mass", body)[:] = masses
        else:
            row, column = _ROWS[unknown.entry], _COLUMNS[unknown.entry]
            stretches[:, row, column] = np.exp(change) if row == column else change
    if all(unknown.kind == "mass" for unknown in unknowns):
        return masses[:, None]
    moments = (stretches * second_moments(model, body)) @ stretches.swapaxes(1, 2)
    traces = np.trace(moments, axis1=1, axis2=2)
    tensors = masses[:, None, None] * (traces[:, None, None] * np.eye(3) - moments)
    principal, axes = np.linalg.eigh(tensors)
    axes *= np.sign(np.linalg.det(axes))[:, None, None]
    given_axes = Rotation.from_quat(np.roll(model.body_iquat[body], -1))
    quats = (given_axes * Rotation.from_matrix(axes)).as_quat()
    fields.edit("body_inertia", body)[:] = principal
    fields.edit("body_iquat", body)[:] = np.roll(quats, 1, axis=1)
    entries = tensors[:, _ROWS, _COLUMNS]
    return np.array([masses if u.kind == "mass" else entries[:, u.entry] for u in unknowns]).T
