"""Made-up batches, and a cost's totals on them from a kernel and from torch."""

import functools
from dataclasses import replace
from unittest import mock

import numpy as np
import torch

import zoplan
from tests.models import ARM, from_xml
from zoplan.fusion.fuser import Fuser
from zoplan.fusion.summands import Summand
from zoplan.physics.batch.channels import channel_shape
from zoplan.physics.batch.controls import Basis, Controls
from zoplan.physics.batch.initial import StateReader
from zoplan.physics.batch.request import Request, Result
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.physics.model.state import State, StatePacker
from zoplan.tasks.terms import cost_terms, fused_terms, total_cost

N, T = 50, 21


@functools.cache
def arm():
    return from_xml(ARM)


def batch(seed=0, samples=N, steps=T, model=None, change=lambda values: values):
    """Random values for whatever is read, with the samples innermost. The controls are curves."""
    model = model or arm()

    def normal(salt, *shape):
        values = np.random.default_rng([seed, *salt]).normal(size=(*shape, samples))
        return torch.from_numpy(values.astype(np.float32)).movedim(-1, 0)

    def compute(channel):
        values = normal(repr(channel).encode(), steps, *channel_shape(model, channel))
        is_quat = channel.attribute == "quat"
        return change(values / values.norm(dim=-1, keepdim=True) if is_quat else values)

    weights = (1 - np.abs(np.linspace(0, 3, steps)[:, None] - np.arange(4))).clip(0)
    limits = (-torch.ones(model.nu), torch.linspace(0.5, 2, model.nu))
    controls = Controls(normal([], 4, model.nu), Basis(weights), limits)
    request = Request(StatePacker(model).pack(State(time=1e5 + seed)), controls, 1, frozenset())
    result = Result({}, torch.arange(samples) == 7)
    return Trajectories(model, request, result, torch.float32, compute, StateReader())


def task_of(cost, **arguments):
    return zoplan.Task(arm(), cost, **arguments)


def compare(task, make=batch, fuser=None, seed=1, tolerance=2e-5):
    """Assert that the totals are torch's. Return how many of them torch had to compute."""
    fuser = fuser or Fuser()
    with torch.inference_mode():
        fused_terms(task, make(0), fuser)  # this call learns, and the next only follows
        with mock.patch.object(Summand, "total", autospec=True, side_effect=Summand.total) as total:
            found, cost = fused_terms(task, make(seed), fuser)
        expected = cost_terms(task, plain := make(seed))
    assert list(found) == list(expected)
    for name, term in expected.items():
        assert found[name][1:] == term[1:]
        same(found[name].total, term.total, tolerance, name)
    if cost is not None:
        same(cost, total_cost(expected, plain.failed), tolerance, "the cost")
    return total.call_count


def same(found, expected, tolerance, name):
    assert found.dtype is expected.dtype, name
    scale = float(expected[expected.isfinite()].abs().median().nan_to_num())
    np.testing.assert_allclose(found, expected, tolerance, tolerance * scale, err_msg=name)


def with_controls(trajectories, **changes):
    request = trajectories._request
    trajectories._request = replace(request, controls=replace(request.controls, **changes))
    return trajectories
