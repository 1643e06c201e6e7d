"""How many samples a tick can afford on this machine."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import mujoco

from zoplan.physics.model.mocap import Step
from zoplan.physics.model.state import State, initial_data
from zoplan.physics.quiet import quiet_mujoco
from zoplan.planning.overruns import expecting_overruns
from zoplan.planning.plan import Plan

MOST_SAMPLES = 16_384
# The rest of the period is for the states that were not tried, and for the machine's busy moments.
_USABLE_SHARE = 0.6
_SECONDS, _TICKS, _RUNS = 1.8, 60, 3
_WORTH_ANOTHER = 1.15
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
    budget, samples, fitting = _USABLE_SHARE * period, fewest, 0
    # Ticks at the start are cheap to try, and lead near the answer. Trial runs then settle it.
    for ticks in (2, 2, 2, *[math.ceil(_SECONDS / max(period, _SECONDS / _TICKS)) + 1] * _RUNS):
        seconds, is_run = _slowest_tick(planner, model, step, ticks, 2 * period), ticks > 2
        estimate = max(fewest, _whole_blocks(min(MOST_SAMPLES, samples * budget / seconds)))
        if is_run:
            fitting = max(fitting, samples) if seconds <= budget else fitting
            if estimate <= fitting * _WORTH_ANOTHER or estimate == samples == fewest:
                break
            if seconds > _LONG_TICK and samples > fewest:
                return Calibration(estimate, seconds * estimate / samples <= period)
        # A run takes its time, so one with long ticks is made with fewer samples and scaled up.
        affordable = _whole_blocks(min(MOST_SAMPLES, 1.5 * samples * _LONG_TICK / seconds))
        samples = max(fewest, min(estimate, 8 * samples, affordable))
        planner = make(samples)
    else:
        fitting = fitting or (samples if samples > fewest else 0)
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


def _slowest_tick(
    planner: _Plans, model: mujoco.MjModel, step: Step, ticks: int, hopeless: float
) -> float:
    """In a closed loop, since what the robot and its samples touch decides most of the time.

    Of two ticks in a row the quicker counts, since a busy moment says nothing about the task.
    """
    data, slowest, before = initial_data(model), 0.0, 0.0
    for _ in range(ticks):
        plan = planner.plan(data)
        slowest, before = max(slowest, min(before, plan.seconds)), plan.seconds
        if slowest > hopeless:
            break
        with quiet_mujoco():  # it resets a model that diverges, which does no harm here
            for _ in range(max(1, round(_SECONDS / ticks / model.opt.timestep)) * (ticks > 2)):
                data.ctrl = plan.action(data.time, data)
                step(model, data, 1)
    return slowest
