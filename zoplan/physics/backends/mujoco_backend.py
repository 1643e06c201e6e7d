"""The reference back end: `mj_step` on a thread pool, for any model."""

import contextlib
import ctypes
import functools
import os
import weakref
from collections.abc import Callable
from dataclasses import replace

import mujoco
import mujoco.batch
import numpy as np
import torch

from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.controls import clamped
from zoplan.physics.batch.mujoco_fields import fields_for, needs_forces, read_channel
from zoplan.physics.batch.request import Request, Result
from zoplan.physics.model.parameters import Parameters
from zoplan.physics.model.state import FULL_STATE, KEEPS_MORE, state_slices
from zoplan.physics.quiet import quiet_mujoco

_STAGE = mujoco.mjtStage
_DERIVED_AT_ONCE = 4096
_FULL = [mujoco.mjtWarning.mjWARN_CONTACTFULL.value, mujoco.mjtWarning.mjWARN_CNSTRFULL.value]


class MujocoBackend:
    """Rollouts on `mujoco.batch`, in float64."""

    name = "mujoco"
    dtype = torch.float64

    def __init__(self, model: mujoco.MjModel, threads: int) -> None:
        self._model = model
        self._threads = threads
        self._batch: mujoco.batch.Batch | None = None
        self._made_for: object = None
        self.bytes_per_sample = 16 * mujoco.mj_stateSize(model, FULL_STATE)

    @functools.cached_property
    def _data(self) -> mujoco.MjData:
        return mujoco.MjData(self._model)

    def bytes_per_entry(self, channels: frozenset[Channel]) -> int:
        """Return the memory that one control of one sample takes."""
        return 16 * sum(getattr(self._data, name).size for name in {"ctrl", *_fields(channels)})

    def rollout(self, request: Request) -> Result:
        """Simulate the batch."""
        model, channels, controls = self._model, request.channels, request.controls
        samples, steps = controls.samples, controls.steps
        stage = self._stage(channels | controls.observed)
        live = _fields(channels | controls.observed)
        if request.mocap is not None or (controls.actions and controls.actions.bodies):
            live |= {"mocap_pos", "mocap_quat"}
        needs_python = controls.is_closed_loop or request.mocap is not None
        in_one_call = request.substeps == 1 and stage == _STAGE.mjSTAGE_NONE and not needs_python
        batch = self._batch_for(samples, set() if in_one_call else live, request.parameters)
        _load(batch, request, np.arange(samples))
        batch.warning[:] = 0
        failed = np.zeros(samples, bool)
        names = sorted(_fields(channels))
        fields = {n: np.zeros((samples, steps, *getattr(self._data, n).shape)) for n in names}
        with quiet_mujoco():
            if in_one_call:
                ctrl = controls.values.to("cpu", torch.float64).numpy()
                with _errors_as_status():
                    batch.rollout(steps, ctrl, record=names, out=dict(fields))
                failed |= batch.status != 0
            else:
                bound = {name: batch.bind(name) for name in (*live, "ctrl")}
                self._step_by_step(batch, request, stage, bound, fields, failed)
        failed |= batch.warning[..., 1].any(axis=1)
        # MuJoCo only notices a bad state when it starts the next step.
        failed |= ~(np.abs(np.hstack([batch.qpos, batch.qvel])) < mujoco.mjMAXVAL).all(axis=1)
        recorded = {c: torch.from_numpy(read_channel(model, fields, c)) for c in channels}
        out_of_room = batch.warning[:, _FULL, 1].any(axis=1)
        return Result(recorded, torch.from_numpy(failed), torch.from_numpy(out_of_room))

    def late_read(self, request: Request, result: Result, channel: Channel) -> torch.Tensor:
        """Return a channel that the request left out, by doing the same rollouts again."""
        return self.rollout(replace(request, channels=frozenset({channel}))).recorded[channel]

    def derive(
        self, request: Request, reached: dict[str, np.ndarray], channel: Channel
    ) -> np.ndarray:
        """Return a channel [N, T, ...] at the states that the request's samples have reached.

        `reached` holds the parts of those states that differ from the starts, each [N, T, ...].
        """
        samples, steps = reached["qpos"].shape[:2]
        total = samples * steps
        slices = state_slices(self._model)
        rows = {name: each.reshape(total, -1) for name, each in reached.items() if name in slices}
        channels = frozenset({channel})
        batch = self._batch_for(min(total, _DERIVED_AT_ONCE), _fields(channels), request.parameters)
        fields = {name: batch.bind(name)[None] for name in fields_for(channel)}
        parts = []
        for start in range(0, total, batch.nsim):
            count = min(batch.nsim, total - start)
            _load(batch, request, (start + np.arange(batch.nsim)) // steps)
            for name, values in rows.items():
                # Failed samples may hold anything, and MuJoCo must not see it.
                finite = np.nan_to_num(values[start : start + count]).clip(-1e9, 1e9)
                batch.state[:count, slices[name]] = finite
            with quiet_mujoco(), _errors_as_status():
                batch.forward(stage=self._stage(channels))
            parts.append(read_channel(self._model, fields, channel)[0, :count].copy())
        return np.concatenate(parts).reshape(samples, steps, *parts[0].shape[1:])

    def _stage(self, channels: frozenset[Channel]) -> mujoco.mjtStage:
        """Return the last stage of `mj_forward` that the channels need."""
        if any(needs_forces(self._model, channel) for channel in channels):
            return _STAGE.mjSTAGE_ACC
        return _STAGE.mjSTAGE_NONE if all(c.is_state for c in channels) else _STAGE.mjSTAGE_VEL

    def _batch_for(
        self, samples: int, bound: set[str], parameters: Parameters | None
    ) -> mujoco.batch.Batch:
        # A batch never forgets a field that was bound or expanded, and a fork has lost its threads.
        wanted = (samples, bound, set(parameters.values) if parameters else None, os.getpid())
        if self._batch is None or wanted != self._made_for:
            model = self._model
            has_ipc = np.any(getattr(model, "flex_ipc", False))  # MuJoCo 4.1 lacks the field
            keeps_more = bool(model.opt.enableflags & KEEPS_MORE or has_ipc)
            self._batch = mujoco.batch.Batch(model, samples, self._threads, keeps_more)
            self._made_for = wanted
            _batches_kept_in_forks().add(self._batch)
        elif self._batch.persistent:
            self._batch.reset(stage=_STAGE.mjSTAGE_NONE)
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
        """Step from Python. `Batch.rollout` would record derived fields from before each step."""
        model, controls, substeps = self._model, request.controls, request.substeps
        now = {name: values[:, None] for name, values in live.items()}
        paths = None if request.mocap is None else request.sample_paths()
        if paths is not None:
            _place(live, paths[:, 0])
        if controls.network is not None or controls.actions is not None:
            with _errors_as_status():
                batch.forward(stage=stage)
        actions = controls.actions
        period = substeps if actions is None else min(substeps, actions.substeps(model))
        memory = None if controls.memory is None else np.tile(controls.memory, (len(failed), 1))
        read = functools.partial(read_channel, model, now)
        keep_outputs: Callable[[], None] = lambda: None  # noqa: E731
        for first in range(0, controls.steps * substeps, period):
            step = first // substeps
            value = controls.at(model, step, now)
            if actions is None or memory is None:
                live["ctrl"][:] = value
            else:
                ctrl, poses, memory = outputs = actions(read, value, memory)
                outputs = outputs._replace(ctrl=clamped(model, ctrl))
                failed |= np.isnan(poses).any(axis=(1, 2))
                keep_outputs = functools.partial(actions.write, model, outputs, live.__getitem__)
                keep_outputs()
            if paths is None:
                with _errors_as_status():
                    batch.step(nstep=period, stage=stage)
            else:
                for row in range(first + 1, first + period + 1):
                    with _errors_as_status():
                        batch.step(stage=_STAGE.mjSTAGE_NONE)
                    failed |= batch.status != 0
                    _place(live, paths[:, row])
                    keep_outputs()  # a path places every mocap body
                with _errors_as_status():
                    batch.forward(stage=stage)
            failed |= batch.status != 0
            for name, values in fields.items():
                values[:, step] = live[name]


def _fields(channels: frozenset[Channel]) -> set[str]:
    return {name for channel in channels for name in fields_for(channel)}


def _errors_as_status() -> contextlib.AbstractContextManager[None]:
    """Let the other samples go on when MuJoCo fails for one. `Batch.status` marks that one."""
    return contextlib.suppress(mujoco.batch.SimulationError)


def _load(batch: mujoco.batch.Batch, request: Request, samples: np.ndarray) -> None:
    """Give each simulation the start and the parameters of the sample with that number."""
    starts = request.each_start()
    batch.state[:] = starts[samples % len(starts)] if len(starts) > 1 else starts
    if request.parameters is not None:
        for name, values in request.parameters.take(samples).values.items():
            if values.size:
                batch.expand(name)[:, : values.shape[1]] = values


def _place(live: dict[str, np.ndarray], rows: np.ndarray) -> None:
    """Put every sample's mocap bodies at a row of its path, [N, 7 * nmocap]."""
    pos, quat = np.split(rows, [live["mocap_pos"][0].size], axis=1)
    live["mocap_pos"][:] = pos.reshape(len(rows), -1, 3)
    live["mocap_quat"][:] = quat.reshape(len(rows), -1, 4)


@functools.cache
def _batches_kept_in_forks() -> weakref.WeakSet[mujoco.batch.Batch]:
    """Return the set of batches that a forked child must never destroy.

    A batch's destructor waits for its threads, and a child has none of its parent's.
    """
    batches = weakref.WeakSet[mujoco.batch.Batch]()

    def keep_for_ever() -> None:
        for batch in batches:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(batch))

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=keep_for_ever)
    return batches
