"""The steps that a cost has been seen to take, as a tree in which each call follows one path.

All that does not change between calls is worked out when a step is first taken, by running it in
torch. After that, taking it is one look-up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zoplan.fusion.forms import Form


class Slot(NamedTuple):
    """The place of a number or a tensor among the inputs of a call."""

    place: int


@dataclass(eq=False)
class Step:
    """One operation on a path. Among its arguments, steps and slots stand for their values.

    Attributes:
        form: None if only torch can give the result.
        viewed: The step whose memory the result may share.
        is_channel: Whether the result is its only input, which the trajectories own.
        has_arrays: Whether it adds other inputs than numbers.
        count, size: The steps of the path so far, and the bytes of their results.
        following: By their keys, the steps that have come next. None is one that was left to torch.
        notes: Whatever else has been worked out at this point of the path.
    """

    previous: Step | None = None
    function: Callable[..., Tensor] = torch.empty
    arguments: tuple[Any, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    shape: torch.Size = field(default_factory=torch.Size)
    dtype: torch.dtype = torch.float32
    form: Form | None = None
    viewed: Step | None = None
    is_channel: bool = False
    has_arrays: bool = False
    count: int = 0
    size: int = 0
    following: dict[Any, Step | None] = field(default_factory=dict)
    notes: dict[Any, Any] = field(default_factory=dict)

    @property
    def owner(self) -> Step:
        """The step that made the memory of the result."""
        return self if self.viewed is None else self.viewed.owner

    def path(self) -> list[Step]:
        """Return the steps up to this one."""
        steps, step = [], self
        while step.previous is not None:
            steps.append(step)
            step = step.previous
        return steps[::-1]

    def operands(self) -> Iterator[Step]:
        """Yield the steps among the arguments."""
        return (each for each in leaves((self.arguments, self.options)) if type(each) is Step)

    def value(self, inputs: list[Any], known: dict[Step, Tensor]) -> Tensor:
        """Compute the result in torch. It joins those that are `known`, and so do the operands."""
        pending = [self]
        while pending:
            step = pending.pop()
            if step in known:
                continue
            if missing := [each for each in step.operands() if each not in known]:
                pending += [step, *missing]
            else:
                known[step] = step.call(inputs, known.__getitem__)
        return known[self]

    def call(self, inputs: list[Any], value_of: Callable[[Step], Tensor]) -> Tensor:
        """Run this step alone in torch."""

        def filled(leaf: Any) -> Any:
            if type(leaf) is Slot:
                return inputs[leaf.place]
            return value_of(leaf) if type(leaf) is Step else leaf

        return self.function(*replaced(filled, self.arguments), **replaced(filled, self.options))


def replaced(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function to all that is in nested tuples, lists and dicts, in their order."""
    kind = type(tree)
    if kind is tuple or kind is list:
        return kind([replaced(function, each) for each in tree])
    if kind is dict:
        return {name: replaced(function, each) for name, each in tree.items()}
    return function(tree)


def leaves(tree: Any) -> list[Any]:
    """Return all that is in nested tuples, lists and dicts."""
    found: list[Any] = []
    replaced(found.append, tree)
    return found
