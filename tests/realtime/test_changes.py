"""A controller follows changes to its task, and leaves the user's planner alone."""

import pickle

import numpy as np
import pytest
import torch

import zoplan
from tests.models import from_xml
from tests.planning.test_edits import CART, SMALL, reporting
from tests.realtime.rig import Rig, planner_for, rail
from zoplan.physics.engine import Engine
from zoplan.realtime.background import worker_process
from zoplan.realtime.background.task_changes import ChangeFinder, apply_changes


def count_ticks(initial, params, memory):
    return (memory or 0) + 1


def reporting_more(traj, params):
    one = traj.qpos[:, 0, 0] * 0 + 1
    return reporting(traj, params) | {"ticks": one * traj.memory, "map": one * params["map"][-1]}


def cart_planner():
    params = {"map": np.zeros(100_000)}
    task = zoplan.Task(from_xml(CART), reporting_more, params, control_dt=0.02, update=count_ticks)
    return zoplan.Planner(task, threads=1, **SMALL)


def terms_after(rig, seconds=0.06):
    assert rig.run(seconds)[-1].status == "ok"
    return rig.controller.report().terms


@pytest.mark.parametrize("process", [False, True])
def test_edits_params_and_memory_reach_the_plans(process, monkeypatch):
    planner = cart_planner()
    task = planner.task
    sizes = []
    pickled = worker_process.pickled
    with zoplan.Controller(planner, process=process) as controller:
        measured = lambda value: sizes.append(len(data := pickled(value))) or data  # noqa: E731
        monkeypatch.setattr(worker_process, "pickled", measured)
        rig = Rig(controller, from_xml(CART))
        assert terms_after(rig)["ticks"] == controller.report().plans  # the warm-up does not count
        task.model.body_mass[2] = 3
        task.model.body("mark").pos[0] = 2  # the observed states leave mocap_pos to the model
        task.model.numeric_data[0] = 4
        terms = terms_after(rig)
        assert (terms["mass"], terms["mark"], terms["gain"]) == (3, 2, 4)
        assert bool(sizes) == process and max(sizes, default=0) < 3000
        task.params["map"][-1] = 5
        task.model = from_xml(CART)
        terms = terms_after(rig)
        assert (terms["map"], terms["mass"], terms["mark"]) == (5, 1, 1)
    assert planner.memory is None


def test_only_entries_that_have_changed_are_sent():
    task = cart_planner().task
    task.params |= {"goal": torch.zeros(2), "nested": {"path": np.zeros(2)}, "gone": 1}
    other = pickle.loads(pickle.dumps(task))
    finder = ChangeFinder()

    def sent():
        changes = finder.take_changes(task)
        apply_changes(other, changes)
        return {name for name, data in changes["params"].items() if data is not None}

    assert sent() == set(task.params) and sent() == set()
    task.params["goal"][1] = 1
    task.params["nested"]["path"][1] = 2
    del task.params["gone"]
    assert sent() == {"goal", "nested"}
    assert other.params["goal"].tolist() == [0, 1] and other.params["nested"]["path"][1] == 2
    assert list(other.params) == ["map", "goal", "nested"]


def test_the_old_model_serves_until_the_new_one_is_ready(monkeypatch):
    planner = cart_planner()
    model = planner.task.model
    asked = []
    ready = set()
    stops = []

    def is_ready(engine, request):
        asked.append(engine.model.body_mass[2])
        return asked[-1] in ready

    monkeypatch.setattr(Engine, "is_ready", is_ready)
    monkeypatch.setattr(Engine, "stop_compiling", lambda engine: stops.append(1))
    with zoplan.Controller(planner) as controller:
        rig = Rig(controller, from_xml(CART))
        for model.body_mass[2] in (2, 3, 4):
            assert terms_after(rig)["mass"] == 1
        ready.add(2)
        assert terms_after(rig)["mass"] == 2
        ready.add(4)
        assert terms_after(rig)["mass"] == 4
        assert set(asked) == {2, 4} and not stops
    assert stops


def test_a_new_channel_is_recorded_once_its_kernel_is_ready(monkeypatch):
    planner = planner_for(backend="mujoco", samples=4)
    ready = []
    recorded = []
    monkeypatch.setattr(Engine, "is_ready", lambda engine, request: bool(ready))

    def read_more(traj):
        recorded.append(any(channel.kind == "body" for channel in traj._request.channels))
        assert traj.body(1).pos[..., 0].numpy() == pytest.approx(traj.qpos[..., 0].numpy())

    with zoplan.Controller(planner) as controller:
        rig = Rig(controller, rail())
        planner.task.params["hook"] = read_more
        terms_after(rig)
        assert len(recorded) > 1 and not any(recorded)
        ready.append(True)
        terms_after(rig)
        assert recorded[-1]


def test_the_planner_goes_on_as_if_there_had_been_no_controller():
    used, untouched = (planner_for(backend="mujoco", samples=8) for _ in range(2))
    for planner in (used, untouched):
        planner.act(zoplan.State())
    with zoplan.Controller(used, bounds=(-1, 1), rate_limit=5.0) as controller:
        Rig(controller, rail()).run(0.1)
    assert used.act(zoplan.State(time=0.02)) == untouched.act(zoplan.State(time=0.02))


def test_a_controller_has_the_planners_adopted_model_and_its_later_edits():
    planner = cart_planner()
    plant = from_xml(CART)
    plant.body_mass[2] = 3
    planner.reset(plant)
    planner.task.model.body("mark").pos[0] = 2
    with zoplan.Controller(planner) as controller:
        terms = terms_after(Rig(controller, plant))
    assert (terms["mass"], terms["mark"]) == (3, 2)
    assert planner.plan(zoplan.State()).terms["mark"] == 2
