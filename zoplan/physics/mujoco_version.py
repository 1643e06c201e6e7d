"""Which versions of MuJoCo zoplan can work with.

A kernel repeats MuJoCo's arithmetic, and calls its colliders through raw pointers to its private
structures. Any release may change those, so the compiler serves only the versions that were tested.
The `mujoco` back end uses the public Python interface, which lasts longer.
"""

import mujoco
from packaging.version import Version

from zoplan.errors import UnsupportedModelError

TESTED_VERSIONS = ("4.2.0",)  # pyproject.toml allows the same
_OLDEST_USABLE = "4.1"
_REMEDY = f"Run `pip install mujoco=={TESTED_VERSIONS[-1]}`."


def check_tested_version() -> None:
    """Raise `UnsupportedModelError` unless the compiler was tested with this MuJoCo."""
    for version in (mujoco.__version__, mujoco.mj_versionString()):  # the bindings and the library
        if version not in TESTED_VERSIONS:
            raise UnsupportedModelError(
                f"The compiled back end was tested with MuJoCo {', '.join(TESTED_VERSIONS)}, and"
                f" does not support MuJoCo {version}. {_REMEDY}"
            )


def check_usable_version() -> None:
    """Raise `ModuleNotFoundError` for a MuJoCo that lacks what even the `mujoco` back end needs."""
    if Version(version := mujoco.mj_versionString()) < Version(_OLDEST_USABLE):
        raise ModuleNotFoundError(
            f"zoplan cannot run on MuJoCo {version}, which is older than {_OLDEST_USABLE}."
            f" {_REMEDY}"
        )
