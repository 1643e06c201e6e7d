"""Values from a file or a slider, in the form that a task's cost expects."""

from typing import Any

import numpy as np
import torch

from zoplan.errors import check_choice, check_number


def set_param(params: dict[Any, Any], name: str, value: Any) -> None:
    """Replace a param by plain numbers or lists of them. Raises `ValueError` if they do not fit."""
    keys = {str(key): key for key in params}
    check_choice("parameter", name, keys)
    params[keys[name]] = _like(params[keys[name]], value, f"The parameter {name!r}")


def _like(old: Any, value: Any, name: str) -> Any:
    if isinstance(old, float):
        check_number(name, value, ends="[]")
    if isinstance(old, list | tuple) and isinstance(value, list):
        models = old if len(old) == len(value) else [next(iter(old), None)] * len(value)
        entries = [_like(model, entry, name) for model, entry in zip(models, value, strict=True)]
        return tuple(entries) if isinstance(old, tuple) else entries
    if not isinstance(old, np.ndarray | torch.Tensor):
        return value
    array = np.array(value)
    if array.shape != old.shape or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be numbers of shape {list(old.shape)}, not {value!r}.")
    # A goal that was written as [0, 0, 1] is an array of integers, and must not cut off fractions.
    is_whole = bool((array == np.floor(array.astype(float))).all())
    if isinstance(old, np.ndarray):
        return array.astype(old.dtype) if is_whole or old.dtype.kind == "f" else array
    dtype = old.dtype if is_whole or old.is_floating_point() else torch.float32
    return old.new_tensor(value, dtype=dtype)
