import codecs

import mujoco
import numpy as np
import pytest

import zoplan
from tests.robots.urdfs import ARM, BRANCHED, TETRAHEDRON, joint, link, mesh, saved, urdf


def test_joints_motors_and_fixed_links(tmp_path):
    robot = zoplan.load_urdf(saved(tmp_path, ARM))
    model = robot.model
    assert [model.actuator(a).name for a in range(model.nu)] == ["shoulder", "elbow"]
    assert model.actuator_ctrlrange.tolist() == [[-30, 30]] * 2
    assert model.jnt_limited.tolist() == [True, False]
    assert model.body("tool").pos.tolist() == [0.3, 0, 0]
    assert dict(robot.velocity_limits) == {"shoulder": 4, "elbow": 4} and not robot.notes


def test_a_mimic_follows_its_leader_and_has_no_motor(tmp_path):
    model = zoplan.load_urdf(saved(tmp_path, BRANCHED)).model
    data = mujoco.MjData(model)
    data.actuator("a_finger").ctrl = 3
    mujoco.mj_step(model, data, 200)
    leader, twin = data.joint("a_finger").qpos[0], data.joint("twin").qpos[0]
    assert model.nu == 3 and abs(leader) > 0.1 and twin == pytest.approx(0.1 - 2 * leader, abs=2e-3)


def test_a_floating_base_falls(tmp_path):
    model = zoplan.load_urdf(saved(tmp_path, ARM), floating_base=True).model
    mujoco.mj_forward(model, data := mujoco.MjData(model))
    assert data.joint("root_joint").qacc == pytest.approx([0, 0, -9.81, 0, 0, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("package://arm/meshes/a b.obj", "arm/meshes"),
        ("package://elsewhere/a%20b.obj", "../installed/elsewhere"),
        ("../meshes/a b.obj", "arm/meshes"),
        ("meshes\\a b.obj", "arm/urdf/meshes"),
    ],
)
def test_meshes_are_found(name, place, tmp_path):
    saved(tmp_path / "src", TETRAHEDRON, f"{place}/a b.obj")
    path = saved(tmp_path, urdf(link("base", mesh("collision", name))), "src/arm/urdf/arm.urdf")
    assert zoplan.load_urdf(path, package_dirs=tmp_path / "installed").model.nmeshvert == 4


def test_only_a_visual_mesh_may_be_missing_or_unreadable(tmp_path):
    saved(tmp_path, "<COLLADA/>", "skin.dae")
    visuals = mesh("visual", "skin.dae") + mesh("visual", "package://gone/x.stl")
    visuals += mesh("visual", saved(tmp_path, TETRAHEDRON, "fine.obj"))
    robot = zoplan.load_urdf(saved(tmp_path, urdf(link("base", visuals))))
    assert robot.model.ngeom == 1 and "skin.dae, x.stl" in robot.notes[0]
    path = saved(tmp_path, urdf(link("base", mesh("collision", "package://gone/x.stl"))))
    with pytest.raises(FileNotFoundError, match=r"link 'base'.*'gone'.*package_dirs"):
        zoplan.load_urdf(path)


@pytest.mark.parametrize(
    ("mark", "declared", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8", "utf-8"),
        (b"", "UTF-16", "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-8", "utf-16-be"),
        (b"", "ISO-8859-1", "latin-1"),
    ],
)
def test_encodings_change_nothing(mark, declared, encoding, tmp_path):
    text = ARM.replace("shoulder", "épaule")
    expected = zoplan.load_urdf(path := saved(tmp_path, text))
    text = f'<?xml version="1.0" encoding="{declared}"?>\n{text}'.replace("\n", "\r\n")
    path.write_bytes(mark + text.encode(encoding))
    robot = zoplan.load_urdf(path)
    assert robot.model.joint(0).name == robot.pinocchio.names[1] == "épaule"
    assert np.array_equal(robot.model.body_inertia, expected.model.body_inertia)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (urdf('<xacro:arm side="left"/>'), r"Run `xacro .*robot.urdf -o"),
        (ARM.replace('value="1"', 'value="${mass}"'), "xacro template"),
        ("", "not well-formed"),
        ("<mujoco/>", "root element is <robot>"),
        (ARM.replace('"continuous"', '"continous"'), "Did you mean 'continuous'"),
        (ARM.replace('child link="tool"', 'child link="tol"'), "child link of joint 'flange'"),
        (ARM.replace('effort="30"', 'effort="3,5"'), "effort of joint 'shoulder'"),
        (BRANCHED.replace('mimic joint="a_', 'mimic joint="b_'), "for 'twin' to mimic"),
        (urdf(link("a"), link("b")), "Exactly one link"),
        (urdf(link("a"), link("a")), "name of its own"),
        (urdf(link("a"), link("b"), joint("j", "fixed", "b", "b")), "loop"),
        (urdf(*(f'<link name="l{i}"/>' for i in range(2001))), "1 to 2000"),
    ],
    ids=lambda value: value[-20:],
)
def test_faulty_files(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        zoplan.load_urdf(saved(tmp_path, text))
