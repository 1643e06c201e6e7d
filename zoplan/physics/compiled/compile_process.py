"""Building a kernel, either here or in a helper process that disturbs no tick."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from dataclasses import dataclass, replace

import mujoco
import numpy as np

from zoplan.errors import UnsupportedModelError
from zoplan.physics.compiled import cache
from zoplan.physics.compiled.codegen.machine import Target
from zoplan.physics.compiled.kernel import Kernel, compile_kernel
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model_inputs import ModelInputs
from zoplan.physics.compiled.spec import KernelSpec
from zoplan.physics.compiled.verify import verify
from zoplan.physics.model.parameters import Parameters
from zoplan.processes import give_way, python_command


@dataclass(frozen=True, eq=False)
class Job:
    """A kernel to build. `parameters` are values on which to check it, if it takes any."""

    key: str
    inputs: ModelInputs
    spec: KernelSpec
    target: Target
    parameters: Parameters | None


def build(job: Job) -> tuple[Kernel, bytes]:
    """Compile the kernel, compare it with MuJoCo and store it. Return it with its machine code.

    A kernel that disagrees in float32 gets a second chance in float64, under the same key.
    """
    try:
        kernel, code = _checked(job, job.spec)
    except UnsupportedModelError:
        if job.spec.is_double:
            raise
        kernel, code = _checked(job, replace(job.spec, is_double=True))
    cache.store(job.key, code)
    return kernel, code


def _checked(job: Job, spec: KernelSpec) -> tuple[Kernel, bytes]:
    m = job.inputs.description
    code = compile_kernel(m, spec, job.target)
    kernel = Kernel(m, spec, job.target, code)
    verify(kernel, job.inputs, job.parameters)
    return kernel, code


class Compilation:
    """Builds a kernel in a helper process, from when it is made. Making it does not block."""

    def __init__(self, job: Job) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._is_cancelled = False
        self._answer: bytes | str | None = None
        self._thread = threading.Thread(None, self._run, "zoplan-compiler", (job,), daemon=True)
        self._thread.start()

    @property
    def is_done(self) -> bool:
        """Whether `result` would return at once."""
        return not self._thread.is_alive()

    def result(self) -> bytes | None:
        """Wait for the machine code. It is None if the process could not run to its end."""
        self._thread.join()
        if isinstance(self._answer, str):
            raise UnsupportedModelError(self._answer)
        return self._answer

    def cancel(self) -> None:
        """End the process and its thread. Any thread may call this."""
        with self._lock:
            self._is_cancelled = True
            if self._process is not None:
                self._process.kill()
        self._thread.join()

    def _run(self, job: Job) -> None:
        give_way()
        model, edited = job.inputs.model, job.inputs.description.edited_kinds
        # Pickling a model with large meshes would hold the GIL for many ticks, and this does not.
        binary = np.empty(mujoco.mj_sizeModel(model), np.uint8)
        mujoco.mj_saveModel(model, None, binary)
        question = (job.key, edited, job.spec, job.target, job.parameters, binary.size)
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            with self._lock:
                if self._is_cancelled:
                    return
                pipe = subprocess.PIPE
                process = subprocess.Popen(
                    python_command(__name__, ""), stdin=pipe, stdout=pipe, start_new_session=True
                )
                self._process = process
            with process:
                assert process.stdin is not None and process.stdout is not None
                pickle.dump(question, process.stdin)
                process.stdin.write(binary.data)
                process.stdin.flush()
                self._answer = pickle.load(process.stdout)


def serve() -> None:
    """Run the helper process. It answers with machine code, or with the reason for a refusal."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing else prints into the pipe
    try:
        key, edited, spec, target, parameters, size = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):  # the parent has ended
        return
    model = mujoco.MjModel.from_binary_path("model.mjb", {"model.mjb": sys.stdin.buffer.read(size)})
    threading.Thread(target=_end_with_parent, daemon=True).start()
    inputs = ModelInputs(model, Description(model, edited))
    answer: bytes | str
    try:
        answer = build(Job(key, inputs, spec, target, parameters))[1]
    except UnsupportedModelError as error:
        answer = str(error)
    pickle.dump(answer, answers)
    answers.flush()
    os._exit(0)


def _end_with_parent() -> None:
    """Wait for the pipe to close, which it does however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
