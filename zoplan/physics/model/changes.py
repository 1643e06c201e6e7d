"""Finds the fields in which two versions of a model differ, in microseconds."""

import ctypes

import mujoco
import numpy as np

from zoplan.physics.model.copies import field_names, memory_spans
from zoplan.physics.model.parameters import DERIVED, FIELDS
from zoplan.physics.model.watch import option_values

# These fields are large, and are either only drawn or follow from others.
_SKIPPED = ("tex_", "skin_", "oct_", "bvh_", "mesh_")
# `mj_setConst` also writes these fields, which no rollout depends on.
_SIDE_EFFECTS = (
    *("dof_length", "actuator_length0", "cam_poscom0", "cam_pos0", "cam_mat0"),
    *("light_poscom0", "light_pos0", "light_dir0"),
)
_DERIVED = {name for names in DERIVED.values() for name in names}
# A planner's PD servo has its motor's gain in its force range.
PARAMETER_EDITS = frozenset({*FIELDS, *_DERIVED, *_SIDE_EFFECTS, "actuator_forcerange"})
"""Every field that an edit of the parameters can change, with or without `mj_setConst`."""


class FieldMap:
    """Where a model's fields lie in its buffer. It serves every model that has the same sizes."""

    def __init__(self, model: mujoco.MjModel) -> None:
        names = [name for name in field_names(mujoco.MjModel) if not name.startswith(_SKIPPED)]
        names.append("mesh_vert")
        fields = {name: getattr(model, name) for name in names}
        arrays = {
            n: each for n, each in fields.items() if isinstance(each, np.ndarray) and each.size
        }
        origin = _origin(model)
        self._bytes = model.nbuffer
        self._names = sorted(arrays, key=lambda name: arrays[name].ctypes.data)
        self._starts = np.array([arrays[name].ctypes.data - origin for name in self._names])
        self._spans = []
        for span in memory_spans(arrays.values()):
            start = ctypes.addressof(span) - origin
            self._spans.append((start, start + len(span)))

    def changed(self, old: mujoco.MjModel, new: mujoco.MjModel) -> set[str]:
        """Return the names of the fields that differ. Any option counts as "opt"."""
        if not old.nbuffer == new.nbuffer == self._bytes:
            return {"nbuffer"}
        changed = set() if _options(old) == _options(new) else {"opt"}
        before, after = (_buffer(model, self._spans[-1][1]) for model in (old, new))
        for start, stop in self._spans:
            offsets = start + np.flatnonzero(before[start:stop] != after[start:stop])
            if offsets.size:
                fields = np.searchsorted(self._starts, offsets, "right") - 1
                changed.update(self._names[field] for field in set(fields.tolist()))
        return changed


def _origin(model: mujoco.MjModel) -> int:
    """Return the address of the model's first field. An empty one has no address of its own."""
    return int((model.qpos0 if model.nq else model.body_parentid).ctypes.data)


def _buffer(model: mujoco.MjModel, size: int) -> np.ndarray:
    return np.asarray(memoryview((ctypes.c_uint8 * size).from_address(_origin(model))).cast("B"))


def _options(model: mujoco.MjModel) -> list[bytes]:
    return [value.tobytes() for value in option_values(model).values()]
