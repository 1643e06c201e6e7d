"""Noticing when a model's values change."""

import ctypes
import functools
import operator
from typing import Any

import mujoco
import numpy as np

# Large or only for drawing. Meshes cannot be edited without recompiling the model.
_UNWATCHED = ("tex_", "mat_", "light_", "skin_", "mesh_", "oct_", "bvh_", "name", "key_")
_ALIGNMENT = 64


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
        self._option = model.opt
        options = {name: getattr(self._option, name) for name in option_values(model)}
        vectors = [value for value in options.values() if isinstance(value, np.ndarray)]
        self._spans = _spans([*self._arrays.values(), *vectors])
        # MjOption's own comparison takes a third of a millisecond.
        self._scalars = operator.attrgetter(*(n for n, v in options.items() if np.isscalar(v)))
        self.accept()

    def accept(self) -> None:
        """Take the model's present values as the known ones."""
        self._known_spans = [bytearray(span) for span in self._spans]
        self._known = {name: array.copy() for name, array in self._arrays.items()}
        self._known_options = option_values(self.model)
        self._known_scalars = self._scalars(self._option)

    def changed(self) -> bool:
        """Whether any value differs from the known ones."""
        return (
            self._known_spans != self._spans or self._scalars(self._option) != self._known_scalars
        )

    def copy_changes(self, target: mujoco.MjModel) -> None:
        """Write the entries that changed, and only those, into a model of the same structure."""
        for name, array in self._arrays.items():
            if (differs := array != self._known[name]).any():
                getattr(target, name)[differs] = array[differs]
        for name, value in option_values(self.model).items():
            if not np.array_equal(value, self._known_options[name]):
                setattr(target.opt, name, getattr(self._option, name))


def _spans(arrays: list[np.ndarray]) -> list[Any]:
    """The arrays' memory in a few pieces: MuJoCo lays its fields out one after another."""
    bounds: list[list[int]] = []
    for start, size in sorted((array.ctypes.data, array.nbytes) for array in arrays):
        if bounds and start - bounds[-1][1] < _ALIGNMENT:
            bounds[-1][1] = max(bounds[-1][1], start + size)
        else:
            bounds.append([start, start + size])
    return [(ctypes.c_char * (stop - start)).from_address(start) for start, stop in bounds]
