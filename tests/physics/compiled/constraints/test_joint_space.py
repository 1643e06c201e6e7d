"""Many contacts between moving bodies."""

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled.test_agreement import assert_agrees
from zoplan.physics.compiled.support import MAX_DOFS

FINGER = """
<body pos="0 0 .2" euler="0 0 {angle}"><body pos=".09 0 0">
  <joint name="a{n}"/><geom type="capsule" size=".01" fromto="0 0 0 0 0 -.09"/>
  <body pos="0 0 -.1"><joint name="b{n}"/><geom type="box" size=".01 .015 .03" pos="-.03 0 -.04"/>
  </body>
</body></body>"""
HAND = """
<mujoco><option cone="{cone}" impratio="5" tolerance="1e-12" integrator="implicitfast"/>
  <default><joint axis="0 1 0" damping=".1" armature=".002" frictionloss=".02" range="-30 30"/>
    <geom condim="{condim}"/></default>
  <worldbody><geom type="plane" size="1 1 1"/>
    <body><joint name="lift" type="slide" axis="0 0 1" range="0 1"/>
      <geom size=".02" pos="0 0 .25"/>{fingers}</body>
    <body pos="0 0 .045" euler="0 0 5"><freejoint/><geom type="box" size=".045 .045 .045" mass=".1"/></body>
  </worldbody>
  <equality><joint joint1="b0" joint2="b2"/></equality>
  <tendon><fixed name="t" range="-.2 .05"><joint joint="a1" coef="1"/><joint joint="b3" coef="1"/></fixed></tendon>
  <actuator><position joint="lift" kp="300" kv="20"/>{motors}</actuator>
</mujoco>"""  # noqa: E501


def run(model, control, count):
    """States along a run, and the most rows that contacts between moving bodies had."""
    data, states, rows = mujoco.MjData(model), [], []
    for step in range(count):
        data.ctrl = control(step)
        mujoco.mj_step(model, data, 3)
        states.append(zoplan.State.from_data(data))
        rows.append(data.contact.dim[(model.geom_bodyid[data.contact.geom] > 0).all(axis=1)].sum())
    return states, max(rows)


@pytest.mark.parametrize(("cone", "condim"), [("pyramidal", 3), ("elliptic", 4)])
def test_a_hand_picks_up_a_cube(cone, condim):
    fingers = "".join(FINGER.format(n=n, angle=90 * n) for n in range(4))
    motors = "".join(f'<position joint="{j}{n}" kp="5"/>' for n in range(4) for j in "ab")
    model = from_xml(HAND.format(cone=cone, condim=condim, fingers=fingers, motors=motors))
    random = np.random.default_rng(0)
    states, rows = run(model, lambda step: [step / 1000, *random.normal(0.15, 0.05, 8)], 150)
    assert rows >= 24 and states[-1].qpos[-5] > 0.1
    assert_agrees(model, states)


def test_as_many_loose_boxes_as_may_be():
    random, bodies = np.random.default_rng(0), ""
    for number in range(MAX_DOFS // 6):
        pos = f"{number % 3 * 0.13 + number // 3 % 2 * 0.05} 0 {0.05 + number // 3 * 0.101}"
        pose = f'pos="{pos}" euler="0 0 {random.uniform(-9, 9)}"'
        bodies += f'<body {pose}><freejoint/><geom type="box" size=".05 .06 .05"/></body>'
    floor = '<geom type="plane" size="1 1 1"/>'
    option = '<option tolerance="1e-12"/>'
    model = from_xml(f"<mujoco>{option}<worldbody>{floor}{bodies}</worldbody></mujoco>")
    states, rows = run(model, lambda step: [], 60)
    assert rows > 200
    assert_agrees(model, states)
