import mujoco
import numpy as np

import zoplan
from tests.planning.realtime.rig import Rig
from tests.test_package import ROOT


def test_the_panda_reaches_behind_the_post_without_a_touch():
    planner = zoplan.Planner(task := zoplan.load_task(ROOT / "envs/panda"), backend="compiled")
    with zoplan.Controller(planner) as controller:
        rig, contacts = Rig(controller, task.model), 0
        mujoco.mj_resetDataKeyframe(task.model, rig.data, 0)
        for goal in ([0.5, 0.3, 0.2], [0.5, -0.3, 0.2]):
            task.params["goal"] = goal
            contacts += sum((rig.cycle(), rig.data.ncon)[1] for _ in range(3000))
            assert np.linalg.norm(rig.data.body("panda_hand_tcp").xpos - goal) < 0.01
    assert contacts == 0


def test_the_go2_walks_as_told():
    planner = zoplan.Planner(task := zoplan.load_task(ROOT / "envs/go2"), backend="compiled")
    task.params["velocity"] = (0.4, -0.2, 0.0)
    mujoco.mj_resetDataKeyframe(task.model, data := mujoco.MjData(task.model), 0)
    for _ in range(150):
        data.ctrl = planner.act(data)
        mujoco.mj_step(task.model, data, 10)
        assert data.qpos[2] > 0.2
    assert np.linalg.norm(data.qpos[:2] - (1.2, -0.6)) < 0.3
