"""A control loop to copy: put your robot's driver in the place of `SimulatedRobot`.

Try it with `python controllers/hardware_loop.py envs/panda`. Ctrl-C stops it.
"""

import logging
import math
import time

import mujoco
import numpy as np
import tyro

import zoplan


class SimulatedRobot:
    """Stands in for a driver. Like a real robot it moves on, whether or not a command comes."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model, self._data = model, mujoco.MjData(model)
        if model.nkey:
            mujoco.mj_resetDataKeyframe(model, self._data, 0)
        self._data.time = time.monotonic()

    def read(self) -> zoplan.State:
        """The newest measurement, with the time at which it was taken."""
        data = self._data
        for _ in range(int((time.monotonic() - data.time) / self._model.opt.timestep)):
            mujoco.mj_step(self._model, data)
        return zoplan.State(time=data.time, qpos=data.qpos, qvel=data.qvel)

    def write(self, ctrl: np.ndarray) -> None:
        """One value for each of the model's actuators."""
        self._data.ctrl = ctrl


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
    logging.basicConfig(level=logging.INFO)
    planner = zoplan.Planner(zoplan.load_task(task))
    # This compiles, so it comes before the robot is switched on.
    with zoplan.Controller(planner, delay=delay, process=True, record=record) as controller:
        robot = SimulatedRobot(planner.task.model)
        while not controller.observe(robot.read()):  # no command before the pose is known
            time.sleep(1 / rate)
        due = began = time.monotonic()
        try:
            while due < began + seconds:
                controller.observe(robot.read())
                robot.write(controller.command(time.monotonic()).ctrl)
                due = max(due + 1 / rate, time.monotonic())
                time.sleep(max(0.0, due - time.monotonic()))
        except KeyboardInterrupt:
            pass
        finally:
            print(controller.report())
            controller.close()  # from now on, commands are safe ones
            robot.write(controller.command(time.monotonic()).ctrl)


if __name__ == "__main__":
    tyro.cli(main)
