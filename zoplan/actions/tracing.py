"""Records what a torch function does to its inputs, as the steps of an `ActionMap`.

The function gets `Traced` tensors. Each holds the numbers of its entries' slots, so torch itself
works out every slice, view and concatenation. Only arithmetic leaves a step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from zoplan.actions.operations import COMPOSED, PRIMITIVES, REARRANGING
from zoplan.physics.batch.action_map import DENSE, ELEMENTWISE, SUM, Step

MAX_SLOTS = 100_000
MAX_PRODUCTS = 8_000_000  # of all dense layers


class Program:
    """The slots and the steps so far. `constants` has NaN for each slot that is not fixed."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        self.steps: list[Step] = []
        self._products = 0

    def new(self, shape: tuple[int, ...]) -> "Traced":
        """Return a tensor of new slots."""
        return self._added(np.broadcast_to(np.nan, shape))

    def traced(self, value: Any) -> "Traced":
        """Return a traced tensor as it is, and give any other numbers constant slots."""
        if isinstance(value, Traced):
            return value
        numbers = _plain(value)
        if np.isnan(numbers).any():
            raise ValueError("It uses a constant that is NaN.")
        return self._added(numbers)

    def elementwise(self, operation: str, *operands: Any) -> "Traced":
        """Record one of `ELEMENTWISE`, with the operands broadcast against each other."""
        given = torch.broadcast_tensors(*(self.traced(each).slots for each in operands))
        self._check_room(given[0].numel())
        rows = np.array([each.reshape(-1).numpy() for each in given])
        values = np.array(self.constants)[rows]
        if not np.isnan(values).any():
            with np.errstate(all="ignore"):
                return self.traced(ELEMENTWISE[operation](*values).reshape(given[0].shape))
        return self._step(operation, rows, tuple(given[0].shape))

    def summed(self, x: "Traced", axis: int) -> "Traced":
        """Record the sum along an axis, which is kept with the length one."""
        terms = x.slots.unsqueeze(0).transpose(0, axis % x.ndim + 1)
        return self._step(SUM, terms.flatten(1).numpy(), tuple(terms.shape[1:]))

    def dense(self, x: "Traced", weights: Any, bias: Any) -> "Traced":
        """Record `x @ weights + bias` for x [R, in], fixed weights [in, out] and a bias [out]."""
        columns = _plain(weights).T
        self._products += len(x) * columns.size
        if self._products > MAX_PRODUCTS:
            raise ValueError(f"Its networks have more than {MAX_PRODUCTS:,} weights.")
        layer = np.column_stack([columns, np.broadcast_to(_plain(bias), len(columns))])
        if not np.isfinite(layer).all():
            raise ValueError("A network's weights hold NaN or infinity.")
        rows = [self._step(DENSE, row[None].numpy(), (len(layer),), layer) for row in x.slots]
        return Traced(self, torch.stack([row.slots for row in rows]))

    def _step(
        self,
        operation: str,
        operands: np.ndarray,
        shape: tuple[int, ...],
        weights: np.ndarray | None = None,
    ) -> "Traced":
        start = len(self.constants)
        result = self.new(shape)
        self.steps.append(Step(operation, operands.copy(), start, result.numel(), weights))
        return result

    def _added(self, values: np.ndarray) -> "Traced":
        self._check_room(values.size)
        start = len(self.constants)
        self.constants += values.ravel().tolist()
        return Traced(self, torch.arange(start, start + values.size).reshape(values.shape))

    def _check_room(self, count: int) -> None:
        if len(self.constants) + count > MAX_SLOTS:
            raise ValueError(f"It computes more than {MAX_SLOTS:,} numbers.")


class Traced(Tensor):
    """A float32 tensor without values, whose entries are `slots` of a `program`."""

    program: Program
    slots: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, program: Program, slots: Tensor, dtype: torch.dtype = torch.float32) -> Any:
        tensor = Tensor._make_wrapper_subclass(cls, slots.shape, slots.stride(), dtype=dtype)
        tensor.program = program
        tensor.slots = slots
        return tensor

    def __repr__(self) -> str:  # type: ignore[override]
        return f"a tensor {list(self.shape)} without values, as this function is only traced"

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        raise ValueError("It hands a tensor to NumPy. Use torch operations.")

    def new_tensor(self, data: Any, *arguments: Any, **options: Any) -> "Traced":
        """Return constants, into which the function may also write."""
        return self.program.traced(data)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        program = next(x.program for x in tree_leaves((args, kwargs)) if isinstance(x, Traced))
        name = func.overloadpacket.__name__
        if name.endswith("_") and not isinstance(args[0], Traced):
            raise ValueError("It writes into a plain tensor. Make that with action.new_zeros(...).")
        if name in ("squeeze_", "unsqueeze_"):  # torch's own product of a vector and a matrix
            args[0].slots = func(args[0].slots.view(args[0].shape), *args[1:])
            with torch._C._DisableTorchDispatch():
                return func(*args)
        if name in REARRANGING:
            return _rearranged(program, func, name, args, kwargs)
        if (result := _computed(program, name.removesuffix("_"), args, kwargs)) is not None:
            return args[0].copy_(result) if name.endswith("_") else result
        if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
            return result
        if name in ("_local_scalar_dense", "is_nonzero"):
            raise ValueError("It branches on a value, or takes it out of torch. Use torch.where.")
        raise ValueError(f"It uses the operation {name!r}, which cannot run inside a rollout.")


def _rearranged(program: Program, func: Any, name: str, args: Any, kwargs: Any) -> Any:
    """Apply an operation that only moves entries to the slots' numbers."""
    if name in ("index", "index_put_", "index_put", "index_select"):
        indices = args[2] if name == "index_select" else args[1]
        if any(isinstance(each, Traced) for each in tree_leaves(indices)):
            raise ValueError("It indexes by a computed value. Use torch.where.")
        if args[3:] == (True,):
            raise ValueError("It accumulates into a tensor, which cannot run inside a rollout.")
    moved = list(args)
    for place in REARRANGING[name]:
        moved[place] = tree_map(lambda each: program.traced(each).slots, args[place])
    dtype = next(x.dtype for x in tree_leaves(args) if isinstance(x, Traced))
    result = func(*moved, **kwargs)
    if name.endswith("_"):
        return args[0]
    return tree_map_only(Tensor, lambda slots: Traced(program, slots, dtype), result)


def _computed(program: Program, name: str, args: Any, kwargs: Any) -> Any:
    """Record an arithmetic operation. Return None if there is no rule for it."""
    if name in PRIMITIVES:
        return program.elementwise(name, *args)
    return COMPOSED[name](program, *args, **kwargs) if name in COMPOSED else None


def _plain(value: Any) -> np.ndarray:
    is_tensor = isinstance(value, Tensor)
    return np.array(value.detach().cpu().double().numpy() if is_tensor else value, np.float64)


def _taking_arrays(name: str) -> Callable[[Traced, Any], Any]:
    """Return an operator that also takes a NumPy array, as a model's values are."""
    operator = getattr(Tensor, f"__{name}__")

    def method(self: Traced, other: Any) -> Any:
        return operator(self, torch.tensor(other) if isinstance(other, np.ndarray) else other)

    return method


for _name in ("add", "sub", "mul", "truediv", "matmul"):
    for _form in (_name, f"r{_name}"):
        setattr(Traced, f"__{_form}__", _taking_arrays(_form))
