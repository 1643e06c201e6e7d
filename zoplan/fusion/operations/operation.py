"""What the recorder must know of a torch operation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from zoplan.fusion.forms import Form


class Result(NamedTuple):
    """What torch gave for a call of `function`, in a batch of so many samples."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    samples: int
    function: Callable[..., Any]


Rule = Callable[..., Form]
"""Gives a call's form, from its `Result` and then its arguments, with forms for the tensors.

It refuses a call by raising `Unsupported`, or by not taking its arguments.
"""


@dataclass(frozen=True, eq=False)
class Operation:
    """A function of tensors, with its rule. Without one, only torch can give the result.

    Attributes:
        takes_numbers: Whether the numbers among its arguments are inputs of the kernel. Otherwise
            they are a part of the cost's structure, as axes are.
        kept: Numbers that belong to the structure even so.
        is_in_place: Whether the function changes its first argument.
    """

    function: Callable[..., Any]
    rule: Rule | None
    takes_numbers: bool = False
    kept: frozenset[float] = frozenset()
    is_in_place: bool = False
