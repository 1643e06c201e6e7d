"""Coordinates that are too large for float32."""

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import drive, from_xml, slider, slider_task

NORTH = 5_400_000.3
SETTINGS = {"sampler": "cem", "noise": 0.5, "threads": 1}
YARD = """
<mujoco><option gravity="0 0 0"/><default><geom size=".1" contype="0"/></default><worldbody>
  <body name="cart" euler="0 0 30"><joint name="rail" type="slide" axis="1 0 0"/><geom/>
    <body pos="0 .2 0"><joint name="wheel"/><geom pos=".1 0 0"/><site name="rim" pos=".2 0 0"/>
  </body></body>
  <body name="drone"><freejoint/><geom name="hull" pos="0 .1 0"/></body>
</worldbody>
<actuator><motor name="a" joint="rail"/><motor joint="wheel"/></actuator>
<sensor><framepos name="rim" objtype="site" objname="rim"/><jointpos name="angle" joint="wheel"/>
  <actuatorpos name="travel" actuator="a"/></sensor></mujoco>
"""


def readings(traj):
    sensors = map(traj.sensor, ("rim", "angle", "travel"))
    frames = traj.site("rim").pos, traj.geom("hull").pos, traj.body("cart").subtree_com
    return torch.cat([traj.qpos, traj.qvel, *sensors, *frames, traj.body("drone").com], dim=-1)


@pytest.mark.parametrize("entry", [0, 1, 3, None], ids=["slide", "wheel", "free", "none"])
def test_the_kernel_is_as_precise_as_near_the_origin(entry):
    data = mujoco.MjData(model := from_xml(YARD))
    data.qpos[:5], data.qvel = 900.0, 1.0
    if entry is not None:
        data.qpos[entry] = -NORTH
    record = ["qpos", "qvel", "site.rim.pos", "geom.hull.pos", "body.cart.subtree_com"]
    record += ["sensor.rim", "sensor.angle", "sensor.travel"]
    ctrl = np.random.default_rng(0).normal(size=(19, 7, 2))
    found, truth = (
        readings(zoplan.Simulator(model, backend, 1).rollout(data, ctrl, record))
        for backend in ("compiled", "mujoco")
    )
    assert found.dtype == (torch.float32 if entry is None else torch.float64)
    assert (found - truth).abs().max() < (3e-4 if entry is None else 1e-5)


@pytest.mark.parametrize("mounted", [False, True])
def test_a_goal_on_a_map_is_reached(mounted):
    def cost(traj, params):
        miss = zoplan.costs.distance(traj.body("mass").pos, np.array([NORTH + 0.4, 0, 0]))
        return {"miss": miss, "speed": 0.02 * traj.qvel[..., 0] ** 2}

    data = mujoco.MjData(model := slider())
    (model.body_pos[1] if mounted else data.qpos)[0] = NORTH
    drive(zoplan.Planner(slider_task(model, cost), **SETTINGS), 70, data)
    assert data.qpos[0] + model.body_pos[1, 0] - NORTH == pytest.approx(0.4, abs=0.02)


def test_a_cost_that_is_as_large_as_the_coordinate_still_ranks():
    task = slider_task(cost=lambda traj, params: {"progress": -traj.qpos[..., 0]})
    near, far = (
        zoplan.Planner(task, iterations=4, **SETTINGS).plan(zoplan.State(qpos=[x])).qpos[-1] - x
        for x in (0, NORTH)
    )
    assert far == pytest.approx(near, abs=1e-3)


def test_networks_and_matrices_in_float32_go_on_working():
    def cost(traj, params):
        kept = torch.zeros(traj.shape[0])
        kept[torch.arange(len(kept))] = traj.qvel[:, -1, 0]
        return {"place": traj.qpos @ torch.ones(1), "kept": kept}

    network = torch.nn.Linear(2, 1)
    task = slider_task(cost=cost, terminal=lambda state, params: network(state))
    plan = zoplan.Planner(task, backend="mujoco", **SETTINGS).plan(zoplan.State(qpos=[NORTH]))
    assert plan.terms["place"] == pytest.approx(plan.qpos.sum(), abs=1e-3)
    assert plan.terms["kept"] == pytest.approx(plan.qvel[-1, 0], abs=1e-4)
