"""Cheap copies of a model, for following edits to it.

`copy.copy(model)` also copies meshes and textures, which takes 50 ms for a humanoid. Edits never
touch those assets. So a `ModelPool` keeps its copies, and once nothing refers to one any more, it
overwrites that copy's editable fields and hands it out again. That takes microseconds.
"""

import copy
import ctypes
import functools
import sys
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Concatenate, ParamSpec, TypeVar

import mujoco
import mujoco.batch
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# MuJoCo derives these in `mj_setConst`. They are no arrays, and lie outside the model's buffer.
FLAGS = ("flg_gravcomp", "flg_surfacevel", "flg_adhesion")
_FIELDS = mujoco.batch.MODEL_FIELDS | {"hfield_size", "hfield_data"}
_ARRAYS = sorted(name for name in _FIELDS if not name.startswith("opt."))
_ALIGNMENT = 64  # bytes, of each array in the model's buffer
_MOST_COPIES = 16  # that a pool keeps track of
_MOST_CACHED = 1024  # results for one model
_CACHES = weakref.WeakKeyDictionary[mujoco.MjModel, dict[Hashable, Any]]()
# A pool keeps its copies alive, so no other model can have the id of one of them.
_POOL_BY_ID = weakref.WeakValueDictionary[int, "ModelPool"]()


@functools.cache
def field_names(struct: type) -> tuple[str, ...]:
    """Return the names of the fields of one of MuJoCo's classes, such as `MjOption`."""
    members = vars(struct).items()
    return tuple(name for name, each in members if isinstance(each, property) and name[0] != "_")


def editable_arrays(model: mujoco.MjModel) -> dict[str, np.ndarray]:
    """Return the model's non-empty arrays by name, without those of meshes, skins and textures."""
    arrays = {name: getattr(model, name) for name in _ARRAYS} | {"bvh_aabb": body_volumes(model)}
    return {name: array for name, array in arrays.items() if array.size}


def body_volumes(model: mujoco.MjModel) -> np.ndarray:
    """Return the bodies' rows of `bvh_aabb`. The meshes' rows are many, and never change."""
    return model.bvh_aabb[: max(0, (model.body_bvhadr + model.body_bvhnum).max())]


def memory_spans(arrays: Iterable[np.ndarray]) -> list[Any]:
    """Return the arrays' memory as a few ctypes arrays, since neighbours in memory are joined."""
    bounds: list[list[int]] = []
    for start, size in sorted((array.ctypes.data, array.nbytes) for array in arrays):
        if bounds and start - bounds[-1][1] < _ALIGNMENT:
            bounds[-1][1] = max(bounds[-1][1], start + size)
        else:
            bounds.append([start, start + size])
    return [(ctypes.c_char * (stop - start)).from_address(start) for start, stop in bounds]


class _Copy:
    """A full copy of a model, with what it takes to overwrite it and to tell who uses it."""

    def __init__(self, original: mujoco.MjModel) -> None:
        self.model = copy.copy(original)
        self._spans = memory_spans(editable_arrays(self.model).values())
        # A view of an array refers to that array, but not to the model.
        self._owners = [self.model, *(getattr(self.model, n) for n in _ARRAYS)]
        self._references_when_idle = self._references()

    def is_idle(self) -> bool:
        """Return whether nothing else refers to the model or to its arrays, not even weakly."""
        if weakref.getweakrefcount(self.model) > (self.model in _CACHES):
            return False
        return self._references() == self._references_when_idle

    def overwrite(self, original: "_Copy") -> None:
        """Take all values from a copy that has the same assets."""
        _CACHES.pop(self.model, None)
        for target, source in zip(self._spans, original._spans, strict=True):
            ctypes.memmove(target, source, len(source))
        for name in ("opt", "stat", *FLAGS):
            setattr(self.model, name, getattr(original.model, name))

    def _references(self) -> int:
        return sum(map(sys.getrefcount, self._owners))


class ModelPool:
    """Copies of one model that have the same assets, and may differ in all other values."""

    def __init__(self) -> None:
        self._copies: dict[int, _Copy] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._copies)

    def models(self) -> list[mujoco.MjModel]:
        """Return all the copies, whether or not they are in use."""
        with self._lock:
            return [each.model for each in self._copies.values()]

    def add_copy(self, model: mujoco.MjModel) -> mujoco.MjModel:
        """Return a new full copy of a model that has the pool's assets."""
        added = _Copy(model)
        with self._lock:
            if len(self._copies) >= _MOST_COPIES:  # someone keeps old plans, with their models
                oldest = next(iter(self._copies))
                del _POOL_BY_ID[oldest], self._copies[oldest]
            self._copies[id(added.model)] = added
            _POOL_BY_ID[id(added.model)] = self
            return added.model

    def copy(self, model: mujoco.MjModel) -> mujoco.MjModel:
        """Return a copy of a model that has the pool's assets, made in an idle copy if possible."""
        with self._lock:
            original = self._copies.get(id(model))
            idle = next((each for each in self._copies.values() if each.is_idle()), None)
            if original is not None and idle is not None:
                idle.overwrite(original)
                self._copies[id(idle.model)] = self._copies.pop(id(idle.model))  # now the newest
                return idle.model
        return self.add_copy(model)


def copy_model(model: mujoco.MjModel) -> mujoco.MjModel:
    """Return a copy whose assets must not be changed. It is cheap if the model is from a pool."""
    pool = _POOL_BY_ID.get(id(model))
    return copy.copy(model) if pool is None else pool.copy(model)


class WorkingCopy:
    """A private `model` that its owner may change, and `data` for it."""

    def __init__(self, original: mujoco.MjModel) -> None:
        self._start_from(original)

    def _start_from(self, original: mujoco.MjModel) -> None:
        self._pool = _POOL_BY_ID.get(id(original))
        self._copy = _Copy(original)
        self.model = self._copy.model
        self.data = mujoco.MjData(self.model)

    def overwrite(self, original: mujoco.MjModel) -> None:
        """Take the values of another model. Within one pool, `model` and `data` stay in place."""
        known = None if self._pool is None else self._pool._copies.get(id(original))
        if known is None:
            self._start_from(original)
        else:
            self._copy.overwrite(known)


def cached_per_model(
    function: Callable[Concatenate[mujoco.MjModel, P], T],
) -> Callable[Concatenate[mujoco.MjModel, P], T]:
    """Cache a function of a model that never changes, without keeping that model alive.

    The other arguments must be hashable. A result must not refer to the model or its arrays.
    """

    @functools.wraps(function)
    def cached(model: mujoco.MjModel, /, *args: P.args, **kwargs: P.kwargs) -> T:
        results = _CACHES.get(model)
        if results is None or len(results) >= _MOST_CACHED:
            results = _CACHES[model] = {}
        key = (function, args, *kwargs.items())
        if key not in results:
            results[key] = function(model, *args, **kwargs)
        return results[key]

    return cached
