"""A whole batch of rollouts, recorded once as a Warp graph, and its memory as torch tensors.

Warp owns the memory, and queues its work on torch's stream. This module imports Warp, so only a
back end that is asked for may import it.
"""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.errors import UnsupportedModelError
from zoplan.physics.model.parameters import Parameters
from zoplan.physics.model.state import FULL_STATE, KEEPS_MORE

try:
    import mujoco_warp as mjw
    import warp as wp
except ImportError as error:
    raise ModuleNotFoundError(
        f'The warp back end needs mujoco-warp ({error}). Run `pip install "zoplan[gpu]"`, or choose'
        " the back end 'compiled', which rolls out on the CPU."
    ) from None

# A solver that ran out of iterations is no failure in MuJoCo either.
_FAILURES = int(
    mjw.OverflowType.ALL & ~mjw.OverflowType.ITERATIONS & ~mjw.OverflowType.LS_ITERATIONS
)
_SHARED = int(mjw.OverflowType.BROADPHASE | mjw.OverflowType.NARROWPHASE | mjw.OverflowType.CCD)
# MuJoCo derives these fields from the parameters for shortcuts that Warp does not take.
_UNUSED = ("dof_M0", "bvh_aabb", "body_sameframe", "geom_sameframe", "site_sameframe")
_DRIVERS = {12: 525, 13: 580}  # the first for each major version of CUDA


@dataclass(frozen=True)
class Shape:
    """Everything that a graph is made for, but its model."""

    device: torch.device
    samples: int
    steps: int
    substeps: int
    fields: tuple[str, ...]
    needs_poses: bool
    moves: bool  # whether the mocap bodies follow a path
    starts: int
    parameters: tuple[tuple[str, int], ...]  # each field that differs, and its number of rows


def parameter_rows(parameters: Parameters | None) -> tuple[tuple[str, int], ...]:
    """Return `Shape.parameters`. In Warp, a field with D rows serves world n from row n % D."""
    values = {} if parameters is None else parameters.values
    return tuple((n, len(each)) for n, each in values.items() if each.size and n not in _UNUSED)


def check_model(model: mujoco.MjModel) -> None:
    """Raises `UnsupportedModelError` for what MuJoCo Warp lacks."""
    with _on("cpu"):
        mjw.put_model(_as_simulated(model, with_sensors=False))


def driver_needed() -> str:
    """Return a sentence that names the driver that the installed build of Warp needs."""
    with _on("cpu"):
        toolkit = wp.get_cuda_toolkit_version()
    if toolkit is None:
        return f"Warp {wp.__version__} is built without CUDA."
    series = (
        f" That is NVIDIA's R{_DRIVERS[toolkit[0]]} or later." if toolkit[0] in _DRIVERS else ""
    )
    return f"Warp {wp.__version__} needs a driver for CUDA {toolkit[0]}.{series}"


def has_driver() -> bool:
    """Return whether Warp can use a GPU."""
    with _on("cpu"):
        return bool(wp.is_cuda_available())


@contextlib.contextmanager
def _on(device: str) -> Iterator[None]:
    """Run the body on that device, without Warp's messages on standard output."""
    level, wp.config.log_level = wp.config.log_level, max(wp.config.log_level, wp.LOG_WARNING)
    try:
        if device != "cpu" and not wp.is_cuda_available():
            raise ValueError(f"torch has CUDA, but Warp finds no driver for it. {driver_needed()}")
        with wp.ScopedDevice(device), torch.inference_mode(False):
            try:
                yield
            except (NotImplementedError, ValueError) as error:
                reason = f"MuJoCo Warp cannot simulate this model: {error}"
                raise UnsupportedModelError(reason) from None
    finally:
        wp.config.log_level = level


def _as_simulated(model: mujoco.MjModel, with_sensors: bool) -> mujoco.MjModel:
    model = copy.copy(model)
    model.opt.enableflags &= ~int(mujoco.mjtEnableBit.mjENBL_ENERGY)
    if not with_sensors:
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_SENSOR)
    return model


class Graph:
    """The recorded rollouts of one shape of batch, and their memory."""

    def __init__(self, model: mujoco.MjModel, sizes: dict[str, int], shape: Shape) -> None:
        self.shape = shape
        self._assigned: Parameters | None = None
        samples, steps = shape.samples, shape.steps
        with _on(str(shape.device)):
            model = _as_simulated(model, "sensordata" in shape.fields)
            self._model = mjw.put_model(model, dict(shape.parameters))
            self._model.opt.warn_overflow = False  # the samples are marked instead
            self._data = data = mjw.make_data(model, nworld=samples, **sizes)
            self._start = wp.zeros((samples, mujoco.mj_stateSize(model, FULL_STATE)), dtype=float)
            self._ctrl = wp.zeros((steps, samples, model.nu), dtype=float)
            self._records = {
                name: wp.zeros((steps, *getattr(data, name).shape), getattr(data, name).dtype)
                for name in shape.fields
            }
            rows = steps * shape.substeps + 1
            # One row for all worlds, which each step spreads over them.
            self._path = wp.zeros((rows, 7 * model.nmocap), dtype=float) if shape.moves else None
            self._inputs = wp.to_torch(self._start), wp.to_torch(self._ctrl).transpose(0, 1)
            self._outputs = {n: wp.to_torch(a).transpose(0, 1) for n, a in self._records.items()}
            self._ends = [wp.to_torch(array) for array in (data.overflow, data.qpos, data.qvel)]
            self._start_of = torch.arange(samples, device=shape.device) % shape.starts
            self._step(0)  # compiles and loads the kernels, which older drivers cannot capture
            with wp.ScopedCapture() as capture:
                self._roll()
            self._graph = capture.graph
            wp.synchronize_device()

    def assign(self, parameters: Parameters | None) -> None:
        """Give the worlds these values, for the fields that the graph was made for."""
        if parameters is None or parameters is self._assigned:
            return
        with _on(str(self.shape.device)):
            for name, _ in self.shape.parameters:
                field = getattr(self._model, name)
                field.assign(
                    parameters.values[name].astype(np.float32).reshape(field.numpy().shape)
                )
            wp.synchronize_device()  # the graph runs on torch's stream, and not on this one
        self._assigned = parameters

    def run(
        self, starts: np.ndarray, ctrl: Tensor, path: np.ndarray | None
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Roll out from flat states [D, size]. Return the fields [N, T, ...] and the failures [N].

        The next run overwrites the fields.
        """
        device, (start, controls) = self.shape.device, self._inputs
        states = torch.from_numpy(starts).to(device, torch.float32)
        torch.index_select(states, 0, self._start_of, out=start)
        controls.copy_(ctrl)
        if path is not None:
            rows = wp.to_torch(self._path)
            rows.copy_(torch.from_numpy(path[: len(rows)]))
        stream = wp.stream_from_torch(device) if device.type == "cuda" else None
        wp.capture_launch(self._graph, stream)
        overflow, qpos, qvel = self._ends
        is_sane = torch.cat([qpos, qvel, controls.sum(dim=1)], dim=1).abs() < mujoco.mjMAXVAL
        return self._outputs, (overflow & _FAILURES != 0) | ~is_sane.all(dim=1)

    def ran_out_of_contacts(self) -> bool:
        """Waits for the last run, and says whether it overflowed the buffer that worlds share."""
        if self.shape.device.type == "cuda":
            torch.cuda.current_stream(self.shape.device).synchronize()
        return bool((self._data.overflow.numpy() & _SHARED).any())

    def _roll(self) -> None:
        model, data = self._model, self._data
        if model.opt.enableflags & KEEPS_MORE:
            mjw.reset_data(model, data)
        data.overflow.zero_()
        mjw.set_state(model, data, self._start, FULL_STATE)
        self._place(0)
        for step in range(self.shape.steps):
            self._step(step)

    def _step(self, step: int) -> None:
        model, data, shape = self._model, self._data, self.shape
        if data.ctrl.size:
            wp.copy(data.ctrl, self._ctrl[step])
        for substep in range(shape.substeps):
            mjw.step(model, data)
            self._place(step * shape.substeps + substep + 1)
        # A step leaves the derived values of the state before it.
        if "sensordata" in shape.fields:
            mjw.forward(model, data)
        elif shape.needs_poses:
            for stage in (mjw.kinematics, mjw.com_pos, mjw.com_vel):
                stage(model, data)
        for name, record in self._records.items():
            if record.size:
                wp.copy(record[step], getattr(data, name))

    def _place(self, row: int) -> None:
        if self._path is not None:
            pos, quat = self._data.mocap_pos, self._data.mocap_quat
            wp.launch(_spread, pos.shape, inputs=[self._path, row], outputs=[pos, quat])


@wp.kernel
def _spread(path: wp.array2d[float], row: int, pos: wp.array2d[wp.vec3], quat: wp.array2d[wp.quat]):  # type: ignore[no-untyped-def]
    world, body = wp.tid()  # type: ignore[misc]
    p, q = 3 * body, 3 * pos.shape[1] + 4 * body
    pos[world, body] = wp.vec3(path[row, p], path[row, p + 1], path[row, p + 2])
    quat[world, body] = wp.quat(path[row, q], path[row, q + 1], path[row, q + 2], path[row, q + 3])
