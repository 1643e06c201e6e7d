"""The names in a planner's settings, from any letter case to the one that the code compares."""

from collections.abc import Iterable, Mapping
from typing import Any

from zoplan.curves.spline import DEGREES
from zoplan.errors import spelled
from zoplan.physics.engine import BACKENDS
from zoplan.physics.model.randomization import spelled_amounts
from zoplan.physics.simplified_contacts import CONTACTS
from zoplan.planning.risk import RISKS
from zoplan.samplers.names import SAMPLERS, spelled_options

_CHOICES: dict[str, Iterable[str]] = {
    "sampler": SAMPLERS,
    "samples": ("auto",),
    "curve": (*DEGREES, "promp"),
    "warm_start": ("slide", "refit"),
    "contacts": CONTACTS,
    "risk": RISKS,
    "backend": (*BACKENDS, "torch"),
}


def spelled_settings(settings: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """What is unknown stays as it was written, for the error that refuses it."""
    named = {spelled(name, names): value for name, value in settings.items()}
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
