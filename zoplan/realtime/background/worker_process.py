"""The planner in a process of its own, which shares no GIL with the commands and can be killed."""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

import mujoco

from zoplan.actuation.command_limits import Limits
from zoplan.physics.model.watch import Edit
from zoplan.planning.tick import Tick, TickSetup
from zoplan.processes import check_posix, start_connected
from zoplan.realtime.background.task_changes import ChangeFinder, apply_changes
from zoplan.realtime.background.worker import LocalWorker
from zoplan.realtime.job import Job, Outcome
from zoplan.tasks.loading import pickled
from zoplan.tasks.task import for_planning

HUNG_SECONDS = 10.0
_COMPILING_SECONDS = 100.0
_BEAT_SECONDS = 0.25
_EXIT_SECONDS = 0.25
_MODEL_COPIES = 4  # in the user's process: the old and the new version, and the laws' of each
_AT_WORK = "at work"


class PlannerDied(Exception):
    """The process ended or hung. `prepare` starts another."""


class PlannerFailed(Exception):
    """The tick raised. The arguments are the error in a line, and its traceback."""


class RemoteWorker:
    """Plans in another process.

    Only `params`, `weights`, `mocap` and the model follow the user's task from tick to tick, and
    only what has changed in them is sent.
    """

    def __init__(self, setup: TickSetup, limits: Limits) -> None:
        check_posix("process=True")
        self._setup = setup
        self._limits = limits
        self._lock = threading.Lock()
        self._is_closed = False
        self._process: subprocess.Popen[bytes] | None = None
        self._task_changes = ChangeFinder()
        self._model_changes: list[Edit | mujoco.MjModel] = []
        self._patience = _COMPILING_SECONDS
        setup.mirror.reserve(_MODEL_COPIES)
        try:
            pickled((for_planning(setup.task), setup.settings, setup.start))
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(
                f"process=True needs a task that can be pickled, but: {error}."
            ) from None

    def prepare(self) -> None:
        """Start a process, and wait until it has compiled, however long that takes."""
        with self._lock:
            self._kill()
            if self._is_closed:
                raise PlannerDied("The controller is closed.")
            self._process, self._connection = start_connected(__name__, subprocess.PIPE)
        self._model_changes.clear()  # the mirror has them all
        self._task_changes = ChangeFinder()
        changes = self._task_changes.take_changes(self._setup.task)
        task = for_planning(self._setup.task)
        task.params = task.weights = task.mocap = {}
        began = time.monotonic()
        try:
            self._ask((replace(self._setup, task=task), self._limits, changes), self._patience)
        except PlannerDied:
            if time.monotonic() - began >= self._patience:  # a cost may compile too, unseen
                self._patience *= 2
            raise

    def note_change(self, change: Edit | mujoco.MjModel) -> None:
        """Keep an edit or a new model, to send it with the next job."""
        self._model_changes.append(change)

    def plan(self, job: Job) -> Outcome:
        """Run one tick. A tick after an edit may have to compile, so it is given more time."""
        task_changes = self._task_changes.take_changes(self._setup.task)
        model_changes = self._model_changes
        self._model_changes = []
        patience = _COMPILING_SECONDS if model_changes else HUNG_SECONDS
        outcome: Outcome = self._ask((job, task_changes, model_changes), patience)
        # A process that takes this one's place is to begin with the timestep that it has reached.
        self._setup = self._setup.at_timestep(outcome.automatic_timestep)
        return outcome

    def close(self) -> None:
        """End the process for good."""
        with self._lock:
            self._is_closed = True
            self._kill()

    def _ask(self, question: object, patience: float) -> Any:
        message = pickled(question)
        process = self._process
        assert process is not None
        try:
            self._connection.send_bytes(message)
            answer: object = _AT_WORK
            while answer == _AT_WORK:
                if not self._connection.poll(patience):
                    raise PlannerDied(f"The planner's process gave no answer in {patience:g} s.")
                answer = self._connection.recv()
        except (EOFError, OSError):
            raise PlannerDied(f"The planner's process ended with {process.wait()}.") from None
        if isinstance(answer, PlannerFailed):
            raise answer
        return answer

    def _kill(self) -> None:
        """End the process. It first gets a moment to end the helper that compiles for it."""
        if self._process is not None:
            with self._process as process:
                assert process.stdin is not None
                process.stdin.close()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_EXIT_SECONDS)
                process.kill()


def serve() -> None:
    """Answer jobs until the connection ends. This is the main function of the process."""
    cleanup = contextlib.ExitStack()
    threading.Thread(target=_end_with_parent, args=(cleanup,), daemon=True).start()
    with Connection(int(sys.argv[1])) as connection, contextlib.suppress(EOFError, OSError):
        setup, limits, task_changes = connection.recv()
        apply_changes(setup.task, task_changes)
        worker = LocalWorker(setup, limits)
        cleanup.callback(worker.close)
        sending = threading.Lock()

        def send(message: object) -> None:
            with sending:
                connection.send(message)

        threading.Thread(target=_tell_of_compiling, args=(worker.tick, send), daemon=True).start()
        worker.prepare()
        gc.freeze()  # a full collection would search all of torch's objects, for several ticks
        send(None)
        while True:
            job, task_changes, model_changes = connection.recv()
            apply_changes(setup.task, task_changes)
            for change in model_changes:
                if isinstance(change, Edit):
                    setup.mirror.apply(change)
                else:
                    setup.mirror.replace(change)
            try:
                answer: object = worker.plan(job)
            except Exception as error:
                answer = PlannerFailed(f"{type(error).__name__}: {error}", traceback.format_exc())
            send(answer)


def _tell_of_compiling(tick: Tick, send: Callable[[object], None]) -> None:
    """Send signs of life during a long compilation, so that it is not taken for a hanging cost."""
    with contextlib.suppress(OSError):
        while True:
            time.sleep(_BEAT_SECONDS)
            if tick.model.engine.may_be_compiling:
                send(_AT_WORK)


def _end_with_parent(cleanup: contextlib.ExitStack) -> None:
    """Exit when the parent does, even if a cost hangs. The pipe closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    try:
        cleanup.close()
    finally:
        os._exit(0)
