"""dm_control's model files, read without importing it: that would look for a display."""

import importlib.util
from pathlib import Path

import mujoco

from zoplan.physics.models import quiet_mujoco


def load_model(domain: str) -> mujoco.MjModel:
    """The model of a domain, as dm_control ships it."""
    package = importlib.util.find_spec("dm_control")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The built-in tasks need dm_control: pip install dm-control")
    with quiet_mujoco():  # its files use attributes that MuJoCo has deprecated
        return mujoco.MjModel.from_xml_path(
            str(Path(package.origin).parent / f"suite/{domain}.xml")
        )
