"""Whole episodes, against plain loops over `mj_step` and closed forms."""

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import ARM, from_xml, slider_task
from zoplan import Movement, Objective, Policy

FORMS = [
    Movement(curve="linear", knots=4),
    Movement(curve="zero", knots=3, squash=True, duration=0.2),
    Movement(knots=3, kp=(3, 5, 2), kd=0.1),
    Policy(),
    Policy(observe=["site.tip.pos", "joint.elbow.qvel"], hidden=(5, 4)),
    Policy(hidden=6, activation="relu", normalise=False),
]
DROP = """
<mujoco><option timestep="0.01"/><worldbody>
  <body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" contype="0"/></body>
  <body><joint name="z" type="slide"/><geom size=".1" contype="0"/><site name="ball"/></body>
  <site name="hook"/></worldbody>
  <equality><connect name="grip" site1="hook" site2="ball"/></equality>
  <actuator><motor joint="x" ctrlrange="-1 1"/></actuator></mujoco>"""


def arm_task():
    def cost(traj, params):
        miss = (traj.site("tip").pos - traj.site("goal").pos).square().sum(-1)
        return {"miss": miss, "effort": traj.ctrl.square().sum(-1)}

    return zoplan.Task(from_xml(ARM), cost, weights={"effort": 1e-3}, control_dt=0.02)


def performed(task, skill, steps):
    """The cost of the skill, as a user's own loop finds it."""
    data, total = mujoco.MjData(task.model), 0.0
    for step in range(2 * steps):
        if step % 2 == 0 or getattr(skill.form, "kp", None):
            data.ctrl = skill.action(data.time, data)
        total += 1e-3 * np.square(data.ctrl).sum() * (step % 2 == 0)
        mujoco.mj_step(task.model, data)
        mujoco.mj_kinematics(task.model, data)
        total += np.square(data.site("tip").xpos - data.site("goal").xpos).sum() * (step % 2)
    return total


@pytest.mark.parametrize("backend", ["compiled", "mujoco"])
@pytest.mark.parametrize("form", FORMS, ids=range(len(FORMS)))
def test_a_points_value_is_the_cost_of_performing_its_skill(form, backend):
    objective = Objective(task := arm_task(), form, 0.3, backend=backend)
    noise = torch.randn(19, len(objective.x0), generator=torch.Generator().manual_seed(0))
    points = objective.x0 + 0.1 * noise
    objective(points)  # which changes a policy's normalisation
    skills = [objective.skill(point) for point in points]
    expected = [performed(task, skill, 15) for skill in skills]
    np.testing.assert_allclose(objective(points), expected, rtol=1e-3)
    assert objective.score(objective.replay(skills[3])) == pytest.approx(expected[3], 1e-4)
    assert objective.backend == backend and np.ptp(expected) > 0.05 * np.mean(expected)


def test_a_linear_policy_finds_the_gains_of_the_riccati_equation():
    from scipy.linalg import solve_discrete_are

    def cost(traj, params):
        return {"state": traj.state.square().sum(-1), "effort": traj.ctrl[..., 0].square()}

    policy, vary = Policy(normalise=False), {"qpos": 0.3, "qvel": 0.3}
    objective = Objective(slider_task(cost=cost), policy, 8, vary=vary, draws=8, same_draws=True)
    found = zoplan.minimize(objective, objective.x0, 0.2, budget=1600, population=16).mean
    a, b = np.array([[1, 0.02], [0, 1]]), np.array([[0.02**2], [0.02]])
    p = solve_discrete_are(a, b, np.eye(2), np.eye(1))
    gains = np.linalg.solve(1 + b.T @ p @ b, b.T @ p @ a)[0]
    np.testing.assert_allclose(5 * found, [*-gains, 0], atol=0.05)


def test_observations_are_standardised_by_all_that_was_seen():
    start = zoplan.State(qpos=[3.0], qvel=[2.0])
    objective = Objective(slider_task(), Policy(observe="qpos"), 1.0, start=start)
    objective(objective.x0[None])
    seen = 3 + 2 * 0.02 * np.arange(1, 51)
    action = objective.skill([0.1, 0]).action(0, zoplan.State(qpos=[seen.mean() + seen.std()]))
    assert action == pytest.approx([0.5], 1e-4)


@pytest.mark.parametrize("backend", ["compiled", "mujoco"])
def test_draws_of_the_start_and_of_the_mass(backend):
    def ends(vary, **others):
        task = slider_task(cost=lambda traj, _: {"end": traj.qpos[:, -1, 0]})
        push = Movement(curve="zero", knots=1)
        objective = Objective(task, push, 1.0, vary=vary, backend=backend, **others)
        return [objective(torch.full((256, 1), 0.2)).numpy() - 0.51 for _ in range(2)]

    first, second = ends({"qpos": (1.0, 2.0)})
    np.testing.assert_allclose(np.sort(first), 1 + (np.arange(256) + 0.5) / 256, atol=1e-5)
    assert (first != second).mean() > 0.9
    masses = 0.51 / (ends({"mass": 0.5})[0] + 0.51)
    assert (masses.min(), masses.mean(), masses.max()) == pytest.approx((0.5, 1, 1.5), abs=0.01)
    worst, _ = ends({"qpos": (1.0, 2.0)}, draws=32, risk="worst", same_draws=True)
    assert np.ptp(worst) == 0 and worst[0] > 1.8


@pytest.mark.parametrize("backend", ["compiled", "mujoco"])
def test_an_event_lets_go_and_disturbs(backend):
    task = zoplan.Task(from_xml(DROP), lambda traj, _: {"speed": traj.qvel[:, -1, 1]})
    events = [{"time": 0.6, "release": "grip", "vary": {"qvel.z": (1.0, 3.0)}}]
    objective = Objective(task, duration=1.0, events=events, backend=backend)
    speeds = objective(objective.x0.expand(256, -1)) + 9.81 * 0.4
    assert [speeds.min(), speeds.max()] == pytest.approx([1, 3], abs=0.01)


def test_failures_and_violations_rank_last():
    def cost(traj, params):
        end = traj.qpos[:, -1, 0]
        return {"end": -end, "wall": zoplan.costs.Constraint(end - 1)}

    objective = Objective(slider_task(cost=cost), Movement(curve="zero", knots=1), 1.0)
    values = objective([[0.3], [-1.0], [0.5], [0.9], [np.nan]])
    assert values.argsort().tolist() == [0, 1, 2, 3, 4] and values[4] == np.inf


def test_a_policy_for_dynamics_in_torch():
    model = zoplan.Dynamics(lambda state, action: state + action, 1, ([-1.0], [1.0]), 1.0)
    task = zoplan.Task(model, lambda traj, _: {"end": traj.state[:, -1, 0]})
    policy, start = Policy(observe="qpos", normalise=False), zoplan.State(qpos=[1.0])
    assert Objective(task, policy, 3, start=start)([[-0.5, 0.0]]).tolist() == [0.125]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda task: Objective(task), "duration"),
        (lambda task: Objective(task, duration=1e12), "GiB"),
        (lambda task: Objective(task, Policy(observe=["qpoz"]), 1), "qpos"),
        (lambda task: Objective(task, Policy(hidden=(256,) * 4), 1), "100000"),
        (lambda task: Objective(task, duration=1, measure="reward"), "no reward"),
        (lambda task: Objective(task, duration=1, events=[{"time": 2}]), "event's time"),
        (lambda task: Objective(task, duration=1, events=[{"time": 0.5, "release": "a"}]), "'a'"),
        (lambda task: Objective(task, duration=1)(torch.zeros(5)), r"\[N, 5\]"),
        (lambda task: Objective(task, duration=1).skill([1.0]), "5 finite"),
        (lambda task: Movement(curve="bezier"), "promp"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(slider_task())
