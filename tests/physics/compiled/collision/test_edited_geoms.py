"""Geoms that were edited without `mj_setConst`, which leaves MuJoCo's bounding volumes stale."""

import copy

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled.collision.test_terrain import on_field
from tests.physics.compiled.random_models import random_spec
from zoplan.physics.model.bounds import refresh_bounds

POSTS = "".join(f'<geom size=".1" pos="{x} 4 0"/>' for x in range(-4, 5))
SCENE = f"""
<mujoco><worldbody>{POSTS}
  <geom name="table" type="box" size=".3 .3 .1" pos="1 0 -.3" euler="0 0 1"/>
  <body name="shelf" pos="-3 0 -.3"><geom size=".1"/><geom size=".1" pos="0 1 0"/></body>
  <body pos="0 0 -.4"><geom name="ghost" size=".2" contype="2" conaffinity="2"/></body>
  <body><joint type="slide" axis="0 0 1"/><geom size=".1"/><geom size=".05" pos="0 0 .1"/></body>
</worldbody></mujoco>"""
EDITS = {
    "moved": lambda model: model.geom("table").pos.put(0, 0.0),
    "grown": lambda model: model.geom("table").size.put(0, 1.5),
    "body moved": lambda model: model.body("shelf").pos.put(0, 0.0),
    "margin": lambda model: model.geom("table").margin.put(0, 0.62),
    "contact bits": lambda model: model.geom("ghost").contype.put(0, 1),
}


def final_height(simulator):
    return float(simulator.rollout(zoplan.State(), np.zeros((1, 120, 0))).qpos[0, -1, 0])


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("backend", ["mujoco", "compiled"])
def test_an_edited_geom_is_met_as_it_is_after_mj_setconst(backend, edit):
    model = from_xml(SCENE)
    made_before = zoplan.Simulator(model, backend, threads=1)
    EDITS[edit](model)
    made_after = zoplan.Simulator(model, backend, threads=1)
    fresh = copy.copy(model)
    mujoco.mj_setConst(fresh, mujoco.MjData(fresh))
    mujoco.mj_step(fresh, data := mujoco.MjData(fresh), 120)
    assert data.qpos[0] > -0.28  # a free fall ends at -0.285
    assert final_height(made_before) == pytest.approx(data.qpos[0], abs=1e-4)
    assert final_height(made_after) == pytest.approx(data.qpos[0], abs=1e-4)
    mujoco.mj_setConst(model, mujoco.MjData(model))
    assert final_height(made_before) == pytest.approx(data.qpos[0], abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_model_as_compiled_keeps_its_bounds(seed):
    model = random_spec(seed).compile() if seed else on_field("mesh", margin=0.01)
    refresh_bounds(refreshed := copy.copy(model))
    for name in ("bvh_aabb", "geom_aabb", "geom_rbound", "body_margin", "body_contype"):
        np.testing.assert_array_equal(getattr(refreshed, name), getattr(model, name))


def test_sizes_get_the_bounds_that_mj_setconst_gives():
    shapes = ("sphere", "capsule", "ellipsoid", "cylinder", "box")
    others = "".join(f'<geom type="{shape}" size=".1 .2 .3"/>' for shape in shapes)
    model = on_field("box", others=others)
    model.geom_size[1:] *= 1.5
    model.hfield_size *= [2, 3, 9, 1]
    refresh_bounds(refreshed := copy.copy(model))
    mujoco.mj_setConst(model, mujoco.MjData(model))
    np.testing.assert_allclose(refreshed.geom_aabb, model.geom_aabb)
    np.testing.assert_allclose(refreshed.geom_rbound, model.geom_rbound)
