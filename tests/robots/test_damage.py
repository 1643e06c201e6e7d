"""A real URDF with one fault gives a model that Pinocchio agrees with, or names the place."""

import copy
import random
from pathlib import Path
from xml.etree import ElementTree

import pytest

import zoplan
from zoplan.robots.agreement import TOLERANCE, disagreement
from zoplan.robots.urdf.packages import resolve

FILES = (
    "panda_description/urdf/panda.urdf",
    "ur_description/urdf/ur5_robot.urdf",
    "go2_description/urdf/go2.urdf",
    "double_pendulum_description/urdf/double_pendulum_simple.urdf",
)
NUMBERS = ("0,1", "1.0.0", "O.5", "1e", "", "nan", "inf", "-1", "0", "1e400", "1e-320", "1 2", "2m")
WORDS = ("", "world", "floating", "planar", "fixed", "prismatic", "Revolute")


def damage(robot, chance):
    """Make one fault. Gives its description, and the names of which an error must have one."""
    parts = [part for part in robot if part.tag in ("link", "joint", "material")]
    part = chance.choice(parts)
    parent, element = chance.choice([(robot, part), *((p, c) for p in part.iter() for c in p)])
    names = {e.get(key) for e in part.iter() for key in ("name", "link")}
    fault = chance.choice(["drop", "double", "rename", *["unset", "misspell", "misspell"] * 2])
    if fault == "drop":
        parent.remove(element)
    elif fault == "double":
        parent.append(copy.deepcopy(element))
    elif fault == "rename" or not element.attrib:
        element.tag += "s"
    elif fault == "unset":
        del element.attrib[chance.choice(list(element.attrib))]
    else:
        words = element.get(key := chance.choice(list(element.attrib))).split() or [""]
        is_word = words[0][:1].isalpha()
        words[chance.randrange(len(words))] = chance.choice(WORDS if is_word else NUMBERS)
        element.set(key, " ".join(words))
    places = {repr(name) for name in names | {part.get("name")} if name}
    if not part.get("name"):
        places.add(f"{part.tag} after" if robot.find(part.tag) is not part else f"first {part.tag}")
    return f"{fault} <{element.tag}> {element.attrib}", places


def check(file, seed, folder):
    source = resolve(f"package://example-robot-data/robots/{file}", Path.cwd(), [])
    tree, chance = ElementTree.parse(source), random.Random(f"{file} {seed}")
    for mesh in tree.findall("link/visual/geometry/mesh"):  # converting them would take seconds
        mesh.set("filename", mesh.get("filename").replace(".dae", ".gone"))
    fault, places = damage(tree.getroot(), chance)
    tree.write(path := folder / "damaged.urdf")
    try:
        robot = zoplan.load_urdf(path, floating_base=seed % 4 == 0)
    except (ValueError, FileNotFoundError) as error:
        assert any(place in str(error) for place in places), fault
    else:
        assert max(disagreement(robot).values()) < TOLERANCE, fault


@pytest.mark.parametrize("file", FILES)
def test_a_damaged_file_gives_a_model_or_names_the_place(file, tmp_path):
    for seed in range(10):
        check(file, seed, tmp_path)
