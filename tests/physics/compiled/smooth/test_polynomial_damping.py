"""Damping that grows with speed, against `mj_step`."""

import numpy as np
import pytest

import zoplan
from tests.models import from_xml


@pytest.mark.parametrize("integrator", ["Euler", "implicitfast", "RK4"])
def test_it_agrees_with_mujoco(integrator):
    model = from_xml(f"""
    <mujoco><option timestep=".005" integrator="{integrator}"/><worldbody>
      <body><joint axis="0 1 0" damping="0 .05"/><geom size=".1" pos=".3 0 0"/>
        <body pos=".3 0 0"><joint type="ball" damping=".01 .004 .0003"/>
          <geom size=".07" pos="0 .2 0"/></body></body></worldbody></mujoco>""")
    start, ctrl = zoplan.State(qvel=[-9, 7, -12, 3]), np.zeros((1, 20, 0))
    found, truth = (
        zoplan.Simulator(model, backend).rollout(start, ctrl).qvel.numpy()
        for backend in ("compiled", "mujoco")
    )
    assert found == pytest.approx(truth, abs=1e-3)
