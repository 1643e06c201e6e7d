"""Robots that a safe command must hold, and a loop whose plan is one constant command."""

from types import SimpleNamespace

import mujoco
import numpy as np

import zoplan
from tests.models import from_xml
from zoplan.estimation.command_history import CommandHistory
from zoplan.realtime.laws.safe_command import SafeCommand
from zoplan.realtime.laws.tracking import TrackingLaw
from zoplan.realtime.loop.state_gate import StateGate
from zoplan.realtime.loop.stopping import Stop
from zoplan.realtime.loop.supervisor import Supervisor
from zoplan.realtime.options import Options
from zoplan.realtime.shared_state import SharedState, StateFormat

STEP = 0.004
NO_GAINS = SimpleNamespace(kp=None)  # all that the laws read of a planner without gains
ROD = '<geom type="capsule" fromto="0 0 0 .4 0 0" size=".02" mass="1" contype="0"/>'


def scene(bodies, actuators, more=""):
    return from_xml(f"""
    <mujoco><compiler angle="radian"/>
      <option timestep="{STEP}" integrator="implicitfast" cone="elliptic" impratio="20"/>
      <worldbody>{bodies}</worldbody><actuator>{actuators}</actuator>{more}</mujoco>""")


def lever(actuators, joint='axis="0 -1 0"', more=""):
    """A level rod that needs 1.96 N m."""
    return scene(
        f"""<site name="above" pos="0 0 .5"/><site name="below" pos="0 0 -.5"/>
        <body><joint name="j" {joint}/>{ROD}<site name="tip" pos=".3 0 0"/></body>""",
        actuators,
        more,
    )


def parallelogram(actuators, base=""):
    """Two rods carry a load of 3 kg between their ends. `base` is a joint that carries both."""
    return scene(
        f"""<body>{base}<geom size=".02" pos="0 .3 0" mass="2" contype="0" conaffinity="0"/>
        <body name="driven"><joint name="j" axis="0 -1 0"/>{ROD}</body>
        <body pos="0 0 .3"><joint axis="0 -1 0"/>{ROD}
          <body name="load" pos=".4 0 0"><joint axis="0 -1 0"/>
            <geom type="capsule" fromto="0 0 0 0 0 -.3" size=".02" mass="3" contype="0"/>
        </body></body></body>""",
        actuators,
        '<equality><connect body1="load" body2="driven" anchor="0 0 -.3"/></equality>',
    )


def hanging(winch):
    """A mass between three cables from above and one from below."""
    ends = ["1 0 1", "-1 1 1", "-1 -1 1", "0 0 -1"]
    slides = "".join(f'<joint type="slide" axis="{axis}"/>' for axis in ("1 0 0", "0 1 0", "0 0 1"))
    anchors = "".join(f'<site name="s{i}" pos="{end}"/>' for i, end in enumerate(ends))
    cables = "".join(
        f'<spatial name="t{i}"><site site="s{i}"/><site site="eye"/></spatial>' for i in range(4)
    )
    return scene(
        f'{anchors}<body>{slides}<geom size=".05" mass="3"/><site name="eye"/></body>',
        "".join(f'<{winch} tendon="t{i}"/>' for i in range(4)),
        f"<tendon>{cables}</tendon>",
    )


def gripper(jaws, lift='<position joint="lift" kp="2000" kv="100"/>', more="", has_part=True):
    """Two jaws on a lift, around a part of 0.2 kg. The jaws' joints close with positive values."""
    fingers = "".join(
        f"""<body pos="{-side * 0.03} 0 0"><geom type="box" size=".01 .02 .02" mass=".1"/>
        <joint name="{name}" type="slide" axis="{side} 0 0" range="-.05 .05" damping="2"/></body>"""
        for name, side in (("left", 1), ("right", -1))
    )
    part = '<body><freejoint/><geom type="box" size=".02 .015 .015" mass=".2"/></body>'
    return scene(
        f"""<body><joint name="lift" type="slide"/><geom size=".02" pos="0 0 .1" mass="1"/>
        {fingers}</body>{part * has_part}""",
        lift + jaws,
        more,
    )


class Notes(list):
    """Takes the place of the log."""

    def note(self, topic, message, level=None):
        self.append(message)


class Loop:
    """A controller's loop without its planner. `plant` may have more loose bodies than `model`."""

    def __init__(self, model, plant=None, **options):
        self.options = options = Options(0.1, 0.5, **options)
        self.model = model
        self.data = mujoco.MjData(plant or model)
        self.notes = Notes()
        shared = SharedState(CommandHistory(16, 0.0))
        shared.fallback = SafeCommand(TrackingLaw(model, options, NO_GAINS), options, 0.02)
        shared.state_format = StateFormat.of(model, 0.1)
        self._gate = StateGate(model, options, shared, self.notes)
        self.supervisor = Supervisor(options, 0.02, shared, self.notes)

    def cycle(self, observes=True):
        data = self.data
        if observes:
            qpos = data.qpos[: self.model.nq]
            qvel = data.qvel[: self.model.nv]
            self._gate.observe(zoplan.State(time=data.time, qpos=qpos, qvel=qvel))
        command = self.supervisor.command(data.time)
        data.ctrl = command.ctrl
        mujoco.mj_step(data.model, data)
        return command

    def run(self, seconds, observes=True):
        """Return the poses under the safe command."""
        steps = range(round(seconds / STEP))
        return np.array([self.cycle(observes) and self.data.qpos.copy() for _ in steps])

    def work(self, ctrl, seconds):
        """Follow a plan of constant controls, which then fails."""
        supervisor = self.supervisor
        fallback = supervisor._shared.fallback
        supervisor._schedule = lambda time: "a plan"
        supervisor.plan_age = 0.0
        fallback.law.following = lambda *when: np.array(ctrl, float)
        self.run(seconds)
        del supervisor._schedule, fallback.law.following

    def stop(self, then=1.0):
        """Return the poses during a stop, and for `then` seconds under its final command."""
        self.supervisor.stop = Stop(self.options, is_announced=True)
        poses = []
        while not self.cycle().final:
            poses.append(self.data.qpos.copy())
            assert len(poses) < 2000, "The stop never ended."
        for _ in range(round(then / STEP)):
            mujoco.mj_step(self.data.model, self.data)
            poses.append(self.data.qpos.copy())
        return np.array(poses)
