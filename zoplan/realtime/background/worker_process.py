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
from multiprocessing.connection import Connection
from typing import Any

import mujoco

from zoplan.planning.planner import Planner
from zoplan.processes import check_posix, start_connected
from zoplan.realtime.background.worker import Job, LocalWorker, Outcome
from zoplan.tasks.loading import pickled

HUNG_SECONDS, _COMPILING_SECONDS = 10.0, 100.0
_BEAT_SECONDS, _AT_WORK = 0.25, "at work"


class PlannerDied(Exception):
    """The process ended or hung. `prepare` starts another."""


class PlannerFailed(Exception):
    """The tick raised. The arguments are the error in a line, and its traceback."""


class RemoteWorker:
    """Only `params`, `weights`, `mocap` and the model follow the user's task from tick to tick."""

    def __init__(self, planner: Planner) -> None:
        check_posix("process=True")
        self._planner, self._lock, self._is_closed = planner, threading.Lock(), False
        self._process: subprocess.Popen[bytes] | None = None
        self._model: mujoco.MjModel | None = None
        self._patience = _COMPILING_SECONDS
        try:
            pickled(planner)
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
        self._model = self._planner._scorer.source
        began = time.monotonic()
        try:
            self._ask((self._planner, self._planner._scorer.limits), self._patience)
        except PlannerDied:
            if time.monotonic() - began >= self._patience:  # a cost may compile too, unseen
                self._patience *= 2
            raise

    def plan(self, job: Job, model: mujoco.MjModel) -> Outcome:
        """One tick. One on a changed model may have to compile, so it is given time."""
        task, changed = self._planner.task, None if model is self._model else model
        question = (job, dict(task.params), dict(task.weights), dict(task.mocap), changed)
        outcome = self._ask(question, HUNG_SECONDS if changed is None else _COMPILING_SECONDS)
        self._model = model
        return outcome

    def close(self) -> None:
        """Kill the process."""
        with self._lock:
            self._is_closed = True
            self._kill()

    def _ask(self, question: object, patience: float) -> Any:
        message, process = pickled(question), self._process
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
        if self._process is not None:
            with self._process:
                self._process.kill()


def serve() -> None:
    """The planner's process."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with Connection(int(sys.argv[1])) as connection, contextlib.suppress(EOFError, OSError):
        planner, limits = connection.recv()
        planner._scorer.obey(limits)
        worker, task, sending = LocalWorker(planner), planner.task, threading.Lock()

        def send(message: object) -> None:
            with sending:
                connection.send(message)

        threading.Thread(target=_tell_of_compiling, args=(planner, send), daemon=True).start()
        worker.prepare()
        gc.freeze()  # a full collection would search all of torch's objects, for several ticks
        send(None)
        while True:
            job, task.params, task.weights, task.mocap, model = connection.recv()
            try:
                task.model = task.model if model is None else model
                answer: object = worker.plan(job, task.model)
            except Exception as error:
                answer = PlannerFailed(f"{type(error).__name__}: {error}", traceback.format_exc())
            send(answer)


def _tell_of_compiling(planner: Planner, send: Callable[[object], None]) -> None:
    """So that a long compilation is not taken for a cost that hangs."""
    with contextlib.suppress(OSError):
        while True:
            time.sleep(_BEAT_SECONDS)
            if planner._scorer.engine.may_be_compiling:
                send(_AT_WORK)


def _end_with_parent() -> None:
    """The pipe closes however the parent ends, also while a cost hangs."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
