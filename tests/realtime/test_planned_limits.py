import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.realtime.rig import CYCLE, Rig, planner_for, rail
from tests.robots.urdfs import arm_urdf
from zoplan.planning.planner import setup_of
from zoplan.planning.tick import Tick, TickInput
from zoplan.realtime.laws.tracking import TrackingLaw
from zoplan.realtime.options import choose_options

TWO_RAILS = """
<mujoco>
  <option timestep="0.02" gravity="0 0 0"/>
  <worldbody><body>
    <joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
    <geom size=".1" mass="1"/>
  </body></worldbody>
  <actuator><motor joint="x" ctrlrange="-20 20"/><position joint="y" kp="30"/></actuator>
</mujoco>"""


def limited_tick(planner, data, **options):
    """The plan and the trajectories that the cost saw, under a controller's options."""
    law = TrackingLaw(planner.task.model, choose_options(planner, options), planner.settings)
    seen = []
    planner.task.params["hook"] = seen.append
    tick = Tick(setup_of(planner), law.limits)
    plan = tick.run(TickInput(tick.model.engine.packer.pack(data), weight=law.weight(data.qpos)))
    return plan, seen[-1]


@pytest.mark.parametrize(
    "settings",
    [{}, {"sampler": "cem", "curve": "cubic"}, {"curve": "promp", "vary": {"mass": 1e-7}}],
)
def test_rollouts_and_plans_start_from_the_last_command_and_keep_the_limits(settings):
    model = from_xml(TWO_RAILS)
    data = mujoco.MjData(model)
    data.ctrl = 2.5, -0.3
    planner = planner_for(model, backend="mujoco", timestep=0.02, **settings)
    limits = {"bounds": ([-1, -0.4], [3, np.inf]), "rate_limit": [5, np.inf]}
    plan, traj = limited_tick(planner, data, **limits)
    for ctrl in (traj.ctrl.numpy(), plan.ctrl[None]):
        assert np.abs(np.diff(ctrl[..., 0], prepend=2.5)).max() == pytest.approx(0.1, abs=1e-5)
        assert ctrl[..., 0].max() <= 3 and ctrl[..., 1].min() >= -0.4 - 1e-6
    assert np.abs(traj.ctrl.numpy() - plan.ctrl).max(axis=(1, 2)).min() < 1e-4
    for data.ctrl in traj.ctrl[-1].numpy():
        mujoco.mj_step(model, data)
    assert traj.qpos[-1, -1].numpy() == pytest.approx(data.qpos, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {"rate_limit": 5.0, "delay": 0.02}),
        ({}, {"bounds": (-0.5, 1.0)}),
        ({"kp": 400.0, "kd": 40.0}, {"rate_limit": 5.0}),
    ],
)
def test_a_limited_mass_settles(settings, options):
    planner = planner_for(horizon=1.5, knots=8, backend="compiled", **settings)
    planner.task.weights["speed"] = 0.05
    with zoplan.Controller(planner, **options) as controller:
        rig = Rig(controller, rail())
        places = [(rig.cycle(), rig.data.qpos[0])[1] for _ in range(800)]
    assert max(places) < 1.3 and places[-100:] == pytest.approx([1] * 100, abs=0.1)


def test_references_begin_within_reach_of_the_last_command():
    planner = planner_for(kp=5e4, kd=1.0, noise=1e-6, backend="mujoco", timestep=CYCLE)
    data = mujoco.MjData(rail())
    data.ctrl = 15.0
    plan, _ = limited_tick(planner, data, rate_limit=80.0)
    assert plan.ctrl[0, 0] == pytest.approx(15 - 80 * (0.02 + CYCLE) / 2, abs=0.2)
    assert "controller's rate_limit" in plan.terms


def test_bounds_hold_within_the_steps_of_a_pd_law():
    planner = planner_for(kp=500.0, kd=40.0, backend="mujoco")
    _, traj = limited_tick(planner, mujoco.MjData(rail()), bounds=(-1, 2))
    forces = np.diff(traj.qvel[..., 0].numpy(), prepend=0) / traj.dt
    assert (forces.min(), forces.max()) == pytest.approx((-1, 2), abs=1e-3)
    assert (traj.ctrl.min(), traj.ctrl.max()) == (-1, 2)


@pytest.mark.parametrize("gains", [{}, {"kp": 40.0, "kd": 6.0}])
def test_bounds_hold_for_the_sum_with_the_weight(gains, tmp_path):
    robot = zoplan.load_urdf(arm_urdf(tmp_path))
    model, data = robot.model, mujoco.MjData(robot.model)
    mujoco.mj_forward(model, data)
    weight = data.qfrc_bias.copy()
    low, high = weight - 0.1, weight + 0.2
    planner = planner_for(model, backend="mujoco", timestep=model.opt.timestep, **gains)
    options = {"robot": robot, "feedforward": "gravity", "bounds": (low, high)}
    traj = limited_tick(planner, data, **options)[1]
    ctrl = traj.ctrl
    assert (ctrl.min(), ctrl.max()) == pytest.approx((-0.1, 0.2), abs=1e-5)
    planned = traj.model
    data = mujoco.MjData(planned)
    data.qpos, data.ctrl = 1.2, 0.1
    mujoco.mj_forward(planned, data)
    assert (low <= data.qfrc_actuator).all() and (data.qfrc_actuator <= high).all()


def test_limits_outlast_edits_and_end_with_the_controller():
    planner, seen = planner_for(), []
    with zoplan.Controller(planner, bounds=(-1, 1), rate_limit=5.0) as controller:
        planner.task.model.dof_damping = 0.5
        planner.task.params["hook"] = lambda traj: seen.append(traj.ctrl.abs().max())
        Rig(controller, rail()).run(0.1)
    assert 0 < max(seen) <= 1 and not planner._tick.model.limits.has_window
    fresh = planner_for(planner.task.model)
    planner.reset()
    assert planner.act(zoplan.State()) == pytest.approx(fresh.act(zoplan.State()), rel=0.02)
    assert seen[-1] == 20
