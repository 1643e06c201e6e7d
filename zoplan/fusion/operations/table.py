"""Every operation that can be fused, by the method or the function that a cost calls."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from zoplan.fusion.operations import elementwise, reductions, shaping
from zoplan.fusion.operations.operation import Operation, Rule

_RULES = elementwise.WITH_NUMBERS | elementwise.WITHOUT_NUMBERS | shaping.RULES | reductions.RULES
_ARITHMETIC = {
    **{name: name for name in ("add", "sub", "mul", "pow", "matmul")},
    **{"truediv": "div", "mod": "remainder"},
    **{name: f"logical_{name}" for name in ("and", "or", "xor")},
}
_OTHER_OPERATORS = {
    **{name: name for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs")},
    "invert": "logical_not",
}


def _operation(function: Callable[..., Any], name: str, is_in_place: bool = False) -> Operation:
    kept = elementwise.EXPONENTS if name == "pow" else frozenset()
    return Operation(function, _RULES[name], name in elementwise.WITH_NUMBERS, kept, is_in_place)


def _reflected(forward: Operation) -> Operation:
    rule: Any = forward.rule
    swapped: Rule = lambda result, x, other: rule(result, other, x)  # noqa: E731
    return replace(forward, function=lambda x, other: forward.function(other, x), rule=swapped)


def _methods() -> dict[str, Operation]:
    found = {"__getitem__": Operation(operator.getitem, shaping.item)}
    for name in filter(lambda name: hasattr(Tensor, name), _RULES):
        found[name] = _operation(getattr(Tensor, name), name)
        if (name in elementwise.WITH_NUMBERS or name == "relu") and hasattr(Tensor, f"{name}_"):
            found[f"{name}_"] = _operation(getattr(Tensor, f"{name}_"), name, is_in_place=True)
    for short, name in (_ARITHMETIC | _OTHER_OPERATORS).items():
        found[f"__{short}__"] = _operation(getattr(operator, f"__{short}__"), name)
    for short, name in _ARITHMETIC.items():
        found[f"__r{short}__"] = _reflected(found[f"__{short}__"])
        if name != "matmul":
            found[f"__i{short}__"] = _operation(getattr(operator, f"__i{short}__"), name, True)
    return found


def _functions() -> dict[Callable[..., Any], Operation]:
    found = {}
    for module in (torch, torch.nn.functional, Tensor):
        for name in _RULES:
            if callable(function := getattr(module, name, None)) and name != "where":
                found[function] = _operation(function, name)
    found[torch.where] = Operation(torch.where, elementwise.where, takes_numbers=True)
    found[Tensor.where] = _operation(Tensor.where, "where")
    for name, rule in reductions.LINALG_RULES.items():
        found[getattr(torch.linalg, name)] = Operation(getattr(torch.linalg, name), rule)
    return found


METHODS = _methods()
FUNCTIONS = _functions()
PROPERTIES = {name: Operation(operator.attrgetter(name), shaping.view) for name in ("T", "mT")}
