"""Clips a square by half-planes, and picks the four corners that MuJoCo keeps as contacts.

MuJoCo's choice depends on which corner comes first, so the corners stay in its order.
"""

from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    select,
)

_MOST_TRIALS = 128
_GAIN = 1 + 1e-6  # the same four corners in another order must not win by rounding


@dataclass(frozen=True)
class Polygon:
    """A polygon. In each lane, it consists of the first `count` of the corners [n, 2]."""

    corners: np.ndarray
    count: Value

    def corner(self, number: Value) -> np.ndarray:
        """Return the corner with this number, which may differ from lane to lane."""
        found = self.corners[0]
        for k in range(1, len(self.corners)):
            found = sp.where(number >= float(k), self.corners[k], found)
        return found

    def after(self, number: Value) -> Value:
        """Return the number of the next corner."""
        return select(number + 1.0 < self.count, number + 1.0, 0.0)


SQUARE = Polygon(sp.vector([1, 1, 1, -1, -1, -1, -1, 1]).reshape(4, 2), 4.0)


def cut(polygon: Polygon, line: np.ndarray) -> Polygon:
    """Return the part of the polygon where `line @ (x, y, 1)` is not positive."""
    corners, found = polygon.corners, []
    for k, start in enumerate(corners):
        end = sp.where(polygon.count > k + 1.0, corners[(k + 1) % len(corners)], corners[0])
        before, after = (sum(line[:2] * point, line[2]) for point in (start, end))
        crosses = ((before < 0.0) & (after > 0.0)) | ((before > 0.0) & (after < 0.0))
        exists = polygon.count > float(k)
        found.append((start + (end - start) * (before / (before - after)), exists & crosses))
        found.append((end, exists & (after <= 0.0)))
    return _packed(found, len(corners) + 1)


def below(polygon: Polygon, line: np.ndarray) -> Polygon:
    """Return the polygon with only the corners at which `line @ (x, y, 1)` is not positive."""
    found = [
        (point, (polygon.count > float(k)) & (sum(line[:2] * point, line[2]) <= 0.0))
        for k, point in enumerate(polygon.corners)
    ]
    return _packed(found, len(found))


def four_corners(polygon: Polygon, lanes: Value) -> np.ndarray:
    """Return the numbers of four corners that span a large area, though not always the largest.

    With each corner as the first, the last of the four moves on for as long as the area grows.
    After each of its steps the third does the same, and then the second.
    """

    def area(numbers: np.ndarray) -> Value:
        a, b, c, d = map(polygon.corner, numbers)
        return abs((a - c)[0] * (b - d)[1] - (a - c)[1] * (b - d)[0])

    start = sp.vector(range(4))
    current, best, largest = Variable(start), Variable(start), Variable(area(start))
    # This tells which of the four is tried next. It is 0 in the lanes that are done.
    turn = Variable(select(lanes & (polygon.count > 4.0), 3.0, 0.0))
    with loop(_MOST_TRIALS):
        numbers, place = current.get(), turn.get()
        leave_if(invert(any_lane(is_busy := place > 0.0)))
        trial, is_free = numbers.copy(), is_busy
        for k in (1, 2, 3):
            trial[k] = select(_same(place, float(k)), polygon.after(numbers[k]), numbers[k])
            is_free = is_free & invert(_same(trial[k], numbers[k - 3]))
        found = area(trial)
        grows = is_free & (found > largest.get() * _GAIN)
        largest.set(select(grows, found, largest.get()))
        best.set(sp.where(grows, trial, best.get()))

        restarts, pushed = (place > 2.0) & invert(grows), numbers.copy()
        pushed[0] = numbers[0] + 1.0
        for k in (1, 2, 3):
            pushed[k] = select(
                _same(pushed[k - 1], numbers[k]), polygon.after(numbers[k]), numbers[k]
            )
        current.set(sp.where(grows, trial, sp.where(restarts, pushed, numbers)))
        is_done = invert(is_busy) | (restarts & (pushed[0] >= polygon.count))
        on_success = select(place > 2.0, 2.0, place)
        on_failure = select(_same(place, 2.0), 1.0, 3.0)
        turn.set(select(is_done, 0.0, select(grows, on_success, on_failure)))
    return best.get()


def _same(first: Value, second: Value) -> Value:
    return abs(first - second) < 0.5


def _packed(found: list[tuple[np.ndarray, Value]], size: int) -> Polygon:
    """Pack the points that exist at the start of a polygon. Each also fills the later places."""
    corners, count = sp.zeros(size, 2), 0.0
    for number, (point, exists) in enumerate(found):
        place = select(exists, count, float(size))
        for k in range(min(number + 1, size)):
            corners[k] = sp.where(place <= float(k), point, corners[k])
        count = count + select(exists, 1.0, 0.0)
    return Polygon(corners, count)
