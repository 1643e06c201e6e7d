import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.realtime.rig import CYCLE, Rig, planner_for
from tests.robots.urdfs import arm_urdf
from zoplan.realtime.laws.carried_robot import carried_robot

MIMIC = '<equality><joint joint1="b" joint2="a"/></equality>'
LINKAGE = '<equality><connect body1="a" body2="b" anchor="0.1 0 0"/></equality>'
TENDON = """
<tendon><fixed stiffness="1"><joint joint="a" coef="1"/><joint joint="b" coef="1"/></fixed></tendon>
"""


def gripper(coupling, base='<joint name="lift" type="slide"/>', motor='<motor joint="lift"/>'):
    return from_xml(f"""
    <mujoco>
      <default><geom size=".02" pos=".1 0 0" contype="0"/><joint axis="0 1 1"/></default>
      <worldbody>
        <body>{base}<geom/>
          <body name="a"><joint name="a"/><geom/></body>
          <body name="b" pos="0 .1 0"><joint name="b"/><geom/></body>
        </body>
        <body name="box"><freejoint/><geom/></body>
      </worldbody>
      <actuator>{motor}<motor joint="a"/></actuator>{coupling}
    </mujoco>""")


@pytest.mark.parametrize("coupling", [MIMIC, LINKAGE, TENDON])
def test_a_gripper_is_carried_and_a_loose_object_falls(coupling):
    scene = gripper(coupling)
    model = carried_robot(scene, None).applied_to(scene)
    data = mujoco.MjData(model)
    mujoco.mj_forward(model, data)
    assert data.qacc == pytest.approx([0, 0, 0, 0, 0, -9.81, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("parts", "message"), [([""], "have none: '?b"), ([MIMIC, "<freejoint/>", ""], "fixed base")]
)
def test_a_robot_that_no_drives_could_carry_is_refused(parts, message):
    with pytest.raises(ValueError, match=message):
        zoplan.Controller(planner_for(gripper(*parts), timestep=0.002), drives_add_gravity=True)


@pytest.mark.parametrize("way", ["none", "gravity", "inverse-dynamics"])
def test_the_commands_leave_out_the_weight(way, tmp_path):
    robot = zoplan.load_urdf(arm_urdf(tmp_path))
    model, still = robot.model, mujoco.MjData(robot.model)
    model.opt.timestep = CYCLE
    planner = planner_for(model, noise=0.1, kp=[40, 10], kd=[6, 1.5])
    planner.task.params["goal"] = 0.4
    options = {} if way == "none" else {"robot": robot, "feedforward": way}
    with zoplan.Controller(planner, drives_add_gravity=True, **options) as controller:
        rig = Rig(controller, model)
        for _ in range(300):
            still.qpos = rig.data.qpos
            mujoco.mj_forward(model, still)
            rig.data.qfrc_applied = still.qfrc_bias
            rig.cycle()
        assert np.abs(controller._planning._robot.completer.force).max() < 0.05
    assert rig.data.qpos == pytest.approx([0.4, 0.4], abs=0.03)
    mean = np.mean([command.ctrl for command in rig.commands[-80:]], axis=0)
    assert (np.abs(mean) < 0.3 * np.abs(still.qfrc_bias)).all()
