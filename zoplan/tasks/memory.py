"""What a task's cost remembers from one tick to the next."""

from typing import Any

from zoplan.costs.goals import judge
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.promotion import promoting
from zoplan.tasks.task import Task


def next_memory(task: Task, initial: Trajectories, memory: Any) -> Any:
    """Return what the task's `update` makes of the present state and of the last `memory`.

    `initial` comes from `Engine.snapshot` or `trajectories.initial`. The params reach `update` as
    they reach a cost, so a `Timed` is its value at the present time, [1, ...]. A task without an
    `update` has the memory None.
    """
    if (update := task.update) is None:
        return None
    with promoting(initial):
        return judge(lambda present, params: update(present, params, memory), initial, task.params)
