"""Samplers by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from zoplan.errors import check_choice
from zoplan.samplers.base import Sampler
from zoplan.samplers.cem import CEM
from zoplan.samplers.mppi import MPPI
from zoplan.samplers.ps import PredictiveSampling

SAMPLERS: Mapping[str, type[Sampler]] = {"cem": CEM, "mppi": MPPI, "ps": PredictiveSampling}


def make_sampler(name: str, options: Mapping[str, Any]) -> Sampler:
    """A new sampler with these hyper-parameters."""
    check_choice("sampler", name, SAMPLERS)
    valid = [field.name for field in dataclasses.fields(SAMPLERS[name])]
    for option in options:
        check_choice(f"option of {name}", option, valid)
    return SAMPLERS[name](**options)
