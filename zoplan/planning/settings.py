"""The planner's settings, checked once."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from zoplan.actuation.pd_servo import check_gains
from zoplan.curves.curve import Curve
from zoplan.curves.gaussians import LEAST_KNOTS, Gaussians
from zoplan.curves.spline import DEGREES, Spline
from zoplan.errors import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_optional,
    spelled,
)
from zoplan.physics.engine import BACKENDS
from zoplan.physics.model.randomization import Variation, spelled_amounts
from zoplan.physics.simplified_contacts import CONTACTS
from zoplan.planning.risk import RISKS
from zoplan.samplers import CASMORE, Sampler
from zoplan.samplers.names import SAMPLERS, make_sampler, spelled_options
from zoplan.samplers.search import MAX_SEED

MAX_KNOTS = 1000
LEAST_KNOTS_BY_CURVE = {name: degree + 2 for name, degree in DEGREES.items()} | {
    "promp": LEAST_KNOTS
}
_CHOICES: dict[str, Iterable[str]] = {
    "sampler": SAMPLERS,
    "samples": ("auto",),
    "curve": (*DEGREES, "promp"),
    "warm_start": ("slide", "refit"),
    "contacts": CONTACTS,
    "risk": RISKS,
    "backend": (*BACKENDS, "torch"),
}


@dataclass(frozen=True)
class Settings:
    """Every argument of `Planner` but the task, with its default. `Planner` explains them.

    A planner replaces those defaults that follow from its task.
    """

    sampler: str | Sampler = "multiscale"
    samples: int = 512
    horizon: float = 1.0
    knots: int = 8
    curve: str | None = None
    noise: Any = 0.5
    exploration: float | None = None
    overdrive: float = 1.0
    iterations: int = 1
    timestep: float | None = None
    warm_start: str = "slide"
    kp: Any = None
    kd: Any = None
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    contacts: str = "exact"
    estimate_force: bool = True
    vary: Mapping[str, Any] = field(default_factory=dict)
    draws: int = 8
    risk: str = "mean"
    tail: float = 0.25
    backend: str = "auto"
    threads: int | None = None
    device: str | torch.device = "cpu"
    seed: int = 0
    ilqg: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.samples, str):
            raise ValueError(f"samples must be a whole number or 'auto', not {self.samples!r}.")
        check_integer("ilqg", self.ilqg, 0)
        check_integer("samples", self.samples, 1 if self.ilqg else 2)
        check_choice("contacts", self.contacts, CONTACTS)
        check_flag("estimate_force", self.estimate_force)
        check_number("horizon", self.horizon, 0)
        check_gains(self.kp, self.kd, self.curve or "promp")
        if self.curve is None:
            is_promp = self.kp is not None or isinstance(make_sampler(self.sampler), CASMORE)
            vars(self)["curve"] = "promp" if is_promp else "linear"
        check_choice("curve", self.curve, LEAST_KNOTS_BY_CURVE)
        least = LEAST_KNOTS_BY_CURVE[str(self.curve)]
        check_integer(f"knots of a {self.curve} curve", self.knots, least, MAX_KNOTS)
        check_optional("exploration", self.exploration, 0, 1, "(]")
        for spread in np.array(self.noise, object).ravel():
            check_number("noise", spread, 0, ends="[)")
        if not np.any(self.noise):
            raise ValueError(f"noise must be above 0 for at least one actuator, not {self.noise}.")
        check_number("overdrive", self.overdrive, 1, 100, "[]")
        check_integer("iterations", self.iterations, 1)
        check_optional("timestep", self.timestep, 0)
        check_choice("warm_start", self.warm_start, ("slide", "refit"))
        check_integer("seed", self.seed, 0, MAX_SEED)
        self.variation()
        check_choice("risk", self.risk, RISKS)
        check_number("tail", self.tail, 0, 1, "(]")
        if self.risk != "mean" and not self.vary:
            raise ValueError(f"risk={self.risk!r} needs something to vary, as in {{'mass': 0.2}}.")
        _check_device(self.device)
        if self.ilqg and (obstacle := self.obstacle_to_ilqg):
            raise ValueError(f"iLQG does not work with {obstacle}. Leave that out, or give ilqg=0.")
        for name, options in self.options.items():
            make_sampler(name, options)
        self.new_sampler()

    @property
    def rollouts(self) -> int:
        """The number of rollouts in one iteration."""
        return self.samples * (self.draws if self.vary else 1)

    @property
    def obstacle_to_ilqg(self) -> str:
        """The setting that rules iLQG out, or else an empty string."""
        obstacles = {
            "kp and kd": self.kp is not None,
            "vary": bool(self.vary),
            "backend='warp'": self.backend == "warp",
            f"device={str(self.device)!r}": str(self.device) != "cpu",
        }
        return next((name for name, is_there in obstacles.items() if is_there), "")

    def variation(self) -> Variation:
        """Return what is drawn at random for each rollout."""
        return Variation(self.vary, self.draws, self.seed)

    def new_sampler(self) -> Sampler:
        """Return a sampler that nothing else uses."""
        shared = {} if self.exploration is None else {"exploration": self.exploration}
        return make_sampler(self.sampler, {**shared, **self.options.get(str(self.sampler), {})})

    def new_curve(self, horizon: float) -> Curve:
        """Return the curve at the start of an episode."""
        shape: Any = {"knots": self.knots, "horizon": horizon, "slides": self.warm_start == "slide"}
        if self.curve == "promp":
            return Gaussians(**shape)
        return Spline(degree=DEGREES[str(self.curve)], **shape)


SETTING_NAMES = tuple(setting.name for setting in dataclasses.fields(Settings))


def resolve(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Merge a task's settings, its `for_sampler` for the sampler in use, and then `given`."""
    common = dict(defaults)
    special = {spelled(n, SAMPLERS): own for n, own in common.pop("for_sampler", {}).items()}
    for others in ("controller", "episode"):
        common.pop(others, None)
    for name in special:
        check_choice("sampler in for_sampler", name, SAMPLERS)
    asked = merge(common, given)
    # Refitted references drift at every tick, which the default sampler's fine steps cannot undo.
    drifts = "kp" in asked and spelled(asked.get("warm_start"), ("refit",)) == "refit"
    if drifts or "cem" in asked["options"] or "cem" in special:
        common["sampler"] = asked.get("sampler", "cem")
    sampler = merge(common, given).get("sampler", Settings.sampler)
    if isinstance(sampler, Sampler):
        names = (n for own in type(sampler).__mro__ for n, kind in SAMPLERS.items() if kind is own)
        sampler = next(names, None)
    of_task = merge(common, special.get(str(sampler), {}))
    if given.get("exploration") is not None:  # the task's options must not override it
        for options in of_task["options"].values():
            options.pop("exploration", None)
    return merge(of_task, given)


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Merge settings. Later layers override earlier ones, except with None.

    The options of a sampler are overridden one by one.
    """
    merged: dict[str, Any] = {"options": {}}
    for layer in layers:
        for name, value in _spelled_settings(layer).items():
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


def _spelled_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with each name in the letter case that the code compares.

    An unknown name stays as it was written, for the error that refuses it.
    """
    named = {spelled(name, SETTING_NAMES): value for name, value in settings.items()}
    return {name: _spelled_value(name, value) for name, value in named.items()}


def _spelled_value(name: str, value: Any) -> Any:
    if name == "device" and isinstance(value, str):
        return value.lower()
    if name == "vary":
        return spelled_amounts(value)
    if name == "options" and isinstance(value, Mapping):
        if not all(isinstance(own, Mapping) for own in value.values()):
            return value
        tables: dict[str, dict[str, Any]] = {}
        for written, own in value.items():
            sampler = spelled(written, SAMPLERS)
            tables.setdefault(sampler, {}).update(spelled_options(sampler, own))
        return tables
    return spelled(value, _CHOICES.get(name, ()))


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
