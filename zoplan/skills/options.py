"""The arguments of an `Objective`, checked once."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from zoplan.errors import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    layered,
    settle_choice,
)
from zoplan.physics.model.randomization import MAX_DRAWS, Variation, spelled_amounts
from zoplan.physics.simplified_contacts import CONTACTS
from zoplan.planning.planning_model import check_for_dynamics
from zoplan.planning.risk import RISKS
from zoplan.skills.movement import Movement
from zoplan.skills.policy import Policy
from zoplan.tasks.task import Task

_MODELS_IN_STOCK = 64  # each is a copy of the model, where a start is only a vector


@dataclass(frozen=True)
class Options:
    """The arguments of an `Objective` with their defaults. Its docstring explains them."""

    form: Movement | Policy = field(default_factory=Movement)
    duration: Any = None
    start: Any = None
    vary: Mapping[str, Any] = field(default_factory=dict)
    draws: int = 1
    risk: str = "mean"
    tail: float = 0.25
    same_draws: bool = False
    events: Any = ()
    measure: str = "cost"
    backend: str = "auto"
    contacts: str = "exact"
    threads: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        form = self.form
        if not isinstance(form, Movement | Policy):
            raise TypeError(f"form must be a zoplan.Movement or a zoplan.Policy, not {form!r}.")
        if self.duration is None:
            vars(self)["duration"] = getattr(form, "duration", None)
        check_number("The episode's duration, in seconds,", self.duration, 0)
        if isinstance(form, Movement) and form.duration is None:
            vars(self)["form"] = replace(form, duration=self.duration)
        check_integer("draws", self.draws, 1, MAX_DRAWS)
        settle_choice(self, "risk", "risk", RISKS)
        check_number("tail", self.tail, 0, 1, "(]")
        check_flag("same_draws", self.same_draws)
        settle_choice(self, "measure", "measure", ("cost", "reward"))
        settle_choice(self, "backend", "back end", ("auto", "compiled", "mujoco"))
        settle_choice(self, "contacts", "contacts", CONTACTS)
        vars(self)["vary"] = spelled_amounts(self.vary)
        self.variation(self.seed)

    def variation(self, seed: int) -> Variation:
        """Return the stock of random models and starts from which each call picks its draws."""
        # After an event every sample has a state of its own, which only draws can give it.
        nothing = {"qpos": 0.0} if self.events else {}
        stock = Variation(nothing if self.vary == {} else self.vary, MAX_DRAWS, seed)
        if stock.changes_model:
            return replace(stock, draws=max(self.draws, _MODELS_IN_STOCK))
        return stock


def episode_options(task: Task, given: Mapping[str, Any]) -> Options:
    """Merge the planner's settings, those under "episode" and `given`. The later ones win."""
    chosen = {name: value for name, value in task.settings.items() if name in ("vary", "contacts")}
    names = (f.name for f in dataclasses.fields(Options))
    own = task.settings.get("episode", {})
    options = Options(**layered("episode setting", names, chosen, own, given))
    if task.actions is not None:
        raise ValueError("A skill gives the model's own controls, so its task may have no actions.")
    if task.model.nu == 0:
        raise ValueError("The model has no actuators, so there is nothing to learn.")
    if options.measure == "reward" and task.reward is None:
        raise ValueError("This task has no reward. Use measure='cost'.")
    if task.dynamics is not None:
        check_for_dynamics(options.vary, getattr(options.form, "kp", None))
        check_choice("back end", options.backend, ["auto"])
        for name in getattr(options.form, "observe", ()):
            check_choice("thing to observe, of the state of Dynamics,", name, ["qpos"])
    return options
