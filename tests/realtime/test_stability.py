import collections
import re

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.realtime.rig import Rig, planner_for, until, wheel
from zoplan.actuation.joint_drives import find_drives
from zoplan.realtime.laws.gain_margins import linearise, longest_lag

# Its joints are nearly in line, so turning them against each other moves very little.
COUPLED = """
<mujoco>
  <option gravity="0 0 0"/><compiler angle="radian"/>
  <default><joint range="-.01 .01" solreflimit="-1e-9 -1e-9"/></default>
  <worldbody><body><joint name="a"/><inertial pos="0 0 0" mass="1" diaginertia=".1 .1 .1"/>
    <body><joint name="b"/><inertial pos="0 0 0" mass="1" diaginertia="2 2 2"/></body>
  </body></worldbody>
  <actuator><motor joint="a"/><motor joint="b"/></actuator>
</mujoco>"""


def grows(model, gains, lag, late):
    """In MuJoCo, with commands that act `late` intervals after they are worked out."""
    model.opt.timestep = lag / (late + 0.5) / 10
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_LIMIT)
    data, pending = mujoco.MjData(model), collections.deque([np.zeros(model.nu)] * late)
    data.qvel[0], speeds = 1e-6, []
    for _ in range(300):
        pending.append(-gains[0] * data.qpos - gains[1] * data.qvel)
        data.ctrl = pending.popleft()
        mujoco.mj_step(model, data, 10)
        speeds.append(np.abs(data.qvel).max())
        if speeds[-1] > 1e-4:
            return True
    return max(speeds[-100:]) > max(speeds[:100])


@pytest.mark.parametrize("seed", range(12))
def test_the_longest_lag_is_stable_in_mujoco_and_not_far_from_its_limit(seed):
    random = np.random.default_rng(seed)
    model = from_xml(COUPLED) if seed % 2 else wheel(0.2, limit=1e6)
    gains = 10 ** random.uniform([[1], [0]], [[3.3], [2]], (2, model.nu))
    lag, _ = longest_lag(linearise(model, find_drives(model)), gains)
    assert not grows(model, gains, lag, seed % 3) and grows(model, gains, 2.5 * lag, seed % 3)


def test_a_joint_whose_own_damping_outweighs_the_gains_carries_any_lag():
    model = wheel(joint='damping="5"')
    assert longest_lag(linearise(model, find_drives(model)), np.array([[0], [4.0]]))[0] == np.inf


def swing(model, kp, kd):
    with zoplan.Controller(planner_for(model, kp=kp, kd=kd, noise=0.03), delay=0.005) as controller:
        commands = Rig(controller, model).run(1)
        return np.abs(np.diff([c.ctrl[0] for c in commands[-50:]])).mean(), controller.report()


def test_stiff_gains_are_named_with_a_cure_that_works(caplog):
    model = wheel(0.2)
    rough, report = swing(model, 1500, 70)
    assert rough > 3 and re.search("planner's kp.*'axle'.*200 Hz.*5 ms", report.warning)
    until(lambda: report.warning in caplog.text)
    kd, kp = map(float, re.search(r"kd by (\S+) and kp by ([\d.]*\d)", report.warning).groups())
    smooth, report = swing(model, 1500 * kp, 70 * kd)
    assert smooth < rough / 5 and not report.warning


def test_stiff_feedback_is_named_before_the_first_command():
    with zoplan.Controller(planner_for(wheel(0.2)), feedback=(0, 70), delay=0.005) as controller:
        assert "feedback's kp and kd" in controller.report().warning


@pytest.mark.parametrize("rate_limit", [5.0, 1e6])
def test_a_rate_limit_that_the_gains_cannot_keep_is_named(rate_limit):
    with zoplan.Controller(planner_for(wheel(), kp=40, kd=6), rate_limit=rate_limit) as controller:
        assert ("rate_limit is too tight" in controller.report().warning) == (rate_limit == 5)


@pytest.mark.parametrize("safe", ["hold", "damp"])
def test_stiff_safe_gains_are_lowered(safe, caplog):
    model = wheel(0.2)
    settings = {"safe": safe, "safe_gains": (1500, 70), "delay": 0.005}
    with zoplan.Controller(planner_for(model), **settings) as controller:
        rig = Rig(controller, model)
        rig.data.qvel = 1.0
        commands = rig.stop()
    assert len(commands) < 300 and abs(rig.data.qvel[0]) < 1e-3
    assert "Lowered safe_gains" in caplog.text
