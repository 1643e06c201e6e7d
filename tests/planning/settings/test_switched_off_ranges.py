"""A ctrlrange bounds the controls exactly where MuJoCo clamps them."""

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import drive, slider, slider_task
from zoplan.realtime.laws.tracking import TrackingLaw
from zoplan.realtime.options import choose_options

SETTINGS = {"sampler": "cem", "noise": 0.5, "backend": "mujoco", "threads": 1, "samples": 32}
SERVO = '<position joint="x" kp="40" kv="10" ctrlrange="-.3 .3" {}/>'


def without_clamping(model):
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    return model


def unlimited(model):
    model.actuator_ctrllimited[:] = False
    return model


@pytest.fixture(params=["attribute", "flag"])
def model(request):
    if request.param == "flag":
        return without_clamping(slider(SERVO.format("")))
    return slider(SERVO.format('ctrllimited="false"'))


def test_a_plan_goes_beyond_it(model):
    data, _ = drive(zoplan.Planner(slider_task(model), **SETTINGS), 60)
    assert data.qpos[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("edit", [without_clamping, unlimited])
def test_an_edit_takes_effect_at_the_next_tick(edit):
    planner = zoplan.Planner(task := slider_task(slider(SERVO.format(""))), **SETTINGS)
    data, before = drive(planner, 5)
    edit(task.model)
    assert np.max(before) <= 0.3 < np.max(drive(planner, 10, data)[1])


def test_a_range_that_is_edited_to_one_value_holds_that_control():
    model = slider('<motor joint="x" ctrlrange="-5 5"/>' * 2)
    model.actuator_ctrlrange[1] = 0.25
    _, actions = drive(zoplan.Planner(slider_task(model), **SETTINGS), 5)
    assert (np.array(actions)[:, 1] == 0.25).all()


def test_a_controllers_commands_go_beyond_it(model):
    planner = zoplan.Planner(slider_task(model), **SETTINGS)
    law = TrackingLaw(model, choose_options(planner, {}), planner.settings)
    assert law.limited(np.array([2.0]), None, 0.01) == 2


@pytest.mark.parametrize("form", [zoplan.Movement(curve="linear"), zoplan.Policy()])
def test_an_objectives_cost_sees_controls_beyond_it(model, form):
    task = slider_task(model, lambda traj, params: {"most": traj.ctrl[..., 0].amax(1)})
    objective = zoplan.Objective(task, form=form, duration=0.1, backend="mujoco", threads=1)
    assert objective(torch.full_like(objective.x0, 5)[None]) > 1
