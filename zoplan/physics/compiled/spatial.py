"""Vectors, rotations and spatial algebra on NumPy arrays of numbers or symbols.

A spatial vector is (angular, linear), in world axes, about the pivot of its body's `Frame`.
"""

from collections.abc import Iterable

import numpy as np

from zoplan.physics.compiled.codegen.functions import angle_of, sin_cos
from zoplan.physics.compiled.codegen.symbols import Value, is_symbol, is_zero, maximum, select, sqrt

TINY = 1e-15
# Far below float32's resolution, and above the noise that hides a model's zeros and ones.
_NOISE = 1e-9


def vector(values: Iterable[Value]) -> np.ndarray:
    """Return an array that can hold symbols."""
    return np.array([v if is_symbol(v) else float(v) for v in values], object)


def scalar(value: Value) -> Value:
    """Return a symbol as it is, and any number as a Python float."""
    return value if is_symbol(value) else float(value)


def nonzero(values: Iterable[Value]) -> list[int]:
    """Return the positions of the values that can be other than zero."""
    return [position for position, value in enumerate(values) if not is_zero(value)]


def zeros(*shape: int) -> np.ndarray:
    """Return an array of zeros that can hold symbols."""
    return np.full(shape, 0.0, object)


def snap(array: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """Round the constants that are within noise of 0 or of plus or minus `scale`."""

    def rounded(value: Value) -> Value:
        if is_symbol(value):
            return value
        exact = (x for x in (0.0, scale, -scale) if abs(value - x) < _NOISE * scale)
        return float(next(exact, value))

    return vector(map(rounded, array.flat)).reshape(array.shape)


def where(condition: Value, if_true: np.ndarray, if_false: np.ndarray) -> np.ndarray:
    """Apply `select` to each entry of two vectors."""
    return vector(select(condition, a, b) for a, b in zip(if_true, if_false, strict=True))


def cross(a: np.ndarray, b: np.ndarray, plus: Value = 0.0) -> np.ndarray:
    """Return the cross product. Adding to it here takes fewer instructions than afterwards."""
    start = zeros(3) + plus
    return vector(start[i] + a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3))


def long_dot(a: np.ndarray, b: np.ndarray) -> Value:
    """Return `a @ b`, added up in four sums that need not wait for each other."""
    first, second, third, fourth = (sum(a[k::4] * b[k::4], 0.0) for k in range(4))
    return (first + second) + (third + fourth)


def norm(a: np.ndarray) -> Value:
    """Return the length, kept above zero so that it can divide."""
    return sqrt(maximum(TINY**2, a @ a))


def normalised(a: np.ndarray) -> np.ndarray:
    """Return the unit vector along `a`, or zero."""
    return a / norm(a)


def unit_quat(q: np.ndarray) -> np.ndarray:
    """Return the quaternion at length one. As in MuJoCo, zeros stand for no rotation."""
    return where(q @ q < TINY**2, vector([1, 0, 0, 0]), normalised(q))


def skew(a: np.ndarray) -> np.ndarray:
    """Return the matrix of `cross(a, .)`."""
    return vector([0, -a[2], a[1], a[2], 0, -a[0], -a[1], a[0], 0]).reshape(3, 3)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """Return the lower triangle mirrored, so that the upper one is never computed."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def quat_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the rotation `b`, then `a`."""
    imaginary = a[0] * b[1:] + b[0] * a[1:] + cross(a[1:], b[1:])
    return vector([a[0] * b[0] - a[1:] @ b[1:], *imaginary])


def quat_inverse(q: np.ndarray) -> np.ndarray:
    """Return the opposite rotation of a unit quaternion."""
    return vector([q[0], *-q[1:]])


def quat_to_matrix(q: np.ndarray) -> np.ndarray:
    """Return the rotation matrix of a unit quaternion."""
    w, x, y, z = q
    x2, y2, z2 = 2.0 * q[1:]
    rows = [
        [1.0 - y * y2 - z * z2, x * y2 - w * z2, x * z2 + w * y2],
        [x * y2 + w * z2, 1.0 - x * x2 - z * z2, y * z2 - w * x2],
        [x * z2 - w * y2, y * z2 + w * x2, 1.0 - x * x2 - y * y2],
    ]
    return snap(np.array(rows, object))


def axis_angle_quat(axis: np.ndarray, angle: Value) -> np.ndarray:
    """Return the quaternion of a turn about a unit axis."""
    sine, cosine = sin_cos(0.5 * angle)
    return vector([cosine, *(axis * sine)])


def rotation_vector(q: np.ndarray) -> np.ndarray:
    """Return the axis times the angle, the short way round."""
    sine = norm(q[1:])
    return q[1:] * (select(q[0] < 0.0, -2.0, 2.0) * angle_of(sine, abs(q[0])) / sine)


def axis_angle_matrix(axis: np.ndarray, angle: Value) -> np.ndarray:
    """Return the matrix of a turn about a constant unit axis."""
    sine, cosine = sin_cos(angle)
    along = np.outer(axis, axis)
    return along + (np.eye(3) - along) * cosine + skew(axis) * sine


def spatial(angular: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Return a spatial vector from its halves."""
    return np.concatenate([angular, linear])


def at_point(motion: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return the linear part of a spatial motion, taken at `point`."""
    return cross(motion[:3], point, motion[3:6])


def wrench(point: np.ndarray, force: np.ndarray, torque: Value = 0.0) -> np.ndarray:
    """Return the spatial force of a `force` at `point` and a `torque`."""
    return spatial(cross(point, force, torque), force)


def motion_at(motion: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the motion about a pivot that is `step` further on. Other entries stay."""
    return np.concatenate([motion[:3], at_point(motion, step), motion[6:]])


def wrench_before(force: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the spatial force about a pivot that is `step` further back. Other entries stay."""
    return np.concatenate([cross(step, force[3:6], force[:3]), force[3:]])


def inertia_before(inertia: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the spatial inertia about a pivot that is `step` further back. Other entries stay."""
    for _ in range(2):  # its rows, and then its columns
        inertia = np.array([wrench_before(row, step) for row in inertia]).T
    return symmetric(inertia)


def power(motion: np.ndarray, force: np.ndarray, plus: Value = 0.0) -> Value:
    """Multiply a spatial motion by a force, in two halves that do not wait for each other."""
    return sum(motion[:3] * force[:3], plus) + motion[3:6] @ force[3:6]


def motion_cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the rate of change of the motion `b`, when the motion `a` carries it along."""
    return spatial(cross(a[:3], b[:3]), cross(a[:3], b[3:], cross(a[3:], b[:3])))
