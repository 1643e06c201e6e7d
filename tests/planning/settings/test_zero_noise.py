"""An actuator without noise is left at rest."""

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import drive, slider, slider_task
from zoplan.samplers.names import SAMPLERS

ACTUATORS = """<motor joint="x" ctrlrange="-5 5"/><motor joint="x" ctrlrange="-10 10"/>
<position joint="x" kp="1" ctrlrange="-1 3"/>"""


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("curve", ["zero", "linear", "cubic", "promp"])
def test_with_every_sampler_and_curve(sampler, curve):
    data = mujoco.MjData(model := slider(ACTUATORS))
    data.qpos = 0.3
    settings = {"samples": 33, "horizon": 0.2, "curve": curve, "noise": [0.5, 0, 0]}
    settings["warm_start"] = "refit" if curve == "cubic" else "slide"
    planner = zoplan.Planner(slider_task(model), sampler, backend="mujoco", threads=1, **settings)
    moved, motor, servo = np.array(drive(planner, 8, data)[1]).T
    assert moved.any() and not motor.any() and servo == pytest.approx(0.3, abs=1e-5)


@pytest.mark.parametrize("noise", [0, [0.0]])
def test_some_actuator_must_have_noise(noise):
    with pytest.raises(ValueError, match="at least one actuator"):
        zoplan.Planner(slider_task(), noise=noise)
