"""Lower bounds on the distance between two convex geoms, which rule a contact out cheaply."""

import functools
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    maximum,
)
from zoplan.physics.compiled.collision.points import Shape


def box_gap(pos: np.ndarray, mat: np.ndarray, first: np.ndarray, second: np.ndarray) -> Value:
    """The widest gap along six face normals, for a second box at `pos` and `mat` in the first."""
    spread = abs(mat)
    gaps = [*(abs(pos) - first - spread @ second), *(abs(pos @ mat) - second - first @ spread)]
    return functools.reduce(maximum, gaps)


def bounds_gap(a: Shape, b: Shape, own_a: SimpleNamespace, own_b: SimpleNamespace) -> Value:
    """Between the bounding boxes of two geoms, which come with their records."""
    mat = a.mat.T @ b.mat
    pos = (b.pos - a.pos) @ a.mat + (mat @ own_b.centre - own_a.centre)
    return box_gap(pos, mat, own_a.halves, own_b.halves) - (own_a.rounding + own_b.rounding)


def bounds_extent(own: SimpleNamespace, direction: np.ndarray) -> Value:
    """How far a geom's bounding box reaches along a unit vector in the geom's frame."""
    return direction @ own.centre + abs(direction) @ own.halves + own.rounding


def primitive_extent(own: SimpleNamespace, direction: np.ndarray) -> Value:
    """The same for the geom itself if it is a primitive. A mesh counts as its bounding box."""
    flat = direction @ own.centre + abs(direction) @ own.straight
    return flat + sp.norm(direction * own.curved) + own.rounding
