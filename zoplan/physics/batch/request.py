"""What a simulator asks of a back end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.controls import Controls


@dataclass(frozen=True)
class Request:
    """A batch of rollouts from one flat `state`, holding each control for `substeps` steps.

    Where the controls are setpoints, `feedback` turns them and the qpos and qvel before each into
    the `ctrl` that trajectories show. On draws of the model, each begins at its row of `starts`.
    Row d is on draw d, or if there are `picks` on draw `picks[d]`.

    `mocap` is the path of the mocap bodies, if they move, with at least T * substeps + 1 rows.
    `previous` is the command before the first [nu], where that is not the state's ctrl.
    """

    state: np.ndarray
    controls: Controls
    substeps: int
    channels: frozenset[Channel]
    feedback: Callable[[torch.Tensor, torch.Tensor, torch.Tensor], torch.Tensor] | None = None
    starts: np.ndarray | None = None
    picks: np.ndarray | None = None
    mocap: np.ndarray | None = None
    previous: np.ndarray | None = None
    is_far: bool = False  # then positions are wanted in float64

    def each_start(self) -> np.ndarray:
        """The flat state of each draw, [D, size]. Sample n takes row n % D."""
        return self.state[None] if self.starts is None else self.starts

    def each_draw(self, draws: int) -> np.ndarray:
        """Which of that many draws of the model each sample runs on, [N]."""
        picks = np.arange(draws) if self.picks is None else self.picks
        return np.resize(picks, self.controls.samples)


@dataclass(frozen=True)
class Result:
    """The requested channels, each [N, T, ...], and which samples `failed` [N]."""

    recorded: dict[Channel, torch.Tensor]
    failed: torch.Tensor


class Backend(Protocol):
    """Rolls out one model, whose values never change."""

    name: str
    dtype: torch.dtype
    bytes_per_sample: int

    def bytes_per_entry(self, channels: frozenset[Channel]) -> int:
        """The memory that one control of one sample takes."""

    def rollout(self, request: Request) -> Result:
        """Simulate the batch."""

    def late_read(self, request: Request, result: Result, channel: Channel) -> torch.Tensor:
        """A channel that the request left out, [N, T, ...]."""
