"""The two trust-region problems of CAS-MORE, for a unit Gaussian and in the Hessian's eigenbasis.

In that basis, each dual problem is the root of a decreasing function of one Lagrange multiplier.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

_TINY = 1e-12


def mean_step(slopes: np.ndarray, curvatures: np.ndarray, bound: float) -> np.ndarray:
    """Return the step that lowers the model most, with a KL divergence of at most `bound`."""
    shifted = curvatures - min(0.0, curvatures.min())
    steepness = math.sqrt(slopes @ slopes)
    if not steepness:
        return slopes

    def divergence(multiplier: float) -> float:
        step = slopes / (shifted + multiplier)
        return step @ step / 2

    enough = steepness / math.sqrt(bound)
    return -slopes / (shifted + _least_multiplier(divergence, bound, enough))


def variance_ratios(curvatures: np.ndarray, bound: float) -> np.ndarray:
    """Return the variances that lower the model's expectation most at KL divergence `bound`."""
    floor = -min(0.0, curvatures.min())
    strength = math.sqrt(curvatures @ curvatures)
    if not strength:
        return np.ones_like(curvatures)
    shifted = curvatures + floor

    def divergence(multiplier: float) -> float:
        ratios = (floor + multiplier) / (shifted + multiplier)
        return (ratios.sum() - len(ratios) - np.log(ratios).sum()) / 2

    multiplier = _least_multiplier(divergence, bound, strength * (2 + 2 / math.sqrt(bound)))
    return (floor + multiplier) / (shifted + multiplier)


def _least_multiplier(divergence: Callable[[float], float], bound: float, enough: float) -> float:
    """Return the least multiplier whose divergence is within `bound`. `enough` is one that is."""
    if divergence(_TINY * enough) <= bound:
        return _TINY * enough  # the model's own minimum is inside the trust region

    def excess(exponent: float) -> float:
        return math.log(max(1e-300, divergence(enough * math.exp(exponent))) / bound)

    return enough * math.exp(brentq(excess, math.log(_TINY), 0.0, xtol=1e-5))
