"""The filter on a linear system, against the exact Kalman filter written out with matrices."""

import math

import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from zoplan.estimation.filter import noise
from zoplan.estimation.filter.estimator import filter_of

STEP, MASS, STIFFNESS, NOISE = 0.004, 2.0, 30.0, 2e-3


def spring(delay):
    timing = f'delay="{delay}" nsample="8"' if delay else ""
    return from_xml(f"""
    <mujoco><option timestep="{STEP}"/><worldbody><body>
      <joint name="x" type="slide" axis="1 0 0" stiffness="{STIFFNESS}"/>
      <geom size=".25" mass="{MASS}"/></body></worldbody><actuator><motor joint="x"/></actuator>
      <sensor><jointpos name="x" joint="x" noise="{NOISE}" {timing}/></sensor></mujoco>""")


@pytest.fixture(autouse=True)
def without_learning(monkeypatch):
    monkeypatch.setattr(noise, "_MOST_LEARNING", 0.0)


class Exact:
    """The state is position, velocity, force and disturbance, and then the past positions."""

    def __init__(self, estimator, past):
        own = filter_of(estimator).noise
        quick, slow = (math.exp(-STEP / t) for t in (noise._QUICK_SECONDS, noise._FADING_SECONDS))
        self.drift = np.eye(4 + past)
        self.drift[2:4, 2:4] = [[quick, slow - quick], [0, slow]]
        variance = own.usual_force[0] ** 2
        walk = variance * 2 * noise._QUICK_SECONDS * STEP / noise._SLOW_SECONDS**2
        self.added = np.zeros_like(self.drift)
        self.added[0, 0] = (noise._POSITION_WALK * 0.5) ** 2 * STEP
        self.added[2:4, 2:4] = walk + np.diag([variance * (1 - quick**2), 0])
        self.step = np.eye(4 + past)
        self.step[1, :3] = -STEP * STIFFNESS / MASS, 1, STEP / MASS  # semi-implicit Euler
        self.step[0] += STEP * self.step[1]
        self.pushed = np.r_[STEP * STEP / MASS, STEP / MASS, np.zeros(2 + past)]
        self.shift = np.eye(4 + past)
        self.shift[4:] = np.eye(4 + past)[[0, *range(4, 3 + past)][:past]]
        self.mean = np.zeros(4 + past)
        self.covariance = np.diag(np.r_[own.start, np.zeros(past)] ** 2)
        self.measured = 3 + past if past else 0

    def update(self, reading, ctrl):
        drift = self.drift @ self.shift
        self.mean = self.step @ drift @ self.mean + self.pushed * ctrl
        spread = drift @ self.covariance @ drift.T + self.added
        self.covariance = self.step @ spread @ self.step.T
        if reading is not None:
            column = self.covariance[:, self.measured]
            gain = column / (column[self.measured] + NOISE**2)
            self.mean = self.mean + gain * (reading - self.mean[self.measured])
            self.covariance = self.covariance - np.outer(gain, column)

    def simulate(self, random, steps):
        """Yield the true state, a reading and the control, with the filter's own noise."""
        state = random.multivariate_normal(self.mean, self.covariance)
        for step in range(steps):
            ctrl = 3 * math.sin(step / 9)
            kick = random.multivariate_normal(0 * state, self.added)
            state = self.step @ (self.drift @ self.shift @ state + kick) + self.pushed * ctrl
            yield state, state[self.measured] + random.normal(0, NOISE), ctrl


@pytest.mark.parametrize("late_steps", [0, 5])
def test_it_is_the_kalman_filter_also_with_late_and_missing_readings(late_steps):
    estimator = zoplan.Estimator(spring(late_steps * STEP))
    exact = Exact(estimator, late_steps)
    estimator.update(0.0, {}, [0.0])
    for step, (_, reading, ctrl) in enumerate(exact.simulate(np.random.default_rng(1), 120), 1):
        has_reading = step > 8 and step % 3 != 0 and not 50 < step < 70
        state = estimator.update(step * STEP, {"x": reading} if has_reading else {}, [ctrl])
        exact.update(reading if has_reading else None, ctrl)
        deviations = np.sqrt(exact.covariance.diagonal())
        found = [state.qpos[0], state.qvel[0], state.qfrc_applied[0]]
        assert (np.abs(found - exact.mean[[0, 1, 3]]) < 0.01 * deviations[[0, 1, 3]]).all()
        assert estimator.covariance.diagonal() == pytest.approx(deviations[:2] ** 2, rel=0.01)


@pytest.mark.parametrize(("learning", "low", "high"), [(0.0, 1.7, 2.3), (0.1, 1.4, 2.8)])
def test_its_errors_match_its_covariance(monkeypatch, learning, low, high):
    monkeypatch.setattr(noise, "_MOST_LEARNING", learning)
    estimator, squares = zoplan.Estimator(spring(0)), []
    for seed in range(6):
        estimator.reset()
        estimator.update(0.0, {}, [0.0])
        truths = Exact(estimator, 0).simulate(np.random.default_rng(seed), 300)
        for step, (truth, reading, ctrl) in enumerate(truths, 1):
            state = estimator.update(step * STEP, {"x": reading}, [ctrl])
            error = np.r_[state.qpos, state.qvel] - truth[:2]
            squares.append(error @ np.linalg.solve(estimator.covariance, error))
    assert low < np.mean(squares) < high  # a chi-squared variable with two degrees of freedom
