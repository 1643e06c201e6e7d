import os
import shutil
import subprocess
import sys

import mujoco
import numpy as np
import pytest

import zoplan
from tests.isolation import run_isolated
from tests.robots.urdfs import BRANCHED, saved
from tests.test_package import ROOT

pytest.importorskip("rclpy")
PACKAGE = ROOT / "controllers/zoplan_ros"

# It moves its floating base, which is turned by a quarter, by shifting a weight the other way.
SHIFTER = '''
import mujoco, zoplan
model = mujoco.MjModel.from_xml_string("""
<mujoco><option timestep="0.005" gravity="0 0 0"/>
  <default><geom contype="0" mass="1" size=".5"/><motor ctrlrange="-1 1"/></default>
  <worldbody><body name="base" euler="0 0 90"><freejoint/><geom/>
    <body><joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
    <geom/></body>
  </body></worldbody>
  <actuator><motor joint="x"/><motor joint="y" gear="-4" ctrlrange="-.25 .25"/></actuator>
</mujoco>""")
def cost(traj, params):
    miss = zoplan.costs.distance(traj.qpos[..., :3], params["goal"])
    speed = traj.qvel[..., :2].square().sum(dim=-1)
    return {"miss": miss, "base speed": speed, "echo": 0 * miss + float(params["velocity"][0])}
params = {"goal": (0, 0, 0), "velocity": (0, 0, 0)}
settings = {"samples": 64, "horizon": 0.6, "knots": 4, "threads": 1}
task = zoplan.Task(model, cost, params, control_dt=0.04, settings=settings)
'''

# It never stops pushing.
PUSHER = '''
import mujoco, zoplan
model = mujoco.MjModel.from_xml_string("""
<mujoco><option timestep="0.01"/>
  <worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body>
  </worldbody><actuator><motor joint="x" gear="-2" ctrlrange="-5 5"/></actuator>
</mujoco>""")
settings = {"samples": 16, "horizon": 0.4, "knots": 3, "threads": 1, "backend": "mujoco"}
cost = lambda traj, params: {"slow": (traj.qvel[..., 0] - 100).square()}
task = zoplan.Task(model, cost, control_dt=0.04, settings=settings)
'''


def test_the_nodes_that_colcon_installs_close_the_loop(tmp_path):
    pytest.importorskip("colcon_ros")
    # A copy, since setuptools may write next to the sources.
    source = shutil.copytree(PACKAGE, tmp_path / "src")
    build = [sys.executable, "-m", "colcon", "build", "--paths", source]
    subprocess.run(build, cwd=tmp_path, check=True, env=os.environ | {"COLCON_HOME": str(tmp_path)})
    installed = tmp_path / "install/zoplan_ros"
    assert (installed / "share/zoplan_ros/launch/zoplan.launch.xml").exists()
    task = saved(tmp_path, SHIFTER, "task.py")
    program = ROOT / "tests/controllers/ros_user.py"
    output = run_isolated(program, task, tmp_path / "install", folder=tmp_path)
    assert "arrived" in output and "ended" in output and "Traceback" not in output


def test_the_robot_is_left_at_rest_however_the_node_ends(tmp_path):
    task = saved(tmp_path, PUSHER, "task.py")
    program = ROOT / "tests/controllers/ros_endings.py"
    path = os.pathsep.join([str(ROOT), str(PACKAGE), os.environ["PYTHONPATH"]])
    assert "Traceback" not in run_isolated(program, task, folder=tmp_path, PYTHONPATH=path)


def test_a_state_survives_messages_in_any_order(tmp_path):
    from builtin_interfaces.msg import Time
    from sensor_msgs.msg import JointState
    from zoplan_ros.messages import Layout, StateAssembler

    robot = zoplan.load_urdf(saved(tmp_path, BRANCHED), floating_base=True)
    model, random = robot.model, np.random.default_rng(0)
    layout, data = Layout(model, None), mujoco.MjData(model)
    mujoco.mj_integratePos(model, data.qpos, random.normal(size=model.nv), 1.0)
    data.qvel = random.normal(size=model.nv)
    leader, twin = data.joint("a_finger"), data.joint("twin")
    twin.qpos, twin.qvel = 0.1 - 2 * leader.qpos, -2 * leader.qvel
    assembler = StateAssembler(layout)
    for names in (["a_finger", "z_wheel"], ["m_slide"]):
        assert "m_slide" in assembler.missing(5.0, 0.1)
        joints = [data.joint(name) for name in names]
        position, velocity = (
            [9.0] + [j.qpos[0] for j in joints],
            [9.0] + [j.qvel[0] for j in joints],
        )
        message = JointState(name=["stranger", *names], position=position, velocity=velocity)
        assembler.add_joints(message, 5.0)
    assert assembler.missing(5.0, 0.1) == ["the odometry"]
    assembler.add_base(odometry := layout.odometry(data, Time()), 5.0)
    state, linear = assembler.state(5.0), odometry.twist.twist.linear
    assert state.qpos == pytest.approx(data.qpos) and state.qvel == pytest.approx(data.qvel)
    # Pinocchio too has the base's velocity in its own frame.
    assert [linear.x, linear.y, linear.z] == pytest.approx(robot.to_pinocchio(data)[1][:3])
    with pytest.raises(ValueError, match="joints must list each of"):
        Layout(model, ["m_slide"])
