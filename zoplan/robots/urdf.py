"""`load_urdf`: MuJoCo's own importer, with what a robot's URDF needs before and after it."""

import copy
import logging
import os
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import mujoco

from zoplan.errors import check_flag, some
from zoplan.physics.quiet import quiet_mujoco
from zoplan.robots.inertias import restore_moments, set_inertials, take_inertials
from zoplan.robots.mechanism import add_mechanism, limits
from zoplan.robots.meshes import gather_meshes
from zoplan.robots.overlaps import lasting_overlaps
from zoplan.robots.packages import resolve
from zoplan.robots.robot import Robot
from zoplan.robots.urdf_xml import link_of, read_document, root_link

AnyPath = str | os.PathLike[str]
_BASE_JOINT = "root_joint"  # as Pinocchio calls it
_NO_VISUALS, _NO_COLLISIONS = _HARMLESS = (
    "Visual meshes that are missing or that MuJoCo cannot read are left out",
    "Links that always overlap do not collide",
)
_LOG = logging.getLogger("zoplan")


def load_urdf(
    path: AnyPath, floating_base: bool = False, package_dirs: AnyPath | Iterable[AnyPath] = ()
) -> Robot:
    """The robot in a URDF, with a motor on every joint that is not a mimic.

    Args:
        path: A file, or "package://NAME/PATH".
        floating_base: Whether the root link moves freely, on a joint named "root_joint".
        package_dirs: Packages, or folders that hold them. The folders above the file and the
            installed packages are searched too.
    """
    check_flag("floating_base", floating_base)
    given = [package_dirs] if isinstance(package_dirs, str | os.PathLike) else package_dirs
    folders = [Path(folder).expanduser().absolute() for folder in given]
    if str(path).startswith("package://"):
        path = resolve(str(path), Path.cwd(), folders)
    if not os.path.isfile(file := Path(path).expanduser()):
        raise FileNotFoundError(f"There is no URDF file {str(path)[:200]!r}.")
    try:
        robot = _build(read_document(file), file.absolute().parent, floating_base, folders)
    except (ValueError, FileNotFoundError) as error:
        kind = ValueError if isinstance(error, ValueError) else FileNotFoundError
        raise kind(f"{file}: {str(error).strip()}") from None
    for note in robot.notes:
        level = logging.INFO if note.startswith(_HARMLESS) else logging.WARNING
        _LOG.log(level, "%s: %s", file.name, note)
    return robot


def _build(document: Element, folder: Path, floating_base: bool, packages: list[Path]) -> Robot:
    if floating_base:
        _set_afloat(document)
    skeleton, speeds = _skeleton(document), limits(document, "velocity")
    limits(document, "effort")  # MuJoCo's own complaint would not name the joint
    inertials = take_inertials(document)
    assets, dropped = gather_meshes(document, folder, packages)
    spec = _imported(document, assets)
    set_inertials(spec, inertials)
    unbounded = add_mechanism(spec, document)
    with quiet_mujoco():
        model = spec.compile()
        if overlaps := lasting_overlaps(model):
            for first, second in overlaps:
                spec.add_exclude(bodyname1=first, bodyname2=second)
            model = spec.compile()
        restore_moments(model, inertials)
    findings = {
        _NO_VISUALS: dropped,
        "Motors are unbounded, since their joints have no effort limit": unbounded,
        _NO_COLLISIONS: [" with ".join(pair) for pair in overlaps],
        "Links have inertias that no real body can have": [
            name for name, inertial in inertials.items() if not inertial.is_possible
        ],
        "Joints move next to no mass, so they cannot be simulated": [
            model.joint(joint).name for joint in model.dof_jntid[model.dof_M0 < 1e-10]
        ],
    }
    notes = tuple(f"{what}: {some(names)}." for what, names in findings.items() if names)
    return Robot(model, spec, speeds, notes, skeleton)


def _set_afloat(document: Element) -> None:
    """Hang the root link on a floating joint from the world, unless it hangs on one already."""
    root = root_link(document)
    mounts = [joint for joint in document.findall("joint") if link_of(joint, "parent") == root]
    if len(mounts) == 1 and mounts[0].get("type") == "floating":
        return
    for element in document.iter():  # to MuJoCo, a link of this name is the world itself
        key = "name" if element.tag == "link" else "link"
        if element.get(key) == "world":
            element.set(key, "world_link")
    joint = Element("joint", name=_BASE_JOINT, type="floating")
    joint.extend([Element("parent", link="world"), Element("child", link=root_link(document))])
    document.extend([Element("link", name="world"), joint])


def _skeleton(document: Element) -> str:
    """The links and joints as Pinocchio needs them, without shapes."""
    skeleton = Element("robot", name=document.get("name", "robot"))
    skeleton.extend(copy.deepcopy(document.findall("joint")))
    for link in document.findall("link"):
        ElementTree.SubElement(skeleton, "link", link.attrib).extend(link.findall("inertial"))
    return ElementTree.tostring(skeleton, "unicode")


def _imported(document: Element, assets: dict[str, bytes]) -> mujoco.MjSpec:
    """With every link as a body. The file's own <mujoco> element keeps its other settings."""
    if (extension := document.find("mujoco")) is None:
        extension = ElementTree.SubElement(document, "mujoco")
    for compiler in extension.findall("compiler"):
        extension.remove(compiler)
    ElementTree.SubElement(extension, "compiler", fusestatic="false", discardvisual="false")
    taken = set()
    for shape in [*document.findall("link/collision"), *document.findall("link/visual")]:
        if shape.get("name") in taken:  # MuJoCo would print a warning, and may favour the visual
            shape.attrib.pop("name", None)
        taken.add(shape.get("name"))
    with quiet_mujoco():
        spec = mujoco.MjSpec.from_string(ElementTree.tostring(document, "unicode"), assets=assets)
    spec.assets = assets
    for mesh in spec.meshes:  # a mesh need not be closed, since no mass comes from it
        mesh.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL
    return spec
