"""Finds joints whose readings or commands have the wrong sign, before anything is fitted."""

import mujoco
import numpy as np

from zoplan.errors import some
from zoplan.identification.predictions import Predictor
from zoplan.physics.model.names import name_of
from zoplan.physics.model.sensors import SENSOR

_READINGS = 5  # the first few of each piece, before the model's other errors have grown
_CLEARLY_BETTER = 0.4  # of the error with the signs as they are
_LEAST_ERROR = 10.0  # of the encoder's noise
_MOST_PIECES = 64


def check_signs(predictor: Predictor) -> None:
    """Raise a ValueError if a driven joint follows its commands far better with their other sign.

    That is so whether it is the commands or the readings that count the other way.
    """
    model = predictor.model
    encoders = np.flatnonzero(model.sensor_type == SENSOR.mjSENS_JOINTPOS.value)
    entry_of_joint = dict(
        zip(model.sensor_objid[encoders], model.sensor_adr[encoders], strict=True)
    )
    on_joints = np.flatnonzero(model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value)
    actuators = [each for each in on_joints if model.actuator_trnid[each, 0] in entry_of_joint]
    if not actuators or model.nu != model.nactuator:
        return
    joints = model.actuator_trnid[actuators, 0]
    entries = [entry_of_joint[joint] for joint in joints]
    signs = np.vstack([np.ones(model.nu), 1 - 2 * np.eye(model.nu)[actuators]])
    count = len(predictor.spans)
    pieces = np.unique(np.linspace(0, count - 1, _MOST_PIECES).astype(int))
    batches = predictor.batches(
        pieces, np.zeros((len(signs), len(predictor.unknowns))), signs=signs
    )
    residuals = np.concatenate([batch.residuals[:, :, :_READINGS, entries] for batch in batches])
    errors = np.nan_to_num(np.abs(residuals), nan=np.inf).mean(axis=(0, 2))
    is_reversed = errors[1:].diagonal() < _CLEARLY_BETTER * errors[0]
    is_reversed &= errors[0] > _LEAST_ERROR * predictor.sensors.noise[entries]
    if is_reversed.any():
        names = some([name_of(model, "joint", joint) for joint in joints[is_reversed]])
        raise ValueError(
            f"In the logs, joint {names} moves against its commands. The sign of its readings or of"
            " its commands seems to be wrong, or else that of its axis in the model."
        )
