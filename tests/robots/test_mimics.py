"""Mimics whose own limits disagree with their leaders'."""

import mujoco
import pytest

import zoplan
from tests.robots.urdfs import joint, link, saved, urdf


def finger(name, ends, mimic=""):
    text = joint(name, "revolute", "palm", f"{name}_tip", more=mimic and f"<mimic {mimic}/>")
    return link(f"{name}_tip") + text.replace('"-2" upper="2"', '"{}" upper="{}"'.format(*ends))


def load(folder, *fingers):
    return zoplan.load_urdf(saved(folder, urdf(link("palm"), *fingers)))


@pytest.mark.parametrize(
    ("ends", "coupling", "expected", "reach", "note"),
    [
        ((0, 0.8), 'multiplier="-1"', (-0.8, 0), 0.8, "contradict"),
        ((0, 0.88), 'multiplier="-1"', (-0.8, 0), 0.8, "contradict"),
        ((0, 0.8), 'multiplier="2"', (0, 1.6), 0.8, "contradict"),
        ((0, 0.8), 'offset=".3"', (0.3, 1.1), 0.8, "contradict"),
        ((0.2, 0.2), "", (0, 0.8), 0.8, "contradict"),
        ((0, 0.5), "", (0, 0.5), 0.5, "a part of their range"),
        ((-0.79, 0), 'multiplier="-1"', (-0.79, 0), 0.79, ""),
        ((0, 0.8), 'multiplier=".5"', (0, 0.8), 0.8, ""),
    ],
)
def test_the_leader_keeps_its_range_or_a_note_says_why_not(
    ends, coupling, expected, reach, note, tmp_path
):
    trail = finger("trail", ends, f'joint="lead" {coupling}')
    robot = load(tmp_path, finger("lead", (0, 0.8)), trail)
    assert robot.model.joint("trail").range == pytest.approx(expected)
    assert robot.pinocchio.lowerPositionLimit[1] == pytest.approx(expected[0])
    notes = [text for text in robot.notes if text.startswith("Mimics")]
    assert (note in notes[0] and "trail" in notes[0]) if note else not notes
    robot.model.opt.gravity = 0
    data = mujoco.MjData(robot.model)
    data.ctrl = 1
    mujoco.mj_step(robot.model, data, 1500)
    assert data.joint("lead").qpos[0] == pytest.approx(reach, abs=0.02)


def test_a_chain_of_mimics_is_settled_from_its_leader_on(tmp_path):
    last = finger("last", (0, 0.8), 'joint="trail"')
    trail = finger("trail", (0, 0.8), 'joint="lead" multiplier="-1"')
    robot = load(tmp_path, last, trail, finger("lead", (0, 0.8)))
    assert robot.model.joint("last").range == pytest.approx([-0.8, 0])


def test_a_loop_of_mimics_is_noted(tmp_path):
    robot = load(tmp_path, finger("a", (0, 1), 'joint="b"'), finger("b", (0, 1), 'joint="a"'))
    assert any("loop" in note and "a, b" in note for note in robot.notes)
