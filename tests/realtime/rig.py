"""A controller and a MuJoCo plant on a clock of the test's own, which waits for the planner."""

import collections
import math
import time

import mujoco

import zoplan
from tests.models import from_xml

CYCLE = 0.005


def rail(actuator='<motor joint="x" ctrlrange="-20 20"/>', axis="1 0 0"):
    """A unit mass on a rail."""
    return from_xml(f"""
    <mujoco>
      <option timestep="{CYCLE}"/>
      <worldbody>
        <body><joint name="x" type="slide" axis="{axis}"/><geom size=".1" mass="1"/></body>
      </worldbody>
      <actuator>{actuator}</actuator>
    </mujoco>""")


def cost(traj, params):
    if callable(params["hook"]):
        params["hook"](traj)
    return {
        "miss": (traj.qpos - params["goal"]).square().sum(dim=-1) * params["factor"],
        "speed": traj.qvel.square().sum(dim=-1),
    }


def planner_for(model=None, **settings):
    params = {"goal": 1.0, "hook": None, "factor": 1.0}
    task = zoplan.Task(model or rail(), cost, params, {"speed": 0.01}, control_dt=0.02)
    return zoplan.Planner(task, **{"samples": 64, "horizon": 0.6, "knots": 5} | settings, threads=1)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.0005)


class Rig:
    def __init__(self, controller, model):
        self.controller, self.model, self.data = controller, model, mujoco.MjData(model)
        self.commands = []
        waiting = round(controller.settings.delay / model.opt.timestep)
        self._pending = collections.deque([self.data.ctrl.copy()] * waiting)

    def state(self):
        """As hardware measures it: without activations."""
        return zoplan.State(time=self.data.time, qpos=self.data.qpos, qvel=self.data.qvel)

    def cycle(self, observes=True, waits=True):
        controller, data, plans = self.controller, self.data, self.controller.report().plans
        shared = controller._shared
        is_due = data.time >= shared.wake_at
        controller.command(data.time)
        if observes:
            controller.observe(self.state())
        if observes and waits and is_due:
            until(lambda: controller.report().plans > plans and shared.wake_at < math.inf)
        self.commands.append(command := controller.command(data.time))
        self._pending.append(command.ctrl)
        data.ctrl = self._pending.popleft()
        mujoco.mj_step(self.model, data)
        return command

    def run(self, seconds, **how):
        return [self.cycle(**how) for _ in range(round(seconds / self.model.opt.timestep))]

    def run_until(self, status):
        """Slowly, for a planner that is in trouble or on its way out of it."""

        def has_status():
            time.sleep(0.002)
            return self.cycle(waits=False).status == status

        until(has_status)
        return self.commands[-1]
