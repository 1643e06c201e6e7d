"""Each feature of the compiler against `mj_step`, alone and mixed with others."""

import mujoco
import numpy as np
import pytest

from tests.physics.compiled.features import FEATURES
from tests.physics.compiled.random_models import random_spec, visited_states
from tests.physics.compiled.test_agreement import assert_agrees
from zoplan.physics.model.state import data_at

MIXES = range(1, 9)


def with_features(seed, features):
    random, spec = np.random.default_rng(seed), random_spec(seed)
    for feature in features:
        if spec.copy().compile().nv <= 36:  # larger ones only take longer
            feature(random, spec)
    model = spec.compile()
    model.opt.tolerance = 1e-12  # MuJoCo's own solver should not be the error
    return model


def mixed(seed):
    order = np.random.default_rng(seed).permutation(len(FEATURES))
    return with_features(seed, [FEATURES[i] for i in order[:7]])


@pytest.mark.parametrize("number", range(len(FEATURES)), ids=[f.__name__ for f in FEATURES])
def test_one_feature(number):
    model = with_features(100 + number, [FEATURES[number]])
    assert_agrees(model, visited_states(model, number))


@pytest.mark.parametrize("seed", MIXES)
def test_mixed_features(seed):
    model = mixed(seed)
    assert_agrees(model, visited_states(model, seed))


def test_the_mixes_reach_every_kind_of_constraint():
    kinds, dimensions = set(), set()
    for seed in MIXES:
        data = mujoco.MjData(model := mixed(seed))
        for state in visited_states(model, seed):
            mujoco.mj_forward(model, data_at(model, state, data))
            kinds |= {mujoco.mjtConstraint(kind).name[8:] for kind in data.efc_type}
            dimensions |= set(data.contact.dim)
    assert dimensions == {1, 3, 4, 6}
    assert kinds == {
        *("EQUALITY", "FRICTION_DOF", "FRICTION_TENDON", "LIMIT_JOINT", "LIMIT_TENDON"),
        *("CONTACT_FRICTIONLESS", "CONTACT_PYRAMIDAL", "CONTACT_ELLIPTIC"),
    }
