"""A control loop to copy: put your robot's driver in the place of `SimulatedRobot`.

Try it with `python controllers/hardware_loop.py envs/panda`. Ctrl-C stops it.
"""

import collections
import contextlib
import gc
import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

import mujoco
import numpy as np
import tyro

import zoplan


class SimulatedRobot:
    """Stands in for a driver. It acts after a delay, keeps its last command, and wraps its angles.

    Like a real robot it moves on, whether or not a command comes.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        delay: float = 0.0,
        adds_gravity: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._model = model
        self._delay = delay
        self._clock = clock
        self.data = mujoco.MjData(model)
        self._still = mujoco.MjData(model)
        if model.nkey:
            mujoco.mj_resetDataKeyframe(model, self.data, 0)
        self.data.time = clock()
        self._on_the_way: collections.deque[tuple[float, np.ndarray]] = collections.deque()
        is_hinge = model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE.value
        self._endless = model.jnt_qposadr[is_hinge & (model.jnt_limited == 0)]
        on_joints = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value
        self._carried = model.jnt_dofadr[model.actuator_trnid[on_joints & adds_gravity, 0]]

    def read(self) -> zoplan.State:
        """Return the newest measurement, with the time at which it was taken."""
        data = self.data
        dt = self._model.opt.timestep
        for _ in range(int((self._clock() - data.time) / dt + 0.01)):
            while self._on_the_way and self._on_the_way[0][0] <= data.time + dt / 2:
                data.ctrl = self._on_the_way.popleft()[1]
            if self._carried.size:
                self._still.qpos = data.qpos
                mujoco.mj_forward(self._model, self._still)
                data.qfrc_applied[self._carried] = self._still.qfrc_bias[self._carried]
            mujoco.mj_step(self._model, data)
        qpos = data.qpos.copy()
        qpos[self._endless] = (qpos[self._endless] + math.pi) % (2 * math.pi) - math.pi
        return zoplan.State(time=data.time, qpos=qpos, qvel=data.qvel)

    def write(self, ctrl: np.ndarray) -> None:
        """Send a command, with one value for each of the model's actuators."""
        self._on_the_way.append((self._clock() + self._delay, ctrl))


def control(
    controller: zoplan.Controller, robot: SimulatedRobot, seconds: float, rate: float
) -> None:
    """Control the robot until the time is up, a signal comes or an error occurs. Then stop it."""
    with _signals() as caught:
        while not controller.observe(robot.read()):  # no command before the pose is known
            if caught:
                return
            time.sleep(1 / rate)
        cycles = _cycles(rate)
        end = time.monotonic() + seconds
        try:
            while next(cycles) < end and not caught:
                controller.observe(robot.read())
                robot.write(controller.command(time.monotonic()).ctrl)
        finally:
            _bring_to_rest(controller, robot, rate)


def _bring_to_rest(controller: zoplan.Controller, robot: SimulatedRobot, rate: float) -> None:
    """Send commands until one is safe to keep, since a drive keeps its last command."""
    controller.stop()
    for _ in _cycles(rate):
        with contextlib.suppress(Exception):  # without states, the command only ramps down
            controller.observe(robot.read())
        command = controller.command(time.monotonic())
        if command.final:
            robot.write(command.ctrl)
            return
        with contextlib.suppress(Exception):  # a later one may get through
            robot.write(command.ctrl)


def _cycles(rate: float) -> Iterator[float]:
    due = time.monotonic()
    while True:
        yield due
        due = max(due + 1 / rate, time.monotonic())
        time.sleep(max(0.0, due - time.monotonic()))


@contextlib.contextmanager
def _signals() -> Iterator[list[int]]:
    """Collect the signals that would end the program, so that none can cut a stop short."""
    caught = list[int]()
    before = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) != signal.SIG_IGN:
                before[number] = signal.signal(number, lambda number, _: caught.append(number))
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def main(
    task: str,
    /,
    seconds: float = math.inf,
    rate: float = 1000.0,
    delay: float | None = None,
    record: str | None = None,
) -> None:
    """Control a robot.

    Args:
        task: The path of a task.py or of its folder.
        seconds: When to stop.
        rate: Commands per second.
        delay: Seconds from a command until the robot acts on it. By default the task's, or 0.
        record: A new MCAP file, for `zoplan replay`.
    """
    if not 0 < rate < math.inf:
        raise ValueError(f"rate must be a number above zero, not {rate}.")
    logging.basicConfig(level=logging.INFO)
    planner = zoplan.Planner(zoplan.load_task(task))
    # This compiles, so it comes before the robot is switched on.
    with zoplan.Controller(planner, delay=delay, process=True, record=record) as controller:
        settings = controller.settings
        robot = SimulatedRobot(planner.task.model, settings.delay, settings.drives_add_gravity)
        gc.freeze()  # or a full garbage collection could stall the loop for a tenth of a second
        control(controller, robot, seconds, rate)
        print(controller.report())


if __name__ == "__main__":
    tyro.cli(main)
