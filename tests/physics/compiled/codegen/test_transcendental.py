"""The traced exp, log, atan2 and acos against NumPy's."""

import itertools

import numpy as np
import pytest
import torch

from zoplan.physics.compiled.codegen import interface, transcendental
from zoplan.physics.compiled.codegen.emit import ENTRY_POINT, emit
from zoplan.physics.compiled.codegen.machine import Module, assemble, host_target
from zoplan.physics.compiled.codegen.program import tracing
from zoplan.physics.compiled.codegen.symbols import loop
from zoplan.physics.compiled.codegen.threads import run_together

LANES = 4
EDGES = [0.0, 1.0, -1.0, 1e-42, 1e-35, 3e38, -3e38, 88.5, -87.0, 1e4, np.inf, -np.inf, np.nan]
REFERENCES = {"exp": np.exp, "log": np.log, "atan2": np.arctan2, "acos": np.arccos}


def traced(function, arguments, is_double, is_shared):
    count = len(arguments[0])
    read = interface.uniform_input if is_shared else interface.lane_input
    width = 1 if is_shared else LANES
    with tracing(is_double) as program, loop(count // width) as block:
        values = [read(block * width + k * count) for k in range(len(arguments))]
        interface.write_output(block * width, function(*values))
    module = Module(assemble(emit(program, LANES).text, host_target()), host_target())
    inputs, output = np.concatenate(arguments), np.empty(count + LANES, np.float32)
    job = (module.address(ENTRY_POINT), 0, inputs.ctypes.data, 0, output.ctypes.data)
    scratch = torch.empty(64)
    run_together(job, [scratch.data_ptr()], 1, lambda: None)
    return output[:count]


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize(("is_double", "is_shared"), [(False, False), (True, False), (False, True)])
def test_agrees_with_numpy(name, is_double, is_shared):
    rng = np.random.default_rng(0)
    spread = rng.normal(size=(2, 2000)) * 10 ** rng.uniform(-3, 2, (2, 2000))
    near_one = 1 + rng.normal(size=(2, 203)) * 1e-4
    edges = np.array(list(itertools.product(EDGES, EDGES))).T
    points = np.hstack([spread, near_one, edges]).astype(np.float32).astype(np.float64)
    arguments = list(points[: REFERENCES[name].nin])
    with np.errstate(all="ignore"):
        expected = REFERENCES[name](*arguments).astype(np.float32)
    function = getattr(transcendental, name)
    found = traced(function, arguments, is_double, is_shared)
    np.testing.assert_allclose(found, expected, rtol=4e-7, atol=1e-44)
    plain = [0.3, -0.7][: len(arguments)]
    assert function(*plain) == pytest.approx(REFERENCES[name](*plain))
