import math
import pickle

import numpy as np
import pytest
import torch

from zoplan import Timed


def test_points_are_joined_by_lines_and_the_ends_are_held():
    epoch, points = 1.8e9, torch.tensor([[0.0, 1], [1, 1], [1, 3]])
    path = pickle.loads(pickle.dumps(Timed(epoch + np.array([0, 0.5, 1.5]), points)))
    times = epoch + np.array([-9, 0.125, 0.5, 1, 9])
    assert path(times).tolist() == [[0, 1], [0.25, 1], [1, 1], [1, 2], [1, 3]]
    assert Timed([0, 2], [1, 2])(1.0) == 1.5 and Timed([3], [[1, 2]])(0).tolist() == [1, 2]
    assert Timed(lambda t: torch.tensor([t, 2 * t]))([1, 2]).tolist() == [[1, 2], [2, 4]]


def test_quaternions_turn_evenly_and_the_short_way():
    pose = Timed([0, 1], [0, 4], [[2, 0, 0, 0], [-math.cos(1), 0, 0, -math.sin(1)]])
    assert pose(0.25) == pytest.approx([1, math.cos(0.25), 0, 0, math.sin(0.25)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1],), "times with points"),
        ((math.sin, [0, 1]), "one function"),
        (([0, 0], [1, 2]), "rise"),
        (([], []), "one or more"),
        (([0, 1], [1, 2, 3]), r"\[2\] or \[2, k\], not \[3\]"),
        (([0, 1], [1, math.inf]), "finite"),
        (([0, 1], [[1], [1, 2]]), "one shape"),
        (([0], None, [[1, 0, 0]]), r"\[1, 4\]"),
        (([0], None, [[0, 0, 0, 0]]), "zero"),
    ],
)
def test_bad_points_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Timed(*arguments)
