"""Explicit pairs with more friction along one tangent than along the other, as omni wheels have."""

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled.collision.test_colliders import touching_states, two_shapes_spec
from tests.physics.compiled.test_agreement import assert_agrees

CONES = ("pyramidal", "elliptic")


def omni_base(cone, friction, noslip=0):
    """Three wheels. Each is a capsule, whose axis is the first tangent of its contacts."""
    wheel = (
        '<body euler="0 0 {0}"><body pos=".2 0 0"><joint name="{0}" axis="1 0 0" damping=".01"/>'
        '<geom name="{0}" type="capsule" size=".05 .01" euler="0 90 0"/></body></body>'
    )
    pair = f'<pair geom1="floor" geom2="{{0}}" friction="{friction}"/>'
    wheels, pairs, motors = (
        "".join(map(part.format, (0, 120, 240)))
        for part in (wheel, pair, '<motor joint="{0}" gear=".2"/>')
    )
    return from_xml(f"""
        <mujoco><option cone="{cone}" noslip_iterations="{noslip}" tolerance="1e-12"/>
          <worldbody><geom name="floor" type="plane" size="1 1 1"/>
            <body pos="0 0 .0499"><freejoint/><geom type="box" size=".1 .1 .02"/>{wheels}</body>
          </worldbody>
          <contact>{pairs}</contact><actuator>{motors}</actuator>
        </mujoco>""")


def driven_states(model, ctrl, steps=300):
    data, states = mujoco.MjData(model), []
    data.ctrl = ctrl
    for _ in range(steps):
        mujoco.mj_step(model, data)
        states.append(zoplan.State(qpos=data.qpos.copy(), qvel=data.qvel.copy()))
    return states


@pytest.mark.parametrize("noslip", [0, 3])
@pytest.mark.parametrize("friction", [".1 1", ".001 1"])
@pytest.mark.parametrize("cone", CONES)
def test_an_omni_base(cone, friction, noslip):
    model = omni_base(cone, friction, noslip)
    states = driven_states(model, [1, -1, 0.2])
    assert np.abs(states[-1].qpos[:2]).max() > 0.03
    assert_agrees(model, states)


@pytest.mark.parametrize(
    "shapes", [("plane", "box"), ("sphere", "capsule"), ("capsule", "mesh")], ids="-".join
)
def test_the_tangents_are_mujocos(shapes):
    spec = two_shapes_spec(shapes)
    spec.geoms[0].name, spec.geoms[1].name = "a", "b"
    spec.add_pair(geomname1="a", geomname2="b", condim=6, friction=[0.9, 0.2, 0.02, 0.01, 0.003])
    model = spec.compile()
    assert_agrees(model, touching_states(model, 60))


def test_a_capsule_that_stands_upright():
    spec = two_shapes_spec(("plane", "capsule"))
    spec.geoms[0].name, spec.geoms[1].name = "a", "b"
    spec.add_pair(geomname1="a", geomname2="b", friction=[0.9, 0.2, 0, 0, 0])
    state = zoplan.State(qpos=[0, 0, 0.199, 1, 0, 0, 0], qvel=[0.5, 0.1, 0, 0, 0, 0])
    assert_agrees(spec.compile(), [state])
