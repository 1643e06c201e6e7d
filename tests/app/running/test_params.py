import math

import numpy as np
import pytest

import zoplan
from zoplan.app.running.params import set_param


@pytest.mark.parametrize(
    ("old", "value", "wanted"),
    [
        (False, "false", "true or false"),
        (np.True_, 0.5, "true or false"),
        ((True, False), ["no", True], "true or false"),
        ({"careful": True}, {"careful": "false"}, "true or false"),
        (3, "3", "a number"),
        (3, True, "a number"),
        (np.float32(1), [1.0], "a number"),
        ((0, 0), "1, 2", "a list"),
        ((0, 0), ["1", "2"], "a number"),
        ("trot", 1, "text"),
        ({"x": 1}, 1, "a table"),
        (np.zeros(2), [[1], 2], "numbers"),
        (np.zeros(2), [math.nan, 2], "numbers"),
        (zoplan.Timed([0, 1], [0, 1]), "1", "numbers"),
    ],
)
def test_a_value_of_another_kind_is_refused(old, value, wanted):
    with pytest.raises(ValueError, match=f"'p'.* must be {wanted}"):
        set_param({"p": old}, "p", value)


@pytest.mark.parametrize(
    ("old", "value", "expected"),
    [
        (True, 0, False),
        (3, 4.0, 4),
        (0, 0.5, 0.5),
        (0.5, 2, 2.0),
        (None, [1], [1]),
        ("a", "b", "b"),
    ],
)
def test_a_value_takes_the_type_of_the_task_s(old, value, expected):
    set_param(params := {"p": old}, "p", value)
    assert repr(params["p"]) == repr(expected)
