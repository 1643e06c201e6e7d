import mujoco
import numpy as np
import pytest

import zoplan
from zoplan.physics.compiled import library


@pytest.mark.parametrize("height", [0.015, 0.013, 0.017, 0.021])
def test_a_plate_that_slides_exactly_on_its_table_rubs_as_in_mujoco(height):
    model = mujoco.MjModel.from_xml_string(f"""<mujoco><option cone="elliptic"/><worldbody>
        <body pos="0 .6 0"><geom type="box" size=".7 .4 .46" pos="0 0 -.46"/></body>
        <body pos="0 .6 {height}">
        <joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/>
        <geom type="box" size=".05 .05 {height}"/></body></worldbody></mujoco>""")
    state, ctrl = zoplan.State(qvel=[0.3, -0.2]), np.zeros((1, 20, 0))
    found, expected = (
        zoplan.Simulator(model, b).rollout(state, ctrl) for b in ("compiled", "mujoco")
    )
    assert found.qvel.numpy() == pytest.approx(expected.qvel.numpy(), abs=1e-4)


def test_a_body_with_joints_compiles_once_for_all_its_placements(monkeypatch):
    model = mujoco.MjModel.from_xml_string("""<mujoco><worldbody><geom type="plane" size="1 1 1"/>
        <body name="door" pos="0 0 1"><joint axis="0 1 0"/><geom size=".1" pos=".3 0 0"/></body>
        </worldbody></mujoco>""")
    simulators = [zoplan.Simulator(model, backend) for backend in ("compiled", "mujoco")]
    for number, height in enumerate([1.0, 0.3, 0.25, 0.15]):
        model.body("door").pos[2] = height
        model.body("door").quat = [np.cos(0.1 * number), np.sin(0.1 * number), 0, 0]
        found, expected = (s.rollout(zoplan.State(), np.zeros((1, 200, 0))) for s in simulators)
        assert found.qpos.numpy() == pytest.approx(expected.qpos.numpy(), abs=1e-4)
        if number == 1:
            monkeypatch.setattr(
                library, "new_kernel", lambda job: pytest.fail("It compiled again.")
            )
