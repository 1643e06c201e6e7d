"""The public face of the back ends, which checks its arguments and follows edits to the model."""

import copy
import os
from collections.abc import Iterable, Mapping
from typing import Any

import mujoco
import numpy as np
import torch
from numpy.typing import ArrayLike

from zoplan.errors import check_integer
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.request import Request
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.physics.engine import Engine
from zoplan.physics.model.mjcf import as_model
from zoplan.physics.model.mocap import mocap_path
from zoplan.physics.model.randomization import Variation, spelled_amounts
from zoplan.physics.model.state import FULL_STATE, State
from zoplan.physics.model.watch import ModelWatch


class Simulator:
    """Rolls out batches of controls on a MuJoCo model. Edits to the model take effect at once.

    Args:
        model: An `MjModel`, or the path of an MJCF file.
        backend: "compiled" raises `UnsupportedModelError` for a model that it cannot compile.
            "auto" logs the reason once and uses "mujoco" instead. "warp" runs on the device
            of the controls.
        threads: How many threads share a batch. By default, one per core.
        vary, draws, seed: As for `Planner`. Sample n runs on draw n % draws.
    """

    def __init__(
        self,
        model: mujoco.MjModel | str | os.PathLike[str],
        backend: str = "auto",
        threads: int | None = None,
        *,
        vary: Mapping[str, Any] | None = None,
        draws: int = 8,
        seed: int = 0,
    ) -> None:
        variation = Variation({} if vary is None else spelled_amounts(vary), draws, seed)
        self._watch = ModelWatch(as_model(model))
        self._engine = Engine(copy.copy(self.model), backend, threads, variation)

    @property
    def model(self) -> mujoco.MjModel:
        """The model that was passed in."""
        return self._watch.model

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._engine.backend.name

    def draw(self, sample: int, state: State | mujoco.MjData) -> mujoco.MjData:
        """Where that sample of a rollout from `state` begins, as new data of its own `.model`."""
        check_integer("sample", sample, 0)
        engine = self._current_engine()
        model, flat = engine.model, engine.packer.pack(state)
        if variants := engine.variants:
            row = sample % len(variants)
            model, flat = variants.models[row], variants.starts(flat)[row]
        data = mujoco.MjData(model := copy.copy(model))
        mujoco.mj_setState(model, data, flat, FULL_STATE)
        return data

    def rollout(
        self,
        state: State | mujoco.MjData,
        ctrl: ArrayLike | torch.Tensor,
        record: Iterable[str] = ("qpos", "qvel"),
        *,
        substeps: int = 1,
        mocap: Mapping[str, Any] | None = None,
    ) -> Trajectories:
        """Simulate N sequences of T controls from one state.

        Args:
            state: Where every sample starts.
            ctrl: [N, T, nu]. The results are on the same device.
            record: What to store on the way: "qpos", "qvel", "act", "sensor.NAME", or
                "KIND.NAME.ATTRIBUTE" such as "site.tip.pos".
            substeps: Physics steps for which each control is held.
            mocap: The motions of mocap bodies by name, as for `Task`.

        Returns:
            Trajectories in float64 from the "mujoco" back end, or with a coordinate of 1,024 or
            more, and otherwise in float32.
        """
        engine = self._current_engine()
        check_integer("substeps", substeps, 1)
        channels = engine.parse(record if isinstance(record, str) else tuple(record))
        values = ctrl if isinstance(ctrl, torch.Tensor) else np.asarray(ctrl)
        shape, nu = list(values.shape), engine.model.nu
        if len(shape) != 3 or shape[2] != nu or 0 in shape[:2]:
            raise ValueError(
                f"ctrl must have the shape [samples, steps, {nu}], with at least one sample and"
                f" one step, not {shape}."
            )
        engine.check_size(shape[0], shape[1], channels)
        controls = Controls(_own_copy(values, engine.backend.dtype))
        flat = engine.packer.pack(state)
        path = mocap_path(mocap, engine.model, flat, shape[1] * substeps)
        return engine.rollout(Request(flat, controls, substeps, channels, mocap=path))

    def _current_engine(self) -> Engine:
        if self._watch.changed():
            self._engine = self._engine.with_model(copy.copy(self.model))
            self._watch.accept()
        return self._engine


def _own_copy(ctrl: np.ndarray | torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """The trajectories may need the controls after the caller has reused their memory."""
    if isinstance(ctrl, torch.Tensor) and ctrl.device.type != "cpu":
        return ctrl.detach().to(dtype, copy=True)
    # NumPy copies without waking torch's workers, which would spin while the rollouts run.
    array = ctrl.detach().numpy() if isinstance(ctrl, torch.Tensor) else ctrl
    if array.dtype.kind not in "biuf":
        raise ValueError(f"ctrl must hold real numbers, not {array.dtype}.")
    return torch.from_numpy(np.array(array, np.float32 if dtype == torch.float32 else np.float64))
