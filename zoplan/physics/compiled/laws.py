"""How a constraint's force depends on its residual, `J qacc - aref`."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value, select

# A row whose residual is this near zero pushes too little for its side to matter.
_TOLERANCE = 2e-5


class Law(Protocol):
    """A convex cost of the residual, whose negative gradient is the force."""

    def linearise(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(W, f0) such that the force is `f0 - W r` for residuals r near this one."""

    def differs(self, assumed: np.ndarray, reached: np.ndarray) -> Value:
        """Whether the linearisation at `assumed` gives the wrong force at `reached`."""


def force(law: Law, residual: np.ndarray) -> np.ndarray:
    """The constraint's force at this residual."""
    stiffness, offset = law.linearise(residual)
    return offset - stiffness @ residual


@dataclass(frozen=True)
class Pyramid:
    """Pushes along each edge `normal +- tangent` whose residual is negative, and never pulls.

    With no tangents it is a limit or a frictionless contact. The rows of the tangents come scaled
    by their friction coefficients. `weight` is zero in the lanes where the constraint is off.
    """

    weight: Value

    def linearise(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(W, f0) such that the force is `f0 - W r` for residuals r near this one."""
        size = len(residual)
        weights = [select(edge < 0.0, self.weight, 0.0) for edge in _edges(residual)]
        stiffness = sp.zeros(size, size)
        if size == 1:
            stiffness[0, 0] = weights[0]
        for k in range(1, size):
            plus, minus = weights[2 * k - 2 : 2 * k]
            stiffness[0, 0] += plus + minus
            stiffness[k, k] = plus + minus
            stiffness[0, k] = stiffness[k, 0] = plus - minus
        return stiffness, sp.zeros(size)

    def differs(self, assumed: np.ndarray, reached: np.ndarray) -> Value:
        """Whether some edge has changed sides."""
        flipped = False
        for before, after in dict.fromkeys(zip(_edges(assumed), _edges(reached), strict=True)):
            flipped = (select(before < 0.0, after, -after) > _TOLERANCE) | flipped
        return flipped & (self.weight > 0.0)


def _edges(residual: np.ndarray) -> list[Value]:
    normal, *tangents = residual
    return [normal + sign * t for t in tangents for sign in (1.0, -1.0)] or [normal]
