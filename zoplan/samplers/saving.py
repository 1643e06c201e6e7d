"""A sampler's state as plain data: dicts, lists, numbers, text and tensors."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import torch

from zoplan.samplers.search import Search

FORMAT_VERSION = 1


class Savable(Protocol):
    """A dataclass of hyper-parameters, whose `reset` takes the fields of its `search`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def search(self) -> Search: ...

    def reset(self, mean: Any, sigma: Any) -> None: ...


def state_of(sampler: Savable) -> dict[str, Any]:
    """Return a sampler's class, hyper-parameters, arguments of `reset`, and public attributes."""
    search = sampler.search
    return {
        "version": FORMAT_VERSION,
        "sampler": _recipe(sampler),
        "search": {f.name: _plain(getattr(search, f.name)) for f in dataclasses.fields(search)},
        "values": {name: _plain(getattr(sampler, name)) for name in _state_names(sampler)},
    }


def restore(sampler: Savable, state: Mapping[str, Any]) -> None:
    """Load a saved state into the sampler.

    A state that does not fit raises `ValueError`, and leaves the sampler as it was.
    """
    version = state.get("version") if isinstance(state, Mapping) else None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"A sampler's state must have format version {FORMAT_VERSION}, not {version!r}."
        )
    restored = copy.copy(sampler)
    try:
        _check_recipe(state["sampler"], _recipe(sampler))
        restored.reset(**state["search"])
        for name in {*_state_names(restored), *state["values"]}:
            present = getattr(restored, name, None)
            saved = state["values"][name]
            if isinstance(present, torch.Generator):
                present.set_state(saved.cpu())
            elif _is_sampler(present):
                present.load_state_dict(saved)  # type: ignore[union-attr]
            else:
                setattr(restored, name, _plain(saved))
    except KeyError as error:
        raise ValueError(f"The sampler's state is incomplete: it lacks {error}.") from None
    vars(sampler).update(vars(restored))


def _is_sampler(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and hasattr(value, "state_dict")


def _recipe(sampler: Any) -> dict[str, Any]:
    options = {f.name: getattr(sampler, f.name) for f in dataclasses.fields(sampler)}
    options = {n: _recipe(v) if _is_sampler(v) else _plain(v) for n, v in options.items()}
    return {"class": type(sampler).__name__, **options}


def _check_recipe(saved: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    """Raise `ValueError` if the saved class or hyper-parameters differ from the sampler's.

    Only saved ones are compared, so that a later release may add hyper-parameters.
    """
    for name, value in saved.items():
        if isinstance(value, Mapping) and isinstance(own.get(name), Mapping):
            _check_recipe(value, own[name])
        elif own.get(name) != value:
            raise ValueError(
                f"The state was saved with {name} = {value!r}, and this sampler has"
                f" {own.get(name)!r}."
            )


def _state_names(sampler: Savable) -> list[str]:
    options = {field.name for field in dataclasses.fields(sampler)}
    return [name for name in vars(sampler) if name not in options and not name.startswith("_")]


def _plain(value: Any) -> Any:
    if isinstance(value, torch.Generator):
        return value.get_state()
    if isinstance(value, torch.Tensor):
        return value.clone()
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if _is_sampler(value):
        return value.state_dict()
    return value.item() if hasattr(value, "item") else copy.deepcopy(value)
