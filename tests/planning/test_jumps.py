"""The default sampler's curves begin near the last command, in machine code as in torch."""

import pytest
import torch

from zoplan.curves.spline import Spline
from zoplan.planning import search


@pytest.mark.parametrize("degree", [1, 3])
def test_the_routine_limits_jumps_as_torch_does(degree):
    then = search._last_tick(Spline(knots=7, horizon=1.0, degree=degree, phase=0.6), 0.05, "cpu")
    found = torch.randn(7, 3, 37, generator=torch.Generator().manual_seed(0))
    expected, executed = found.clone(), found.clone()[..., 4]
    slack = torch.tensor([[0.0], [0.1], [0.8]])
    search._limit_jumps(found, then, executed, slack)
    search._limit_jumps_in_torch(expected, then, executed, slack)
    torch.testing.assert_close(found, expected)
