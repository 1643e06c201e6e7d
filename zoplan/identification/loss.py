"""How much residuals count. A model's own errors are far larger than the sensors' noise.

So each sensor is weighed by how well it is predicted at present. Its residuals within one piece are
much alike, and count as only a few readings. A piece that is predicted badly counts less.
"""

from dataclasses import dataclass

import numpy as np

from zoplan.physics.model.sensors import Sensors

# The mean squares, in deviations, beyond which the loss grows as a root, or else as a logarithm.
_ROOT_BEND = 10.0
_LOG_BEND = 3.0
_FAILED = 1e6  # the mean square, in deviations, that a rollout gets for diverging


@dataclass(frozen=True, eq=False)
class Loss:
    """Twice a negative log likelihood, for B pieces and S sensors.

    Attributes:
        members: Which entries of `sensordata` belong to which sensor, [nsensordata, S].
        counts: The values of each sensor in each piece, but at least one, [B, S].
        deviations: The typical residual of each sensor, [S].
        worth: How many independent values those of a sensor in a piece are worth, [B, S].
        has_outliers: Whether some pieces may be no use at all. A filter's start can be far off,
            as after a crash. The best quarter of the pieces then sets the deviations.
    """

    members: np.ndarray
    counts: np.ndarray
    deviations: np.ndarray
    worth: np.ndarray
    has_outliers: bool

    @classmethod
    def of(
        cls, sensors: Sensors, values: np.ndarray, residuals: np.ndarray, has_outliers: bool
    ) -> "Loss":
        """Return the loss that suits the present residuals. Both arrays are [B, K, nsensordata]."""
        members = np.equal.outer(sensors.owner, np.arange(len(sensors.names))).astype(float)
        counts = np.isfinite(values).sum(axis=1) @ members
        residuals = np.nan_to_num(residuals)
        squares = np.square(residuals).sum(axis=1) @ members
        noise = sensors.noise[sensors.firsts]
        quantile = 0.25 if has_outliers else 0.5
        typical = [
            np.quantile(each[count > 0] / count[count > 0], quantile) if count.any() else 0.0
            for each, count in zip(squares.T, counts.T, strict=True)
        ]
        deviations = np.maximum(np.sqrt(typical), noise)
        # The correlation of neighbours, with each piece counted as the loss counts it.
        weights = 1 / (deviations**2 + squares / counts.clip(1))
        steps = np.nan_to_num(np.diff(residuals + 0 * values, axis=1))
        roughness = (np.square(steps).sum(axis=1) @ members * weights).sum(axis=0)
        alike = (1 - roughness / (2 * (squares * weights).sum(axis=0) + 1e-30)).clip(0, 1)
        least = np.minimum(counts, members.sum(axis=0))
        worth = np.maximum(counts * (1 - alike) / (1 + alike), least)
        return cls(members, counts.clip(1), deviations, worth, has_outliers)

    def __call__(self, pieces: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Return the losses [B, L] of residuals [B, L, K, nsensordata]."""
        squares = self._mean_squares(pieces, residuals)
        if self.has_outliers:
            robust = _LOG_BEND * np.log1p(squares / _LOG_BEND)
        else:
            robust = 2 * _ROOT_BEND * (np.sqrt(1 + squares / _ROOT_BEND) - 1)
        return (robust * self.worth[pieces, None]).sum(axis=2)

    def weights(self, pieces: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Return the factors [B, nsensordata] of a sum of squares that touches the loss there.

        `residuals` is [B, K, nsensordata].
        """
        squares = self._mean_squares(pieces, residuals[:, None])[:, 0]
        damping = (
            1 + squares / _LOG_BEND if self.has_outliers else np.sqrt(1 + squares / _ROOT_BEND)
        )
        slopes = self.worth[pieces] / self.counts[pieces] / damping
        return (np.sqrt(slopes) / self.deviations) @ self.members.T

    def _mean_squares(self, pieces: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        sums = np.einsum("blks,blks->bls", residuals, residuals) @ self.members
        squares = sums / (self.counts[pieces, None] * self.deviations**2)
        return np.fmin(squares, _FAILED)
