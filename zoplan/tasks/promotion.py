"""Lets a cost that was written for float32 go on working when its robot is far away."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from zoplan.physics.batch.trajectories import Trajectories

_PLAIN = contextlib.nullcontext()


def promoting(trajectories: Trajectories) -> contextlib.AbstractContextManager[Any]:
    """In its body, trajectories in float64 may meet matrices and networks in float32."""
    return _Promotion() if trajectories._dtype is torch.float64 else _PLAIN


class _Promotion(TorchFunctionMode):
    """Torch promotes in sums, but refuses to in matrix products and some other operations."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except (RuntimeError, ValueError):
            name, dtype = getattr(func, "__name__", ""), torch.float64
            # What is written to must stay the same tensor.
            if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
                dtype = getattr(args[0], "dtype", dtype)
            dtype = getattr(kwargs.get("out"), "dtype", dtype)
            if not dtype.is_floating_point:
                raise
        return func(*_cast(args, dtype), **{k: _cast(v, dtype) for k, v in kwargs.items()})


def _cast(value: Any, dtype: torch.dtype) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_cast(each, dtype) for each in value)
    return value.to(dtype) if isinstance(value, Tensor) and value.is_floating_point() else value
