"""A new kernel must agree with MuJoCo before it is used, since MuJoCo's physics can change."""

import copy
import functools
from dataclasses import replace

import mujoco
import numpy as np
import torch

from zoplan.errors import UnsupportedModelError
from zoplan.physics.backends.mujoco_backend import MujocoBackend
from zoplan.physics.batch.channels import Channel, state_channel
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.feedback import parse_feedback
from zoplan.physics.batch.mujoco_fields import needs_forces
from zoplan.physics.batch.request import Request
from zoplan.physics.compiled.kernel import Kernel
from zoplan.physics.compiled.model.stale import has_stale_masses
from zoplan.physics.compiled.model_inputs import ModelInputs
from zoplan.physics.compiled.spec import KernelSpec
from zoplan.physics.model.mocap import mocap_part
from zoplan.physics.model.names import name_of
from zoplan.physics.model.parameters import Parameters
from zoplan.physics.model.state import State, StatePacker
from zoplan.physics.quiet import quiet_mujoco

_STATES = 24
_STEPS_APART = 12
_TOLERANCE = 1e-3
_FORCE_TOLERANCE = 5e-2
# Some states sit on a discontinuity, such as the onset of a contact, where rounding decides.
_ALLOWED_OUTLIERS = 0.25
_MOCAP_SHIFT = 1e-3
_START_SHIFT = 0.01
_FEEDBACK_ERROR = 0.02
_NUDGES = 8
_ROUNDING = 1e-7


def verify(kernel: Kernel, inputs: ModelInputs, parameters: Parameters | None) -> None:
    """Compare one step from each of several states. Raise `UnsupportedModelError` if they differ.

    `parameters` are the values to try, for a kernel whose lanes have their own.
    """
    model = converged(inputs.model)
    reference = MujocoBackend(model, 1)
    packer = StatePacker(model)
    qvel = state_channel("qvel")
    errors: dict[Channel, list[float]] = {channel: [] for channel in (qvel, *kernel.spec.recorded)}
    for turn, state in enumerate(visited_states(model, _STATES)):
        own = None if parameters is None else parameters.take(np.array([turn]))
        request = _trial(model, packer, kernel.spec, state, np.random.default_rng(turn))
        request = replace(request, channels=frozenset(errors), parameters=own)
        truth = reference.rollout(request)
        if truth.failed[0]:
            continue
        result, final_qvel = kernel.run(request, inputs, 1)
        scatter = functools.cache(functools.partial(_scatter, reference, request, model.nq))
        for channel, value in {qvel: final_qvel, **result.recorded}.items():
            expected = truth.recorded[channel][0].numpy().ravel()
            scale = np.abs(expected).max(initial=1.0)
            error = np.abs(value[0].numpy().ravel() - expected).max(initial=0.0)
            if error > _TOLERANCE * scale:
                error -= 2 * scatter()[channel]
            errors[channel].append(error / scale)
    for channel, found in errors.items():
        tolerance = _FORCE_TOLERANCE if needs_forces(model, channel) else _TOLERANCE
        wrong = sum(not error <= tolerance for error in found)
        if wrong > _ALLOWED_OUTLIERS * len(found):
            what = channel.attribute
            if not channel.is_state:
                what = f"{channel.kind} {name_of(model, channel.kind, channel.id)}"
            raise UnsupportedModelError(
                f"The compiled kernel disagrees with MuJoCo {mujoco.__version__} on {what} in"
                f" {wrong} of {len(found)} test steps, by up to {np.max(found):.1e}."
                f" {_likely_cause(model)}"
            )


def _trial(
    model: mujoco.MjModel,
    packer: StatePacker,
    spec: KernelSpec,
    state: State,
    random: np.random.Generator,
) -> Request:
    """Return one step from a state, with random values for each input that the spec asks for."""
    controls = Controls(torch.tensor(state.ctrl, dtype=torch.float32)[None, None])
    if spec.network is not None:
        weights = torch.tensor(random.normal(0, 0.1, (1, spec.network.size))).float()
        controls = Controls.of_network(spec.network, weights, 1)
        state = replace(state, ctrl=None)
    start = packer.pack(state)
    if spec.has_feedback:
        motion = start[1 : 1 + model.nq + model.nv + model.na]
        near = motion + random.normal(0, _FEEDBACK_ERROR, (1, len(motion)))
        gains = random.normal(size=(1, model.nu, 2 * model.nv + model.na))
        controls = replace(controls, feedback=parse_feedback(model, gains, near, 1))
    request = Request(start, controls, 1, frozenset())
    if spec.own_state:  # the lane's own start is the visited one, and the shared state is not
        shared = start.copy()
        for part in (packer.slices[name] for name in spec.own_state if name in packer.slices):
            shared[part] += random.normal(0, _START_SHIFT, part.stop - part.start)
        request = replace(request, state=shared, starts=start[None])
    if spec.has_mocap_path:
        shifts = random.normal(0, _MOCAP_SHIFT, (2, 7 * model.nmocap))
        request = replace(request, mocap=start[mocap_part(model)] + shifts)
    return request


def _scatter(reference: MujocoBackend, request: Request, nq: int) -> dict[Channel, float]:
    """Return how far MuJoCo's own results jump when the positions are rounded.

    They do so for a cylinder that stands on its cap, where many choices of contacts are as good.
    """
    random, results = np.random.default_rng(0), []
    for number in range(_NUDGES):
        nudge = np.zeros_like(request.state)
        nudge[1 : 1 + nq] = random.normal(0, _ROUNDING, nq) * (number > 0)
        starts = None if request.starts is None else request.starts + nudge
        nudged = replace(request, state=request.state + nudge, starts=starts)
        results.append(reference.rollout(nudged).recorded)
    return {c: np.ptp([r[c].numpy() for r in results], axis=0).max(initial=0.0) for c in results[0]}


def _likely_cause(model: mujoco.MjModel) -> str:
    if has_stale_masses(model):
        return "A mass or inertia was edited without mj_setConst, so call that after the edit."
    return (
        "The model may use a feature that the compiler does not know, or be too stiff for float32."
    )


def converged(model: mujoco.MjModel) -> mujoco.MjModel:
    """Return a copy whose solver runs to convergence, as the kernel's always does."""
    model = copy.copy(model)
    model.opt.solver = mujoco.mjtSolver.mjSOL_NEWTON
    model.opt.iterations, model.opt.ls_iterations, model.opt.tolerance = 100, 50, 1e-10
    return model


def trial_range(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends [nu] between which to draw random controls."""
    low, high = model.actuator_ctrlrange.T
    return np.where(low < high, low, -1), np.where(low < high, high, 1)


def visited_states(model: mujoco.MjModel, count: int) -> list[State]:
    """Return states along a run with random controls, which falls into contacts and limits."""
    random, data, states = np.random.default_rng(0), mujoco.MjData(model), []
    low, high = trial_range(model)
    data.qvel = random.normal(0, 0.3, model.nv)
    with quiet_mujoco():
        for _ in range(count):
            data.ctrl = random.uniform(low, high)
            mujoco.mj_step(model, data, _STEPS_APART)
            if np.isfinite(data.qvel).all() and np.isfinite(data.qacc_warmstart).all():
                states.append(State.from_data(data))
    return states
