"""The control tick, which joins a sampler, a curve, a simulator and a task."""

import importlib
import sys
import types
from typing import Any

# Stored plans, planners and skills name their classes by these former modules of this package.
_FORMER_MODULES = {
    "control_space": "zoplan.actuation.control_space",
    "nominal_trajectory": "zoplan.planning.plan",
    "servo": "zoplan.actuation.pd_servo",
    "start": "zoplan.planning.initial_guess",
    "window": "zoplan.actuation.command_window",
}


class _FormerModule(types.ModuleType):
    """Leads `pickle` to the module in which a class is now."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        present = _FORMER_MODULES[self.__name__.rpartition(".")[2]]
        return getattr(importlib.import_module(present), name)


sys.modules.update({f"{__name__}.{n}": _FormerModule(f"{__name__}.{n}") for n in _FORMER_MODULES})
