"""Random changes to try about a plan in closed loop. They find contacts that no gradient shows."""

import numpy as np

_SHARE = 0.3  # of the controls take part in a bump
_LEAST_HEIGHT = 0.2  # the bumps' heights range from this share of a width up to a whole one
_WIDTHS = (0.06, 0.2)  # a bump's deviation in time, as a share of the horizon


def bumps(random: np.random.Generator, steps: int, widths: np.ndarray, count: int) -> np.ndarray:
    """Return changes [T, nu, count] that each move a few controls for a while. The first is zero.

    `widths` [nu] are those of the controls' differences.
    """
    times = np.linspace(0, 1, steps)[:, None]
    shapes = np.exp(-(((times - random.random(count)) / random.uniform(*_WIDTHS, count)) ** 2) / 2)
    size = (len(widths), count)
    heights = random.normal(size=size) * (random.random(size) < _SHARE) * widths[:, None]
    heights *= np.exp(random.uniform(np.log(_LEAST_HEIGHT), 0, count))
    heights[:, 0] = 0
    return shapes[:, None] * heights
