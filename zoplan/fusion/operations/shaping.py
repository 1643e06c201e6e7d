"""The rules of operations that rearrange entries."""

from collections.abc import Sequence
from typing import Any

from zoplan.fusion.forms import Form, Unsupported, cast, joined, reshaped, viewed
from zoplan.fusion.operations.operation import Result, Rule


def view(result: Result, x: Form, *arguments: Any, **options: Any) -> Form:
    """The rule of any operation that always gives a view, and merges no axes."""
    return viewed(x, lambda probe: result.function(probe, *arguments, **options), result.samples)


def item(result: Result, x: Form, index: Any) -> Form:
    """The rule of indexing. At most one axis may have a list of indices."""
    entries = index if type(index) is tuple else (index,)
    lists = [place for place, entry in enumerate(entries) if type(entry) is list]
    if not all(type(each) in (int, slice, list) or each in (None, ...) for each in entries):
        raise Unsupported
    if not lists:
        return view(result, x, index)
    place, *others = lists
    if others or any(type(each) is not int for each in entries[place]):
        raise Unsupported
    singles = (slice(each, each + 1 or None) for each in entries[place])
    parts = [view(result, x, (*entries[:place], one, *entries[place + 1 :])) for one in singles]
    grown = [size == 1 != whole for size, whole in zip(parts[0].shape, result.shape, strict=True)]
    return joined(parts, grown.index(True)) if len(parts) > 1 else parts[0]


def stacked(parts: Sequence[Form], axis: int) -> Form:
    """Return forms of one shape and type along a new axis."""
    return joined([viewed(part, lambda x: x.unsqueeze(axis)) for part in parts], axis)


def _reshape(result: Result, x: Form, *arguments: Any, **options: Any) -> Form:
    if result.dtype is not x.dtype:  # a view of the bits
        raise Unsupported
    return reshaped(x, result.shape, result.samples)


def _cat(result: Result, tensors: Sequence[Form], dim: int = 0) -> Form:
    return joined([cast(part, result.dtype) for part in tensors], dim)


def _stack(result: Result, tensors: Sequence[Form], dim: int = 0) -> Form:
    return stacked([cast(part, result.dtype) for part in tensors], dim)


_VIEWS = (
    *("permute", "transpose", "swapaxes", "movedim", "moveaxis", "t", "unsqueeze", "squeeze"),
    *("expand", "broadcast_to", "select", "narrow", "diagonal"),
)
_BY_RULE: list[tuple[tuple[str, ...], Rule]] = [
    (_VIEWS, view),
    (("reshape", "view", "flatten", "unflatten", "contiguous"), _reshape),
    (("cat", "concat", "concatenate"), _cat),
    (("stack",), _stack),
]
RULES: dict[str, Rule] = {name: rule for names, rule in _BY_RULE for name in names}
