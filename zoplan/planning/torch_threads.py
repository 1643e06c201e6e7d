"""Limits torch's threads for a while. Idle ones spin, and take cores that the rollouts need."""

import torch

from zoplan.resources import usable_cores


class TorchThreads:
    """A context in which torch has `count` threads. With None, it keeps those that fit the CPU."""

    def __init__(self, count: int | None) -> None:
        self._found = torch.get_num_threads()
        self._count = count or min(self._found, usable_cores())  # torch ignores a CPU quota

    def __enter__(self) -> None:
        if self._count != self._found:
            torch.set_num_threads(self._count)

    def __exit__(self, *error: object) -> None:
        if self._count != self._found:
            torch.set_num_threads(self._found)
