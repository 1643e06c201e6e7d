"""The settings that nobody gave, worked out from the task. They do not depend on the machine."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import mujoco
import numpy as np
import torch

from zoplan.actuation.pd_servo import make_servo, with_servo
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.request import Request
from zoplan.physics.compiled.model.pairs import pair_count
from zoplan.physics.engine import Engine
from zoplan.planning.auto.probes import Probe
from zoplan.planning.auto.strength import brisk_controls
from zoplan.planning.scoring import Scorer
from zoplan.planning.settings import LEAST_KNOTS_BY_CURVE, Settings
from zoplan.samplers import MultiScale
from zoplan.tasks.memory import next_memory
from zoplan.tasks.task import Task
from zoplan.tasks.terms import cost_terms, total_cost

_SHORTEST_DRIVEN, _SHORTEST, _LONGEST = 0.4, 0.6, 2.0  # horizons, in seconds
_SLOW, _SPARSE = 1.2, 2.5  # past the first, a sparse cost gets the second
_SPARSE_TRIALS, _MOST_SUBSTEPS = 8, 50
_RESPONSES, _LEAST_PERIODS = 7, 20  # that a horizon spans
_STEPS = 60  # over the horizon, where the physics allows so few
_COARSEST = (0.01, 0.05)  # the range of the timesteps that this can ask for
_STRAY = 0.2  # the error of a coarse step that is borne, as a share of the motion
_OVERDRIVE = 3.0
# The most noise for a control with a range, and the noise for one brisk control.
_WIDEST_NOISE, _PLAIN_NOISE = (1.8, 4.0), (0.5, 0.25)


def with_defaults(task: Task, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """The chosen settings, and those others that follow from the task."""
    given = Settings(**{name: value for name, value in chosen.items() if name != "samples"})
    is_bold = _is_bold(given)
    most, per_brisk = _WIDEST_NOISE if is_bold else _PLAIN_NOISE
    found: dict[str, Any] = {"overdrive": _OVERDRIVE if is_bold else 1.0}
    if task.dynamics is not None or task.model.nu == 0:
        return found | {"noise": most} | dict(chosen)
    if not {"horizon", "noise", "timestep"} <= chosen.keys():
        probe = Probe(_driven_model(task.model, given))
        brisk = brisk_controls(probe)
        is_bounded = np.isfinite(probe.space.low)
        noise = np.minimum(per_brisk * brisk, np.where(is_bounded, most, np.inf))
        found["noise"] = tuple(float(f"{each:.2g}") for each in noise)
        strength = np.minimum(2 * brisk, np.where(is_bounded, 1.0, np.inf))
        if "horizon" not in chosen:
            found["horizon"] = _horizon(task, probe, strength)
        if "timestep" not in chosen:
            horizon = chosen.get("horizon") or found["horizon"]
            found["timestep"] = _timestep(probe, strength, task.control_dt, horizon)
    horizon = chosen.get("horizon") or found["horizon"]
    found["knots"] = max(
        LEAST_KNOTS_BY_CURVE[str(given.curve)] + 3, min(12, round(5 + 3.5 * horizon))
    )
    return found | dict(chosen)


def within_limits(settings: Settings, scorer: Scorer) -> Settings:
    """With a controller's limits, the noise is as before, but no wider than they make use of."""
    limits, space, own = scorer.limits, scorer.space, scorer.own_space
    if not limits.has_window or scorer.servo is not None:
        return settings
    most = (_WIDEST_NOISE if _is_bold(settings) else _PLAIN_NOISE)[0]
    widest = np.full(len(own.scale), most)
    if (spread := limits.torque_noise) is None:
        spread = settings.noise * own.scale
        widest = np.where(np.isfinite(own.low), np.maximum(settings.noise, most), most)
    if limits.rate is not None:  # from one knot to the next
        spread = np.minimum(spread, limits.rate * settings.horizon / max(1, settings.knots - 1))
    noise = np.minimum(
        spread / space.scale, np.where(space.high - space.low < np.inf, widest, np.inf)
    )
    return replace(settings, noise=tuple(noise.tolist()))


def _is_bold(settings: Settings) -> bool:
    """A ProMP keeps the velocity that it has, so it cannot take a wild sample back in time."""
    return isinstance(settings.new_sampler(), MultiScale) and settings.curve != "promp"


def _driven_model(model: mujoco.MjModel, given: Settings) -> mujoco.MjModel:
    return model if given.kp is None else with_servo(model, make_servo(model, given.kp, given.kd))


def _horizon(task: Task, probe: Probe, strength: np.ndarray) -> float:
    """Long enough to get somewhere. Any longer, and noise in the tail rules the cost."""
    response = probe.response_time(strength, _LONGEST / _RESPONSES)
    # With a motor on every joint, a robot can undo any motion at once, and need not look as far.
    shortest = _SHORTEST_DRIVEN if probe.model.nu >= probe.model.nv else _SHORTEST
    seconds = min(max(_RESPONSES * response, shortest), _LONGEST)
    if seconds > _SLOW and _is_sparse(task, probe, strength, seconds):
        seconds = _SPARSE  # the whole way to the goal must fit, since nothing else points there
    return round(max(seconds, _LEAST_PERIODS * task.control_dt), 1)


def _is_sparse(task: Task, probe: Probe, strength: np.ndarray, seconds: float) -> bool:
    """Whether most random motions cost exactly the same."""
    random, model = np.random.default_rng(0), probe.model
    steps = round(seconds / max(task.control_dt, 0.05))
    substeps = min(round(seconds / steps / model.opt.timestep), _MOST_SUBSTEPS) or 1
    pushes = strength * random.normal(size=(_SPARSE_TRIALS, steps, model.nu))
    engine = Engine(model, "mujoco", threads=1)
    controls, start = Controls(torch.tensor(probe.controls(pushes))), engine.packer.pack(probe.data)
    try:
        # The goal may be where the model starts, so the trials begin where one such motion ends.
        first = engine.rollout(Request(start, controls, substeps, engine.parse("qpos")))
        start[engine.packer.slices["qpos"]] = first.qpos[0, -1].numpy()
        trials = engine.rollout(Request(start, controls, substeps, frozenset()), torch.float32)
        trials.memory = next_memory(task, trials.initial, None)
        costs = total_cost(cost_terms(task, trials), trials.failed)
    except Exception:  # its params may come later, and the first tick reports what is wrong
        return False
    return bool(((costs == costs.median()) & costs.isfinite()).sum() > _SPARSE_TRIALS / 2)


def _timestep(probe: Probe, strength: np.ndarray, period: float, horizon: float) -> float:
    """The coarsest that follows the model's own rollouts, and softens none of its constraints."""
    model = probe.model
    coarsest = min(float(np.clip(horizon / _STEPS, *_COARSEST)), _quickest_constraint(model) / 2)
    coarsest *= 1 + 1e-9
    whole = period * max(1, math.floor(coarsest / period))  # it divides the period, or the reverse
    least = math.ceil(whole / coarsest)
    options = [whole / (least * 2**halvings) for halvings in range(3)]
    options = [timestep for timestep in options if timestep > model.opt.timestep * (1 + 1e-9)]
    if options:
        errors = probe.errors_at(options, strength / 2, whole * max(1, round(0.05 / whole)))
        options = [option for option, error in zip(options, errors, strict=True) if error < _STRAY]
    return options[0] if options else float(model.opt.timestep)


def _quickest_constraint(model: mujoco.MjModel) -> float:
    """The least time constant of contacts and equalities. MuJoCo raises any to two timesteps."""
    solrefs = [model.eq_solref]
    if pair_count(model, model.ngeom):
        collides = (model.geom_contype | model.geom_conaffinity) != 0
        solrefs += [model.geom_solref[collides], model.pair_solref]
    first = np.concatenate(solrefs)[:, 0]
    times = np.where(first > 0, first, 1 / np.sqrt(np.maximum(np.abs(first), 1e-9)))
    return float(times.min(initial=math.inf))
