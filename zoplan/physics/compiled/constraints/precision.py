"""How carefully the solver works, for usual contacts and for stiff ones."""

from dataclasses import dataclass, replace

import mujoco

from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.spec import KernelSpec


@dataclass(frozen=True)
class Precision:
    """The solver's limits and tolerances.

    Attributes:
        passes, search_passes: The most passes of Newton's method, and of its line search.
        search_tolerance: The line search ends once its length changes by less than this share.
        tolerance: A row whose residual is this near zero pushes too little for it to matter
            whether it is active.
        small_correction: If it is given, each pass solves for a correction to the last one, which
            removes that one's rounding errors. Its own are only a share of the correction. They do
            not matter once it changes the velocities by less than this in a step.
    """

    passes: int
    search_passes: int
    search_tolerance: float
    tolerance: float
    small_correction: float = 0.0

    @property
    def refines(self) -> bool:
        """Whether the passes solve for corrections."""
        return self.small_correction > 0


USUAL = Precision(40, 20, 1e-4, 2e-5)
_REFINED = Precision(40, 20, 1e-4, 2e-7, small_correction=0.02)
# Rows in float64 can be 1e11 times as stiff, and begin to push within a tiny part of a step.
_DOUBLE = Precision(100, 60, 1e-13, 1e-12, small_correction=2.0)


def precision_of(m: Description, spec: KernelSpec) -> Precision:
    """Return the precision of a kernel's solver."""
    if spec.is_double:
        return _DOUBLE
    if not spec.refines:
        return USUAL
    # The normal row of an elliptic cone is softer than its friction, by the factor `impratio`.
    softness = max(1.0, m.impratio) if m.cone == mujoco.mjtCone.mjCONE_ELLIPTIC else 1.0
    return replace(_REFINED, tolerance=min(USUAL.tolerance, _REFINED.tolerance * softness))
