"""The back end that rolls out `Dynamics`."""

import functools
from typing import Any

import mujoco
import torch
from torch import Tensor

from zoplan.physics.batch.channels import CONTROLS, Channel, state_channel
from zoplan.physics.batch.request import Request, Result
from zoplan.physics.model.torch_dynamics import Dynamics, action_ranges, carrier, takes_time

_STATE = state_channel("qpos")


class FunctionBackend:
    """Calls the function once for each step of the batch, on the device of the controls."""

    name = "torch"
    bytes_per_sample = 0

    def __init__(self, dynamics: Dynamics, device: str | torch.device) -> None:
        self._dynamics = dynamics
        self._device = device
        self.dtype = dynamics.dtype
        self._width = dynamics.state_size + 2 * len(action_ranges(dynamics.bounds))
        self._takes_time = takes_time(dynamics.step)

    @functools.cached_property
    def _model(self) -> mujoco.MjModel:
        return carrier(self._dynamics)

    def bytes_per_entry(self, channels: frozenset[Channel]) -> int:
        """Return the memory that one control of one sample takes, apart from the function's own."""
        return self.dtype.itemsize * self._width

    def rollout(self, request: Request) -> Result:
        """Simulate the batch."""
        size, controls = self._dynamics.state_size, request.controls
        samples, steps = controls.samples, controls.steps
        # The function gets copies, so that one that works in place spoils nothing.
        actions = controls.knots.new_empty(steps, samples, self._model.nu, dtype=self.dtype)
        if not controls.is_closed_loop:
            actions.copy_(controls.values.transpose(0, 1))
        starts = actions.new_tensor(request.each_start()[:, 1 : 1 + size])
        state = starts.repeat(-(-samples // len(starts)), 1)[:samples]
        states = actions.new_empty(steps, samples, size)
        begin = float(request.state[0])
        dt = request.substeps * self._dynamics.dt
        for step, (action, record) in enumerate(
            zip(actions.unbind(), states.unbind(), strict=True)
        ):
            if controls.is_closed_loop:
                qpos = state[:, None].cpu().numpy()
                seen = {"qpos": qpos, "qvel": 0 * qpos, "act": qpos[..., :0]}
                action = action.copy_(torch.tensor(controls.at(self._model, step, seen))).clone()
            state = self._advanced(state, action, begin + step * dt, request.substeps)
            record.copy_(state)
        failed = ~states.sum(dim=0).sum(dim=1).isfinite()
        chosen = {CONTROLS: actions.transpose(0, 1)} if controls.is_closed_loop else {}
        return Result({_STATE: states.transpose(0, 1), **chosen}, failed)

    def late_read(self, request: Request, result: Result, channel: Channel) -> Tensor:
        """Refuse, since a function has nothing to read but its states."""
        raise ValueError("With Dynamics, a cost can read traj.state, traj.ctrl and traj.time.")

    def step(self, model: mujoco.MjModel, data: mujoco.MjData, count: int = 1) -> None:
        """Advance the data of the carrier model, as `mj_step` does for a robot."""
        like: Any = {"dtype": self.dtype, "device": self._device}
        with torch.inference_mode():
            state, action = (torch.tensor(part[None], **like) for part in (data.qpos, data.ctrl))
            data.qpos = self._advanced(state, action, data.time, count)[0].cpu()
        data.time += count * self._dynamics.dt

    def _advanced(self, state: Tensor, action: Tensor, time: float, count: int) -> Tensor:
        shape = state.shape
        for substep in range(count):
            arguments = [state, action if count == 1 else action.clone()]
            if self._takes_time:
                now = time + substep * self._dynamics.dt
                arguments.append(torch.full((), now, dtype=torch.float64, device=state.device))
            state = self._dynamics.step(*arguments)
            if not isinstance(state, Tensor) or state.shape != shape:
                found = list(state.shape) if isinstance(state, Tensor) else type(state).__name__
                raise ValueError(f"step must return a tensor of shape {list(shape)}, not {found}.")
        return state
