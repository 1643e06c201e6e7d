"""Reads dm_control's model files without importing the package, which would look for a display."""

import importlib.util
from collections.abc import Callable
from pathlib import Path

import mujoco

from zoplan.physics.quiet import quiet_mujoco


def load_model(domain: str, edit: Callable[[mujoco.MjSpec], None] | None = None) -> mujoco.MjModel:
    """Return the model of a domain. `edit` makes the changes that dm_control makes to its file."""
    package = importlib.util.find_spec("dm_control")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The built-in tasks need dm_control: pip install dm-control")
    path = str(Path(package.origin).parent / f"suite/{domain}.xml")
    with quiet_mujoco():  # its files use attributes that MuJoCo has deprecated
        if edit is None:
            return mujoco.MjModel.from_xml_path(path)
        edit(spec := mujoco.MjSpec.from_file(path))
        return spec.compile()
