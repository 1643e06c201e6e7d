"""A cost for each of MyoSuite's five kinds of hand task, with a fixed or a random goal."""

from typing import Any

import torch
from torch import Tensor

from zoplan import Trajectories
from zoplan.costs import distance

Terms = dict[str, Tensor]


def params_of(env: Any) -> dict[str, Any]:
    """Return an environment's goal, and the sites of its fingertips."""
    own = env.unwrapped
    params = {name: getattr(own, name, None) for name in ("tip_sids", "target_sids")}
    suffix = "_r" if b"THtip_r\0" in own.model.names else ""
    params["tips"] = [f"{finger}tip{suffix}" for finger in ("TH", "IF", "MF", "RF", "LF")]
    if hasattr(own, "pose_thd"):
        params["pose"] = torch.tensor(own.target_jnt_value, dtype=torch.float32)
    return params


def _spread(traj: Trajectories, params: dict[str, Any], point: Tensor) -> Tensor:
    """Return the fingertips' mean distance from a point, which is small if they cage it."""
    tips = [traj.site(tip).pos for tip in params["tips"]]
    return sum(distance(tip, point) for tip in tips) / len(tips)


def reach(traj: Trajectories, params: dict[str, Any]) -> Terms:
    pairs = zip(params["tip_sids"], params["target_sids"], strict=True)
    offsets = [traj.site(tip).pos - traj.site(target).pos for tip, target in pairs]
    return {"reach": torch.cat(offsets, dim=-1).norm(dim=-1)}


def pose(traj: Trajectories, params: dict[str, Any]) -> Terms:
    return {"pose": distance(traj.qpos, params["pose"])}


def obj_hold(traj: Trajectories, params: dict[str, Any]) -> Terms:
    ball = traj.site("object")
    goal = distance(ball.pos, traj.site("goal").pos)
    return {
        "goal": goal,
        "calm": 0.05 * ball.linvel.norm(dim=-1),
        "cage": 0.1 * _spread(traj, params, ball.pos),
    }


def key_turn(traj: Trajectories, params: dict[str, Any]) -> Terms:
    head = traj.site("keyhead").pos
    gaps = [distance(traj.site(tip).pos, head) for tip in params["tips"][:2]]
    return {"turn": (7 - traj.qpos[..., -1]).clamp(min=0), "near": 10 * sum(gaps)}


def pen_twirl(traj: Trajectories, params: dict[str, Any]) -> Terms:
    pen, wanted = (
        traj.site(f"{n}_top").pos - traj.site(f"{n}_bottom").pos for n in ("object", "target")
    )
    offset = distance(traj.body("Object").pos, traj.site("eps_ball").pos)
    turn = distance(*(torch.nn.functional.normalize(axis, dim=-1) for axis in (pen, wanted)))
    body = traj.body("Object")
    calm = 0.5 * body.linvel.norm(dim=-1) + 0.02 * body.angvel.norm(dim=-1)
    return {
        "turn": turn,
        "hold": 10 * offset,
        "calm": calm,
        "cage": 3 * _spread(traj, params, body.pos),
    }


_KINDS = {
    "Reach": reach,
    "Pose": pose,
    "ObjHold": obj_hold,
    "KeyTurn": key_turn,
    "PenTwirl": pen_twirl,
}
COSTS = {
    f"myoHand{kind}{goal}-v0": cost for kind, cost in _KINDS.items() for goal in ("Fixed", "Random")
}
