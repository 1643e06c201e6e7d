"""The goals of a task that can be dragged."""

import re
from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np

from zoplan.app.viewer.messages import Goal

_NAMED = re.compile("goal|target", re.IGNORECASE)
_RADIUS = 0.025  # a goal without a size has this share of the model's extent as its radius


def model_goals(model: mujoco.MjModel) -> list[tuple[str, int]]:
    """Return the kind and the index of each element of the model that is a goal.

    Those are the named mocap bodies, and whatever is fixed to the world and has "goal" or "target"
    in its name.
    """
    is_fixed = (model.body_parentid == 0) & (model.body_jntnum == 0)
    candidates = {
        "body": np.flatnonzero(is_fixed)[1:],
        "geom": np.flatnonzero(model.geom_bodyid == 0),
        "site": np.flatnonzero(model.site_bodyid == 0),
    }
    return [
        (kind, int(index))
        for kind, indices in candidates.items()
        for index in indices
        if (name := getattr(model, kind)(index).name)
        and (_NAMED.search(name) or (kind == "body" and model.body_mocapid[index] >= 0))
    ]


def goals_now(
    model: mujoco.MjModel,
    data: mujoco.MjData,
    elements: list[tuple[str, int]],
    params: Mapping[str, Any],
) -> list[Goal]:
    """Return the goals where they are now: the `elements`, and the params that are goals.

    A param is a goal if it has "goal" or "target" in its name, and is three numbers or None. One
    that is None is shown above the robot, and gets its value when it is first dragged.
    """
    usual = _RADIUS * model.stat.extent
    goals = []
    for kind, index in elements:
        element = getattr(model, kind)(index)
        mocap = model.body_mocapid[index] if kind == "body" else -1
        position = data.mocap_pos[mocap] if mocap >= 0 else element.pos
        radius = usual if kind == "body" else float(element.size[0])
        goals.append(Goal(kind, element.name, position.copy(), radius))
    for name, value in params.items():
        is_point = (
            isinstance(value, list) and [type(v) in (int, float) for v in value] == [True] * 3
        )
        if _NAMED.search(name) and (is_point or value is None):
            waiting = model.stat.center + np.array([0.25, 0, 0.25]) * model.stat.extent
            goals.append(Goal("param", name, np.array(value, float) if value else waiting, usual))
    return goals


def move_element(model: mujoco.MjModel, kind: str, name: str, position: np.ndarray) -> None:
    """Move a body, geom or site in the model.

    MuJoCo ignores the position of an element whose `sameframe` flag is set, so that is cleared.
    """
    index = getattr(model, kind)(name).id
    getattr(model, f"{kind}_pos")[index] = position
    if kind != "body":
        getattr(model, f"{kind}_sameframe")[index] = 0


def hide_elements(model: mujoco.MjModel, goals: list[Goal]) -> None:
    """Hide the goals that move by edits to the model.

    The browser gets the model only once, so they are drawn as markers instead.
    """
    for kind, name, *_ in goals:
        if kind == "param" or (kind == "body" and model.body(name).mocapid[0] >= 0):
            continue
        index = getattr(model, kind)(name).id
        for part in ("geom", "site") if kind == "body" else (kind,):
            chosen = getattr(model, f"{part}_bodyid") == index if kind == "body" else index
            getattr(model, f"{part}_group")[chosen] = mujoco.mjNGROUP - 1
