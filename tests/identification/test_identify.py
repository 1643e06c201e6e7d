"""Fits to logs that plain MuJoCo has made, from plants whose values are known."""

import copy
import pickle

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.sensed_robots import DRONE, PENDULUM, as_log, simulate, waves
from zoplan.robots.imperfections import SimulatedSensors

PLANT = (
    PENDULUM.replace('mass=".5"', 'mass=".65"')
    .replace('name="shoulder"/>', 'name="shoulder" frictionloss=".08" damping=".06"/>')
    .replace('range="-150 150"', 'range="-150 150" armature=".004"')
)


def spec(text=PENDULUM):
    return mujoco.MjSpec.from_string(text)


@pytest.fixture(scope="module")
def log():
    return as_log(simulate(from_xml(PLANT), waves, 8.0, late_steps=6))


@pytest.fixture(scope="module")
def fit(log):
    return zoplan.identify(spec(), log)


def path(model, late_steps=0):
    rows = simulate(model, lambda time: waves(1.3 * time + 2) * (time > 0.05), 1.0, late_steps)
    return np.array([row.qpos for row in rows])


def test_the_fitted_model_moves_as_the_plant_does_under_new_commands(fit, tmp_path):
    truth = path(from_xml(PLANT), late_steps=6)
    assert np.abs(path(from_xml(PENDULUM)) - truth).max() > 0.2
    assert np.abs(path(fit.model) - truth).max() < 0.01
    fit.save(tmp_path / "fitted.xml")
    saved = mujoco.MjModel.from_xml_path(str(tmp_path / "fitted.xml"))
    assert path(saved) == pytest.approx(path(fit.model), abs=1e-3)
    assert all(each.after < 0.05 * each.before for each in fit.errors.values()) and not fit.warnings


def test_it_tells_what_is_determined_and_keeps_the_rest(fit):
    delay = fit.parameters["delay"]
    assert delay.is_determined and delay.value == pytest.approx(0.012, abs=1e-3)
    assert fit.model.actuator_delay == pytest.approx(delay.value)
    friction = fit.parameters["frictionloss.shoulder"]
    assert abs(friction.value - 0.08) < 3 * friction.deviation < 0.04
    assert {"com.upper.y", "inertia.lower.yz"} <= set(fit.undetermined)  # it swings in one plane
    assert fit.model.body_ipos[1, 1] == pytest.approx(0, abs=1e-3)
    assert not fit.model.qpos0.any() and fit.model.dof_frictionloss[1] == 0
    inertia = fit.model.body_inertia[1:]
    assert (inertia > 0).all() and (2 * inertia.max(axis=1) <= inertia.sum(axis=1) + 1e-12).all()


def test_parameters_can_be_named_or_fixed(log):
    given = spec()
    only = ["mass.lower", "inertia.lower", "armature", "frictionloss", "damping", "delay"]
    fit = zoplan.identify(given, [log], only=only, fixed="damping.elbow")
    assert fit.model.body_mass[1:] == pytest.approx([0.8, 0.65], abs=0.003)
    assert fit.model.dof_damping == pytest.approx([0.06, 0.03], abs=0.003)
    assert "damping.elbow" not in fit.parameters and fit.model.dof_damping[1] == 0.03
    assert given.to_xml() == spec().to_xml()
    with pytest.raises(ValueError, match=r"Unknown parameter 'mas'.*mass\.upper"):
        zoplan.identify(given, log, only="mas")


def test_an_encoders_offset_becomes_its_joints_zero_also_for_a_servo():
    servo = '<position name="second" joint="elbow" kp="2" ctrlrange="-3 3"/>'
    text = PENDULUM.replace('<motor name="second" joint="elbow"/>', servo)
    plant = from_xml(text.replace('range="-150 150"', 'range="-148 152" ref="2"'))
    fit = zoplan.identify(spec(text), as_log(simulate(plant, waves, 5.0)), only="offset")
    assert fit.model.qpos0 == pytest.approx(plant.qpos0, abs=1e-3)
    assert fit.model.jnt_range == pytest.approx(plant.jnt_range, abs=1e-3)
    assert fit.model.actuator_biasprm == pytest.approx(plant.actuator_biasprm)


def test_a_small_torque_that_the_model_lacks_moves_no_zero():
    plant = from_xml(PENDULUM)
    data = mujoco.MjData(plant)
    data.qfrc_applied[1] = 0.005
    fit = zoplan.identify(spec(), as_log(simulate(plant, waves, 4.0, data=data)), fixed="com")
    assert not fit.model.qpos0.any()


def test_a_thrown_box_tells_its_friction_from_uneven_poses_alone():
    text = """<mujoco><option timestep=".004"/><default><geom friction="{}"/></default>
      <worldbody><geom type="plane" size="1 1 .1"/><body pos="0 0 .06"><freejoint/>
        <geom type="box" size=".08 .08 .03"/><site name="s"/></body></worldbody>
      <sensor><framepos name="place" objtype="site" objname="s" noise="3e-4"/>
        <framequat name="turn" objtype="site" objname="s" noise="1e-3"/></sensor></mujoco>"""
    plant, random, logs = from_xml(text.format(0.25)), np.random.default_rng(0), []
    for seed in range(6):
        data = mujoco.MjData(plant)
        data.qvel = random.normal(size=6) * [1, 1, 0.1, 0.3, 0.3, 2]
        rows = simulate(plant, lambda time: np.zeros(0), 0.4, seed=seed, data=data)
        logs.append(as_log([row for row in rows if random.random() < 0.7]))
    fit = zoplan.identify(spec(text.format(0.6)), logs)
    assert fit.model.geom_friction[:, 0] == pytest.approx(0.25, abs=0.02)
    assert "mass.body 1" in fit.undetermined


def test_an_imu_and_a_late_camera_tell_the_mass_and_a_bias():
    plant = from_xml(DRONE.replace('mass="1"', 'mass="1.2"'))
    rows = simulate(plant, lambda t: [11.8 + 2 * np.sin(7 * t), 0.02 * np.cos(9 * t)], 2.4, 10)
    log = as_log(rows)
    log.readings["gyro"][:, 1] += 0.04
    fit = zoplan.identify(spec(DRONE), log, fixed="gain")
    assert fit.model.body_mass[1] == pytest.approx(1.2, rel=0.02)
    assert fit.parameters["delay"].value == pytest.approx(0.02, abs=0.003)
    bias = 0.04 + SimulatedSensors(plant, 0)._offsets[1]
    found = fit.parameters["offset.gyro.y"]
    assert abs(found.value - bias) < 3 * found.deviation < 0.6 * bias
    assert zoplan.Estimator(fit.model).biases["gyro"][1] == found.value


def changed(log, times=1.0, ctrl=1.0, a=1.0, b=1.0):
    readings = {"a": a * log.readings["a"], "b": b * log.readings["b"]}
    return zoplan.Log(times * log.times, ctrl * log.ctrl, readings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": 1e3}, "milliseconds"),
        ({"times": 1e9}, "nanoseconds"),
        ({"a": 57.3, "b": 57.3}, "'a', 'b'.*degrees"),
        ({"b": -1}, "'elbow' moves the wrong way.*sign"),
        ({"a": -1}, "'shoulder' moves the wrong way"),
        ({"ctrl": np.array([1, -1])}, "'elbow' moves the wrong way"),
    ],
)
def test_wrong_units_and_signs_are_named(log, change, message):
    with pytest.raises(ValueError, match=message):
        zoplan.identify(spec(), changed(log, **change))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], None, {"a": [0, 0, 0]}), "falls from 2 to 1 in row 2"),
        (([0, 1], [[0, 0], [np.nan, 0]], {"a": [0, 0]}), "ctrl is not finite in row 1"),
        (([0, 0.01], np.zeros((2, 2)), {"a": [0, 0, 0]}), "a row for each of its 2 times"),
        (([0, 0.01], np.zeros((2, 3)), {"a": [0, 0]}), "3 controls, and the model has 2"),
        (([0, 0.01], np.zeros((2, 2)), {"c": [0, 0]}), "Unknown sensor 'c'"),
        (([0, 0.01], np.zeros((2, 2)), {"a": np.zeros((2, 3))}), "3 values of 'a'"),
        (([0, 0.01], np.zeros((2, 2)), {"a": [np.nan] * 2}), "no readings"),
        ((np.broadcast_to(0.0, 10**7 + 1), None, {}), "2 to 10,000,000"),
    ],
)
def test_a_faulty_log_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        zoplan.identify(spec(), zoplan.Log(*arguments))


def test_a_compiled_model_is_refused_and_a_log_can_be_copied(log):
    with pytest.raises(TypeError, match="MjSpec or the path"):
        zoplan.identify(from_xml(PENDULUM), log)
    assert (pickle.loads(pickle.dumps(copy.copy(log))).ctrl == log.ctrl).all()


def test_the_excitation_moves_every_joint_and_keeps_clear_of_limits_and_a_wall():
    wall = '<worldbody><geom type="box" pos=".45 0 .6" size=".1 1 .5" contype="1" conaffinity="1"/>'
    text = PENDULUM.replace('contype="0"', 'contype="1"').replace("<worldbody>", wall)
    model = from_xml(text.replace("-150 150", "-5 30"))
    task = zoplan.excitation(model, amplitude=1.2)
    planner, data, path = zoplan.Planner(task, samples=64, threads=1), mujoco.MjData(model), []
    data.time = 1000.0
    for _ in range(250):
        data.ctrl = planner.act(data)
        mujoco.mj_step(model, data, 10)
        assert data.ncon == 0
        path.append(data.qpos.copy())
    elbow = np.degrees(np.array(path)[:, 1])
    assert (np.ptp(path, axis=0) > 0.12).all() and elbow.min() > -5 and elbow.max() < 30
