"""How messages refer to the objects of a model."""

import mujoco
import numpy as np


def name_of(model: mujoco.MjModel, kind: str, index: int | np.integer) -> str:
    """An object's name in quotes, or else its number. A geom then has its body and mesh too."""
    if name := getattr(model, kind)(int(index)).name:
        return repr(name)
    if kind != "geom":
        return f"#{index}"
    place = f"#{index} of body {name_of(model, 'body', model.geom_bodyid[index])}"
    if model.geom_type[index] != mujoco.mjtGeom.mjGEOM_MESH:
        return place
    return f"{place} (mesh {name_of(model, 'mesh', model.geom_dataid[index])})"
