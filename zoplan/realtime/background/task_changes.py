"""Keeps a task's params, weights and mocap the same in the planner's process as in the user's."""

import pickle
from typing import Any, NamedTuple

import numpy as np
import torch

from zoplan.tasks.loading import pickled
from zoplan.tasks.task import Task

_TABLES = ("params", "weights", "mocap")
# By table, each entry's name with its pickled value, or with None if that has not changed.
Changes = dict[str, dict[Any, bytes | None]]


class _Content(NamedTuple):
    """An entry as it was sent: an array's form and memory, or else its pickle."""

    form: object
    memory: bytes | bytearray


class ChangeFinder:
    """Finds the entries that differ from those sent, also where an array was changed in place."""

    def __init__(self) -> None:
        self._sent: dict[tuple[str, Any], _Content] = {}

    def take_changes(self, task: Task) -> Changes:
        """Return what has changed since the last call. If this raises, nothing counts as sent."""
        changes: Changes = {table: {} for table in _TABLES}
        sent = {}
        for table in _TABLES:
            # Another thread may change the table meanwhile.
            for name, value in dict(getattr(task, table)).items():
                known = self._sent.get((table, name))
                sent[table, name], changes[table][name] = _compared(value, known)
        self._sent = sent
        return changes


def apply_changes(task: Task, changes: Changes) -> None:
    """Give the process's copy of the task the entries that the user's task has."""
    for table, entries in changes.items():
        old = getattr(task, table)
        new = {n: old[n] if data is None else pickle.loads(data) for n, data in entries.items()}
        setattr(task, table, new)


def _compared(value: Any, known: _Content | None) -> tuple[_Content, bytes | None]:
    """Return a value's content, and its pickle unless the content is the `known` one."""
    if (array := _plain_array(value)) is None:
        content = _Content(None, pickled(value))
        return content, None if content == known else bytes(content.memory)
    # Comparing a large array's memory is several times quicker than pickling it.
    form = (type(value), array.dtype, array.shape)
    if known is not None and known.form == form and known.memory == array.data:
        return known, None
    # What is remembered and what is sent come from one copy, since the user may still be writing.
    copy = array.copy()
    message = pickled(copy if value is array else torch.from_numpy(copy))
    return _Content(form, bytearray(copy.data)), message


def _plain_array(value: Any) -> np.ndarray | None:
    """Return the numbers of an array or a tensor, if they are all there is and lie in one piece."""
    if type(value) is torch.Tensor:
        try:
            value = value.numpy()
        except (TypeError, RuntimeError):  # it is on a GPU, has a gradient, or is no NumPy type
            return None
    is_plain = type(value) is np.ndarray and value.dtype.kind in "biufc"
    return value if is_plain and value.flags.c_contiguous else None
