"""Tendons that wrap geoms, against MuJoCo's lengths and Jacobians, and against `mj_step`."""

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled.test_agreement import assert_agrees
from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.program import Kind, tracing
from zoplan.physics.compiled.codegen.symbols import Symbol, is_symbol
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth import kinematics
from zoplan.physics.compiled.smooth.tendons import tendon_length

ARM = """
<mujoco>
  <option timestep="0.004" integrator="{integrator}"/>
  <default><geom contype="0" conaffinity="0"/><joint damping=".05" armature=".01"/></default>
  <worldbody>
    <site name="hook" pos="-.2 .05 .3"/>
    <geom name="post" type="{shape}" size=".07 .1" pos=".05 0 .2" euler="80 10 0"/>
    <site name="over_post" pos=".05 0 .4"/><site name="in_post" pos=".05 .01 .22"/>
    <body mocap="true" pos=".05 0 .23"><site name="carried"/></body>
    <body>
      <joint name="base" type="ball"/><geom size=".05" pos=".1 0 0"/>
      <site name="origin" pos=".1 .02 .03"/><site name="above" pos=".3 0 .2"/>
      <site name="near" pos=".32 0 .06"/>
      <body pos=".3 0 0">
        <joint name="slide" type="slide" axis="1 0 1" stiffness="200"/>
        <joint name="elbow" axis="0 1 0"/>
        <geom name="knuckle" type="{shape}" size=".06 .02" euler="90 0 0"/>
        <geom name="idler" type="cylinder" size=".02 .02" pos=".1 0 0" euler="90 0 0"/>
        <site name="outer" pos="0 .01 .1"/><site name="inner" pos=".01 0 .02"/>
        <site name="middle" pos=".15 -.03 .02"/><site name="back" pos="-.1 0 .01"/>
        <body pos=".2 0 0">
          <joint name="wrist" axis="0 1 1"/><geom size=".03" pos=".05 0 0"/>
          <site name="tip" pos=".08 .01 0"/>
        </body>
      </body>
    </body>
    <body pos="0 .4 .3">
      <joint name="winch" axis="0 1 0"/>
      <geom name="drum" type="cylinder" size=".04 .03" zaxis="0 {sense} 0"/>
      <site name="anchor" pos="0 .01 {anchor}"/>
    </body>
    <body pos=".4 .3 .3"><freejoint/><geom size=".05"/><site name="load" pos="0 0 .05"/></body>
  </worldbody>
  <tendon>{tendons}</tendon>{rest}
</mujoco>
"""
PATHS = {
    "no side site": "origin knuckle: tip",
    "a side site on the geom": "origin knuckle:outer tip",
    "a side site on another body": "origin knuckle:above middle",
    "a side site inside": "origin knuckle:inner tip",
    "a side site that goes in and out": "origin knuckle:near tip",
    "a still geom": "hook post:over_post tip",
    "a still ring": "hook post:in_post tip",
    "a side site on a mocap body": "hook post:carried tip",
    "an end that enters the geom": "near knuckle:outer tip",
    "three branches": "load knuckle:outer anchor",
    "several wraps": "hook post: origin knuckle:outer middle idler: tip",
    "pulleys": "hook origin /2 origin knuckle:outer tip /3 hook post: load",
}
SPOOL = '<site site="anchor"/><geom geom="drum" turns="{}"/><site site="load"/>'


def elements(path):
    """Words are sites, GEOM:SIDE or /DIVISOR."""

    def element(word):
        geom, is_geom, side = word.partition(":")
        if is_geom:
            return f'<geom geom="{geom}"' + (f' sidesite="{side}"/>' if side else "/>")
        return f'<pulley divisor="{word[1:]}"/>' if word[0] == "/" else f'<site site="{word}"/>'

    return "".join(map(element, path.split()))


def arm(paths, attributes="", **changes):
    tendons = "".join(
        f'<spatial name="t{i}" {attributes}>{path}</spatial>' for i, path in enumerate(paths)
    )
    usual = {"shape": "cylinder", "integrator": "Euler", "sense": 1, "anchor": 0.04, "rest": ""}
    return from_xml(ARM.format(tendons=tendons, **usual | changes))


def poses(model, count):
    random, data = np.random.default_rng(0), mujoco.MjData(model)
    spread = np.array([1, 1, 1, 0.04, 2, 2, 4, 0.05, 0.05, 0.05, 1, 1, 1])
    for _ in range(count):
        mujoco.mj_resetData(model, data)
        mujoco.mj_integratePos(model, data.qpos, random.normal(0, spread), 1.0)
        data.mocap_pos += random.normal(0, 0.04, 3)
        data.qvel, data.ctrl = random.normal(0, 1, model.nv), random.normal(0, 1, model.nu)
        mujoco.mj_forward(model, data)
        yield data


def assert_same_lengths(model):
    m, wraps = Description(model), set()
    for data in poses(model, 40):
        q = kinematics.configuration(m, data.qpos, data.mocap_pos, data.mocap_quat)
        length, jacobian = tendon_length(kinematics.kinematics(m, q), q, 0), np.zeros(model.nv)
        jacobian[model.ten_J_colind] = data.ten_J
        assert length.value == pytest.approx(data.ten_length[0], abs=1e-8)
        np.testing.assert_allclose(length.jacobian.astype(float), jacobian, atol=1e-5)
        wraps.add(data.ten_wrapnum[0])
    return wraps


@pytest.mark.parametrize("shape", ["sphere", "cylinder"])
@pytest.mark.parametrize("name", PATHS)
def test_lengths_and_jacobians(name, shape):
    wraps = assert_same_lengths(arm([elements(PATHS[name])], shape=shape))
    assert len(wraps) > 1, "the tendon should both touch and lift off"


@pytest.mark.parametrize(
    ("turns", "sense", "anchor"), [(0, 1, 0.04), (3, -1, 0.04), (-1, 1, 0.06), (0.4, -1, 0.02)]
)
def test_spools(turns, sense, anchor):
    assert_same_lengths(arm([SPOOL.format(turns)], sense=sense, anchor=anchor))


@pytest.mark.parametrize(
    ("shape", "integrator"), [("sphere", "Euler"), ("cylinder", "implicitfast")]
)
def test_a_step_with_springs_dampers_limits_and_actuators(shape, integrator):
    paths = [*map(elements, PATHS.values()), SPOOL.format(1)]
    servos = "".join(f'<position tendon="t{i}" kp="3" kv=".2"/>' for i in (1, 3, 12))
    rest = f"<actuator>{servos}</actuator>"
    model = arm(paths, 'stiffness="20" damping=".3"', shape=shape, integrator=integrator, rest=rest)
    model.tendon_limited[[1, 3]], model.tendon_range[:] = True, [0.3, 0.5]
    assert_agrees(model, [zoplan.State.from_data(data) for data in poses(model, 200)])


def test_a_side_site_that_is_moved_into_its_geom():
    model = arm([elements(PATHS["a still geom"])])
    before = Description(model).digest()
    model.site("over_post").pos[2] += 0.1
    assert Description(model).digest() == before
    model.site("over_post").pos[2] = 0.21
    assert Description(model).digest() != before
    assert_same_lengths(model)


def test_what_moves_together_costs_nothing():
    model = arm(map(elements, ["back knuckle:outer middle", "back knuckle:outer tip"]))
    m, data = Description(model), mujoco.MjData(model)
    with tracing():
        change = np.array([Symbol("load", Kind.LANES) for _ in range(model.nq)])
        zeros = np.zeros(model.nq)
        q = kinematics.Configuration(zeros, change, data.mocap_pos, data.mocap_quat, zeros)
        rigid, jointed = (tendon_length(kinematics.kinematics(m, q), q, t) for t in range(2))
    assert not is_symbol(rigid.value) and not sp.nonzero(rigid.jacobian)
    assert sp.nonzero(jointed.jacobian) == [model.joint("wrist").dofadr[0]]


def test_a_chain_of_cylinders_is_named():
    with pytest.raises(zoplan.UnsupportedModelError, match=r"chains of wrapped cylinders .*'t0'"):
        zoplan.Simulator(arm([elements("origin knuckle:outer idler:outer tip")]), "compiled")


@pytest.mark.parametrize("integrator", ["Euler", "implicitfast"])
def test_a_damped_cable_only_pulls(integrator):
    cable = 'springlength="0 .3" stiffness="90" damping="20"'
    model = arm([elements("origin tip")], cable, integrator=integrator)
    states, lengths = zip(
        *((zoplan.State.from_data(d), d.ten_length[0]) for d in poses(model, 60)), strict=True
    )
    assert min(lengths) < 0.3 < max(lengths)
    assert_agrees(model, states)
