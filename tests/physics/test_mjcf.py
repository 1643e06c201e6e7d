"""MJCF files as people save them."""

import codecs

import pytest

from tests.robots.urdfs import TETRAHEDRON
from zoplan.physics.model.mjcf import as_model, read_spec, save_spec


def write(path, body, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"<mujoco>{body}</mujoco>", encoding)
    return path


def ball(x):
    return f'<worldbody><body name="ball {x}" pos="{x} 0 0"><geom size="1"/></body></worldbody>'


@pytest.mark.parametrize("left", ["utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("right", ["utf-8", "utf-16"])
def test_includes_of_one_name_stay_apart(left, right, tmp_path):
    for folder, x, encoding in (("l & é", -1, left), ("r", 1, right)):
        write(tmp_path / folder / "scene.xml", "<include file='part.xml'/>", encoding)
        write(tmp_path / folder / "part.xml", f"<!-- 90° -->{ball(x)}", encoding)
    body = r'<include file="l &amp; é/scene.xml"/><include file="r\scene.xml"/>'
    scene = write(tmp_path / "scene.xml", body + '<!-- <include file="old.xml"/> -->')
    assert as_model(scene).body_pos[1:, 0].tolist() == [-1, 1]


def test_an_attached_model_and_a_mesh_are_found_beside_their_files(tmp_path):
    write(tmp_path / "arm/model.xml", '<include file="part.xml"/>', "utf-16")
    write(tmp_path / "arm/part.xml", ball(2))
    write(tmp_path / "part.xml", ball(3))
    write(tmp_path / "rock/part.xml", '<asset><mesh file="rock.obj"/></asset>')
    (tmp_path / "rock/rock.obj").write_text(TETRAHEDRON)
    body = """<asset><model name="arm" file="arm/model.xml"/></asset><include file="rock/part.xml"/>
    <worldbody><attach model="arm" body="ball 2" prefix="arm "/></worldbody>"""
    model = as_model(write(tmp_path / "model.xml", body))
    assert model.body("arm ball 2").pos[0] == 2 and model.nmesh == 1


def test_a_missing_include_is_not_taken_for_another_of_its_name(tmp_path):
    write(tmp_path / "left/wall.xml", ball(1), "utf-16")
    body = '<include file="left/wall.xml"/><include file="right/wall.xml"/>'
    with pytest.raises(ValueError, match=r"'right/wall\.xml', which does not exist"):
        as_model(write(tmp_path / "scene.xml", body))


@pytest.mark.parametrize(
    ("start", "comment"),
    [
        (b"", b"90\xb0"),
        (codecs.BOM_UTF8, b"90\xb0 \x81"),
        (b'<?xml version="1.0" encoding="US-ASCII"?>', b"90\xb0"),
        (b'<?xml version="1.0" encoding="ISO-8859-1"?>', b"saved again as UTF-8"),
    ],
)
def test_names_in_utf8_survive_legacy_leftovers(start, comment, tmp_path):
    body = '<worldbody><body name="Anhänger"/></worldbody></mujoco>'.encode()
    (tmp_path / "cart.xml").write_bytes(start + b"<mujoco><!-- " + comment + b" -->" + body)
    assert as_model(tmp_path / "cart.xml").body(1).name == "Anhänger"


def test_a_saved_spec_finds_its_meshes_from_another_folder(tmp_path):
    tetrahedron = b"v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
    for folder in ("robot/meshes", "fits"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "robot/meshes/a.obj").write_bytes(tetrahedron)
    (tmp_path / "robot/a.xml").write_text("""<mujoco><compiler meshdir="meshes"/>
      <asset><mesh file="a.obj"/></asset>
      <worldbody><geom type="mesh" mesh="a"/></worldbody></mujoco>""")
    spec = read_spec(tmp_path / "robot/a.xml")
    spec.assets = {"b.obj": tetrahedron}
    spec.add_mesh(name="b", file="b.obj")
    spec.compile()
    save_spec(spec, tmp_path / "fits/c.xml")
    assert as_model(tmp_path / "fits/c.xml").nmeshvert == 8
    assert str(tmp_path) not in (tmp_path / "fits/c.xml").read_text()
