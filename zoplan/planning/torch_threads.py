"""torch's idle workers spin, and would take the cores that the rollouts need."""

import torch


class TorchThreads:
    """That many threads for torch, or with None as many as it has."""

    def __init__(self, count: int | None) -> None:
        self._found = torch.get_num_threads()
        self._count = count or self._found

    def __enter__(self) -> None:
        if self._count != self._found:
            torch.set_num_threads(self._count)

    def __exit__(self, *error: object) -> None:
        if self._count != self._found:
            torch.set_num_threads(self._found)
