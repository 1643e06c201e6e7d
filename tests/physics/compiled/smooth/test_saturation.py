import mujoco
import pytest

from tests.physics.compiled.random_models import visited_states
from tests.physics.compiled.test_agreement import assert_agrees


@pytest.mark.parametrize(
    "drive", ['jointinparent="a"', 'tendon="t"', 'site="s" gear="0 0 0 0 0 1"']
)
def test_a_damped_actuator_whose_joint_is_at_its_limit_of_force(drive):
    model = mujoco.MjModel.from_xml_string(f"""
    <mujoco><option integrator="implicitfast"/><worldbody>
      <body><joint name="a" actuatorfrcrange="-1 1"/><geom size=".1"/>
        <body pos=".3 0 0"><joint name="b"/><geom size=".1"/><site name="s"/></body>
      </body></worldbody>
      <tendon>
        <fixed name="t"><joint joint="a" coef="1"/><joint joint="b" coef=".5"/></fixed>
      </tendon>
      <actuator><velocity kv="5" {drive}/></actuator>
    </mujoco>""")
    assert_agrees(model, visited_states(model, 0))
