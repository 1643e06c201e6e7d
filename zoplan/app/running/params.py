"""Values from a file or a slider, in the form that a task's cost expects."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from zoplan.errors import check_choice, check_number
from zoplan.physics.model.timed import Timed


def set_param(params: dict[Any, Any], name: str, value: Any) -> None:
    """Replace a param by a plain value of the same kind. Raise `ValueError` if it is of another."""
    keys = {str(key): key for key in params}
    check_choice("parameter", name, keys)
    params[keys[name]] = _like(params[keys[name]], value, f"The parameter {name!r}")


def _like(old: Any, value: Any, name: str) -> Any:
    """Return `value` in the form of `old`. Of None and of unknown objects, no form is known."""
    if isinstance(old, bool | np.bool_):
        if value not in (True, False):  # as text, even "false" would count as true
            raise _mismatch(name, "true or false", value)
        return bool(value)
    if isinstance(old, numbers.Real):
        return _number_like(old, value, name)
    if isinstance(old, np.ndarray | torch.Tensor):
        return _array_like(old, value, name)
    if isinstance(old, list | tuple):
        if not isinstance(value, list | tuple):
            raise _mismatch(name, "a list", value)
        models = old if len(old) == len(value) else [next(iter(old), None)] * len(value)
        entries = [_like(model, entry, name) for model, entry in zip(models, value, strict=True)]
        return tuple(entries) if isinstance(old, tuple) else entries
    if isinstance(old, Mapping):
        if not isinstance(value, Mapping):
            raise _mismatch(name, "a table", value)
        return {k: _like(old.get(k), entry, f"{name} at {k!r}") for k, entry in value.items()}
    if isinstance(old, str) and not isinstance(value, str):
        raise _mismatch(name, "text in quotes", value)
    if isinstance(old, Timed) and _as_numbers(value) is None:
        raise _mismatch(name, "numbers", value)
    return value


def _number_like(old: numbers.Real, value: Any, name: str) -> float:
    if isinstance(value, str):
        raise _mismatch(name, "a number", value)
    check_number(name, value, ends="[]")
    # A count stays an integer, but a goal that was written as 0 must not cut off fractions.
    is_whole = isinstance(old, numbers.Integral) and value % 1 == 0
    return int(value) if is_whole else float(value)


def _array_like(old: np.ndarray | torch.Tensor, value: Any, name: str) -> Any:
    array = _as_numbers(value)
    if array is None or array.shape != old.shape:
        raise _mismatch(name, f"numbers of shape {list(old.shape)}", value)
    # A goal that was written as [0, 0, 1] is an array of integers, and must not cut off fractions.
    is_whole = bool((np.isfinite(array) & (array == np.floor(array.astype(float)))).all())
    if isinstance(old, np.ndarray):
        return array.astype(old.dtype) if is_whole or old.dtype.kind == "f" else array
    dtype = old.dtype if is_whole or old.is_floating_point() else torch.float32
    return old.new_tensor(value, dtype=dtype)


def _as_numbers(value: Any) -> np.ndarray | None:
    """Return the value as an array, or None if it is ragged or holds anything but numbers."""
    try:
        array = np.array(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" and not np.isnan(array).any() else None


def _mismatch(name: str, wanted: str, value: Any) -> ValueError:
    hint = " Quotes make it text." if isinstance(value, str) else ""
    return ValueError(f"{name} must be {wanted}, not {value!r}.{hint}")
