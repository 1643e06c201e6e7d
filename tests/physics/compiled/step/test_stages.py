"""The compiler's physics on plain numbers, stage by stage against MuJoCo's own fields."""

import math

import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.physics.compiled.random_models import random_spec, visited_states
from zoplan.physics.compiled.codegen.functions import power
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.pairs import candidate_pairs
from zoplan.physics.compiled.smooth import kinematics, rigid_body
from zoplan.physics.compiled.smooth.articulated import solve
from zoplan.physics.model.state import data_at


def assert_close(found, expected):
    np.testing.assert_allclose(np.array(found, float), expected, atol=1e-7)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_poses_inertia_and_bias_forces(seed):
    model = random_spec(seed).compile()
    mujoco.mj_forward(model, data := data_at(model, visited_states(model, seed, 10)[-1]))
    m = Description(model)
    q = kinematics.configuration(m, data.qpos, data.mocap_pos, data.mocap_quat)
    kin = kinematics.kinematics(m, q)
    assert_close([frame.pos for frame in kin.bodies], data.xpos)
    assert_close([frame.mat.ravel() for frame in kin.bodies], data.xmat)
    assert_close([kin.frame("geom", i).pos for i in range(model.ngeom)], data.geom_xpos)
    assert_close(rigid_body.bias_force(m, kin, data.qvel), data.qfrc_bias)
    mass = rigid_body.mass_matrix(m, kin)
    assert_close(solve(kin, mass, data.qfrc_smooth), data.qacc_smooth)
    assert_close(mass.times(kin, data.qacc_smooth), data.qfrc_smooth)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_every_contact_is_a_candidate_with_the_same_parameters(seed):
    model = random_spec(seed).compile()
    pairs = {(pair.geom1, pair.geom2): pair for pair in candidate_pairs(model)}
    for state in visited_states(model, seed, 30):
        mujoco.mj_forward(model, data := data_at(model, state))
        for contact in data.contact:
            pair = pairs[tuple(contact.geom)]
            assert pair.condim == contact.dim
            assert_close(
                [*pair.friction, *pair.solref, *pair.solimp, pair.margin],
                [*contact.friction, *contact.solref, *contact.solimp, contact.includemargin],
            )


@given(st.floats(0, 1), st.floats(1, 6))
def test_power(x, exponent):
    assert power(x, exponent) == pytest.approx(math.pow(x, exponent), abs=1e-6)
