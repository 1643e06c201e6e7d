"""Each operation that is fused gives what torch gives."""

import itertools
import math
import random

import numpy as np
import pytest
import torch
from torch.nn import functional

from tests.fusion.batches import N, T, batch, compare, task_of, with_controls
from zoplan import costs
from zoplan.fusion.compiling import kernel
from zoplan.fusion.operations import elementwise

pytestmark = pytest.mark.filterwarnings("ignore:__array_wrap__")
EDGES = [0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-3, 30.0, -200.0, math.inf, -math.inf, math.nan]
UNARY = (*elementwise._UNARY, "isnan", "isfinite", "relu", "logical_not", "bool")
BINARY = (*elementwise._BINARY, "add", "sub", "pow", "lt", "le", "gt", "ge", "eq", "ne")
BINARY += ("logical_and", "logical_or", "logical_xor", "clamp_min", "clamp_max")
MATRIX = torch.linspace(-1, 2, 12).view(3, 4)
GOAL = np.array([0.1, -0.2, 0.3])


def test_each_function_on_edge_cases():
    pairs = torch.tensor(list(itertools.product(EDGES, EDGES)))

    def edges(values):
        values[: len(pairs), 0, :2] = pairs
        return values

    def cost(traj, params):
        x, y, z = traj.qpos[:, 0].unbind(-1)
        terms = {name: getattr(x, name)() for name in UNARY}
        terms |= {name: getattr(x, name)(y) for name in BINARY}
        terms |= {f"power {k}": x**k for k in (*elementwise.EXPONENTS, 1.5, 0, 5)}
        others = {"softplus": functional.softplus(x), "lerp": z.lerp(x, y.clamp(-3, 3))}
        return terms | others | {"x - x": x - x, "0 x": 0 * x, "clamp": z.clamp(x, y)}

    def make(seed):
        return batch(seed, 200, 6, change=edges)

    assert compare(task_of(cost), make, tolerance=1e-5) == 0


def arithmetic(q, v, traj):
    yield from (1 - q, 2 / (q * q + 1), 2**q, q % 0.7, -3 % (q.abs() + 1), abs(-q), q / 3)
    yield from (
        torch.add(q, v, alpha=0.3),
        torch.clip(q, -0.5, 1),
        q.clamp(max=v),
        q * np.float32(2),
    )
    yield from (torch.where(q > 0, v, 2.0), q.where(q > v, v), q.masked_fill(v < 0, 3))
    yield from (torch.max(q, v), q.min(v), functional.relu(q), torch.zeros_like(q) + v)
    yield from (torch.ones_like(q), torch.full_like(q, 2.5), q.detach().cpu().float().clone())
    yield from ((q > 0) & ~(v > 0) | (q > 1) ^ (v > 1), (q > 0) + (v > 0), (q > 0) * 2.5)
    yield from (torch.arange(3.0) - q, traj.initial.qpos + q, q * torch.tensor(2.0))
    yield from (q * torch.linspace(0, 1, T)[:, None], q + torch.arange(N)[:, None, None])
    yield (q * 2).add_(v).clamp_min_(0).mul_(3).lt_(v)


def shapes(q, v, traj):
    mat = traj.site("tip").mat
    yield from (q[:, -1], q[:, 3:-2:4, ::2], q[..., None, 1], q[..., [2, -3]], q[:, [4]])
    yield from (q[..., np.array([1, 2])], q[..., torch.tensor([2, 0, 0])], q[:, 1:] * v[:, :-1])
    yield from (q.permute(2, 1, 0)[1].T, mat.mT[..., 0, 1], mat.diagonal(dim1=2, dim2=3))
    yield from (mat.flatten(2)[..., 1:6], q.reshape(N, -1)[:, 5:40], q.unflatten(1, (3, 7))[:, 1])
    yield from (q[:, :1].expand_as(q) * v, q.contiguous().view(N, 7, 9)[..., 4], q.narrow(1, 2, 5))
    yield from (
        torch.cat([q, v], -1)[..., 2:5],
        torch.cat([q, v, mat[..., 0]], dim=2) * torch.arange(9),
    )
    yield from (
        torch.cat([q[:, 5:], v[:, :5]], 1) * v,
        torch.stack([q, v])[1],
        q.split([1, 2], -1)[1],
    )
    yield from (torch.chunk(q, 2, dim=1)[1], torch.unbind(q, dim=-1)[2], q.unsqueeze(1).squeeze(1))


def reductions(q, v, traj):
    mat = traj.site("tip").mat
    yield from (q.mean(1), q.sum((1, 2), keepdim=True), q.prod(-1), q.amax(1), q.amin(dim=(1, -1)))
    yield from ((q > 2).any(1), (q > -2).all(dim=1), q.max(dim=1).values, torch.min(q, -1)[0])
    yield from (q.norm(dim=-1), torch.norm(q, 1, -1), torch.linalg.norm(q, axis=-1), q.sum(axis=2))
    yield from (torch.linalg.vector_norm(q, math.inf, 1), functional.normalize(q, dim=-1))
    yield from (
        (q - q.mean(1, keepdim=True)) ** 2,
        q.cumsum(1) * v,
        q.cumprod(-1),
        q.diff(dim=1) ** 2,
    )
    yield from (q.diff(n=2, dim=1, append=v[:, :1]) ** 2, torch.linalg.cross(q, v), q.cross(v, -1))
    yield from (q @ MATRIX, mat @ MATRIX[:, 0], MATRIX.T @ mat, mat @ q[..., None], mat.mT @ mat)
    yield from (torch.einsum("ntij,nti->ntj", mat, q), torch.einsum("...i,...i->...", q, v))


def wide(q, v, traj):
    yield from (
        q - GOAL,
        q * torch.tensor(GOAL),
        q.double() / 3,
        (q > 0).sum(-1),
        (q > 1).cumsum(1) == 0,
    )
    yield from (
        (traj.time - 1e5) * v[..., 0],
        (40 * traj.time).sin(),
        traj.time > 1e5 + 1.1001,
        q / 3,
    )


def blocks(q, v, traj):
    tip = traj.site("tip")
    yield from (costs.distance(tip.pos, GOAL), costs.distance(q, v), costs.upright(tip.quat))
    yield from (costs.orientation(tip.quat, [1, 0, 1, 0]), costs.joint_limits(traj, 0.1))
    yield from (costs.velocity_limits(traj, {"yaw": 0.5}), costs.effort(traj, [1, 2, 3]))
    yield from (costs.smoothness(q, 0.5), costs.ctrl_rate(traj), traj.state, traj.sensor("touch"))
    yield from (costs.gait(traj, {"tip": 0, "goal": 0.5}, 0.1, 1.0), traj.joint("pitch").qpos)


def as_term(values):
    """Weigh the entries, so that their order matters."""
    weights = torch.linspace(0.5, 2, values.shape[1:].numel()).view(values.shape[1:])
    return values if values.ndim == 1 else (values * weights).sum(tuple(range(1, values.ndim)))


def cost_of(expressions):
    def cost(traj, params):
        found = expressions(traj.qpos, traj.qvel, traj)
        return {str(number): as_term(values) for number, values in enumerate(found)}

    return task_of(cost)


@pytest.mark.parametrize("expressions", [arithmetic, shapes, reductions, wide, blocks])
def test_expressions_are_fused(expressions):
    assert compare(cost_of(expressions)) == 0


@pytest.mark.parametrize(
    "changes", [{"limits": None}, {"basis": None, "knots": torch.rand(N, T, 3)}]
)
def test_other_controls(changes):
    task = task_of(lambda traj, params: {"effort": costs.effort(traj)})
    assert compare(task, lambda seed: with_controls(batch(seed), **changes)) == 0


def test_a_batch_with_as_many_steps_as_samples():
    def cost(traj, params):
        ramp = torch.linspace(0, 1, N)
        return {"steps": traj.qpos[..., 0] * ramp, "samples": traj.qpos[..., 0] * ramp[:, None]}

    assert compare(task_of(cost), lambda seed: batch(seed, N, N)) == 0


STEPS = [
    lambda r, a, b: a + b,
    lambda r, a, b: a * b.tanh(),
    lambda r, a, b: a / (1 + b * b),
    lambda r, a, b: torch.where(a > b, a - b, r.random() * (b - a)),
    lambda r, a, b: a.maximum(b).clamp(-2, r.random()),
    lambda r, a, b: a.sin() - r.random(),
    lambda r, a, b: a - b.mean(r.choice([1, 2]), keepdim=True),
    lambda r, a, b: a * b.amax(r.choice([1, 2]), keepdim=True).sigmoid(),
    lambda r, a, b: a.cumsum(r.choice([1, 2])) / 4,
    lambda r, a, b: a.diff(dim=1, prepend=b[:, r.randrange(T), None]),
    lambda r, a, b: torch.cat([a[:, (k := r.randrange(1, T)) :], b[:, :k]], 1),
    lambda r, a, b: torch.stack([a[..., 2], b[..., 0], a[..., 1]], -1),
    lambda r, a, b: a.transpose(1, 2).reshape(N, T, 3),
    lambda r, a, b: a.clone().mul_(0.5).add_(b),
    # These leave the record.
    lambda r, a, b: a.erf() + b,
    lambda r, a, b: a - a.mean(0),
    lambda r, a, b: a.mul_(0.9),
    lambda r, a, b: a[:, 2:9].add_(1)[:, :1] + b,
    lambda r, a, b: np.negative(a.numpy(), out=a.numpy()).max() * 0.1 * b,
]


@pytest.mark.parametrize("seed", range(24))
def test_random_expressions(seed, monkeypatch):
    monkeypatch.setattr(kernel, "_MOST_REPEATS", 1000)
    steps = STEPS if seed % 2 else STEPS[:-5]

    def expressions(q, v, traj):
        r, found = random.Random(seed), [q, v, traj.ctrl]
        for _ in range(10):
            found.append(r.choice(steps)(r, r.choice(found[-4:]), r.choice(found)))
        return found[-5:]

    in_torch = compare(cost_of(expressions))
    assert seed % 2 or in_torch == 0
