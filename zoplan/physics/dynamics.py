"""Dynamics that are a torch function, and the back end that rolls them out."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.errors import check_integer, check_number
from zoplan.physics.backend import Request, Result
from zoplan.physics.channels import CONTROLS, Channel, state_channel

MAX_SIZE = 4096
_NOWHERE = "the actions of zoplan.Dynamics"
_STATE = state_channel("qpos")


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A model for a `Task` that needs no MuJoCo: an analytic one, or a learnt network.

    Attributes:
        step: `step(state, action)` maps tensors [N, nx] and [N, nu] to the next states [N, nx].
        state_size: nx.
        bounds: (low, high) of the actions, each [nu]. An action may be unbounded at both ends.
        dt: The seconds that a step stands for.
        dtype: Of the tensors that `step` gets.
    """

    step: Callable[[Tensor, Tensor], Tensor]
    state_size: int
    bounds: tuple[Any, Any]
    dt: float
    dtype: torch.dtype = field(default=torch.float32, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.step):
            raise TypeError(f"step must be a function of (state, action), not {self.step!r}.")
        check_integer("state_size", self.state_size, 1, MAX_SIZE)
        check_number("dt", self.dt, 0)
        if self.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {self.dtype!r}.")
        _ranges(self.bounds)


def _ranges(bounds: Any) -> np.ndarray:
    """[nu, 2], with zeros for an action that is unbounded."""
    try:
        low, high = np.broadcast_arrays(
            *(torch.as_tensor(e).double().cpu().ravel() for e in bounds)
        )
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"bounds must be (low, high), each [nu], not {bounds!r}.") from None
    check_integer("The number of actions", len(low), 1, MAX_SIZE)
    if not ((low < high) & (np.isfinite(low) == np.isfinite(high))).all():
        raise ValueError(
            f"Each action needs low < high, with both finite or both infinite, not {bounds!r}."
        )
    return np.nan_to_num(np.column_stack([low, high]), posinf=0, neginf=0)


def carrier(dynamics: Dynamics) -> mujoco.MjModel:
    """A model that is never simulated. Its qpos holds the state, and its controls the actions.

    With it, states, ranges and the clock are handled as for any robot.
    """
    spec = mujoco.MjSpec()
    spec.option.timestep, spec.memory = dynamics.dt, 2**22
    for _ in range(dynamics.state_size):
        body = spec.worldbody.add_body(mass=1, inertia=(1, 1, 1), ipos=(0, 0, 0))
        body.add_joint(type=mujoco.mjtJoint.mjJNT_SLIDE)
    spec.worldbody.add_site(name=_NOWHERE)
    for ends in _ranges(dynamics.bounds):
        spec.add_actuator(target=_NOWHERE, trntype=mujoco.mjtTrn.mjTRN_SITE, ctrlrange=ends)
    return spec.compile()


def is_carrier(model: mujoco.MjModel) -> bool:
    """Whether `carrier` made it."""
    return model.nsite == 1 and model.site(0).name == _NOWHERE


class FunctionBackend:
    """Calls the function once for each step of the batch, on the device of the controls."""

    name = "torch"
    bytes_per_sample = 0

    def __init__(self, dynamics: Dynamics, device: str | torch.device) -> None:
        self._dynamics, self._device, self.dtype = dynamics, device, dynamics.dtype
        self._width = dynamics.state_size + 2 * len(_ranges(dynamics.bounds))

    @functools.cached_property
    def _model(self) -> mujoco.MjModel:
        return carrier(self._dynamics)

    def bytes_per_entry(self, channels: frozenset[Channel]) -> int:
        """The memory that one control of one sample takes, apart from the function's own."""
        return self.dtype.itemsize * self._width

    def rollout(self, request: Request) -> Result:
        """Simulate the batch."""
        size, controls = self._dynamics.state_size, request.controls
        samples, steps, network = controls.samples, controls.steps, controls.network
        # Copies, so that a function that works in place spoils nothing.
        actions = controls.knots.new_empty(steps, samples, self._model.nu, dtype=self.dtype)
        if network is None:
            actions.copy_(controls.values.transpose(0, 1))
        starts = actions.new_tensor(request.each_start()[:, 1 : 1 + size])
        state = starts.repeat(-(-samples // len(starts)), 1)[:samples]
        states = actions.new_empty(steps, samples, size)
        for action, record in zip(actions.unbind(), states.unbind(), strict=True):
            if network is not None:
                weights, seen = controls.knots[..., 0].numpy(), {"qpos": state[:, None].numpy()}
                action = action.copy_(torch.tensor(network.controls(self._model, weights, seen)))
                action = action.clone()
            record.copy_(state := self._advanced(state, action, request.substeps))
        failed = ~states.sum(dim=0).sum(dim=1).isfinite()
        chosen = {CONTROLS: actions.transpose(0, 1)} if network else {}
        return Result({_STATE: states.transpose(0, 1), **chosen}, failed)

    def late_read(self, request: Request, result: Result, channel: Channel) -> Tensor:
        """There is nothing else to read."""
        raise ValueError("With Dynamics, a cost can read traj.state, traj.ctrl and traj.time.")

    def step(self, model: mujoco.MjModel, data: mujoco.MjData, count: int = 1) -> None:
        """What `mj_step` is for a robot, on the data of the carrier."""
        like: Any = {"dtype": self.dtype, "device": self._device}
        with torch.inference_mode():
            state, action = (torch.tensor(part[None], **like) for part in (data.qpos, data.ctrl))
            data.qpos = self._advanced(state, action, count)[0].cpu()
        data.time += count * self._dynamics.dt

    def _advanced(self, state: Tensor, action: Tensor, count: int) -> Tensor:
        shape = state.shape
        for _ in range(count):
            state = self._dynamics.step(state, action if count == 1 else action.clone())
            if not isinstance(state, Tensor) or state.shape != shape:
                found = list(state.shape) if isinstance(state, Tensor) else type(state).__name__
                raise ValueError(f"step must return a tensor of shape {list(shape)}, not {found}.")
        return state
