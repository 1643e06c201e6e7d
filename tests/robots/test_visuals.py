import coal
import mujoco
import numpy as np
import pytest
from PIL import Image

import zoplan
from tests.robots.urdfs import link, mesh, saved, urdf
from zoplan.app.media import video
from zoplan.robots.urdf.packages import resolve

COLOURS = {"red": "1 0 0 1", "blue": "0 0 1 1"}
EFFECT = """<effect id="{0}-fx"><profile_COMMON><technique sid="t"><lambert>
    <diffuse><color>{1}</color></diffuse></lambert></technique></profile_COMMON></effect>"""
MATERIAL = '<material id="{0}"><instance_effect url="#{0}-fx"/></material>'
NODE = """<node id="{0}-node">{1}<instance_geometry url="#g"><bind_material><technique_common>
    <instance_material symbol="m" target="#{0}"/>
    </technique_common></bind_material></instance_geometry></node>"""


def collada(up):
    """A red and a blue tetrahedron, in millimetres, of which one is turned and both are moved."""
    return f"""<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
    <asset><unit meter="0.001"/><up_axis>{up}</up_axis></asset>
    <library_effects>{"".join(EFFECT.format(*c) for c in COLOURS.items())}</library_effects>
    <library_materials>{"".join(map(MATERIAL.format, COLOURS))}</library_materials>
    <library_geometries><geometry id="g"><mesh><source id="p">
    <float_array id="a" count="12">0 0 0 100 0 0 0 200 0 0 0 300</float_array>
    <technique_common><accessor source="#a" count="4" stride="3"><param name="X" type="float"/>
    <param name="Y" type="float"/><param name="Z" type="float"/></accessor></technique_common>
    </source><vertices id="v"><input semantic="POSITION" source="#p"/></vertices>
    <triangles count="4" material="m"><input semantic="VERTEX" source="#v" offset="0"/>
    <p>0 2 1 0 1 3 0 3 2 1 2 3</p></triangles></mesh></geometry></library_geometries>
    <library_visual_scenes><visual_scene id="s"><node id="n"><translate>500 0 0</translate>
    {NODE.format("red", "")}{NODE.format("blue", "<rotate>0 0 1 90</rotate>")}
    </node></visual_scene></library_visual_scenes>
    <scene><instance_visual_scene url="#s"/></scene></COLLADA>"""


def points(model, geoms):
    mujoco.mj_kinematics(model, data := mujoco.MjData(model))
    found = []
    for geom in geoms:
        own = model.mesh(model.geom_dataid[geom])
        vertices = model.mesh_vert[own.vertadr[0] :][: own.vertnum[0]]
        found.append(vertices @ data.geom_xmat[geom].reshape(3, 3).T + data.geom_xpos[geom])
    return np.vstack(found)


@pytest.mark.parametrize("up", ["Z_UP", "Y_UP"])
def test_collada_has_its_units_places_and_colours(up, tmp_path, monkeypatch):
    monkeypatch.setenv("ZOPLAN_CACHE_DIR", str(tmp_path))
    file = saved(tmp_path, collada(up), "skin.DAE")
    path = saved(tmp_path, urdf(link("base", mesh("visual", file) + mesh("collision", file))))
    theirs = coal.MeshLoader().load(str(file)).vertices() / 1000  # it ignores the unit
    for _ in ("converted", "cached"):
        model = zoplan.load_urdf(path).model
        assert model.geom_group.tolist() == [3, 1, 1] and model.geom_contype.tolist() == [1, 0, 0]
        for geom in (1, 2):
            is_red = model.geom_rgba[geom].tolist() == [1, 0, 0, 1]
            assert is_red or model.geom_rgba[geom].tolist() == [0, 0, 1, 1]
            expected = (0.6, 0.2, 0.3) if is_red else (0.5, 0.1, 0.3)
            assert points(model, [geom]).max(axis=0) == pytest.approx(expected, abs=1e-6)
        for geoms in ([0], [1, 2]):
            ours = points(model, geoms)
            assert np.allclose(
                [ours.min(0), ours.max(0)], [theirs.min(0), theirs.max(0)], atol=1e-6
            )


def test_a_video_shows_the_colours_brightly(tmp_path):
    file = saved(tmp_path, collada("Z_UP"), "skin.dae")
    model = zoplan.load_urdf(saved(tmp_path, urdf(link("base", mesh("visual", file)))), True).model
    job = (model, {"qpos": model.qpos0[None]}, tmp_path / "robot.gif", 25)
    if (renderer := video.find_renderer()) is None:
        pytest.skip(video.NO_RENDERER)
    assert video._run_renderer(renderer, job, 60).returncode == 0
    pixels = np.asarray(Image.open(job[2]).convert("RGB")).reshape(-1, 3)
    coloured = pixels[pixels[:, 1] < 40]
    assert np.median(coloured.max(axis=1)) > 150 and pixels[0].min() > 100
    assert {0, 2} <= set(coloured.argmax(axis=1))


def test_a_broken_material_costs_only_the_colour(tmp_path):
    file = saved(tmp_path, collada("Z_UP").replace('-fx"/>', '-gone"/>'), "skin.dae")
    robot = zoplan.load_urdf(saved(tmp_path, urdf(link("base", mesh("visual", file)))))
    assert robot.model.nmeshface == 8 and not robot.notes


def test_a_real_visual_is_simplified_and_keeps_its_outline(tmp_path):
    name = "package://example-robot-data/robots/panda_description/meshes/visual/link1.dae"
    model = zoplan.load_urdf(saved(tmp_path, urdf(link("base", mesh("visual", name))))).model
    theirs = np.array(coal.MeshLoader().load(str(resolve(name, tmp_path, []))).vertices())
    ours = points(model, range(model.ngeom))
    assert np.allclose([ours.min(0), ours.max(0)], [theirs.min(0), theirs.max(0)], atol=1e-3)
    assert model.nmeshface <= 4000 and model.vis.headlight.ambient.min() > 0.3
