"""Finds a joint whose readings or commands have the wrong sign.

The given model may be too rough to tell. So each likely change of sign gets a quick fit of its own,
on a few short pieces.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import mujoco
import numpy as np

from zoplan.identification.predictions import Predictor
from zoplan.identification.solver import Solver
from zoplan.physics.model.names import has_one_control_each, name_of
from zoplan.physics.model.sensors import SENSOR

_PIECES = 24
_SHARE = 0.25  # of each piece's length
_ITERATIONS = 5
_MOST_FITS = 6
_UNLIKELY = 1.5  # times the given model's errors. A change of sign that is worse gets no fit
_CLEARLY_BETTER = 0.5  # of the errors with the signs as they are
_LEAST_ERROR = 3.0  # of the encoder's noise
_OF_JOINTS = (SENSOR.mjSENS_JOINTPOS.value, SENSOR.mjSENS_JOINTVEL.value)


def check_signs(whole: Predictor) -> None:
    """Raise a ValueError if the logs fit far better with one of those signs changed."""
    model = whole.model
    pieces = np.unique(np.linspace(0, len(whole.spans) - 1, _PIECES).astype(int))
    predictor = whole.shortened(pieces, _SHARE)
    is_logged = np.isfinite(predictor.readings.values).any(axis=(0, 1))[model.sensor_adr]
    encoders = np.flatnonzero(is_logged & (model.sensor_type == SENSOR.mjSENS_JOINTPOS.value))
    if not encoders.size or not has_one_control_each(model):
        return
    entries = model.sensor_adr[encoders]
    joints = model.sensor_objid[encoders].tolist()
    given = _errors(predictor, entries, iterations=0)
    ranked = sorted(
        (
            ((_errors(other, entries, 0) / given).prod(), joint, other)
            for joint, other in _with_other_signs(predictor, joints)
        ),
        key=lambda each: each[0],
    )
    likely = [(joint, other) for ratio, joint, other in ranked[:_MOST_FITS] if ratio < _UNLIKELY]
    fitted = _errors(predictor, entries, _ITERATIONS) if likely else given
    least = _LEAST_ERROR * predictor.sensors.noise[entries]
    found = []
    for joint, other in likely:
        own = joints.index(joint)
        if _CLEARLY_BETTER * fitted[own] > least[own]:
            ratios = _errors(other, entries, _ITERATIONS) / fitted
            if max(ratios[own], ratios.prod()) < _CLEARLY_BETTER:
                found.append((ratios.prod(), joint))
    if found:
        raise ValueError(
            f"In the logs, joint {name_of(model, 'joint', min(found)[1])} moves the wrong way. The"
            " sign of its readings or of its commands seems to be wrong, or else that of its axis"
            " in the model."
        )


def _with_other_signs(predictor: Predictor, joints: list[int]) -> Iterator[tuple[int, Predictor]]:
    """Yield each joint with its readings negated, its commands, and both."""
    model = predictor.model
    on_joints = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value
    for joint in joints:
        is_own = np.isin(model.sensor_type, _OF_JOINTS) & (model.sensor_objid == joint)
        values = predictor.readings.values * np.where(is_own, -1, 1)[predictor.sensors.owner]
        negated = copy.copy(predictor)
        negated.readings = replace(predictor.readings, values=values)
        negated.motions = predictor.motions.copy()
        negated.motions[:, [model.jnt_qposadr[joint], model.nq + model.jnt_dofadr[joint]]] *= -1
        yield joint, negated
        signs = np.where(on_joints & (model.actuator_trnid[:, 0] == joint), -1.0, 1.0)
        if signs.min(initial=1) < 0:
            for other in map(copy.copy, (predictor, negated)):
                other.command_signs = signs
                yield joint, other


def _errors(predictor: Predictor, entries: np.ndarray, iterations: int) -> np.ndarray:
    """Return the errors of those entries of `sensordata` after so many steps of a fit."""
    pieces = np.arange(len(predictor.spans))
    changes = np.zeros(len(predictor.unknowns))
    if iterations:
        solver = Solver(predictor, pieces)
        solver.converge(iterations, lambda: None)
        changes = solver.changes
    residuals = np.concatenate(
        [b.residuals[:, 0] for b in predictor.batches(pieces, changes[None])]
    )
    misses = np.nan_to_num(np.abs(residuals[..., entries]), nan=np.pi).mean(axis=(0, 1))
    return misses + _LEAST_ERROR * predictor.sensors.noise[entries]
