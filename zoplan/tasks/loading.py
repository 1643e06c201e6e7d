"""Tasks by name or by path."""

import hashlib
import importlib
import os
import sys
import threading
import types
from pathlib import Path

import cloudpickle

from zoplan.errors import unknown
from zoplan.tasks.suite import TASK_NAMES, task_name
from zoplan.tasks.task import Task
from zoplan.text import marked_encoding

_TASK_MODULES: set[str] = set()
_PICKLING = threading.Lock()


def load_task(name_or_path: str | os.PathLike[str]) -> Task:
    """A new copy of a dm_control task such as "cheetah-run", or of the task in a Python file.

    The file, or the task.py in a folder, is run. It must set `task` to a `Task`.
    """
    if isinstance(name_or_path, str) and (name := task_name(name_or_path)) in TASK_NAMES:
        domain, variant = name.split("-")
        task = importlib.import_module(f"zoplan.tasks.suite.{domain}").make_task(variant)
        # Their settings were tuned with these, so nothing is left to follow from the model.
        usual = {"sampler": "cem", "timestep": task.model.opt.timestep, "noise": 0.5, "knots": 8}
        task.settings = usual | {n: v for n, v in task.settings.items() if v is not None}
        return task
    if (path := task_file(name_or_path)).suffix.lower() == ".py":
        return _run_task_file(path)
    raise unknown(
        "task", str(name_or_path), [*TASK_NAMES, "or the path of a task.py or its folder"]
    )


def pickled(value: object) -> bytes:
    """For another process. It holds the code of task files, which that one cannot import."""
    with _PICKLING:
        modules = [sys.modules[name] for name in _TASK_MODULES]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(value)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def task_file(name_or_path: str | os.PathLike[str]) -> Path:
    """The file that `load_task` runs for a path."""
    path = Path(name_or_path).expanduser()
    return path / "task.py" if path.is_dir() else path


def _run_task_file(path: Path) -> Task:
    name = "zoplan_task_" + hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:16]
    if not path.is_file():
        raise FileNotFoundError(f"There is no task file {str(path)!r}.")
    module = sys.modules[name] = types.ModuleType(name)  # dataclasses look it up
    with _PICKLING:
        _TASK_MODULES.add(name)
    module.__file__ = str(path.resolve())
    source = path.read_bytes()
    if encoding := marked_encoding(source):  # Python itself cannot read UTF-16
        source = source.decode(encoding).encode()
    exec(compile(source, str(path), "exec"), vars(module))
    task = getattr(module, "task", None)
    if not isinstance(task, Task):
        found = "sets no `task`" if task is None else f"sets `task` to a {type(task).__name__}"
        raise ValueError(
            f"{path} {found}. It needs a line such as: task = zoplan.Task(model, cost)"
        )
    return task
