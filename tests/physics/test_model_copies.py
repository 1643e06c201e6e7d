"""A mirror's versions equal plain copies of the edited model, and never change while in use."""

import copy
import gc
import weakref

import mujoco
import numpy as np
import pytest

from tests.models import from_xml
from zoplan.physics.model.copies import WorkingCopy, cached_per_model
from zoplan.physics.model.watch import ModelMirror, ModelWatch

SCENE = """<mujoco><asset><hfield name="h" nrow="2" ncol="2" size="1 1 1 1"/><material name="m"/>
  <mesh name="t" vertex="0 0 0 1 0 0 0 1 0 0 0 1"/></asset>
<worldbody><geom type="hfield" hfield="h"/><light/><camera name="eye"/><site name="s"/>
  <body pos="0 0 3"><joint name="j"/><geom type="box" size=".1 .2 .3" material="m"/>
  <geom type="mesh" mesh="t"/></body></worldbody>
<actuator><motor joint="j"/></actuator><custom><numeric name="n" data="1"/></custom>
<keyframe><key qpos="1"/></keyframe><sensor>{}</sensor></mujoco>"""
RAY = '<rangefinder site="s"/>'
CAMERA = '<framepos objtype="camera" objname="eye"/>'


def scene(sensor=""):
    return from_xml(SCENE.format(sensor))


def saved(model):
    """Return every byte of the model, as MuJoCo saves it."""
    buffer = np.empty(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, buffer)
    return buffer.tobytes()


def edit(model):
    model.body_mass[1] *= 1.5
    model.body_ipos[1] += 0.1
    model.geom_size[1] *= 1.1
    model.hfield_data[0] += 0.1
    model.hfield_size[0, 0] += 1
    model.opt.gravity[2] -= 1
    model.opt.iterations += 1
    mujoco.mj_setConst(model, mujoco.MjData(model))


def test_recycled_versions_and_working_copies_equal_the_edited_model(monkeypatch):
    model = scene()
    mirror = ModelMirror(model, copies=2)
    working = WorkingCopy(mirror.current.model)
    for _ in range(4):
        edit(model)
        mirror.follow()
        monkeypatch.setattr(copy, "copy", None)  # only the first edit may make a full copy
        working.overwrite(mirror.current.model)
        for each in (mirror.current.model, working.model):
            assert each.opt == model.opt and each.stat.meaninertia == model.stat.meaninertia
            each.stat = model.stat  # the other statistics are only for drawing
            assert saved(each) == saved(model)


@pytest.mark.parametrize(
    ("hold", "mass"),
    [
        (lambda model: model, lambda held: held.body_mass[1]),
        (mujoco.MjData, lambda held: held.model.body_mass[1]),
        (weakref.ref, lambda held: held().body_mass[1]),
        (lambda model: model.body_mass[1:], lambda held: held[0]),
    ],
    ids=["model", "data", "weak reference", "view"],
)
def test_a_version_that_is_held_never_changes(hold, mass):
    model = scene()
    mirror = ModelMirror(model)
    first = model.body_mass[1]
    held = hold(mirror.current.model)
    for _ in range(4):
        edit(model)
        mirror.follow()
        assert mass(held) == first


def test_an_edit_that_lands_during_a_take_over_is_seen_next_time(monkeypatch):
    model = scene()
    mirror = ModelMirror(model)
    compare = ModelWatch._changed_entries

    def interrupted(*given):
        model.dof_damping[0] = 7
        return compare(*given)

    monkeypatch.setattr(ModelWatch, "_changed_entries", interrupted)
    model.dof_armature[0] = 3
    assert mirror.follow().fields == ["dof_armature"]
    assert mirror.follow().fields == ["dof_damping"]
    assert mirror.current.model.dof_damping[0] == 7 and mirror.follow() is None


@pytest.mark.parametrize(
    ("sensor", "field", "index", "is_physical"),
    [
        ("", "geom_rgba", (1, 3), False),
        ("", "geom_group", 1, False),
        ("", "light_pos", (0, 0), False),
        ("", "cam_pos", (0, 0), False),
        ("", "key_qpos", (0, 0), False),
        ("", "numeric_data", 0, False),
        (RAY, "geom_rgba", (1, 0), False),
        (RAY, "geom_rgba", (1, 3), True),
        (RAY, "mat_rgba", (0, 3), True),
        (CAMERA, "cam_pos", (0, 0), True),
        ("", "actuator_group", 0, True),
    ],
)
def test_only_an_edit_that_physics_sees_makes_a_version(sensor, field, index, is_physical):
    model = scene(sensor)
    mirror = ModelMirror(model)
    before = mirror.current.number
    getattr(model, field)[index] = 2
    mirror.follow()
    assert (mirror.current.number != before) == is_physical
    assert getattr(mirror.current.model, field)[index] == 2


def test_a_cached_result_ends_with_its_version_and_keeps_no_model_alive():
    calls = []
    mass = cached_per_model(lambda model, body: calls.append(1) or float(model.body_mass[body]))
    model = scene()
    mirror = ModelMirror(model)
    seen = set()
    for _ in range(4):
        edit(model)
        mirror.follow()
        seen.add(id(mirror.current.model))
        assert mass(mirror.current.model, 1) == mass(mirror.current.model, 1) == model.body_mass[1]
    assert len(calls) == 4 and len(seen) == 2
    last = weakref.ref(mirror.current.model)
    del mirror
    gc.collect()
    assert last() is None
