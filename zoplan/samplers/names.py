"""Samplers by name."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from zoplan import samplers
from zoplan.errors import check_choice, spelled
from zoplan.samplers.base import Sampler

SAMPLERS: Mapping[str, type[Sampler]] = {
    "multiscale": samplers.MultiScale,
    "cem": samplers.CEM,
    "mppi": samplers.MPPI,
    "ps": samplers.PredictiveSampling,
    "icem": samplers.ICEM,
    "cma-es": samplers.CMAES,
    "sv-cma-es": samplers.SVCMAES,
    "cas-more": samplers.CASMORE,
    "xnes": samplers.XNES,
    "gnn-xnes": samplers.GNNES,
    "gnn-cma-es": samplers.GNNES,
    "es": samplers.ES,
    "sges": samplers.SGES,
}


def make_sampler(sampler: str | Sampler, options: Mapping[str, Any] | None = None) -> Sampler:
    """Return a sampler that nothing else uses: a copy, or the named one with these options."""
    if isinstance(sampler, Sampler):
        return copy.copy(sampler)
    sampler = spelled(sampler, SAMPLERS)
    check_choice("sampler", sampler, SAMPLERS)
    options = spelled_options(sampler, options or {})
    own = _option_names(sampler)
    # A wrapper's name takes the options of what it wraps as well.
    inner = sampler.removeprefix("gnn-")
    for option in options:
        check_choice(f"option of {sampler}", option, dict.fromkeys(own + _option_names(inner)))
    if inner != sampler:
        passed_on = {name: options.pop(name) for name in list(options) if name not in own}
        options["inner"] = make_sampler(inner, passed_on)
    return SAMPLERS[sampler](**options)


def spelled_options(sampler: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with their names corrected to the hyper-parameters' letter case."""
    if sampler not in SAMPLERS:
        return dict(options)
    names = _option_names(sampler) + _option_names(sampler.removeprefix("gnn-"))
    return {spelled(name, names): value for name, value in options.items()}


def _option_names(name: str) -> list[str]:
    return [field.name for field in dataclasses.fields(SAMPLERS[name]) if field.name != "inner"]
