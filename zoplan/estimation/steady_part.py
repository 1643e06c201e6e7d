"""The constant in a series that also holds noise and brief shocks."""

import numpy as np

_OUTLIER = 6.0  # median deviations, or four standard ones
_WALK = 4.2  # a random walk's slope is this uncertain, in its scatter about a line over its length


def steady_part(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The constant [k] of each column of [n, k], and its standard error.

    It is the slope of the running sum. Noise on a velocity enters two successive forces with
    opposite signs, so it cancels there, as it would not in a median.
    """
    count = len(series)
    middle = np.sort(series, axis=0)[count // 2]
    excess = series - middle
    sizes = np.abs(excess)
    excess[sizes > _OUTLIER * np.sort(sizes, axis=0)[count // 2]] = 0
    sums, steps = excess.cumsum(axis=0), np.arange(count) - (count - 1) / 2
    slope = steps @ sums / (steps @ steps)
    scatter = (sums - steps[:, None] * slope).std(axis=0)
    return middle + slope, _WALK * scatter / count
