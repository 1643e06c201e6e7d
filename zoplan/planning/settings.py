"""The planner's settings, checked once."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from zoplan.curves.spline import DEGREES
from zoplan.errors import check_choice, check_integer, check_number
from zoplan.samplers.base import MAX_SEED, Sampler
from zoplan.samplers.names import make_sampler

MAX_KNOTS = 1000


@dataclass(frozen=True)
class Settings:
    """Every argument of `Planner` but the task, with its default. `Planner` explains them."""

    sampler: str | Sampler = "cem"
    samples: int = 512
    horizon: float = 1.0
    knots: int = 8
    curve: str = "linear"
    noise: float = 0.5
    overdrive: float = 1.0
    iterations: int = 1
    timestep: float | None = None
    warm_start: str = "slide"
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    backend: str = "auto"
    threads: int | None = None
    device: str | torch.device = "cpu"
    seed: int = 0

    def __post_init__(self) -> None:
        check_integer("samples", self.samples, 2)
        check_number("horizon", self.horizon, 0)
        check_choice("curve", self.curve, DEGREES)
        check_integer(
            f"knots of a {self.curve} curve", self.knots, DEGREES[self.curve] + 2, MAX_KNOTS
        )
        check_number("noise", self.noise, 0)
        check_number("overdrive", self.overdrive, 1, 100, "[]")
        check_integer("iterations", self.iterations, 1)
        if self.timestep is not None:
            check_number("timestep", self.timestep, 0)
        check_choice("warm_start", self.warm_start, ("slide", "refit"))
        check_integer("seed", self.seed, 0, MAX_SEED)
        _check_device(self.device)
        for name, options in self.options.items():
            make_sampler(name, options)

    def new_sampler(self) -> Sampler:
        """A sampler that nothing else uses."""
        if isinstance(self.sampler, Sampler):
            return copy.copy(self.sampler)
        return make_sampler(self.sampler, self.options.get(str(self.sampler), {}))


SETTING_NAMES = tuple(setting.name for setting in dataclasses.fields(Settings))


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers override earlier ones, samplers' options one by one. None overrides nothing."""
    merged: dict[str, Any] = {"options": {}}
    for layer in layers:
        for name, value in layer.items():
            check_choice("setting", name, SETTING_NAMES)
            if value is None:
                continue
            if name != "options":
                merged[name] = value
                continue
            if not isinstance(value, Mapping) or not all(
                isinstance(v, Mapping) for v in value.values()
            ):
                raise ValueError(
                    "options must hold a table for each sampler, such as"
                    f" {{'cem': {{'momentum': 0.3}}}}, not {value!r}."
                )
            for sampler, options in value.items():
                merged[name][sampler] = {**merged[name].get(sampler, {}), **options}
    return merged


def _check_device(device: str | torch.device) -> None:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    present = ["cpu"]
    if accelerator is not None:
        numbered = (f"{accelerator.type}:{i}" for i in range(torch.accelerator.device_count()))
        present += [accelerator.type, *numbered]
    if str(device) not in present:
        raise ValueError(
            f"The device {str(device)!r} is not available to torch {torch.__version__} on this"
            f" machine. Valid choices: {', '.join(present)}."
        )
