"""What a simulator asks of a back end, and what it gets back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch

from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.controls import Controls
from zoplan.physics.model.parameters import Parameters


@dataclass(frozen=True)
class Request:
    """A batch of N rollouts. Each control is held for `substeps` physics steps.

    Attributes:
        state: The flat state from which all samples start, unless there are `starts`.
        channels: What to record.
        servo: Set where the controls are a servo's setpoints. From those, and from the qpos and
            qvel before each, it computes the `ctrl` that trajectories show.
        starts: Flat states [D, size]. Sample n starts from row n % D. The rows may end after the
            activations or any later part, which is quicker. The rest is then that of `state`.
        are_starts_drawn: Whether `starts` are random variations of `state`. Costs then see `state`
            as the initial one.
        parameters: The samples' own values of the model's parameters.
        mocap: The path of the mocap bodies if they move, with at least T * substeps + 1 rows. A
            path with three axes has one such table for each of the `starts`.
        previous: The command before the first [nu], where that is not the state's ctrl.
        is_far: Whether the coordinates are so large that positions are wanted in float64.
    """

    state: np.ndarray
    controls: Controls
    substeps: int
    channels: frozenset[Channel]
    servo: Callable[[torch.Tensor, torch.Tensor, torch.Tensor], torch.Tensor] | None = None
    starts: np.ndarray | None = None
    are_starts_drawn: bool = False
    parameters: Parameters | None = None
    mocap: np.ndarray | None = None
    previous: np.ndarray | None = None
    is_far: bool = False

    def each_start(self) -> np.ndarray:
        """Return the flat states [D, size], of which sample n takes row n % D."""
        if self.starts is None:
            return self.state[None]
        rest = self.state[self.starts.shape[1] :]
        if not rest.size:
            return self.starts
        return np.hstack([self.starts, np.tile(rest, (len(self.starts), 1))])

    def sample_starts(self) -> np.ndarray:
        """Return a new array with the flat state of every sample, [N, size]."""
        starts = self.each_start()
        return starts[np.arange(self.controls.samples) % len(starts)]

    def sample_paths(self) -> np.ndarray:
        """Return the mocap path of every sample, [N, rows, 7 * nmocap]. Do not write to it."""
        assert self.mocap is not None
        samples = self.controls.samples
        if self.mocap.ndim == 2:
            return np.broadcast_to(self.mocap, (samples, *self.mocap.shape))
        return self.mocap[np.arange(samples) % len(self.mocap)]

    def subset(self, samples: np.ndarray) -> "Request":
        """Return the request for the samples with these numbers, which must share one path."""
        starts, path = self.each_start(), self.mocap
        starts = starts[samples % len(starts)]
        if path is not None and path.ndim == 3:
            path = path[samples[0] % len(path)]
        return replace(
            self,
            state=starts[0],
            controls=self.controls.take(samples),
            starts=starts,
            parameters=None if self.parameters is None else self.parameters.take(samples),
            mocap=path,
        )


@dataclass(frozen=True)
class Result:
    """What a back end returns.

    Attributes:
        recorded: The requested channels, each [N, T, ...].
        failed: A mask of the samples whose values mean nothing, [N].
        out_of_room: A mask of the failed samples that had more contacts or constraints than there
            is room for, [N]. It is None if the back end does not tell the causes apart.
    """

    recorded: dict[Channel, torch.Tensor]
    failed: torch.Tensor
    out_of_room: torch.Tensor | None = None


def combined_masks(
    masks: list[torch.Tensor | None], combine: Callable[[list[torch.Tensor]], torch.Tensor]
) -> torch.Tensor | None:
    """Combine the `out_of_room` masks of a batch's parts. Return None if one of them is None."""
    known = [mask for mask in masks if mask is not None]
    return combine(known) if len(known) == len(masks) else None


class Backend(Protocol):
    """Rolls out one model, whose values never change."""

    name: str
    dtype: torch.dtype
    bytes_per_sample: int

    def bytes_per_entry(self, channels: frozenset[Channel]) -> int:
        """Return the memory that one control of one sample takes."""

    def rollout(self, request: Request) -> Result:
        """Simulate the batch. Raise `UnsupportedModelError` for a request that it cannot serve."""

    def late_read(self, request: Request, result: Result, channel: Channel) -> torch.Tensor:
        """Return a channel that the request left out, [N, T, ...]."""
