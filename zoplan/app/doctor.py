"""Reports how zoplan handles a model: its back end, accuracy and speed."""

import copy
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from zoplan.errors import UnsupportedModelError, check_choice, check_optional, spelled
from zoplan.physics.compiled.codegen.machine import host_target
from zoplan.physics.compiled.verify import converged
from zoplan.physics.compiled.verify_states import trial_range, visited_states
from zoplan.physics.model.state import State, data_at
from zoplan.physics.quiet import quiet_mujoco
from zoplan.physics.simplified_contacts import CONTACTS, replace_contacts
from zoplan.physics.simulator import Simulator
from zoplan.planning.planner import Planner, fits_period
from zoplan.resources import usable_cores
from zoplan.robots.agreement import TOLERANCE, disagreement
from zoplan.robots.robot import Robot
from zoplan.tasks.loading import load_task
from zoplan.tasks.suite import TASK_NAMES
from zoplan.tasks.task import Task

_STATES = 200
_STEPS = 50
_TIMED_SECONDS = 0.5
# These bound the kernel's own error.
_MEDIAN_BOUND = 2e-5
_P99_BOUND = 1e-3


def examine(
    name: str,
    period: float | None,
    horizon: float | None,
    contacts: str | None,
    threads: int | None,
    robot: Robot | None = None,
) -> dict[str, Any]:
    """Return the findings for a robot, an MJCF file, or a task with its own cost and settings."""
    task = _as_task(name) if robot is None else _pose_task(robot.model)
    check_optional("period", period, 0)
    check_optional("horizon", horizon, 0)
    task.control_dt = period or task.control_dt
    contacts = spelled(contacts or task.settings.get("contacts", "exact"), CONTACTS)
    check_choice("contacts", contacts, CONTACTS)
    model = copy.copy(task.model)
    reference = Simulator(task.model, "mujoco", threads)
    states = visited_states(task.model, _STATES)
    if not states:
        raise ValueError("MuJoCo itself diverges on this model. Try a smaller time step.")
    found: dict[str, Any] = {"model": name, "dofs": model.nv, "controls": model.nu}
    found |= {"threads": threads or usable_cores(), "lanes": host_target().lanes}
    try:
        replace_contacts(model, contacts)
        simulator = Simulator(model, "compiled", threads)
        median, p99 = _median_and_p99(step_errors(converged(task.model), states, simulator))
        found |= {"backend": "compiled", "reason": "Everything in the model compiles."}
        found |= {"error_median": median, "error_p99": p99}
        found["steps_per_second"] = _steps_per_second(simulator, states, 256)
        if contacts != "exact":
            found["reason"] = f"The model compiles with contacts={contacts!r}."
    except UnsupportedModelError as error:
        found |= {"backend": "mujoco", "reason": str(error), "error_median": 0.0, "error_p99": 0.0}
    found |= _solver_findings(reference, states, is_compiled=found["backend"] == "compiled")
    found["mujoco_steps_per_second"] = _steps_per_second(reference, states, 4 * found["threads"])
    found.setdefault("steps_per_second", found["mujoco_steps_per_second"])
    found |= {"control_dt": task.control_dt, "horizon": None, "samples": None}
    if model.nu:
        backend = "mujoco" if found["backend"] == "mujoco" else "auto"
        planner = Planner(task, None, "auto", horizon, backend, threads, contacts=contacts)
        futures = planner.settings.samples * planner.settings.iterations
        found |= {"horizon": planner.settings.horizon, "samples": futures}
        found |= {name: getattr(planner.settings, name) for name in ("knots", "timestep")}
        sampler = planner.settings.sampler
        found["sampler"] = sampler if isinstance(sampler, str) else repr(sampler)
        found |= {"noise": np.ravel(planner.settings.noise).tolist()}
        planner.plan(states[0])  # which finds out whether the cost's sensors compile
        if not fits_period(planner):  # not even the fewest that the sampler takes
            found["samples"] = 0
        if planner.backend != found["backend"]:
            found |= {"backend": planner.backend, "reason": "See the warning about its cost."}
    return found


def compare_with_pinocchio(robot: Robot) -> dict[str, Any]:
    """Compare a robot's MuJoCo and Pinocchio models. `agrees` is None if that is not possible."""
    try:
        errors = disagreement(robot)
    except (ModuleNotFoundError, ValueError) as error:
        return {"agrees": None, "reason": str(error)}
    return {"agrees": max(errors.values()) <= TOLERANCE, **errors}


def step_errors(
    model: mujoco.MjModel, states: Iterable[State], simulator: Simulator | None = None
) -> np.ndarray:
    """Return the largest error in qvel one step from each state, relative to max(1, |qvel|)."""
    simulator = simulator or Simulator(model, "compiled", threads=1)
    errors = []
    data = mujoco.MjData(model)
    for state in states:
        data_at(model, state, data)
        found = simulator.rollout(data, data.ctrl[None, None]).qvel[0, 0].numpy()
        with quiet_mujoco():
            mujoco.mj_step(model, data)
        errors.append((np.abs(found - data.qvel) / np.maximum(1, np.abs(data.qvel))).max())
    return np.array(errors)


def _median_and_p99(errors: np.ndarray) -> list[float]:
    return np.quantile(errors, [0.5, 0.99]).tolist()


def _solver_findings(own: Simulator, states: list[State], is_compiled: bool) -> dict[str, Any]:
    """Return how far the model's solver settings leave `mj_step` from the converged solution."""
    median, p99 = _median_and_p99(step_errors(converged(own.model), states, own))
    option = own.model.opt
    note = None
    if is_compiled and (median > _MEDIAN_BOUND or p99 > _P99_BOUND):
        solver = mujoco.mjtSolver(option.solver).name.removeprefix("mjSOL_")
        note = (
            f"The model's own solver ({solver}, iterations={option.iterations},"
            f" ls_iterations={option.ls_iterations}, tolerance={option.tolerance:g}) stops early."
            " The kernel solves fully, so it differs from this model's mj_step by that much."
        )
    return {"solver_difference_median": median, "solver_difference_p99": p99, "solver_note": note}


def _as_task(name: str) -> Task:
    path = Path(name).expanduser()
    if name in TASK_NAMES or path.is_dir() or path.suffix.lower() == ".py":
        return load_task(name)
    if not path.suffix and not path.exists():
        return load_task(name)  # its error lists the valid names
    return _pose_task(path)


def _pose_task(model: mujoco.MjModel | Path) -> Task:
    task = Task(model, lambda traj, params: {"pose": traj.qpos.square().sum(dim=-1)})
    task.control_dt = max(0.02, task.control_dt)
    return task


def _steps_per_second(simulator: Simulator, states: list[State], samples: int) -> float:
    """Measure the speed of rollouts with random controls, from states spread over the run."""
    low, high = trial_range(simulator.model)
    ctrl = np.random.default_rng(0).uniform(low, high, (samples, _STEPS, len(low)))
    simulator.rollout(states[0], ctrl)
    started = time.perf_counter()
    rollouts = 0
    while (seconds := time.perf_counter() - started) < _TIMED_SECONDS:
        simulator.rollout(states[37 * rollouts % len(states)], ctrl)
        rollouts += 1
    return rollouts * samples * _STEPS / seconds
