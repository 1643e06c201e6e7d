"""The steady walk that the G1's cost asks for.

Planar vectors are complex numbers in the frame of the wanted heading: ahead + left * 1j.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .stepping import Steps

LEG_LENGTH = 0.62
BEND_PER_LIFT = 7.0  # radians that a knee bends for each metre that its foot rises
FALL_RATE = math.sqrt(9.81 / 0.68)  # of a pendulum as high as the centre of mass, in 1/s


@dataclass(frozen=True)
class Gait:
    """The steady walk at some times. Each attribute has one entry for each time.

    Attributes:
        side: The foot that stands: 1 is left, and -1 is right.
        phase: How far the step has come, from 0 to 1.
        stride: The planar vector of one step.
        velocity: The planar velocity that such steps give.
        across: The vector from the standing foot across to the other foot's track.
        left_share: The share of the weight on the left foot. It gives the point of support.
        capture: The capture point, relative to the point of support. It is where a foot would have
            to stand to stop the robot, so its error warns of a fall that is beyond the horizon.
    """

    side: np.ndarray
    phase: np.ndarray
    stride: np.ndarray
    velocity: np.ndarray
    across: np.ndarray
    left_share: np.ndarray
    capture: np.ndarray


def gait_at(steps: Steps, time: np.ndarray, params: dict[str, Any]) -> Gait:
    """Return the steady walk at those times of a schedule of steps."""
    duration = params["period"] / 2
    side, single, phase = steps.at(time, duration)
    velocity = ramped_velocity(steps, time, params)
    stride = velocity * duration
    across = -1j * side * (params["width"] + abs(stride.imag))  # wider for a step sideways
    # During a step, the capture point moves away from the standing foot exponentially.
    growth = math.exp(FALL_RATE * duration)
    capture = single * (stride / (growth - 1) + across / (growth + 1)) * growth**phase
    return Gait(side, phase, stride, velocity, across, (1 + single * side) / 2, capture)


def commanded(params: dict[str, Any]) -> complex:
    """Return the commanded planar velocity."""
    return complex(*map(float, params["velocity"][:2]))


def ramped_velocity(steps: Steps, time: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    """Return the velocity to step for. It grows to its full value in the first second."""
    return (commanded(params) + steps.trim) * (time - steps.begin).clip(0, 1)


def swung(phase: np.ndarray) -> np.ndarray:
    """Return how much of its swing the free foot has done. Both feet are down between steps."""
    return ((phase - 0.08) / 0.84).clip(0, 1)


def walk(steps: Steps, time: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    """Return changes of the legs' setpoints [T, 12] that roughly walk, ignoring balance."""
    duration = params["period"] / 2
    side, _, phase = steps.at(time, duration)
    is_free = side[:, None] != (1, -1)
    air = np.pi * swung(phase)[:, None]
    step = ramped_velocity(steps, time, params)[:, None] * duration
    foot = step * (0.5 - phase[:, None] - is_free * np.cos(air)) + np.abs(step.imag) * (0.5j, -0.5j)
    changes = np.zeros((len(time), 2, 6))
    changes[..., 0] = -foot.real / LEG_LENGTH
    changes[..., 1] = foot.imag / LEG_LENGTH
    changes[..., 3] = BEND_PER_LIFT * params["lift"] * is_free * np.sin(air)
    return changes.reshape(-1, 12)
