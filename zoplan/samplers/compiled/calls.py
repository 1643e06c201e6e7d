"""This module compiles a traced function to a routine, and finds the addresses of its tensors."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any

import torch
from torch import Tensor

from zoplan.physics.compiled.codegen.interface import size, uniform_input
from zoplan.physics.compiled.codegen.program import tracing
from zoplan.physics.compiled.codegen.routines.buffers import Buffer, in_lanes
from zoplan.physics.compiled.codegen.routines.routine import Routine

Count = Annotated[Any, "an integer"]
Number = Annotated[Any, "a float, in every lane"]
LANES = 16


def routine(lanes: int = LANES) -> Callable[[Callable[..., None]], Callable[[], Routine]]:
    """Turn a traced function into one that returns its routine, which is compiled at first use.

    Each parameter is a `Count`, a `Number`, or a `Buffer` of float32 whose address is passed.
    """

    def compiled(function: Callable[..., None]) -> Routine:
        kinds = [each.annotation for each in inspect.signature(function).parameters.values()]
        with tracing() as program:
            function(*(_parameter(kind, place) for place, kind in enumerate(kinds)))
        return Routine(program, lanes, "".join("d" if kind is Number else "q" for kind in kinds))

    return lambda function: functools.cache(functools.partial(compiled, function))


def _parameter(kind: object, place: int) -> object:
    if kind is Number:
        return in_lanes(uniform_input(place))
    return Buffer(size(place)) if kind is Buffer else size(place)


def is_single(tensor: Tensor) -> bool:
    """Return whether a tensor is in float32, on the CPU, and of no concern to autograd."""
    return tensor.dtype is torch.float32 and tensor.is_cpu and not tensor.requires_grad


def addresses(tensors: Iterable[Any], shapes: Iterable[tuple[int, ...]]) -> list[int] | None:
    """Return where the tensors lie, or None unless each is a plain array of its shape.

    A sampler's state may have been loaded or assigned, and a routine checks nothing. A missing
    tensor has the address zero.
    """
    found = []
    for tensor, shape in zip(tensors, shapes, strict=True):
        if tensor is None:
            found.append(0)
        elif (
            type(tensor) is Tensor
            and is_single(tensor)
            and tensor.is_contiguous()
            and tensor.shape == shape
        ):
            found.append(tensor.data_ptr())
        else:
            return None
    return found
