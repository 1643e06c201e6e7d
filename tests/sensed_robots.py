"""Small robots with sensors, and their simulated logs."""

import collections

import mujoco
import numpy as np

import zoplan
from zoplan.robots.imperfections import SimulatedSensors

PENDULUM = """
<mujoco><option timestep=".002" integrator="implicitfast"/>
  <default><geom type="capsule" size=".02" contype="0" conaffinity="0"/>
    <joint axis="0 1 0" damping=".03"/><motor ctrlrange="-3 3"/></default>
  <worldbody><body name="upper" pos="0 0 1"><joint name="shoulder"/>
    <geom fromto="0 0 0 0 0 -.3" mass=".8"/>
    <body name="lower" pos="0 0 -.3"><joint name="elbow" range="-150 150"/>
      <geom fromto="0 0 0 0 0 -.3" mass=".5"/></body></body></worldbody>
  <actuator><motor name="first" joint="shoulder"/><motor name="second" joint="elbow"/></actuator>
  <sensor><jointpos name="a" joint="shoulder" noise="5e-4"/>
    <jointpos name="b" joint="elbow" noise="5e-4"/></sensor></mujoco>"""

DRONE = """
<mujoco><worldbody><body name="drone" pos="0 0 1"><freejoint/><site name="imu"/>
    <geom type="box" size=".15 .15 .02" mass="1"/></body></worldbody>
  <actuator><motor site="imu" gear="0 0 1 0 0 0"/><motor site="imu" gear="0 0 0 1 0 0"/></actuator>
  <sensor><gyro name="gyro" site="imu" noise=".01"/>
    <accelerometer name="felt" site="imu" noise=".1"/>
    <framepos name="place" objtype="site" objname="imu" noise=".005"
      interval=".05" delay=".08" nsample="8"/>
    <framequat name="turn" objtype="site" objname="imu" noise=".01"
      interval=".05" delay=".08" nsample="8"/>
    <magnetometer name="north" site="imu" noise=".01"/></sensor>
  <keyframe><key qpos="0 0 1 1 0 0 0" ctrl="9.81 0"/></keyframe></mujoco>"""

ROVER = """
<mujoco><option integrator="implicitfast"/>
  <default><joint axis="0 1 0" armature=".002"/><velocity kv=".3" ctrlrange="-15 15"/></default>
  <worldbody><geom type="plane" size="5 5 .1"/>
    <body name="base" pos="0 0 .06"><freejoint/><site name="imu"/>
      <geom type="box" pos="-.05 0 .02" size=".12 .08 .02" mass="3"/>
      <geom pos="-.15 0 -.04" size=".02" mass=".05" condim="1" priority="1"/>
      <body pos="0 .14 0"><joint name="left"/><geom size=".06" mass=".2"/></body>
      <body pos="0 -.14 0"><joint name="right"/><geom size=".06" mass=".2"/></body>
  </body></worldbody>
  <actuator><velocity joint="left"/><velocity joint="right"/></actuator>
  <sensor><jointpos name="left" joint="left" noise=".002"/>
    <jointpos name="right" joint="right" noise=".002"/><gyro name="gyro" site="imu" noise=".01"/>
    <accelerometer name="felt" site="imu" noise=".1"/></sensor></mujoco>"""

Row = collections.namedtuple("Row", "time readings ctrl qpos qvel")


def waves(time):
    return np.array([0.9 * np.sin(5 * time) + 0.5 * np.sin(17 * time), 0.3 * np.sin(11 * time + 1)])


def simulate(plant, command, seconds, late_steps=0, seed=0, data=None):
    """The rows at which readings arrive. Each has the command that is in force from then on."""
    data = data or zoplan.SimulatedRobot(plant, clock=lambda: 0.0).data
    sensors, rows = SimulatedSensors(plant, seed), []
    ctrl = command(0.0)
    data.ctrl = ctrl
    on_the_way = collections.deque([ctrl] * late_steps)
    for _ in range(round(seconds / plant.opt.timestep)):
        if readings := sensors.read(data):
            ctrl = command(data.time)
            rows.append(Row(data.time, readings, ctrl, data.qpos.copy(), data.qvel.copy()))
        on_the_way.append(ctrl)
        data.ctrl = on_the_way.popleft()
        mujoco.mj_step(plant, data)
    return rows


def as_log(rows):
    gaps = {name: value * np.nan for row in rows for name, value in row.readings.items()}
    readings = {name: [row.readings.get(name, gap) for row in rows] for name, gap in gaps.items()}
    return zoplan.Log([row.time for row in rows], [row.ctrl for row in rows], readings)


def estimate(model, rows, estimator=None):
    """The estimator, its last state, and the errors of qpos and qvel at each row, [T, 2 nv]."""
    estimator, errors, ctrl = estimator or zoplan.Estimator(model), [], rows[0].ctrl
    for row in rows:
        state, ctrl = estimator.update(row.time, row.readings, ctrl), row.ctrl
        moved = np.empty(model.nv)
        mujoco.mj_differentiatePos(model, moved, 1.0, row.qpos, state.qpos)
        errors.append([*moved, *(state.qvel - row.qvel)])
    return estimator, state, np.array(errors)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))
