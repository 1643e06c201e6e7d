"""Loading models, and noticing when their values change."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

# Large or only for drawing. Meshes cannot be edited without recompiling the model.
_UNWATCHED = ("tex_", "mat_", "light_", "skin_", "mesh_", "oct_", "bvh_", "name", "key_")
_QUIET_LOCK = threading.Lock()
_quiet_users: list[tuple[bool, bool]] = []


@contextmanager
def quiet_mujoco() -> Iterator[None]:
    """Keep MuJoCo from printing a warning, and writing a log file, for every diverged sample."""
    with _QUIET_LOCK:
        config = mujoco.MjLogConfig.get()
        found = _quiet_users[0] if _quiet_users else (config.logto_console, config.logto_file)
        _quiet_users.append(found)
        config.logto_console = config.logto_file = False
        config.set()
    try:
        yield
    finally:
        with _QUIET_LOCK:
            config.logto_console, config.logto_file = _quiet_users.pop()
            if not _quiet_users:
                config.set()


def as_model(model: mujoco.MjModel | str | os.PathLike[str]) -> mujoco.MjModel:
    """The model itself, or the one in an MJCF file."""
    if isinstance(model, mujoco.MjModel):
        return model
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"The model must be a mujoco.MjModel or the path of an MJCF file, not"
            f" {type(model).__name__}. With dm_control, pass physics.model.ptr."
        )
    if not os.path.isfile(model):
        raise FileNotFoundError(
            f"There is no model file {str(model)[:200]!r}."
            " For XML text, use mujoco.MjModel.from_xml_string."
        )
    return mujoco.MjModel.from_xml_path(str(Path(model)))


@functools.cache
def _attributes(struct: type) -> list[str]:
    return [name for name, value in vars(struct).items() if isinstance(value, property)]


def option_values(model: mujoco.MjModel) -> dict[str, Any]:
    """A copy of every field of `model.opt`."""
    names = (name for name in _attributes(mujoco.MjOption) if not name.startswith("_"))
    return {name: np.array(getattr(model.opt, name)) for name in names}


class ModelWatch:
    """Tells, in microseconds, whether a model was edited since the last look."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model = model
        names = (n for n in _attributes(mujoco.MjModel) if not n.startswith(("_", *_UNWATCHED)))
        fields = {name: getattr(model, name) for name in names}
        self._arrays = {n: a for n, a in fields.items() if isinstance(a, np.ndarray) and a.size}
        self._views = [array.data for array in self._arrays.values()]
        self._option = model.opt
        self.accept()

    def accept(self) -> None:
        """Take the model's present values as the known ones."""
        self._known = b"".join(self._views)
        self._known_option = self._option.__copy__()

    def changed(self) -> bool:
        """Whether any value differs from the known ones."""
        return b"".join(self._views) != self._known or self._option != self._known_option

    def copy_changes(self, target: mujoco.MjModel) -> None:
        """Write the entries that changed, and only those, into a model of the same structure."""
        start = 0
        for name, array in self._arrays.items():
            known = np.frombuffer(self._known, array.dtype, array.size, start).reshape(array.shape)
            if (differs := array != known).any():
                getattr(target, name)[differs] = array[differs]
            start += array.nbytes
        for name, value in option_values(self.model).items():
            if not np.array_equal(value, getattr(self._known_option, name)):
                setattr(target.opt, name, getattr(self._option, name))
