"""The two problems of CAS-MORE, for a unit Gaussian and in the eigenvectors of the Hessian.

There each dual is the root of a decreasing function of one multiplier.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

_TINY = 1e-12


def mean_step(slopes: np.ndarray, curvatures: np.ndarray, bound: float) -> np.ndarray:
    """The step of KL divergence at most `bound` that lowers the model most."""
    shifted, steepness = curvatures - min(0.0, curvatures.min()), math.sqrt(slopes @ slopes)
    if not steepness:
        return slopes

    def divergence(multiplier: float) -> float:
        step = slopes / (shifted + multiplier)
        return step @ step / 2

    enough = steepness / math.sqrt(bound)
    return -slopes / (shifted + _least_multiplier(divergence, bound, enough))


def variance_ratios(curvatures: np.ndarray, bound: float) -> np.ndarray:
    """The variances of KL divergence `bound` that lower the model's expectation most."""
    floor, strength = -min(0.0, curvatures.min()), math.sqrt(curvatures @ curvatures)
    if not strength:
        return np.ones_like(curvatures)
    shifted = curvatures + floor

    def divergence(multiplier: float) -> float:
        ratios = (floor + multiplier) / (shifted + multiplier)
        return (ratios.sum() - len(ratios) - np.log(ratios).sum()) / 2

    multiplier = _least_multiplier(divergence, bound, strength * (2 + 2 / math.sqrt(bound)))
    return (floor + multiplier) / (shifted + multiplier)


def _least_multiplier(divergence: Callable[[float], float], bound: float, enough: float) -> float:
    """The least multiplier that keeps within the bound, as `enough` does."""
    if divergence(_TINY * enough) <= bound:
        return _TINY * enough  # the model's own minimum is inside

    def excess(exponent: float) -> float:
        return math.log(max(1e-300, divergence(enough * math.exp(exponent))) / bound)

    return enough * math.exp(brentq(excess, math.log(_TINY), 0.0, xtol=1e-5))
