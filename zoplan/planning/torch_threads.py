"""Limits torch's threads for a while. Idle ones spin, and take cores that the rollouts need."""

import torch


class TorchThreads:
    """A context in which torch has `count` threads. With None, it keeps those that it has."""

    def __init__(self, count: int | None) -> None:
        self._found = torch.get_num_threads()
        self._count = count or self._found

    def __enter__(self) -> None:
        if self._count != self._found:
            torch.set_num_threads(self._count)

    def __exit__(self, *error: object) -> None:
        if self._count != self._found:
            torch.set_num_threads(self._found)
