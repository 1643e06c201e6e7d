"""How messages and plots refer to the objects of a model."""

import mujoco
import numpy as np

from zoplan.errors import unknown

_JOINT = mujoco.mjtJoint
_FREE = {"x": "m", "y": "m", "z": "m", "qw": "1", "qx": "1", "qy": "1", "qz": "1"}


def element_id(model: mujoco.MjModel, sort: str, name: str, what: str) -> int:
    """Return the number of a named "body", "joint" or the like. An error calls it `what`."""
    count = getattr(model, {"joint": "njnt", "equality": "neq"}.get(sort, f"n{sort}"))
    kind = getattr(mujoco.mjtObj, f"mjOBJ_{sort.upper()}")
    found: int = mujoco.mj_name2id(model, kind, name)
    if found < 0:
        names = (mujoco.mj_id2name(model, kind, index) for index in range(count))
        raise unknown(what, name, filter(None, names))
    return found


def name_of(model: mujoco.MjModel, kind: str, index: int | np.integer) -> str:
    """Return an object's name in quotes, or else its number. A geom then gets its body and mesh."""
    if name := getattr(model, kind)(int(index)).name:
        return repr(name)
    if kind != "geom":
        return f"#{index}"
    place = f"#{index} of body {name_of(model, 'body', model.geom_bodyid[index])}"
    if model.geom_type[index] != mujoco.mjtGeom.mjGEOM_MESH:
        return place
    return f"{place} (mesh {name_of(model, 'mesh', model.geom_dataid[index])})"


def has_one_control_each(model: mujoco.MjModel) -> bool:
    """Return whether every actuator has one control, so that both have the same number."""
    return bool((model.actuator_ctrlnum == 1).all())


def control_names(model: mujoco.MjModel) -> list[str]:
    """Return a name for each entry of ctrl."""
    is_named = has_one_control_each(model)
    return [(is_named and model.actuator(i).name) or f"control {i}" for i in range(model.nu)]


def positions(model: mujoco.MjModel) -> list[tuple[str, str]]:
    """Return the name and the unit of each entry of qpos."""
    found = []
    for joint, size in enumerate(np.diff([*model.jnt_qposadr, model.nq])):
        label = model.joint(joint).name or f"joint {joint}"
        if size == 1:
            found.append((label, "m" if model.jnt_type[joint] == _JOINT.mjJNT_SLIDE else "rad"))
        else:
            found += [(f"{label} {part}", unit) for part, unit in list(_FREE.items())[-size:]]
    return found
