import pytest
import torch

from zoplan.costs import approach, grasp


@pytest.mark.parametrize(
    ("offset", "expected"),
    [
        ((0, 0, 0), 0),
        ((0, 0.05, 0), 0.05),  # on the axis, in front of the goal
        ((0.1, 0.3, 0), 0.1 + 0.3),  # beyond the clearance
        ((0, 0.05, 0.1), 0.1 + 0.05 + 3 * 0.15),  # behind the wall, where that is highest
        ((0.04, 0.05, 0), 0.04 + 0.05 + 3 * 0.05),  # where the wall has half its height
        ((0, -0.05, 0), 3 * 0.05),  # past the goal
    ],
)
def test_approach(offset, expected):
    goal = [1.0, 2.0, 3.0]
    points = (torch.tensor(goal) + torch.tensor(offset))[None, None]
    assert approach(points, goal, (0, 2, 0), 0.2, 0.04).item() == pytest.approx(expected, abs=1e-5)


def test_grasp_counts_the_error_only_while_the_object_is_held():
    closing = torch.tensor([[1.0, 1.0, 1.0, 0.0, 0.0]])
    gap = torch.tensor([[0.0, 0.02, 0.5, 0.0, 0.5]])
    found = grasp(closing, gap, torch.full((1, 5), 0.3), most=2.0)
    assert found[0].tolist() == pytest.approx([0.3, 0.3, 2.2, 2.0, 2.0])


def test_a_side_must_be_a_direction():
    with pytest.raises(ValueError, match="direction of three numbers"):
        approach(torch.zeros(1, 1, 3), [0, 0, 0], (0, 0, 0))
