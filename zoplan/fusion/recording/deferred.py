"""A tensor whose value is only computed if something needs it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from zoplan.fusion.operations.operation import Operation
from zoplan.fusion.operations.table import FUNCTIONS, METHODS, PROPERTIES
from zoplan.fusion.recording.steps import Step, leaves, replaced

if TYPE_CHECKING:
    from zoplan.fusion.recording.trace import Trace

_MOST_PIECES = 64
_NO_OPTIONS: dict[str, Any] = {}


class Deferred(Tensor):
    """The result of a step. An operation that can be fused gives another. Any other gets the value.

    From then on, the tensor and all its views stand for that value's memory.
    """

    __slots__ = ("_step", "_trace")
    _trace: Trace
    _step: Step

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or _NO_OPTIONS
        if (operation := FUNCTIONS.get(func)) is not None:
            first = args[0] if args else None
            for each in (first,) if type(first) is Deferred else leaves((args, kwargs)):
                if type(each) is Deferred:
                    return each._trace.apply(operation, args, kwargs)
        if func in _COMPOSED and args and type(args[0]) is Deferred:
            return _COMPOSED[func](*args, **kwargs)
        return in_torch(func, args, kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        return in_torch(func, args, kwargs or _NO_OPTIONS)

    __hash__ = Tensor.__hash__


def real(value: Any) -> Any:
    """Return the value of a deferred tensor, and anything else as it is."""
    if type(value) is Deferred:
        return value._trace.release(value._step)
    if type(value) is slice:
        return slice(real(value.start), real(value.stop), real(value.step))
    if isinstance(value, tuple | list) and any(type(each) is Deferred for each in value):
        return tuple(map(real, value))  # such as a named tuple
    return value


def in_torch(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
    """Call a function on the values of deferred tensors."""
    return function(*replaced(real, tuple(arguments)), **replaced(real, options))


def _method(operation: Operation) -> Callable[..., Any]:
    def method(self: Deferred, *arguments: Any, **options: Any) -> Any:
        return self._trace.apply(operation, (self, *arguments), options)

    return method


def _described(x: Deferred) -> Step | Tensor:
    """Return what has the tensor's shape and type. Those of a value can change in place."""
    return x._trace.released.get(x._step, x._step)


def _size(x: Deferred, dim: int | None = None) -> Any:
    shape = _described(x).shape
    return shape if dim is None else torch.empty(shape, device="meta").size(dim)


def _maker(name: str) -> Callable[..., Tensor]:
    return lambda x, *arguments, **options: getattr(_empty(x.dtype), name)(*arguments, **options)


@functools.cache
def _empty(dtype: torch.dtype) -> Tensor:
    return torch.empty(0, dtype=dtype, device="cpu")


def _item(x: Deferred, index: Any) -> Any:
    """Short arrays of indices become lists, and so a part of the cost's structure."""
    if type(index) is tuple and index and type(last := index[-1]) in (np.ndarray, Tensor):
        is_index = last.dtype in (torch.int64, np.dtype(np.int64))
        if is_index and last.ndim == 1 and 0 < len(last) <= _MOST_PIECES:
            index = (*index[:-1], last.tolist())
    return x._trace.apply(_GET_ITEM, (x, index), _NO_OPTIONS)


def _is_short_axis(x: Deferred, dim: object) -> bool:
    return type(dim) is int and -x.ndim <= dim < x.ndim and 0 < x.shape[dim] <= _MOST_PIECES


def _unbind(x: Deferred, *arguments: Any, **options: Any) -> Any:
    dim, *others = (*arguments, *options.values()) or (0,)
    if others or options.keys() - {"dim"} or not _is_short_axis(x, dim):
        return in_torch(Tensor.unbind, (x, *arguments), options)
    return tuple(x.select(dim, k) for k in range(x.shape[dim]))


def _splitter(function: Callable[..., Any]) -> Callable[..., Any]:
    def pieces(x: Deferred, *arguments: Any, **options: Any) -> Any:
        dim = options.get("dim", arguments[1] if len(arguments) > 1 else 0)
        if not _is_short_axis(x, dim):
            return in_torch(function, (x, *arguments), options)
        found, start = [], 0
        for piece in function(torch.empty(x.shape, device="meta"), *arguments, **options):
            found.append(x.narrow(dim, start, piece.shape[dim]))
            start += piece.shape[dim]
        return tuple(found)

    return pieces


def _extreme(name: str) -> Callable[..., Any]:
    """The values along an axis are fused, and their indices are computed if they are used."""
    function, pair = getattr(torch, name), getattr(torch.return_types, name)
    values = Operation(
        lambda *given, **options: function(*given, **options)[0], METHODS[f"a{name}"].rule
    )
    indices = Operation(lambda *given, **options: function(*given, **options)[1], None)

    def extreme(x: Deferred, *arguments: Any, **options: Any) -> Any:
        first = arguments[0] if arguments else options.get("dim", options.get("axis"))
        if isinstance(first, Tensor) and len(arguments) == 1 and not options:
            return getattr(x, f"{name}imum")(first)
        if type(first) is not int or "out" in options:
            return in_torch(function, (x, *arguments), options)
        return pair([x._trace.apply(each, (x, *arguments), options) for each in (values, indices)])

    return extreme


_GET_ITEM = METHODS["__getitem__"]
_OWN_METHODS: dict[str, Callable[..., Any]] = {
    "unbind": _unbind,
    "split": _splitter(Tensor.split),
    "chunk": _splitter(Tensor.chunk),
    "max": _extreme("max"),
    "min": _extreme("min"),
}
_COMPOSED = {getattr(torch, name): method for name, method in _OWN_METHODS.items()}
_MEMBERS: dict[str, Any] = {
    **{name: _method(operation) for name, operation in METHODS.items()},
    **{name: property(_method(operation)) for name, operation in PROPERTIES.items()},
    **{f"new_{name}": _maker(f"new_{name}") for name in ("tensor", "zeros", "ones", "full")},
    **_OWN_METHODS,
    "__getitem__": _item,
    "expand_as": lambda x, other: x.expand(other.shape),
    "shape": property(lambda x: _described(x).shape),
    "dtype": property(lambda x: _described(x).dtype),
    "ndim": property(lambda x: len(_described(x).shape)),
    "device": torch.device("cpu"),
    "is_cpu": True,
    "is_cuda": False,
    "size": _size,
    "dim": lambda x: x.ndim,
    "numel": lambda x: x.shape.numel(),
    "is_floating_point": lambda x: x.dtype.is_floating_point,
    "__len__": lambda x: x.shape[0] if x.ndim else len(real(x)),
}
for _name, _member in _MEMBERS.items():
    setattr(Deferred, _name, _member)
Deferred.__name__ = "Tensor"  # so that Python's error messages are the usual ones
