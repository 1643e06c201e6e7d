"""How a constraint's force depends on its residual, `J qacc - aref`."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, select, sqrt

_RELATIVE_TOLERANCE = 1e-4


class Law(Protocol):
    """A convex cost of the residual, whose negative gradient is the force."""

    def linearise(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (W, f0) such that the force is `f0 - W r` for residuals r near this one."""

    def differs(self, assumed: np.ndarray, reached: np.ndarray, tolerance: float) -> Value:
        """Return whether the linearisation at `assumed` gives the wrong force at `reached`.

        An error of up to `tolerance` in a residual does not count.
        """

    def revised(self, assumed: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """Return the residual at which to linearise next.

        Friction that seems to have reversed a slide would in fact have stopped it.
        """

    def guess(self, warm: np.ndarray, coasting: np.ndarray) -> np.ndarray:
        """Return the residual at which to linearise first.

        `warm` is the residual at the last step's acceleration, and `coasting` at zero acceleration.
        """


def force(law: Law, residual: np.ndarray) -> np.ndarray:
    """Return the constraint's force at this residual."""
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
        """Return (W, f0) such that the force is `f0 - W r` for residuals r near this one."""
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

    def differs(self, assumed: np.ndarray, reached: np.ndarray, tolerance: float) -> Value:
        """Return whether the active set has changed: some edge has begun or stopped pushing."""
        flipped = False
        for before, after in dict.fromkeys(zip(_edges(assumed), _edges(reached), strict=True)):
            flipped = (select(before < 0.0, after, -after) > tolerance) | flipped
        return flipped & (self.weight > 0.0)

    def revised(self, assumed: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """Return the residual that was reached."""
        return reached

    def guess(self, warm: np.ndarray, coasting: np.ndarray) -> np.ndarray:
        """Return a residual for the first active set: each edge that is active at either point.

        Newton's method recovers faster from too many active edges than from too few.
        """
        edges = sp.vector(map(minimum, _edges(warm), _edges(coasting)))
        return sp.vector([sum(edges) / len(edges), *(edges[:-1:2] - edges[1::2]) / 2])


def _edges(residual: np.ndarray) -> list[Value]:
    normal, *tangents = residual
    return [normal + sign * t for t in tangents for sign in (1.0, -1.0)] or [normal]


@dataclass(frozen=True)
class Spring:
    """An equality: each row pushes and pulls with its own weight."""

    weights: np.ndarray

    def linearise(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (W, f0) such that the force is `f0 - W r` for all residuals r."""
        return sp.snap(np.eye(len(residual))) * self.weights, sp.zeros(len(residual))

    def differs(self, assumed: np.ndarray, reached: np.ndarray, tolerance: float) -> Value:
        """Return False, since the law is linear."""
        return False

    def revised(self, assumed: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """Return the residual that was reached."""
        return reached

    def guess(self, warm: np.ndarray, coasting: np.ndarray) -> np.ndarray:
        """Return the warm start. Any residual would do, since the law is linear."""
        return warm


@dataclass(frozen=True)
class DryFriction:
    """One row that sticks until its force reaches `loss`, and then slides.

    `mobility` approximates the row's inverse mass. It only helps to choose where to linearise.
    """

    weight: Value
    loss: Value
    mobility: Value

    def linearise(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (W, f0) such that the force is `f0 - W r` for residuals r near this one."""
        sticks = abs(residual[0]) * self.weight < self.loss
        sliding = select(residual[0] < 0.0, self.loss, -self.loss)
        stiffness = sp.vector([select(sticks, self.weight, 0.0)])[None]
        return stiffness, sp.vector([select(sticks, 0.0, sliding)])

    def differs(self, assumed: np.ndarray, reached: np.ndarray, tolerance: float) -> Value:
        """Return whether the row has begun or stopped sliding, or has reversed."""
        stiffness, offset = self.linearise(assumed)
        error = offset - stiffness @ reached - force(self, reached)
        return abs(error[0]) > _RELATIVE_TOLERANCE * self.loss

    def revised(self, assumed: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """Assume sticking if the slide reversed by less than reversing the friction would undo."""
        slid = abs(assumed[0]) * self.weight >= self.loss
        is_slow = abs(reached[0]) < self.loss * (2.0 * self.mobility + 1.0 / self.weight)
        return sp.where(slid & is_slow & (assumed[0] * reached[0] < 0.0), sp.zeros(1), reached)

    def guess(self, warm: np.ndarray, coasting: np.ndarray) -> np.ndarray:
        """Return the residual at the last step's acceleration."""
        return warm


@dataclass(frozen=True)
class Cone:
    """An elliptic friction cone, whose rows of friction come scaled by their coefficients.

    `weight` is that of the normal row, and `slope` the first coefficient over the root of impratio.
    """

    weight: Value
    slope: Value

    def linearise(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (W, f0) such that the force is `f0 - W r` for residuals r near this one."""
        normal, tangents, squared = residual[0], residual[1:], self.slope * self.slope
        slip = sqrt(maximum(sp.TINY, tangents @ tangents))
        direction, depth = tangents / slip, slip - normal
        sticks = squared * normal + slip <= 0.0
        holding = select(sticks, self.weight, 0.0)
        sliding = select(depth > 0.0, self.weight - holding, 0.0) / (1.0 + squared)
        # On the cone the cost is `sliding * depth^2 / 2`, which is stiff across the slip too.
        across, gradient = sliding * depth / slip, sp.vector([-1.0, *direction])
        stiffness = sp.symmetric(np.outer(gradient * sliding, gradient))
        stiffness[1:, 1:] -= sp.symmetric(np.outer(direction * across, direction))
        diagonal = [holding, *[holding / squared + across] * len(tangents)]
        # Every piece of the cost is homogeneous, so its tangent passes through the origin.
        stiffness += sp.snap(np.eye(len(residual))) * sp.vector(diagonal)
        return stiffness, sp.zeros(len(residual))

    def differs(self, assumed: np.ndarray, reached: np.ndarray, tolerance: float) -> Value:
        """Return whether the assumed force is off by more than a small share."""
        true = force(self, reached)
        error = self.linearise(assumed)[0] @ reached + true
        allowed = _RELATIVE_TOLERANCE * true[0] + tolerance * self.weight
        return error @ error > allowed * allowed

    def revised(self, assumed: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """Assume sticking if the contact slid one way and then the other."""
        is_reversed = assumed[1:] @ reached[1:] < 0.0
        for normal, *tangents in (assumed, reached):
            slip = sp.norm(sp.vector(tangents))
            is_reversed &= (slip > normal) & (self.slope * self.slope * normal + slip > 0.0)
        return sp.where(is_reversed, sp.vector([-1, *[0] * len(tangents)]), reached)

    def guess(self, warm: np.ndarray, coasting: np.ndarray) -> np.ndarray:
        """Return whichever of the two residuals is nearer to sticking."""
        slips = [self.slope * self.slope * r[0] + sp.norm(r[1:]) for r in (warm, coasting)]
        return sp.where(slips[0] < slips[1], warm, coasting)
