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
    """Return a context in which float64 trajectories work with float32 matrices and networks."""
    return _Promotion() if trajectories._dtype is torch.float64 else _PLAIN


class _Promotion(TorchFunctionMode):
    """Retries an operation in float64. Torch promotes in sums, but not in matrix products."""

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
            name = getattr(func, "__name__", "")
            dtype = torch.float64
            # An operation in place must keep its target's dtype, or it would write to a copy.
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
