"""Small robots that have a weight to carry."""

import torch

import zoplan
from tests.models import from_xml

QUICK = {
    "sampler": "cem",
    "samples": 16,
    "horizon": 0.2,
    "knots": 4,
    "noise": 0.1,
    "timestep": 0.01,
    "backend": "mujoco",
    "threads": 1,
}


def quadrotor(height=1.0):
    return from_xml(f"""
    <mujoco><default><motor ctrlrange="0 6"/></default>
      <worldbody><geom type="plane" size="5 5 .1"/>
        <body name="drone" pos="0 0 {height}"><freejoint/>
          <geom type="box" size=".15 .15 .02" mass="1"/>
          <site name="a" pos=".12 .12 0"/><site name="b" pos="-.12 .12 0"/>
          <site name="c" pos="-.12 -.12 0"/><site name="d" pos=".12 -.12 0"/>
      </body></worldbody>
      <actuator>
        <motor site="a" gear="0 0 1 0 0 .02"/><motor site="b" gear="0 0 1 0 0 -.02"/>
        <motor site="c" gear="0 0 1 0 0 .02"/><motor site="d" gear="0 0 1 0 0 -.02"/>
      </actuator></mujoco>""")


def arm(load=0.0, torque=20):
    """Two level links of 0.3 m and 1 kg each."""
    return from_xml(f"""
    <mujoco><option timestep="0.005"/>
      <default><joint axis="0 1 0" armature=".05"/><motor ctrlrange="-{torque} {torque}"/>
        <geom type="capsule" size=".02" fromto="0 0 0 .3 0 0" mass="1"/></default>
      <worldbody><body><joint name="shoulder"/><geom/>
        <body pos=".3 0 0"><joint name="elbow"/><geom/>
          <geom fromto=".29 0 0 .31 0 0" mass="{load}"/></body></body></worldbody>
      <actuator><motor joint="shoulder"/><motor joint="elbow"/></actuator>
      <keyframe><key name="ready" qpos=".1 .2" ctrl="1 2"/></keyframe></mujoco>""")


def hold(model, pose, speed=0.005):
    def cost(traj, params):
        miss = (traj.qpos - torch.tensor(pose, dtype=torch.float32)).square().sum(-1)
        return {"miss": miss, "speed": speed * traj.qvel.square().sum(-1)}

    return zoplan.Task(model, cost, control_dt=0.02)
