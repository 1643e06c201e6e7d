"""What a plan keeps of its tick, so that it can give actions and predict states later."""

import functools
from dataclasses import dataclass

import mujoco
import numpy as np
import torch

from zoplan.curves.curve import Curve
from zoplan.physics.backend import Request
from zoplan.physics.channels import state_channel
from zoplan.physics.controls import Controls
from zoplan.physics.engine import Engine
from zoplan.physics.state import State, StatePacker
from zoplan.planning.decoder import Decoder


@dataclass(frozen=True, eq=False)
class Course:
    """One curve's normalised `knots` [K, nu], from the flat state `start` of the planning model."""

    model: mujoco.MjModel
    packer: StatePacker
    start: np.ndarray
    decoder: Decoder
    curve: Curve
    knots: np.ndarray

    def action(self, delay: float, state: State | mujoco.MjData | None) -> np.ndarray:
        """The plant's control `delay` seconds in, [nu]."""
        decoder = self.decoder
        if delay > 0:
            value = decoder.values(self.curve, self.knots, np.array([delay]))[0]
        else:
            value = decoder.first_value(self.curve, self.knots)
        if decoder.servo is None:
            return value
        passed = min(decoder.steps, int(max(0, delay) / decoder.dt + 1e-6))
        if state is None and passed:
            qpos, qvel = (self.prediction[name][passed - 1] for name in ("qpos", "qvel"))
        else:
            flat = self.start if state is None else self.packer.pack(state)
            qpos, qvel = (flat[self.packer.slices[name]] for name in ("qpos", "qvel"))
        return decoder.servo.ctrl(value, qpos, qvel)

    @functools.cached_property
    def prediction(self) -> dict[str, np.ndarray]:
        """Simulated on first use, so that a tick stores no more than its cost reads."""
        decoder, servo = self.decoder, self.decoder.servo
        values = decoder.values(self.curve, self.knots, decoder.dt * np.arange(decoder.steps))
        request = Request(
            self.start,
            Controls(torch.from_numpy(values)[None]),
            round(decoder.dt / self.model.opt.timestep),
            frozenset(map(state_channel, ("qpos", "qvel"))),
            servo.rollout_ctrl if servo else None,
        )
        trajectories = Engine(self.model, "mujoco", threads=1).rollout(request)
        arrays = {n: getattr(trajectories, n)[0].numpy() for n in ("time", "ctrl", "qpos", "qvel")}
        for array in arrays.values():
            array.flags.writeable = False
        return arrays
