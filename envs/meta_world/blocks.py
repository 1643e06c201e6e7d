"""The blocks from which the costs of Meta-World's tasks are put together."""

from torch import Tensor

from zoplan import Trajectories
from zoplan.costs import approach, distance, grasp

Terms = dict[str, Tensor]
Direction = tuple[float, float, float]
UP, FRONT, LEFT, RIGHT = (0.0, 0.0, 1.0), (0.0, -1.0, 0.0), (-1.0, 0.0, 0.0), (1.0, 0.0, 0.0)
NARROWEST = 0.032  # metres between fingers that hold something. Empty, they close to 0.03


def hand(traj: Trajectories) -> Tensor:
    """Return the point between the fingertips, [N, T, 3]."""
    return (traj.site("rightEndEffector").pos + traj.site("leftEndEffector").pos) / 2


def shifted(points: Tensor, x: float = 0.0, y: float = 0.0, z: float = 0.0) -> Tensor:
    return points + points.new_tensor([x, y, z])


def carry(
    traj: Trajectories,
    handle: Tensor,
    error: Tensor,
    clearance: float = 0.08,
    is_thin: bool = False,
) -> Terms:
    """Come down on a handle, grasp it, and make an error small while holding it.

    Fingers that have closed all the way hold nothing, unless the handle `is_thin`.
    """
    tips = hand(traj)
    closing = (0.5 + traj.ctrl[..., 0]).clamp(0, 1)
    # Height counts double, since fingers that press on the top of something do not hold it.
    gap = distance(tips, handle) + (tips - handle)[..., 2].clamp(min=0)
    if not is_thin:
        opening = distance(traj.body("rightclaw").pos, traj.body("leftclaw").pos)
        gap = gap + 10 * (NARROWEST - opening).clamp(min=0)
    return {
        "reach": approach(tips, handle, UP, clearance),
        "goal": 2 * grasp(closing, gap, error, 1.0, 0.022),
    }


def shove(
    traj: Trajectories, spot: Tensor, error: Tensor, side: Direction = UP, clearance: float = 0.08
) -> Terms:
    """Come at a spot from one side with closed fingers, and make an error small."""
    return {
        "reach": approach(hand(traj), spot, side, clearance),
        "fist": 0.01 * (1 - traj.ctrl[..., 0]),
        "goal": 5 * error,
    }


def over(points: Tensor, height: float, y: float) -> Tensor:
    """Return how far points are below a height, for as long as they are in front of `y`."""
    return (height - points[..., 2]).clamp(min=0) * ((y - points[..., 1]) / 0.05).clamp(0, 1)


def joint_error(traj: Trajectories, joint: str | int, value: float, length: float = 1.0) -> Tensor:
    """Return how far a joint is from a value. An angle counts as the arc at that `length`."""
    return length * (traj.joint(joint).qpos[..., 0] - value).abs()
