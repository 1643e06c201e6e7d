"""Sensors of forces, contacts and ranges against MuJoCo's `sensordata`."""

import itertools

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled import features
from tests.physics.compiled.random_models import random_spec, visited_states
from zoplan.physics.compiled.step import forward, observation
from zoplan.physics.model.state import data_at

_SENSOR, _SITE = mujoco.mjtSensor, mujoco.mjtObj.mjOBJ_SITE


def assert_readings_agree(model, states, median=1e-4, most=2e-3):
    """Each sensor, after one step from each state. Returns MuJoCo's readings by name."""
    names = [model.sensor(i).name for i in range(model.nsensor)]
    record, simulator = [f"sensor.{name}" for name in names], zoplan.Simulator(model, "compiled")
    ours, truth = {name: [] for name in names}, {name: [] for name in names}
    for state in states:
        data = data_at(model, state)
        traj = simulator.rollout(data, data.ctrl[None, None], record)
        mujoco.mj_step(model, data)
        mujoco.mj_forward(model, data)
        for name in names:
            ours[name].append(traj.sensor(name)[0, 0].numpy())
            truth[name].append(data.sensor(name).data.copy())
    truth = {name: np.array(values) for name, values in truth.items()}
    for name, expected in truth.items():
        errors = np.abs(ours[name] - expected).max(axis=1) / np.abs(expected).max(1, initial=1)
        assert np.median(errors) < median, name
        assert np.quantile(errors, 0.95) < most, name
    return truth


def test_accelerations_and_joint_wrenches_with_ties_and_pushes():
    random, spec = np.random.default_rng(1), random_spec(4)
    for feature in (features.ties, features.spin_and_roll, features.gravity_compensation):
        feature(random, spec)
    for body in spec.bodies[1:]:  # the first is a mocap body, which does not move
        site = body.add_site(name=f"on{len(spec.sites)}", pos=[0.03, 0.1, 0], quat=[1, 2, 3, 4])
        for kind in ("accelerometer", "force", "torque"):
            sensor = getattr(_SENSOR, f"mjSENS_{kind.upper()}")
            spec.add_sensor(name=kind + site.name, type=sensor, objtype=_SITE, objname=site.name)
    spec.option.tolerance, spec.option.integrator = 1e-12, 0
    model = spec.compile()
    # The welded body's torque is zero, as the difference of terms that are far above 1.
    assert_readings_agree(model, visited_states(model, 0, 60), 1e-3, 5e-3)


ALL = "found force torque dist pos normal tangent linvel angvel"
NET = "found force torque dist pos normal tangent"
PILE = f"""
<mujoco><option gravity="1 .5 -9" tolerance="1e-12" {{option}}/>
  <default><geom condim="6" friction=".6 .02 .01"/></default>
  <worldbody><geom name="floor" type="plane" size="5 5 1" condim="1"/>
    <site name="zone" type="box" size=".2 .1 .3" pos=".3 .2 0"/>
    <body name="tray" pos="0 0 .05"><freejoint/>
      <geom name="tray" type="box" size=".3 .2 .05" condim="3"/>
      <site name="skin" type="box" size=".4 .3 .03" pos="0 0 .05"/>
      <body name="arm" pos=".4 0 0"><joint axis="0 1 0"/><site name="wrist" euler="10 20 30"/>
        <geom name="hand" size=".05" pos=".1 0 0"/>
      </body>
    </body>
    <body name="rod" pos="-.1 0 .15"><freejoint/>
      <geom name="rod" type="capsule" size=".05 .08" euler="90 0 0"/>
    </body>
    <body name="ball" pos=".1 0 .15"><freejoint/><geom size=".05"/></body>
    {{extra}}
  </worldbody>
  <sensor>
    <contact name="all" num="10" data="{ALL}"/>
    <contact name="count" geom1="floor" geom2="tray" num="2" reduce="mindist"/>
    <contact name="deepest" body1="tray" num="3" data="found dist normal" reduce="mindist"/>
    <contact name="hardest" subtree2="tray" num="2" data="{ALL}" reduce="maxforce" cutoff=".1"/>
    <contact name="reversed" body1="tray" geom2="rod" num="2" data="{ALL}"/>
    <contact name="net" subtree1="tray" data="{NET}" reduce="netforce"/>
    <contact name="inside" site="zone" subtree2="tray" num="2" data="found pos normal"/>
    <contact name="never" body1="arm" body2="ball" data="{NET}" reduce="netforce"/>
    <touch name="touch" site="skin"/>
    <force name="force" site="wrist" cutoff="4"/>
    <torque name="torque" site="wrist"/>
    <accelerometer name="acceleration" site="wrist"/>
  </sensor>
</mujoco>"""


def shaken_states(model, count=40, speed=0.03):
    random, data, states = np.random.default_rng(0), mujoco.MjData(model), []
    for number in range(count):
        if number % 10 == 0:
            mujoco.mj_resetData(model, data)
        data.qvel += random.normal(0, speed, model.nv)
        mujoco.mj_step(model, data, 8)
        states.append(zoplan.State.from_data(data))
    return states


@pytest.mark.parametrize(
    ("option", "extra"),
    [
        ('noslip_iterations="2"', ""),
        ('cone="elliptic"', '<geom type="box" size="1 1 1" pos="4 4 4"/>'),
    ],
    ids=["after noslip", "linked bodies"],
)
def test_contacts_share_one_solve(option, extra, monkeypatch):
    solves = []
    monkeypatch.setattr(observation, "forward", lambda *a: solves.append(1) or forward.forward(*a))
    model = from_xml(PILE.format(option=option, extra=extra))
    truth = assert_readings_agree(model, shaken_states(model))
    assert [name for name, values in truth.items() if not values.any()] == ["never"]
    assert len(solves) <= 1


def test_a_planar_capsule_keeps_its_tangent_and_needs_no_solve(monkeypatch):
    monkeypatch.setattr(observation, "forward", None)
    model = from_xml("""
    <mujoco><worldbody><geom type="plane" size="1 1 1"/>
      <body pos="0 0 .05"><joint type="slide"/><joint type="slide" axis="1 0 0"/>
        <joint axis="0 1 0"/><geom type="capsule" size=".05 .2" zaxis="-1 0 0"/></body>
    </worldbody><sensor><contact name="ends" num="2" data="tangent linvel"/></sensor></mujoco>""")
    assert assert_readings_agree(model, shaken_states(model, 10))["ends"].min() == -1


def room(surfaces):
    """A spinning lidar among every kind of geom. None collides, and some cannot be seen."""
    kinds = ["sphere", "capsule", "ellipsoid", "cylinder", "box"]
    shapes = [f'type="{kind}" size=".4 .3 .5"' for kind in kinds]
    shapes += ['size=".5" rgba="1 1 1 0"', 'size=".5" material="clear"']
    shapes += ['type="mesh" mesh="wedge"', 'type="hfield" hfield="hill"'] * surfaces
    places = itertools.product((-0.7, 0.7), (-0.7, 0, 0.7), (0.4, 1.6))
    geoms = [
        f'<geom {shape} pos="{x} {y} {z}" euler="{20 * k} 30 0"/>'
        for k, (shape, (x, y, z)) in enumerate(zip(shapes, places, strict=False))
    ]
    return from_xml(f"""
    <mujoco><default><geom contype="0" conaffinity="0"/></default>
      <asset><material name="clear" rgba="1 1 1 0"/>
        <mesh name="wedge" vertex="-.4 -.4 -.4  .6 -.4 -.4  0 .6 -.4  0 0 .6"/>
        <hfield name="hill" nrow="2" ncol="3" size=".5 .5 .3 .1" elevation="0 1 0 .5 .2 1"/>
      </asset>
      <worldbody><geom type="plane" size="1.5 0 1"/>{"".join(geoms[2:])}
        <body><joint type="slide" axis="0 1 0"/>{geoms[0]}</body>
        <body mocap="true">{geoms[1]}</body>
        <body pos="0 0 1"><freejoint/><geom size=".05"/><site name="eye" pos=".01 0 0"/></body>
      </worldbody>
      <sensor><rangefinder name="all" site="eye" data="dist dir origin point normal depth"/>
        <rangefinder name="near" site="eye" cutoff=".5" data="dist point"/></sensor>
      <actuator><motor site="eye" gear="0 0 0 1 0 0"/></actuator>
    </mujoco>""")


@pytest.mark.parametrize("surfaces", [False, True])
def test_rays_meet_every_visible_geom(surfaces):
    model, random = room(surfaces), np.random.default_rng(0)
    poses = np.hstack([random.uniform(-0.6, 0.6, (300, 4)), random.normal(size=(300, 4))])
    states, hits, geom = [zoplan.State(qpos=p + np.eye(8)[3]) for p in poses], set(), np.int32([0])
    assert_readings_agree(model, states, 1e-6, 1e-4)
    for state in states:
        mujoco.mj_forward(model, data := data_at(model, state))
        eye, body = data.site("eye"), model.site_bodyid[0]
        mujoco.mj_ray(model, data, eye.xpos, eye.xmat[2::3].copy(), None, 1, body, geom)
        hits.add(int(geom[0]))
    assert len(hits) == model.ngeom - 3 + 1  # less its own and the invisible ones, and a miss

    ctrl = random.normal(0, 0.5, (19, 1, 1)).repeat(30, axis=1)
    ctrl[5] = np.nan
    ours, truth = (
        zoplan.Simulator(model, backend).rollout(states[0], ctrl, ["sensor.all"])
        for backend in ("compiled", "mujoco")
    )
    errors = (ours.sensor("all") - truth.sensor("all"))[~ours.failed].abs().amax(dim=-1)
    assert ours.failed.nonzero().ravel().tolist() == [5]
    assert errors.max() < 1e-2


def test_rays_follow_an_edit_of_a_geom_that_does_not_collide():
    model, ctrl = room(False), np.zeros((1, 1, 1))
    simulator, down = zoplan.Simulator(model, "compiled"), [0, 1.4, 0, 1, 0, 1, 0, 0]
    for half, expected in ((1.5, 1.0), (1.3, -1.0)):
        model.geom_size[0, 0] = half
        traj = simulator.rollout(zoplan.State(qpos=down), ctrl, ["sensor.all"])
        assert traj.sensor("all")[0, 0, 0].item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("message", "sensor"),
    [
        ("rangefinder sensors on cameras", 'rangefinder camera="eye"'),
        ("force sensors on the world body", 'force site="hook"'),
        ("torque sensors across which a spatial tendon pulls", 'torque site="top"'),
        ("contact sensors on pairs with a gap", 'contact geom1="ball"'),
        ("contact sensors on an explicit pair that no joint moves", 'contact geom1="post"'),
    ],
)
def test_what_cannot_be_matched_is_refused_by_name(message, sensor):
    model = from_xml(f"""
    <mujoco><worldbody><geom name="floor" type="plane" size="1 1 1"/>
        <geom name="post" size=".1" contype="0" conaffinity="0"/>
        <site name="hook" pos="0 0 2"/><camera name="eye"/>
        <body pos="0 0 1"><freejoint/><geom name="ball" size=".1" gap=".1"/>
          <site name="top"/></body>
      </worldbody>
      <contact><pair geom1="floor" geom2="post"/></contact>
      <tendon><spatial><site site="hook"/><site site="top"/></spatial></tendon>
      <sensor><{sensor} name="it"/></sensor></mujoco>""")
    with pytest.raises(zoplan.UnsupportedModelError, match=f"{message} .sensor 'it'"):
        zoplan.Simulator(model, "compiled").rollout(
            zoplan.State(), np.zeros((1, 1, 0)), "sensor.it"
        )
