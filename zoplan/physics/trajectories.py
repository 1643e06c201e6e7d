"""The result of a batch of rollouts, as a cost function sees it."""

from __future__ import annotations

import functools
from collections.abc import Callable

import mujoco
import torch

from zoplan.errors import unknown
from zoplan.physics.channels import ATTRIBUTES, Channel, object_id, state_channel, state_part
from zoplan.resources import check_memory


class Trajectories:
    """N rollouts of T controls. Entry t is the state after control t, and what derives from it.

    Any quantity can be read. One that was not recorded is computed on first use, which is slower.

    Attributes:
        model: The model that was simulated. Read it, but do not change it.
        dt: Seconds between entries.
        ctrl: The controls, [N, T, nu].
        failed: Which samples diverged, [N]. Their other values mean nothing.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        start_time: float,
        dt: float,
        ctrl: torch.Tensor,
        failed: torch.Tensor,
        recorded: dict[Channel, torch.Tensor],
        compute: Callable[[Channel], torch.Tensor],
    ) -> None:
        self.model, self.dt, self.ctrl = model, dt, ctrl
        self.failed = failed.to(ctrl.device)
        self._start_time, self._recorded, self._compute = start_time, recorded, compute
        self._read: dict[Channel, torch.Tensor] = {}

    @functools.cached_property
    def time(self) -> torch.Tensor:
        """The simulation time of each entry, [N, T], in float64 so that it lasts for long runs."""
        samples, steps = self.ctrl.shape[:2]
        ticks = torch.arange(1, steps + 1, dtype=torch.float64, device=self.ctrl.device)
        return (self._start_time + self.dt * ticks).expand(samples, steps)

    @property
    def qpos(self) -> torch.Tensor:
        """Joint positions, [N, T, nq]."""
        return self._get(state_channel("qpos"))

    @property
    def qvel(self) -> torch.Tensor:
        """Joint velocities, [N, T, nv]."""
        return self._get(state_channel("qvel"))

    @property
    def act(self) -> torch.Tensor:
        """Actuator activations, [N, T, na]."""
        return self._get(state_channel("act"))

    def body(self, name: str | int) -> Element:
        """A body's `pos`, `quat`, `mat`, `linvel`, `angvel`, `com` and `subtree_com`."""
        return Element(self, "body", name)

    def geom(self, name: str | int) -> Element:
        """A geom's `pos`, `quat`, `mat`, `linvel` and `angvel`."""
        return Element(self, "geom", name)

    def site(self, name: str | int) -> Element:
        """A site's `pos`, `quat`, `mat`, `linvel` and `angvel`."""
        return Element(self, "site", name)

    def joint(self, name: str | int) -> Element:
        """A joint's `qpos` and `qvel`, each [N, T, 1] for a hinge or slide."""
        return Element(self, "joint", name)

    def sensor(self, name: str | int) -> torch.Tensor:
        """A sensor's reading, [N, T, dim]."""
        return self._get(Channel("sensor", object_id(self.model, "sensor", name), "data"))

    def _get(self, channel: Channel) -> torch.Tensor:
        if channel not in self._read:
            whole = state_channel(channel.attribute)
            if channel in self._recorded:
                value = self._recorded[channel]
            elif channel.kind == "joint" and whole in self._recorded:
                value = self._recorded[whole][..., state_part(self.model, channel)]
            else:
                value = self._compute(channel)
            self._read[channel] = value.to(self.ctrl.device, self.ctrl.dtype)
        return self._read[channel]


class Element:
    """One body, geom, site or joint. Its attributes are tensors [N, T, ...] in the world frame."""

    def __init__(self, trajectories: Trajectories, kind: str, name: str | int) -> None:
        self._trajectories, self._kind = trajectories, kind
        self._id = object_id(trajectories.model, kind, name)

    def __getattr__(self, attribute: str) -> torch.Tensor:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        if attribute not in ATTRIBUTES[self._kind]:
            error = unknown(f"{self._kind} attribute", attribute, ATTRIBUTES[self._kind])
            raise AttributeError(*error.args)
        return self._trajectories._get(Channel(self._kind, self._id, attribute))


def channels_read(trajectories: Trajectories) -> frozenset[Channel]:
    """Everything that has been read from `trajectories` so far."""
    return frozenset(trajectories._read)


def repeated(one: Trajectories, samples: int) -> Trajectories:
    """A batch in which every sample is the single one of `one`."""

    def repeat(values: torch.Tensor) -> torch.Tensor:
        return values.repeat_interleave(samples, dim=0)

    def compute(channel: Channel) -> torch.Tensor:
        check_memory(
            one._get(channel).nbytes * samples,
            f"A batch of {samples:,} samples",
            "Use fewer samples or a shorter horizon.",
        )
        return repeat(one._get(channel))

    ctrl, failed = repeat(one.ctrl), repeat(one.failed)
    return Trajectories(one.model, one._start_time, one.dt, ctrl, failed, {}, compute)
