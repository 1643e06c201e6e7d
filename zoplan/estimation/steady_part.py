"""The constant in a series that also holds noise and brief shocks."""

import numpy as np

_OUTLIER = 6.0  # median deviations, or four standard ones
# The standard error of a random walk's slope, in its scatter about a line divided by its length.
_WALK = 4.2


def steady_part(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the constant [k] in each column of a series [n, k], and its standard error.

    It is the slope of the running sum. Noise on a velocity enters two successive forces with
    opposite signs, so it cancels there, as it would not in a median.
    """
    count = len(series)
    middle = np.sort(series, axis=0)[count // 2]
    excess = series - middle
    sizes = np.abs(excess)
    excess[sizes > _OUTLIER * np.sort(sizes, axis=0)[count // 2]] = 0
    sums = excess.cumsum(axis=0)
    steps = np.arange(count) - (count - 1) / 2
    slope = steps @ sums / (steps @ steps)
    scatter = (sums - steps[:, None] * slope).std(axis=0)
    return middle + slope, _WALK * scatter / count
