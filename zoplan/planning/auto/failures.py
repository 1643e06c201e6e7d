"""Noticing that most samples of a tick have failed, and why."""

from zoplan.physics.engine import Engine
from zoplan.planning.scoring import Scores

_ROOM_BY_BACKEND = {
    "compiled": "The kernel's room is fixed. Let fewer geoms collide, with contype and conaffinity"
    " or with simpler shapes, or use backend='mujoco'.",
    "mujoco": 'Give the model more memory, as in <size memory="64M"/>, or let fewer geoms collide.',
}
_NOT_FINITE_COST = (
    "had a cost that is NaN or infinite, although the physics was sound. plan.terms shows which"
    " term it is. Look for a division by zero, or for the root or logarithm of a negative number."
)


class Failures:
    """Watches how many samples fail, and warns once of each cause that fails most of them."""

    def __init__(self) -> None:
        self._named: set[str] = set()

    def warning(self, rounds: list[Scores], engine: Engine) -> str:
        """Return the warning about a tick's iterations if one is due, or else an empty string."""
        scores = min(rounds, key=lambda each: float(each.costs.isfinite().float().mean()))
        samples = len(scores.costs)
        failed = int(scores.failed.view(samples, -1).any(dim=1).sum())  # one draw fails a sample
        if 2 * failed > samples:
            full = 0 if scores.out_of_room is None else int(scores.out_of_room.sum())
            cause = "room" if 2 * full >= int(scores.failed.sum()) else "divergence"
        # An infinite cost may be the user's way to rule samples out, so it must hit them all.
        elif not scores.costs.isfinite().any():
            cause = "cost"
            failed = samples - failed
        else:
            return ""
        if cause in self._named:
            return ""
        self._named.add(cause)
        return (
            f"{failed} of {samples} samples failed, so the planner cannot tell what the controls"
            f" will do. They {_cause_and_cure(cause, engine)}"
        )


def _cause_and_cure(cause: str, engine: Engine) -> str:
    backend = engine.backend.name
    timestep = engine.model.opt.timestep
    if cause == "cost":
        return _NOT_FINITE_COST
    if cause == "room":
        return f"ran out of room for contacts and constraints. {_ROOM_BY_BACKEND[backend]}"
    if backend == "torch":
        return (
            "diverged: the function of Dynamics returned states that are not finite. Let it take"
            " smaller steps, or use less noise or narrower bounds of the actions."
        )
    diverged = (
        f"diverged at the timestep of {timestep:g} s. Use a finer timestep, less noise or narrower"
        ' control ranges. Stiff servos and dampers need integrator="implicitfast", and very light'
        " links need armature."
    )
    if backend == "warp":  # it does not tell the two causes apart
        return (
            f"{diverged} Or they ran out of room for contacts and constraints, which the model's"
            " custom numerics nconmax and njmax enlarge."
        )
    return diverged
