import mujoco
import numpy as np

import zoplan
from tests.test_package import ROOT


def test_the_go2_keeps_its_feet_still_at_zero_velocity():
    task = zoplan.load_task(ROOT / "envs/go2")
    planner, data = zoplan.Planner(task, backend="mujoco", samples=12), mujoco.MjData(task.model)
    task.params["velocity"] = np.zeros(3)
    mujoco.mj_resetDataKeyframe(task.model, data, 0)
    feet = []
    for _ in range(30):
        data.ctrl = planner.act(data)
        mujoco.mj_step(task.model, data, 10)
        feet.append(data.site_xpos.copy())
    assert np.ptp(feet[10:], axis=0).max() < 0.01 and data.qpos[2] > 0.28
