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


def wheel(inertia=1.0, limit=20, joint="", centre="0 0 0", timestep=CYCLE):
    """On a level axle, without friction."""
    return from_xml(f"""
    <mujoco>
      <option timestep="{timestep}"/><compiler angle="radian"/>
      <worldbody><body>
        <joint name="axle" axis="0 1 0" {joint}/>
        <inertial pos="{centre}" mass="1" diaginertia="{inertia} {inertia} {inertia}"/>
      </body></worldbody>
      <actuator><motor joint="axle" ctrlrange="-{limit} {limit}"/></actuator>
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
    """Its drive acts after the delay and keeps its last command. Its encoders wrap at `lowest`."""

    def __init__(self, controller, model, lowest=-math.pi):
        hinges = model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE.value
        self._hinges, self._lowest = model.jnt_qposadr[hinges], lowest
        self.controller, self.model, self.data = controller, model, mujoco.MjData(model)
        self.commands = []
        waiting = round(controller.settings.delay / model.opt.timestep)
        self._pending = collections.deque([self.data.ctrl.copy()] * waiting)

    def state(self):
        """As hardware measures it: without activations."""
        qpos, lowest = self.data.qpos.copy(), self._lowest
        qpos[self._hinges] = (qpos[self._hinges] - lowest) % (2 * math.pi) + lowest
        return zoplan.State(time=self.data.time, qpos=qpos, qvel=self.data.qvel)

    def cycle(self, observes=True, waits=True):
        controller, data, shared = self.controller, self.data, self.controller._shared
        if observes and waits:  # for a tick that began while nobody waited
            until(lambda: shared.wake_at < math.inf)
        plans, is_due = controller.report().plans, data.time >= shared.wake_at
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

    def stop(self, **how):
        """The commands up to the final one."""
        first = len(self.commands)
        self.controller.stop()
        while not self.cycle(waits=False, **how).final:
            assert len(self.commands) < first + 5000, "The stop never ended."
        return self.commands[first:]

    def abandon(self, seconds):
        """No more commands come."""
        for _ in range(round(seconds / self.model.opt.timestep)):
            if self._pending:
                self.data.ctrl = self._pending.popleft()
            mujoco.mj_step(self.model, self.data)

    def run_until(self, status):
        """Slowly, for a planner that is in trouble or on its way out of it."""

        def has_status():
            time.sleep(0.002)
            return self.cycle(waits=False).status == status

        until(has_status)
        return self.commands[-1]


def watch_starts(controller):
    """Return a list that gets the flat state from which each further tick plans."""
    starts = []
    tick = controller._planning._worker.tick
    run = tick.run
    tick.run = lambda given: starts.append(given.state) or run(given)
    return starts
