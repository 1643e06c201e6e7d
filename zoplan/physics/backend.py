"""What a simulator asks of a back end."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from zoplan.physics.channels import Channel
from zoplan.physics.controls import Controls


@dataclass(frozen=True)
class Request:
    """A batch of rollouts from one flat `state`, holding each control for `substeps` steps."""

    state: np.ndarray
    controls: Controls
    substeps: int
    channels: frozenset[Channel]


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
