"""A task's `update` gives its cost a memory, which each planner keeps for itself."""

import mujoco
import pytest

from zoplan import Planner, State, Task, Timed

SLIDER = """<mujoco><option timestep="0.01"/><worldbody><body name="cart"><joint type="slide"
name="x" axis="1 0 0"/><geom size=".1"/></body></worldbody>
<actuator><motor joint="x" ctrlrange="-1 1"/></actuator></mujoco>"""
SMALL = {"samples": 8, "horizon": 0.05, "noise": 0.5, "timestep": 0.01, "backend": "mujoco"}


def positions(initial, params, memory):
    if params.get("fails") == "update":
        raise RuntimeError("update")
    return (*(memory or ()), initial.body("cart").pos[0, 0, 0].item())


def remembered(traj, params):
    if params.get("fails") == "cost":
        raise RuntimeError("cost")
    return {"ticks": traj.ctrl[:, 0, 0] * 0 + len(traj.memory)}


def new_task(update=positions, **params):
    return Task(mujoco.MjModel.from_xml_string(SLIDER), remembered, params, update=update)


def test_update_runs_once_a_tick_and_the_cost_reads_what_it_returned():
    task = new_task()
    planner, other = Planner(task, iterations=3, **SMALL), Planner(task, **SMALL)
    costs = [planner.plan(State(time=0.01 * i, qpos=[i])).cost for i in range(3)]
    assert costs == [1, 2, 3]
    assert planner.memory == (0, 1, 2)
    assert other.memory is None
    assert other.plan(State()).cost == 1


def test_a_reset_or_a_clock_that_runs_backwards_clears_the_memory():
    planner = Planner(new_task(), **SMALL)
    planner.plan(State(time=1.0))
    assert planner.plan(State(time=0.5)).cost == 1
    planner.reset()
    assert planner.memory is None
    assert planner.plan(State(time=2.0)).cost == 1


@pytest.mark.parametrize("part", ["update", "cost"])
def test_a_tick_that_raises_leaves_the_memory_as_it_was(part):
    planner = Planner(task := new_task(), **SMALL)
    planner.plan(State(qpos=[1]))
    task.params["fails"] = part
    with pytest.raises(RuntimeError, match=part):
        planner.plan(State(time=0.01, qpos=[2]))
    assert planner.memory == (1,)


def test_update_gets_a_timed_param_at_the_present_time():
    goal = Timed([0, 1], [[0.0], [2.0]])
    planner = Planner(new_task(lambda _, params, memory: params["goal"], goal=goal), **SMALL)
    planner.plan(State(time=0.25))
    assert planner.memory.tolist() == [[0.5]]
