"""The reference back end: `mj_step` on a thread pool, for any model."""

import contextlib
import functools
from dataclasses import replace

import mujoco
import mujoco.batch
import numpy as np
import torch

from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.mujoco_fields import fields_for, needs_forces, read_channel
from zoplan.physics.batch.request import Request, Result
from zoplan.physics.model.randomization import Variants
from zoplan.physics.model.state import FULL_STATE, KEEPS_MORE, state_slices
from zoplan.physics.quiet import quiet_mujoco

_STAGE = mujoco.mjtStage
_DERIVED_AT_ONCE = 4096


class MujocoBackend:
    """Rollouts on `mujoco.batch`, in float64."""

    name = "mujoco"
    dtype = torch.float64

    def __init__(
        self, model: mujoco.MjModel, threads: int, variants: Variants | None = None
    ) -> None:
        self._model, self._threads, self._variants = model, threads, variants
        self._slices = state_slices(model)
        self._batch: mujoco.batch.Batch | None = None
        self._bound: set[str] = set()
        self._draws: list[int] | None = None
        self.bytes_per_sample = 16 * mujoco.mj_stateSize(model, FULL_STATE)

    @functools.cached_property
    def _data(self) -> mujoco.MjData:
        return mujoco.MjData(self._model)

    def bytes_per_entry(self, channels: frozenset[Channel]) -> int:
        """The memory that one control of one sample takes."""
        fields = {"ctrl", *(name for channel in channels for name in fields_for(channel))}
        return 16 * sum(getattr(self._data, name).size for name in fields)

    def rollout(self, request: Request) -> Result:
        """Simulate the batch."""
        model, channels = self._model, request.channels
        samples, steps = request.controls.samples, request.controls.steps
        network = request.controls.network
        seen = channels | frozenset(network.inputs if network else ())
        names = sorted({name for channel in channels for name in fields_for(channel)})
        live_names = {name for channel in seen for name in fields_for(channel)}
        stage = self._stage(seen)
        in_one_call = request.substeps == 1 and stage == _STAGE.mjSTAGE_NONE and not network
        if request.mocap is not None:
            in_one_call, live_names = False, live_names | {"mocap_pos", "mocap_quat"}
        batch = self._batch_for(samples, set() if in_one_call else live_names, request)
        starts = request.each_start()
        for draw, start in enumerate(starts):
            batch.state[draw :: len(starts)] = start
        batch.warning[:] = 0
        failed = np.zeros(samples, bool)
        fields = {n: np.zeros((samples, steps, *getattr(self._data, n).shape)) for n in names}
        with quiet_mujoco():
            if in_one_call:
                ctrl = request.controls.values.to("cpu", torch.float64).numpy()
                with contextlib.suppress(mujoco.batch.SimulationError):
                    batch.rollout(steps, ctrl, record=names, out=dict(fields))
                failed |= batch.status != 0
            else:
                live = {name: batch.bind(name) for name in (*live_names, "ctrl")}
                self._step_by_step(batch, request, stage, live, fields, failed)
        failed |= batch.warning[..., 1].any(axis=1)
        # MuJoCo only notices a bad state when it starts the next step.
        failed |= ~(np.abs(np.hstack([batch.qpos, batch.qvel])) < mujoco.mjMAXVAL).all(axis=1)
        recorded = {c: torch.from_numpy(read_channel(model, fields, c)) for c in channels}
        return Result(recorded, torch.from_numpy(failed))

    def late_read(self, request: Request, result: Result, channel: Channel) -> torch.Tensor:
        """A channel that the request left out, from the same rollouts again."""
        return self.rollout(replace(request, channels=frozenset({channel}))).recorded[channel]

    def derive(
        self, state: np.ndarray, changes: dict[str, np.ndarray], channel: Channel
    ) -> np.ndarray:
        """A channel at the states that `changes`, each [N, T, ...], make of the flat `state`."""
        samples, steps = changes["qpos"].shape[:2]
        rows = {n: a.reshape(samples * steps, -1) for n, a in changes.items() if n in self._slices}
        batch = self._batch_for(min(samples * steps, _DERIVED_AT_ONCE), set(fields_for(channel)))
        fields = {name: batch.bind(name)[None] for name in fields_for(channel)}
        parts = []
        for start in range(0, samples * steps, batch.nsim):
            count = min(batch.nsim, samples * steps - start)
            batch.state[:] = state
            for name, values in rows.items():
                # Failed samples may hold anything, and MuJoCo must not see it.
                finite = np.nan_to_num(values[start : start + count]).clip(-1e9, 1e9)
                batch.state[:count, self._slices[name]] = finite
            with quiet_mujoco(), contextlib.suppress(mujoco.batch.SimulationError):
                batch.forward(stage=self._stage(frozenset({channel})))
            parts.append(read_channel(self._model, fields, channel)[0, :count].copy())
        return np.concatenate(parts).reshape(samples, steps, *parts[0].shape[1:])

    def _stage(self, channels: frozenset[Channel]) -> mujoco.mjtStage:
        if any(needs_forces(self._model, channel) for channel in channels):
            return _STAGE.mjSTAGE_ACC
        return _STAGE.mjSTAGE_NONE if all(c.is_state for c in channels) else _STAGE.mjSTAGE_VEL

    def _batch_for(
        self, samples: int, bound: set[str], request: Request | None = None
    ) -> mujoco.batch.Batch:
        # A bound field is copied out after every call for good, so a new set needs a new batch.
        if self._batch is None or self._batch.nsim != samples or bound != self._bound:
            model = self._model
            # These features keep state outside the state vector.

            persistent = bool(model.opt.enableflags & KEEPS_MORE or model.flex_ipc.any())
            self._batch = mujoco.batch.Batch(model, samples, self._threads, persistent)
            self._bound, self._draws = bound, None
        elif self._batch.persistent:
            self._batch.reset(stage=_STAGE.mjSTAGE_NONE)
        if (variants := self._variants) and request and variants.models_differ:
            draws = request.each_draw(len(variants)).tolist()
            if draws != self._draws:
                self._batch.set_models([variants.models[draw] for draw in draws])
                self._draws = draws
        return self._batch

    def _step_by_step(
        self,
        batch: mujoco.batch.Batch,
        request: Request,
        stage: mujoco.mjtStage,
        live: dict[str, np.ndarray],
        fields: dict[str, np.ndarray],
        failed: np.ndarray,
    ) -> None:
        """`Batch.rollout` would record derived fields of the state before each step."""
        controls, network = request.controls, request.controls.network
        given = (controls.knots[..., 0] if network else controls.values).to("cpu", torch.float64)
        numbers, now = given.numpy(), {name: values[:, None] for name, values in live.items()}
        if (path := request.mocap) is not None:
            _place(live, path[0])
        if network:
            with contextlib.suppress(mujoco.batch.SimulationError):
                batch.forward(stage=stage)
        for step in range(controls.steps):
            ctrl = network.controls(self._model, numbers, now) if network else numbers[:, step]
            live["ctrl"][:] = ctrl
            if path is None:
                with contextlib.suppress(mujoco.batch.SimulationError):
                    batch.step(nstep=request.substeps, stage=stage)
            else:
                for row in path[step * request.substeps + 1 :][: request.substeps]:
                    with contextlib.suppress(mujoco.batch.SimulationError):
                        batch.step(stage=_STAGE.mjSTAGE_NONE)
                    failed |= batch.status != 0
                    _place(live, row)
                with contextlib.suppress(mujoco.batch.SimulationError):
                    batch.forward(stage=stage)
            failed |= batch.status != 0
            for name, values in fields.items():
                values[:, step] = live[name]


def _place(live: dict[str, np.ndarray], row: np.ndarray) -> None:
    """Put every sample's mocap bodies at a row of their path."""
    pos, quat = np.split(row, [live["mocap_pos"][0].size])
    live["mocap_pos"][:], live["mocap_quat"][:] = pos.reshape(-1, 3), quat.reshape(-1, 4)
