"""The ONNX operators of fully connected networks, in torch.

Each function takes an operator's inputs in their order, and its attributes by their names.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_REAL_TYPES = (1, 10, 11)  # ONNX's numbers for float32, float16 and float64


def _integers(given: Any) -> list[int]:
    """Return what older opsets give as an attribute, and newer ones as an input."""
    return [int(each) for each in (given.reshape(-1) if isinstance(given, Tensor) else given)]


def _gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
) -> Tensor:
    a, b = a.T if transA else a, b.T if transB else b
    return alpha * (a @ b) if c is None else torch.addmm(c, a, b, beta=beta, alpha=alpha)


def _split(x: Tensor, split: Any = None, axis: int = 0, num_outputs: int = 1) -> Any:
    sizes = math.ceil(x.shape[axis] / num_outputs) if split is None else _integers(split)
    return torch.split(x, sizes, axis)


def _slice(x: Tensor, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Tensor:
    axes = range(len(starts)) if axes is None else axes
    steps = [1] * len(starts) if steps is None else steps
    for start, end, axis, step in zip(*map(_integers, (starts, ends, axes, steps)), strict=True):
        chosen = range(x.shape[axis])[start:end:step]
        x = x.index_select(axis, torch.tensor(chosen, dtype=torch.int64))
    return x


def _gather(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    before: list[Any] = [slice(None)] * (axis % x.ndim)
    return x[(*before, indices)]


def _reshape(x: Tensor, shape: Tensor, allowzero: int = 0) -> Tensor:
    return x.reshape([size or x.shape[axis] for axis, size in enumerate(_integers(shape))])


def _unsqueeze(x: Tensor, axes: Any) -> Tensor:
    count = x.ndim + len(_integers(axes))
    return functools.reduce(torch.unsqueeze, sorted(a % count for a in _integers(axes)), x)


def _cast(x: Tensor, to: int, **options: Any) -> Tensor:
    if to not in _REAL_TYPES:
        raise ValueError("It has a Cast to a type that is no floating-point number.")
    return x.float()


def _constant(**attribute: Any) -> Tensor:
    (value,) = attribute.values()
    return torch.as_tensor(value)


OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": torch.add,
    "Cast": _cast,
    "Clip": lambda x, low=None, high=None: x if low is high is None else x.clamp(low, high),
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "Constant": _constant,
    "Div": torch.div,
    "Elu": lambda x, alpha=1.0: functional.elu(x, alpha),
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Gather": _gather,
    "Gemm": _gemm,
    "Identity": lambda x: x,
    "LeakyRelu": lambda x, alpha=0.01: functional.leaky_relu(x, alpha),
    "MatMul": torch.matmul,
    "Max": lambda *operands: functools.reduce(torch.maximum, operands),
    "Min": lambda *operands: functools.reduce(torch.minimum, operands),
    "Mul": torch.mul,
    "Neg": torch.neg,
    "Relu": torch.relu,
    "Reshape": _reshape,
    "Sigmoid": torch.sigmoid,
    "Slice": _slice,
    "Split": _split,
    "Sqrt": torch.sqrt,
    "Squeeze": lambda x, axes=None: x.squeeze() if axes is None else x.squeeze(_integers(axes)),
    "Sub": torch.sub,
    "Swish": lambda x, alpha=1.0: x * torch.sigmoid(alpha * x),
    "Tanh": torch.tanh,
    "Transpose": lambda x, perm=None: x.permute(perm or list(range(x.ndim))[::-1]),
    "Unsqueeze": _unsqueeze,
}
