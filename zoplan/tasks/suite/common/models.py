"""Reads the model files of dm_control's suite."""

from collections.abc import Callable

import mujoco

from zoplan.physics.quiet import quiet_mujoco
from zoplan.tasks.suite.common.package import dm_control_folder


def load_model(domain: str, edit: Callable[[mujoco.MjSpec], None] | None = None) -> mujoco.MjModel:
    """Return the model of a domain. `edit` makes the changes that dm_control makes to its file."""
    path = str(dm_control_folder() / f"suite/{domain}.xml")
    with quiet_mujoco():  # its files use attributes that MuJoCo has deprecated
        if edit is None:
            return mujoco.MjModel.from_xml_path(path)
        edit(spec := mujoco.MjSpec.from_file(path))
        return spec.compile()
