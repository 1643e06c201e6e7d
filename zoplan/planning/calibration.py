"""How many samples a tick can afford on this machine."""

import logging
from collections.abc import Callable
from typing import NamedTuple, Protocol

import mujoco

from zoplan.physics.mocap import Step
from zoplan.physics.quiet import quiet_mujoco
from zoplan.physics.state import State, initial_data
from zoplan.planning.overruns import expecting_overruns
from zoplan.planning.plan import Plan

MOST_SAMPLES = 16_384
# The rest of the period is for the states that were not tried, and for the machine's busy moments.
_USABLE_SHARE = 0.6
_STATES, _SECONDS_APART, _ROUNDS = 12, 0.15, 6
_LONG_TICK = 0.05  # from here on, time is in proportion to the samples
_LOG = logging.getLogger("zoplan")


class Calibration(NamedTuple):
    """A number of samples, and whether a tick with them ends within the period."""

    samples: int
    fits: bool


class _Plans(Protocol):
    def plan(self, state: State | mujoco.MjData) -> Plan: ...


@expecting_overruns()
def calibrate(
    make: Callable[[int], _Plans], model: mujoco.MjModel, period: float, step: Step = mujoco.mj_step
) -> Calibration:
    """The most samples for which the slowest tick of a trial run leaves a safe part of `period`.

    `make` gives a planner with a number of samples, and `step` moves the model on.
    """
    fewest, planner = _smallest_planner(make)
    states, budget = _trial_run(planner, model, step), _USABLE_SHARE * period
    samples, fitting = fewest, 0
    for _ in range(_ROUNDS):
        seconds = _slowest_tick(make(samples), states)
        estimate = max(fewest, _whole_blocks(min(MOST_SAMPLES, samples * budget / seconds)))
        if seconds > _LONG_TICK and samples > fewest:
            return Calibration(estimate, seconds * estimate / samples <= period)
        fitting = max(fitting, samples) if seconds <= budget else fitting
        if estimate in (samples, fitting):
            break
        samples = min(estimate, 8 * samples)
    fits = fitting > 0 or seconds <= period
    if not fits:
        _LOG.warning(
            "Even %d samples take %.3g ms, and the control period is %.3g ms. Try a shorter"
            " horizon or a coarser timestep.",
            *(samples, 1000 * seconds, 1000 * period),
        )
    return Calibration(fitting or fewest, fits)


def _smallest_planner(make: Callable[[int], _Plans]) -> tuple[int, _Plans]:
    """Each sampler has its own least population."""
    for samples in (8, 16, 32, 64, 128, 256, 512):
        try:
            return samples, make(samples)
        except ValueError:
            continue
    return 1024, make(1024)


def _whole_blocks(samples: float) -> int:
    block = 32 if samples >= 128 else 16 if samples >= 32 else 2
    return int(samples // block) * block


def _trial_run(planner: _Plans, model: mujoco.MjModel, step: Step) -> list[State]:
    """A robot often starts in the air, and contacts cost most of a rollout's time."""
    data, states = initial_data(model), list[State]()
    for _ in range(_STATES):
        states.append(State.from_data(data))
        plan = planner.plan(data)
        with quiet_mujoco():  # it resets a model that diverges, which does no harm here
            for _ in range(max(1, round(_SECONDS_APART / model.opt.timestep))):
                data.ctrl = plan.action(data.time, data)
                step(model, data, 1)
    return states


def _slowest_tick(planner: _Plans, states: list[State]) -> float:
    """The quicker of two ticks counts for each state, since a busy moment says nothing about it."""
    return max(min(planner.plan(state).seconds for _ in range(2)) for state in states)
