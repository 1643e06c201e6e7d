"""The estimator beside the truth of MuJoCo's own simulation."""

import copy

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.sensed_robots import DRONE, PENDULUM, ROVER, estimate, rms, simulate, waves
from zoplan.robots.imperfections import SimulatedSensors, add_mismatch


@pytest.fixture(scope="module")
def swinging():
    model = from_xml(PENDULUM)
    add_mismatch(plant := copy.copy(model), 0.15, 0)
    return model, simulate(plant, waves, 1.2)


def hovering(time):
    return np.array([9.81 + np.sin(4 * time), 0.01 * np.cos(6 * time)])


def test_encoders_give_velocities_far_better_than_their_differences(swinging):
    model, rows = swinging
    estimator, _, errors = estimate(model, rows)
    angles = np.array([np.r_[row.readings["a"], row.readings["b"]] for row in rows])
    differences = np.diff(angles, axis=0) / 0.004 - [row.qvel for row in rows[1:]]
    assert (rms(errors[20:, 2:]) < 0.4 * rms(differences)).all()
    assert rms(errors[20:, :2]).max() < 5e-4
    assert not estimator.lost and not estimator.unobservable()
    assert estimator.rejected == {"a": 0, "b": 0}


def test_readings_need_not_come_at_the_models_steps(swinging):
    fine = from_xml(PENDULUM.replace(".002", ".0001"))
    sensors, data, rows = SimulatedSensors(fine, 0), mujoco.MjData(fine), []
    data.qvel = 6, -3
    for steps in np.random.default_rng(0).integers(3, 70, 200):
        sensors.reset()
        rows.append(swinging[1][0]._replace(time=data.time, readings=sensors.read(data)))
        rows[-1] = rows[-1]._replace(ctrl=np.zeros(2), qpos=data.qpos.copy(), qvel=data.qvel.copy())
        mujoco.mj_step(fine, data, steps)
    errors = rms(estimate(swinging[0], rows)[2][40:])
    assert errors[:2].max() < 6e-4 and errors[2:].max() < 0.1


def test_outliers_and_nan_are_counted_and_do_no_harm(swinging):
    model, rows = swinging
    spoilt = copy.deepcopy(rows)
    for row, value in {60: 0.03, 90: np.nan, 120: 2.0, 121: 2.0, 122: 2.0, 150: np.inf}.items():
        spoilt[row].readings["a"] += value
    estimator, _, errors = estimate(model, spoilt)
    assert estimator.rejected == {"a": 6, "b": 0}
    assert np.abs(errors[20:, 0]).max() < 0.004


def test_an_encoder_may_wrap():
    model = from_xml(PENDULUM)
    data = mujoco.MjData(model)
    data.qvel[0] = 16
    rows = simulate(model, waves, 0.8, data=data)
    for row in rows:
        row.readings["a"] = (row.readings["a"] + np.pi) % (2 * np.pi) - np.pi
    assert rows[-1].qpos[0] > 2 * np.pi
    assert np.abs(estimate(model, rows)[2][10:, 0]).max() < 0.003


def test_a_late_camera_biases_and_a_payload():
    model = from_xml(DRONE)
    plant = from_xml(DRONE.replace('mass="1"', 'mass="1.2"'))
    rows = simulate(plant, lambda time: hovering(time) * [1.2, 1], 4.0)
    for row in rows:
        if row.readings.pop("north", None) is not None:
            row.readings["gyro"] += [0.02, 0, 0]
    estimator, state, errors = estimate(model, rows)
    bias = SimulatedSensors(plant, 0)._offsets[:3] + np.array([0.02, 0, 0])
    assert estimator.biases["gyro"] == pytest.approx(bias, abs=0.004)
    assert state.qfrc_applied[2] == pytest.approx(-0.2 * 9.81, rel=0.15)
    errors = rms(errors[250:])
    assert errors[:3].max() < 0.008 and errors[3:6].max() < 0.012 and errors[6:9].max() < 0.04


def test_it_recovers_from_a_wrong_start_and_from_being_carried_off():
    model = from_xml(DRONE)
    rows = simulate(model, hovering, 1.6)
    for row in rows[200:]:
        row.qpos[0] += 3
        if "place" in row.readings:
            row.readings["place"][0] += 3
    wrong = zoplan.State(qpos=[2, -1, 3, 0, 0.6, 0.8, 0], ctrl=[9.81, 0])
    errors = estimate(model, rows, zoplan.Estimator(model, wrong))[2]
    for settled in (errors[150:200], errors[-40:]):
        assert np.abs(settled[:, :6]).max() < 0.06


def test_it_says_what_it_cannot_observe_and_when_it_is_lost():
    model = from_xml(DRONE)
    rows = simulate(model, hovering, 0.6)
    estimator = estimate(model, rows)[0]
    assert estimator.unobservable() == [] and not estimator.lost
    estimator.update(0.9, {})
    assert "No reading was usable for 0.30 s" in estimator.lost
    estimator.update(60.0, {"turn": np.zeros(4)})
    assert "No reading was usable" in estimator.lost and estimator.rejected["turn"] == 1
    assert estimator.update(60.1, {"place": [5, 0, 1]}).qpos[0] == pytest.approx(5, abs=0.01)
    estimator.reset()
    rows = [r._replace(readings={"gyro": r.readings["gyro"]}) for r in rows if "gyro" in r.readings]
    estimate(model, rows, estimator)
    assert {"drone x", "drone z", "drone yaw"} <= set(estimator.unobservable())
    for time in np.arange(0.6, 2.5, 0.02):
        estimator.update(time, {"gyro": np.zeros(3)})
    assert "is uncertain by" in estimator.lost


def test_a_rover_needs_only_its_imu_and_encoders():
    model = from_xml(ROVER)
    add_mismatch(plant := copy.copy(model), 0.15, 1)
    data = mujoco.MjData(plant)
    data.qfrc_applied[1] = 3.0
    rows = simulate(plant, lambda t: min(t, 1) * np.array([8, 7.5]), 3.0, late_steps=5, data=data)
    estimator, state, errors = estimate(model, rows)
    assert estimator.unobservable() == ["base x", "base y", "base yaw"]
    assert rows[-1].qpos[0] > 1 and np.abs(errors[-1, :2]).max() < 0.05
    errors = rms(errors[50:])
    assert errors[2] < 0.002 and errors[3:5].max() < 0.01 and errors[8:11].max() < 0.02
    assert not estimator.lost and np.isfinite(state.qfrc_applied).all()


def test_ranges_forces_and_a_sensor_that_does_not_compile():
    model = from_xml("""
    <mujoco><worldbody><geom type="plane" size="2 2 .1" contype="0" conaffinity="0"/>
      <body pos="0 0 1"><joint name="z" type="slide" stiffness="40" damping=".5"/>
        <geom size=".05" mass="1"/><site name="eye" zaxis="0 0 -1"/></body></worldbody>
      <sensor><rangefinder name="range" site="eye" noise=".002" interval=".03" nsample="2"/>
        <force name="load" site="eye" noise=".1"/>
        <framelinacc name="rare" objtype="site" objname="eye" noise=".1"/></sensor></mujoco>""")
    rows = simulate(model, lambda time: np.zeros(0), 0.6)
    for row in rows[:100]:
        row.readings.pop("rare", None)
    for row in rows[50:70]:
        row.readings["range"] = -1.0  # the ray hits nothing
    assert (rms(estimate(model, rows)[2][10:]) < [0.002, 0.02]).all()


def test_its_state_holds_the_commands_that_are_on_their_way():
    model = from_xml(PENDULUM.replace('-3 3"', '-3 3" delay=".019" nsample="11"'))
    rows = simulate(model, waves, 0.4)
    state = estimate(model, rows[:-4])[1]
    ahead = zoplan.Simulator(model, "mujoco").rollout(state, np.zeros((1, 8, 2)))
    gained = rows[-1].qvel - rows[-5].qvel
    assert ahead.qvel[0, -1].numpy() - state.qvel == pytest.approx(gained, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0, {"c": 0.1}, [0, 0]), "Unknown sensor 'c'.*a, b"),
        ((1.0, {"a": [0.1, 0.2]}, [0, 0]), r"'a' must have the shape \[1\], not \[2\]"),
        ((1.0, {"a": "left"}, [0, 0]), "must be numbers"),
        ((1.0, [0.1, 0.2], [0, 0]), "must map sensors' names"),
        ((1.0, {"a": 0.1}, [0]), "ctrl must be 2 finite numbers"),
        ((1.0, {"a": 0.1}, [0, np.nan]), "ctrl must be 2 finite numbers"),
        ((np.nan, {}, [0, 0]), "time must be a number"),
        ((-1.0, {}, [0, 0]), "before the last update's"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(swinging, arguments, message):
    model, rows = swinging
    disturbed, calm = (estimate(model, rows[:5])[0] for _ in range(2))
    with pytest.raises((ValueError, TypeError), match=message):
        disturbed.update(*arguments)
    assert (estimate(model, rows[5:9], disturbed)[2] == estimate(model, rows[5:9], calm)[2]).all()


def test_a_model_without_sensors_is_refused():
    with pytest.raises(ValueError, match="no sensors"):
        zoplan.Estimator(from_xml(PENDULUM[: PENDULUM.index("<sensor>")] + "</mujoco>"))
