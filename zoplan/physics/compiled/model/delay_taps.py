"""A delayed control as a weighted sum of the commands of earlier steps."""

import math

import mujoco
import numpy as np

from zoplan.physics.model.delays import command_buffers, hold_command

STAGE_TIMES = (0.0, 0.5, 1.0)
"""The moments within a step at which an integrator may read the controls, as shares of the step."""
_REACH = 3  # samples on each side of the delay. Cubic interpolation uses two
# A delay of whole steps falls exactly on a sample, where rounding would decide what MuJoCo reads.
_NUDGE = 1e-9


def delay_taps(model: mujoco.MjModel) -> np.ndarray:
    """Return the weights [nu, stage times, nsample] of each control's last commands, oldest first.

    They come from MuJoCo's own interpolation. All weights of a control without a delay are zero.
    """
    counts = model.actuator_history[:, 0] * (model.actuator_delay > 0)
    taps = np.zeros((model.nu, len(STAGE_TIMES), counts.max(initial=0)))
    if not taps.size:
        return taps
    data = mujoco.MjData(model)
    hold_command(model, data.history, 0.0, np.zeros(model.nu))
    timestep = model.opt.timestep
    for buffer in command_buffers(model):
        actuator = buffer.actuator
        count = counts[actuator]
        interpolation = model.actuator_history[actuator, 1]
        nearest = max(0, count - math.ceil(model.actuator_delay[actuator] / timestep))
        values = data.history[buffer.values].reshape(model.actuator_history[actuator, 0], -1)
        read = np.zeros(values.shape[1])
        for sample in range(max(0, nearest - _REACH), min(count, nearest + _REACH + 1)):
            values[:] = np.arange(len(values))[:, None] == sample
            for stage, share in enumerate(STAGE_TIMES):
                time = (share + _NUDGE) * timestep
                found = mujoco.mj_readCtrl(model, data, actuator, time, read, interpolation)
                taps[buffer.controls, stage, sample] = np.ravel(found)
    return taps.round(7) + 0.0
