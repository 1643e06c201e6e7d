"""A control loop to copy: put your robot's driver in the place of `SimulatedRobot`.

A driver needs two methods. `read()` returns the newest measurement as a `zoplan.State`, with the
time at which it was taken. `write(ctrl)` sends a command. That is in the units of the model's
controls, so a motor's gear and gain are still to be applied.

Try it with `python controllers/hardware_loop.py envs/panda`. Ctrl-C stops it.
"""

import contextlib
import gc
import logging
import math
import signal
import threading
import time
from collections.abc import Iterator

import tyro

import zoplan
from zoplan import SimulatedRobot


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
