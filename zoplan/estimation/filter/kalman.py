"""The Kalman filter: a Gaussian belief about the motion, the unknown forces and the biases."""

import math

import mujoco
import numpy as np
from scipy.linalg import lapack

from zoplan.estimation.filter.ground import Ground, grounded_dofs, lifted
from zoplan.estimation.filter.late_sensors import LateSensors, Places
from zoplan.estimation.filter.motion_space import MotionSpace
from zoplan.estimation.filter.noise import Blocks, ProcessNoise
from zoplan.estimation.filter.outliers import OutlierGate
from zoplan.estimation.filter.poses import PoseSolver
from zoplan.estimation.filter.propagation import Propagated, Propagator
from zoplan.estimation.filter.sensing import SensingRollouts, compiles, without_delays
from zoplan.estimation.filter.sent_commands import SentCommands
from zoplan.physics.model.sensors import Sensors
from zoplan.physics.model.state import FULL_STATE, initial_data, state_slices

_LONGEST_STRIDE = 0.021  # seconds for which one batch may take the unknown force as constant
_LONGEST_GAP = 2.0  # seconds. After more, the belief starts afresh from the last pose
_GROUND_INTERVAL = 0.0065  # the least seconds between two looks at the feet
_IMPACT_DEVIATIONS = 2.0
_HARDEST_IMPACT = 100.0  # times the usual force
_JITTER = 1e-9  # of each variance, which keeps the covariance positive definite


class KalmanFilter:
    """Filters readings that are already checked.

    Args:
        start: A flat state. Its ctrl has always been sent.

    Attributes:
        time: That of the last update, or None before the first.
        motion: The mean of qpos, qvel and act at the last whole physics step before that time.
        means: Those of the rest of the belief. The entries for the motion's errors are zero.
        covariance: That of the state's errors as `blocks` has them, and then of the late sensors.
        heard_at: When a reading was last accepted.
        has_reported: A mask of the sensors that have given a reading.
    """

    def __init__(self, model: mujoco.MjModel, start: np.ndarray) -> None:
        self.model = without_delays(model)
        self.sensors = sensors = Sensors(model)
        self.space = MotionSpace(self.model)
        self.blocks = Blocks.of(model, int(sensors.is_inertial.sum()))
        data = initial_data(self.model)
        mujoco.mj_kinematics(self.model, data)
        grounded = grounded_dofs(self.model, data)
        self._ground = Ground(self.model, grounded, self.space.lengths) if grounded.any() else None
        self._rolled_out = lifted(self.model, grounded)
        self.noise = ProcessNoise(self.model, self.space, sensors, self.blocks, self._ground)
        self._size = self.blocks.bias.stop
        self._late = LateSensors(model, sensors, self._size)
        self._source = model
        self._biased = np.flatnonzero(sensors.is_inertial)
        self._has_ranges = bool(sensors.is_range.any())
        self._is_prompt = model.sensor_delay == 0
        self._variances = sensors.noise**2
        wanted = np.array([compiles(self.model, sensor) for sensor in range(model.nsensor)])
        self._rollouts = SensingRollouts(self._rolled_out, wanted, threads=1)
        self.restart(start)

    def restart(self, start: np.ndarray) -> None:
        """Forget everything, and begin at a flat state."""
        self.start = start
        is_smooth = self._ground is not None and bool(self._ground.dofs.all())
        force = self.noise.usual_force
        self._propagator = Propagator(self._rollouts, self.space, force, start, is_smooth)
        data = mujoco.MjData(self.model)
        mujoco.mj_setState(self.model, data, start, FULL_STATE)
        self._poses = PoseSolver(self.model, self.sensors, self.space.lengths, data)
        ctrl = start[state_slices(self.model).get("ctrl", slice(0))]
        self.commands = SentCommands(self._source, ctrl.copy())
        self.gate = OutlierGate(self.sensors)
        self.noise.restart()
        self.time: float | None = None
        self._stepped_to = self._stood_at = 0.0
        self.heard_at = -math.inf
        self.has_reported = np.zeros(self.model.nsensor, bool)
        self.motion = start[1 : 1 + self.space.size].copy()
        self.space.normalise(self.motion)
        self._rest = np.zeros(self.space.size)
        self._first_means = np.zeros(self._size)
        if self._ground is not None:
            carrying = self._ground.restart(start)
            self._first_means[self.blocks.force] = self._first_means[self.blocks.disturbance] = (
                carrying
            )
        self.means = self._first_means.copy()
        self.covariance = np.diag(self.noise.start**2)
        self._late.times.clear()

    @property
    def disturbance(self) -> np.ndarray:
        """The lasting force that the model lacks, [nv]."""
        slow = self.means[self.blocks.disturbance]
        ground = self._ground
        return slow if ground is None else np.where(ground.dofs, ground.disturbance, slow)

    def present_motion(self) -> np.ndarray:
        """Return the mean of qpos, qvel and act at `time`."""
        motion = self.motion + self._rest
        self.space.normalise(motion)
        return motion

    def update(self, time: float, values: np.ndarray) -> None:
        """Move on to `time`, and use the readings [nsensordata]. NaN stands for none."""
        arrived = np.logical_and.reduceat(np.isfinite(values), self.sensors.firsts)
        self.has_reported |= arrived
        if (arrived > self._rollouts.wanted).any():
            wanted = arrived | self._rollouts.wanted
            self._rollouts = SensingRollouts(self._rolled_out, wanted, threads=1)
            self._propagator.rollouts = self._rollouts
        if self.time is None or time - self.time > _LONGEST_GAP:
            if self.time is None:
                self.heard_at = time
            else:
                self._start_afresh(np.ones(self.model.nv, bool))
                self.gate.doubt_the_estimate()
            self.time = self._stepped_to = self._stood_at = time
        strides = math.ceil((time - self.time) / max(_LONGEST_STRIDE, self.model.opt.timestep))
        begin = self.time
        for stride in range(1, strides):
            self._advance(begin + (time - begin) * stride / strides, values, np.zeros_like(arrived))
        self._advance(time, values, arrived)
        self.commands.forget_before(self._stepped_to)

    def _advance(self, time: float, values: np.ndarray, arrived: np.ndarray) -> None:
        assert self.time is not None
        seconds = time - self.time
        self.time = time
        self.noise.spread(self.means, self.covariance, seconds)
        if not self._predict(time):
            self._start_afresh(np.ones(self.model.nv, bool))
            self._stepped_to = time
            return
        elsewhere = self._correct(time, values, arrived, seconds) if arrived.any() else None
        kept = self._late.kept_entries(time)
        if kept is None:
            self.means = self.means[: self._size]
            self.covariance = self.covariance[: self._size, : self._size]
        else:
            self.means = self.means[kept]
            self.covariance = self.covariance[kept][:, kept]
        if elsewhere is not None:
            self._relocate(np.where(elsewhere[self.sensors.owner], values, np.nan))
        elif self._ground is not None and time - self._stood_at >= _GROUND_INTERVAL:
            self._stand(self._ground, min(time - self._stood_at, _LONGEST_STRIDE))
            self._stood_at = time

    def _predict(self, time: float) -> bool:
        """Move the belief on, and append the present sensors to it. Return whether that worked."""
        size = self._size
        columns = self._propagator.columns
        covariance = self.covariance[:size, :size].copy()
        covariance.flat[:: size + 1] *= 1 + _JITTER
        factor, error = lapack.dpotrf(covariance, lower=True, clean=True)
        if error:
            return False
        force = self.means[self.blocks.force]
        result = self._propagator.propagate(
            self.motion, force, factor[:columns, :columns], self.commands, self._stepped_to, time
        )
        if result is None:
            return False
        self._stepped_to += result.steps * self.model.opt.timestep
        self.motion = result.motion
        self._rest = result.rest
        self._join(factor, result)
        return True

    def _join(self, factor: np.ndarray, result: Propagated) -> None:
        """Make the belief about the new state, the late sensors' past and the present sensors."""
        size = self._size
        known = len(self.means)
        bias = self.blocks.bias
        columns = self._propagator.columns
        joint = np.zeros((known + self.sensors.size, size))
        joint[:size] = factor
        joint[: self.space.dimension, :columns] = result.motion_factor
        joint[known:, :columns] = result.sensed_factor
        joint[known + self._biased] += factor[bias]
        if known > size:
            with_past = self.covariance[:size, size:]
            joint[size:known] = lapack.dtrtrs(factor, with_past, lower=True)[0].T
        covariance = joint @ joint.T
        covariance[size:known, size:known] = self.covariance[size:, size:]
        self.covariance = covariance
        # What a change of the last force alone does to the state and to the present sensors.
        force = self.blocks.force
        self._force_effects = joint[:, force].copy()
        self._force_effects[force.stop : known] = 0
        self._force_effects[known:] = result.sensed_factor[:, force]
        sensed = result.sensed + self.sensors.offsets
        sensed[self._biased] += self.means[bias]
        self.means = np.concatenate([self.means, sensed])

    def _correct(
        self, time: float, values: np.ndarray, arrived: np.ndarray, seconds: float
    ) -> np.ndarray | None:
        """Use the readings. Return a mask of any sensors that say the robot is elsewhere."""
        sensors = self.sensors
        places = self._late.places(time, arrived)
        predicted = _between(self.means, places)
        with_all = _between(self.covariance, places)
        with_each_other = _between(with_all.T, places)
        residuals = sensors.residuals(values, predicted)
        if self._has_ranges:  # a ray that hits nothing gives -1
            has_missed = sensors.is_range & (np.fmin(values, predicted) < 0)
            arrived = arrived & ~has_missed[sensors.firsts]
        verdict = self.gate.judge(arrived, residuals, with_each_other.diagonal() + self._variances)
        if verdict.struck is not None:
            struck = (verdict.struck & self._is_prompt)[sensors.owner]
            self._allow_for_impact(places, residuals, struck)
            with_all = _between(self.covariance, places)
            with_each_other = _between(with_all.T, places)
        used = np.flatnonzero(verdict.accepted[sensors.owner])
        if used.size:
            innovation = with_each_other[used[:, None], used] + np.diag(self._variances[used])
            change, explained = self._condition(with_all[used], innovation, residuals[used])
            velocity = self.blocks.velocity
            self.noise.learn(change[velocity], explained[velocity], seconds)
            self.heard_at = time
        return verdict.elsewhere

    def _allow_for_impact(self, places: Places, residuals: np.ndarray, entries: np.ndarray) -> None:
        """Widen the belief as if the last force had been large enough to cause these residuals.

        Otherwise an impact would be put down to a bias or a tilt, which take long to mend.
        """
        effects = self._force_effects
        squares = np.square(_between(effects, places)[entries])
        strengths = squares.sum(axis=1, keepdims=True) + 1e-30
        variances = (residuals[entries, None] / _IMPACT_DEVIATIONS) ** 2
        needed = np.minimum(variances / strengths, _HARDEST_IMPACT**2)
        # Each force grows by its share in those readings.
        factors = (needed * squares / strengths).max(axis=0, initial=0.0)
        self.noise.note_impact(factors)
        added = (effects * factors) @ effects.T
        self.covariance += added
        # A reading tells an impact's force at one instant, and little of its whole impulse.
        velocity = self.blocks.velocity
        self.covariance[velocity, velocity] += added[velocity, velocity]

    def _stand(self, ground: Ground, seconds: float) -> None:
        """Use what the loaded feet or wheels say."""
        force = self.means[self.blocks.force]
        evidence = ground.evidence(self.motion, force, self.covariance, seconds)
        if evidence is not None:
            count = self.blocks.velocity.stop
            with_all = evidence.slopes @ self.covariance[:count]
            innovation = with_all[:, :count] @ evidence.slopes.T + np.diag(evidence.variances)
            self._condition(with_all, innovation, evidence.residuals)

    def _condition(
        self, with_all: np.ndarray, innovation: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do the Kalman update for K residuals, whose covariance is `innovation` [K, K].

        `with_all` [K, belief] is their covariance with the belief. Return the change of each entry
        of the belief, and the variance that it has lost.
        """
        root = lapack.dpotrf(innovation, lower=True, clean=True)[0]
        whitening = lapack.dtrtri(root, lower=True)[0]
        gains = whitening @ with_all
        change = (whitening @ residuals) @ gains
        explained = gains.T @ gains
        self.covariance -= explained
        self.motion = self.space.moved(self.motion, change)
        self.means[self.space.dimension :] += change[self.space.dimension :]
        return change, explained.diagonal()

    def _relocate(self, values: np.ndarray) -> None:
        """Move to the pose that explains some readings, and start afresh with what has moved."""
        model = self.model
        before = self.motion[: model.nq].copy()
        self.motion[: model.nq] = self._poses.solve(before, values)[0]
        moved = np.empty(model.nv)
        mujoco.mj_differentiatePos(model, moved, 1.0, before, self.motion[: model.nq])
        has_moved = np.abs(moved) > self.noise.start[: model.nv] / 10
        self._start_afresh(np.isin(model.dof_treeid, model.dof_treeid[has_moved]))

    def _start_afresh(self, dofs: np.ndarray) -> None:
        """Take some degrees of freedom [nv] to be at rest, and as uncertain as at the start."""
        size = self._size
        blocks = self.blocks
        is_reset = np.full(size, dofs.all())
        for first in (0, blocks.velocity.start, blocks.force.start, blocks.disturbance.start):
            is_reset[first : first + len(dofs)] = dofs
        self.motion[self.model.nq + np.flatnonzero(dofs)] = 0
        self._rest = np.zeros(self.space.size)
        self.means = np.where(is_reset, self._first_means, self.means[:size])
        is_kept = ~is_reset & ~is_reset[:, None]
        self.covariance = np.where(is_kept, self.covariance[:size, :size], 0.0)
        self.covariance += np.diag(is_reset * self.noise.start**2)
        self._late.times.clear()


def _between(rows: np.ndarray, places: Places) -> np.ndarray:
    """Return a row for each entry of `sensordata`, interpolated between the belief's rows."""
    found = rows[places.earlier]
    if places.share.any():
        found += ((rows[places.later] - found).T * places.share).T
    return found
