"""URDFs as exporters write them."""

from math import inf

import mujoco
import numpy as np
import pytest

import zoplan
from tests.robots.urdfs import ARM, TETRAHEDRON, joint, link, mesh, saved, urdf
from zoplan.robots.agreement import disagreement

LIMIT = '<limit lower="-2" upper="2" effort="30" velocity="4"/>'


def load(folder, limit=LIMIT, kind="revolute", axis="0 0 1", shapes="", more=""):
    elbow = joint("elbow", kind, "base", "arm", axis).replace(LIMIT, limit)
    elbow = elbow.replace('<axis xyz=""/>', "")
    return zoplan.load_urdf(saved(folder, urdf(link("base"), link("arm", shapes), elbow, more)))


@pytest.mark.parametrize("kind", ["revolute", "prismatic"])
@pytest.mark.parametrize(
    ("ends", "expected", "is_noted"),
    [
        ('upper="1.5"', (0, 1.5), False),
        ('lower="-1"', (-1, 0), False),
        ('lower="1" upper="-2"', (-2, 1), True),
        ('lower=".5" upper=".5"', (0.5, 0.5), True),
        ('lower="-inf" upper="INF"', (-inf, inf), False),
        ('lower="-1.8e308" upper="1.79769e+308"', (-inf, inf), False),
        ('lower="-1e16" upper="1"', (-inf, 1), False),
        ('lower="0" upper="inf"', (0, inf), False),
        ('lower="-1" upper="-1"', (-inf, inf), True),
        ('lower="0" upper="0"', (-inf, inf), True),
    ],
)
def test_both_libraries_get_the_range(kind, ends, expected, is_noted, tmp_path):
    robot = load(tmp_path, f'<limit {ends} effort="5"/>', kind)
    own, other = robot.model.joint("elbow"), robot.pinocchio
    assert own.limited == (expected != (-inf, inf))
    assert not own.limited or np.allclose(own.range, np.clip(expected, -1e9, 1e9))
    assert np.allclose([*other.lowerPositionLimit, *other.upperPositionLimit], expected)
    assert ("elbow" in "".join(robot.notes)) == is_noted


@pytest.mark.parametrize("value", ["-1", "-1.0", "0", "inf", "-inf", "1.8e308", "3.40282e+38"])
def test_no_limit_on_effort_and_velocity(value, tmp_path):
    robot = load(tmp_path, f'<limit lower="-1" upper="1" effort="{value}" velocity="{value}"/>')
    data = mujoco.MjData(robot.model)
    data.ctrl = 500
    mujoco.mj_forward(robot.model, data)
    assert data.qfrc_actuator == 500 and not robot.velocity_limits
    assert robot.pinocchio.effortLimit == robot.pinocchio.velocityLimit == inf


@pytest.mark.parametrize(("axis", "normal"), [("", 2), ("0 0 1", 2), ("0 2 0", 1), ("1 0 0", 0)])
def test_a_planar_joint_is_driven_in_its_plane(axis, normal, tmp_path):
    robot = load(tmp_path, kind="planar", axis=axis)
    model = robot.model
    assert [model.actuator(a).name for a in range(3)] == ["elbow_TX", "elbow_TY", "elbow_RZ"]
    assert model.actuator_ctrlrange.tolist() == [[-30, 30]] * 3
    assert model.jnt_range.tolist() == [[-2, 2], [-2, 2], [0, 0]]
    assert np.allclose([np.cross(*model.jnt_axis[:2]), model.jnt_axis[2]], np.eye(3)[normal])
    assert max(disagreement(robot).values()) < 1e-9


def test_a_hinge_without_an_axis_turns_about_x(tmp_path):
    robot = load(tmp_path, axis="")
    assert robot.model.jnt_axis.tolist() == [[1, 0, 0]]
    assert robot.pinocchio.joints[1].shortname() == "JointModelRX"


@pytest.mark.parametrize(
    ("settings", "name", "place"),
    [
        ('meshdir="parts"', "sub/a.obj", "parts/sub/a.obj"),
        ('assetdir="parts/"', "a.obj", "parts/a.obj"),
        ('meshdir="parts" strippath="true"', "package://gone/meshes/a.obj", "parts/a.obj"),
        ('meshdir="parts"', "package://gone/meshes/a.obj", "parts/a.obj"),
        ('strippath="true"', "C:\\meshes\\a.obj", "a.obj"),
    ],
)
def test_mujocos_own_mesh_settings(settings, name, place, tmp_path):
    saved(tmp_path, TETRAHEDRON, place)
    more = f"<mujoco><compiler {settings}/></mujoco>"
    assert load(tmp_path, shapes=mesh("collision", name), more=more).model.nmeshvert == 4


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ('<box size="1 1"/>', "size of the box in a <collision> of link 'arm' must be 3 numbers"),
        ('<cylinder radius="1"/>', "link 'arm' needs a length"),
        ('<sphere radius="0,1"/>', "link 'arm'.*Decimals take a point"),
        ('<sphere radius="-1"/>', "link 'arm' has a negative size"),
        ('<mesh filename="a.obj" scale="1e-9"/>', "link 'arm'"),
        ("<mesh/>", "link 'arm' needs a filename"),
        ("<cone/>", "link 'arm'.*Valid choices: box"),
    ],
)
def test_a_wrong_shape_names_its_link(shape, message, tmp_path):
    saved(tmp_path, TETRAHEDRON, "a.obj")
    with pytest.raises(ValueError, match=message):
        load(tmp_path, shapes=f"<collision><geometry>{shape}</geometry></collision>")


def test_an_added_body_has_mass_and_the_links_keep_theirs(tmp_path):
    ball = '<collision><geometry><sphere radius=".01"/></geometry></collision>'
    text = ARM.replace('"tool"/>', f'"tool">{ball}</link>', 1)
    robot = zoplan.load_urdf(saved(tmp_path, text))
    spec = robot.spec.copy()
    spec.worldbody.add_body(name="box").add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, size=[0.1] * 3)
    model = spec.compile()
    assert model.body_mass == pytest.approx([0, 1, 1, 1, 0, 8], abs=1e-9)
    assert model.body_inertia[:-1] == pytest.approx(robot.model.body_inertia)


def dummy(mass, moment):
    moments = f'ixx="{moment}" iyy="{moment}" izz="{moment}"'
    return (
        f'<link name="hub"><inertial><mass value="{mass}"/><inertia {moments}/></inertial></link>'
    )


@pytest.mark.parametrize("hub", ['<link name="hub"/>', dummy(1e-9, 1e-9), dummy(2, 0)])
def test_a_floating_base_that_spins_freely_under_its_arm_is_named(hub, tmp_path):
    slew = joint("slew", "revolute", "hub", "boom").replace('xyz=".3 0 0"', 'xyz="0 0 0"')
    robot = zoplan.load_urdf(saved(tmp_path, urdf(hub, link("boom"), slew)), floating_base=True)
    assert any("no mass" in note and "root_joint (link hub)" in note for note in robot.notes)


@pytest.mark.parametrize(("axis", "is_named"), [("1 0 0", True), ("0 1 0", False)])
def test_a_link_without_mass_is_named_only_between_joints_on_one_axis(axis, is_named, tmp_path):
    first = joint("first", "revolute", "base", "hub", "1 0 0")
    second = joint("second", "revolute", "hub", "boom", axis)
    text = urdf(link("base"), '<link name="hub"/>', link("boom"), first, second)
    notes = zoplan.load_urdf(saved(tmp_path, text)).notes
    assert any("first (link hub)" in note for note in notes) == is_named
