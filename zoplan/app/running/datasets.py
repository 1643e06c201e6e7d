"""Saves an environment's episodes as a data set in Minari's format."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

import zoplan
from zoplan.app.running.environments import EnvironmentPlant
from zoplan.environments.environment_task import EnvironmentTask
from zoplan.tasks.task import Task

_ID = re.compile(r"([-\w]+/)*[-\w]+-v\d+", re.ASCII)


class Dataset:
    """A new data set in Minari's folder. Each episode is on disk as soon as it is added."""

    def __init__(self, name: str, task: Task) -> None:
        if not _ID.fullmatch(name):
            raise ValueError(f"--dataset must be an id such as hopper/planned-v0, not {name!r}.")
        if not isinstance(task, EnvironmentTask) or not task.environment.is_gymnasium:
            raise ValueError("--dataset needs a Gymnasium environment, such as Hopper-v5.")
        try:
            import h5py  # noqa: F401
            from minari.storage import get_dataset_path
        except ModuleNotFoundError:
            raise ModuleNotFoundError("--dataset needs Minari: pip install minari[hdf5]") from None
        self.path = get_dataset_path(name)
        if self.path.exists():
            raise FileExistsError(f"The data set {name} is already in {self.path}. Name another.")
        self._name = name
        self._env = task.environment.env
        self._stored: Any = None

    def add(self, plant: EnvironmentPlant, seed: int) -> None:
        """Add a plant's episode. One that was stopped before its end counts as truncated."""
        import minari
        from minari.data_collector import EpisodeBuffer

        observations, rewards, terminations, truncations, _ = zip(*plant.transitions, strict=True)
        episode = EpisodeBuffer(
            seed=seed,
            observations=_stacked([plant.first_observation, *observations]),
            actions=np.array(plant.actions),
            rewards=list(rewards),
            terminations=list(terminations),
            truncations=[*truncations[:-1], truncations[-1] or not terminations[-1]],
        )
        if self._stored is not None:
            self._stored.update_dataset_from_buffer([episode])
            return
        with warnings.catch_warnings(action="ignore"):  # Minari asks for an author and a link
            self._stored = minari.create_dataset_from_buffers(
                self._name,
                [episode],
                env=self._env,
                algorithm_name=f"zoplan {zoplan.__version__}",
                description="Episodes that a sampling-based planner has driven.",
            )


def _stacked(observations: list[Any]) -> Any:
    """Return observations with the steps as the first axis of each array."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {name: _stacked([each[name] for each in observations]) for name in first}
    return np.array(observations)
