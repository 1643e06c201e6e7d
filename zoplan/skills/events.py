"""What happens to the robot part of the way through an episode, such as letting go of a ball."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mujoco

from zoplan.errors import check_choice, check_number
from zoplan.physics.model.randomization import Variants, Variation, spelled_amounts


@dataclass(frozen=True, eq=False)
class Event:
    """Before control number `step`, equalities are `released` and the state gets `noise`."""

    step: int
    released: list[int]
    noise: Variants | None


def parse_events(
    given: Sequence[Mapping[str, Any]],
    model: mujoco.MjModel,
    dt: float,
    steps: int,
    like: Variation,
) -> list[Event]:
    """Return the events in the order of time. Each has the draws of `like`, and a derived seed."""
    if not isinstance(given, Sequence) or not all(isinstance(each, Mapping) for each in given):
        example = [{"time": 0.5, "release": "grip"}]
        raise ValueError(f"events must be a list such as {example}, not {given!r}.")
    names, events = [model.equality(i).name for i in range(model.neq)], []
    for number, each in enumerate(given, 1):
        for key in each:
            check_choice("key of an event", key, ("time", "release", "vary"))
        check_number("An event's time", each.get("time"), dt / 2, (steps - 0.5) * dt)
        released = each.get("release", ())
        released = released if isinstance(released, list | tuple) else [released]
        for name in released:
            check_choice("equality to release", name, filter(None, names))
        noise = Variation(
            spelled_amounts(each.get("vary", {})), like.draws, like.seed + 1_000_003 * number
        )
        for key in noise.amounts:
            check_choice("kind in an event's vary", key.partition(".")[0], ("qpos", "qvel"))
        step = round(each["time"] / dt)
        events.append(Event(step, [names.index(name) for name in released], noise.of(model)))
    return sorted(events, key=lambda event: event.step)
