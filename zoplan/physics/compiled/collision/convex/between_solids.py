"""The contacts of two convex solids, by GJK and EPA."""

import functools
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.lanes import each_lane
from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.scalars import integer_vector, scalar, truncated
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    select,
    when,
)
from zoplan.physics.compiled.collision.convex import gjk
from zoplan.physics.compiled.collision.convex.answer import Answer, read_column
from zoplan.physics.compiled.collision.convex.difference import Difference, Solids, solids_at
from zoplan.physics.compiled.collision.convex.epa import Polytope
from zoplan.physics.compiled.collision.convex.job import ASK_MUJOCO, read_rows, write_rows
from zoplan.physics.compiled.collision.convex.manifold import add_contacts

_EXACT = 1e-12  # the tolerance for two polytopes, on which EPA ends at the very answer
# Neighbouring links often have faces that are flush. Rounding their poses must not make a contact.
_FLUSH = 1e-7
_CURVED = ("SPHERE", "CAPSULE", "ELLIPSOID", "CYLINDER")
_EDGED = ("CAPSULE", "CYLINDER", "BOX", "MESH")


@dataclass(frozen=True)
class _Search:
    """One run of GJK for a vector of lanes, with what EPA needs in order to go on from it.

    Attributes:
        radii: How far the two cores were inflated, [2].
        least_depth: A smaller overlap does not count, since the cores may then be apart.
    """

    difference: Difference
    gap: gjk.Gap
    radii: np.ndarray
    tolerance: Value
    least_depth: Value


def answer_solids(columns: Value, job: SimpleNamespace, solids: Solids, lanes: Value) -> None:
    """Write the contacts of two solids into the lanes' columns of the job.

    There are two ways. While the cores are apart, GJK finds their nearest points from the last
    step's axis. Once they overlap, EPA works on the solids as MuJoCo inflates them. Whichever way
    served in the last step is tried first.

    On a curved solid EPA ends before it has converged, so its answer depends on its start. It then
    starts as in MuJoCo, with GJK from the centres. Two polytopes start from the last step's axis.
    """
    first, second, guess = solids.first, solids.second, read_rows(columns, "axis")
    roundings = sp.vector([first.rounding, second.rounding])
    is_curved = first.is_a(*_CURVED) | second.is_a(*_CURVED) | (job.detection > 0.0)
    tolerance = select(is_curved, job.tolerance, _EXACT)
    # Two boxes come here only for the order of the points that MuJoCo's own rule for them gives.
    can_answer = (job.iterations > 0) & invert(first.is_a("BOX") & second.is_a("BOX"))
    was_apart, is_open = guess @ guess > 0.5, Variable[Value](select(lanes, 1.0, 0.0))
    difference = Difference(solids)
    with loop(2) as turn:
        leave_if(invert(any_lane(lanes := is_open.get() > 0.0)))
        is_inflated = can_answer & ((was_apart & (turn > 0)) | (invert(was_apart) & (turn < 1)))
        radii = sp.where(is_inflated, roundings + 0.5 * job.detection, sp.zeros(2))
        start = sp.normalised(sp.where(is_inflated & is_curved, -solids.pos, guess) + sp.TINY)
        # Adding this turns a gap between the inflated cores into one between the solids.
        excess = sum(radii) - sum(roundings)
        enough = select(is_inflated, 0.0, job.margin - excess) - _FLUSH
        gap = gjk.find_gap(difference, start, radii, enough, tolerance, lanes)
        write_rows(columns, "axis", gap.axis, lanes)
        write_rows(columns, "gap", [gap.width + excess], lanes)
        is_open.set(select(gap.ended(gjk.APART), 0.0, is_open.get()))
        with when(can_answer & (is_open.get() > 0.0)):
            search = _Search(difference, gap, radii, tolerance, select(turn < 1, sum(radii), 0.0))
            is_near = gap.ended(gjk.NEAR) & invert(is_inflated)
            is_enclosed = gap.ended(gjk.ENCLOSED) & (is_inflated | invert(is_curved))
            is_settled = _settle(columns, job, search, is_near, is_enclosed)
            is_open.set(select(is_settled, 0.0, is_open.get()))
        leave_if(invert(can_answer))
    write_rows(columns, "count", [float(ASK_MUJOCO)], is_open.get() > 0.0)


def _settle(
    columns: Value, job: SimpleNamespace, search: _Search, is_near: Value, is_enclosed: Value
) -> Value:
    """Answer the lanes in which the cores are near or overlap, and return those that it settles."""
    difference, gap, polytope = search.difference, search.gap, Polytope(search.difference)
    apart = sp.norm(gap.simplex.nearest)
    # This holds the normal, the distance of the inflated cores, and EPA's face or else -1.
    found, is_deep = Matrix(1, 5), Variable[Value](0.0)
    found[0] = [*(-gap.simplex.nearest / apart), apart, -1.0]
    with when(is_enclosed):
        overlap = polytope.expand(gap, search.radii, search.tolerance, job.iterations, is_enclosed)
        counts = overlap.is_found & (overlap.depth > search.least_depth)
        is_flush = counts & (overlap.depth < _FLUSH)
        deepest = sp.vector([*overlap.normal, -overlap.depth, overlap.face])
        found[0] = sp.where(counts, deepest, found[0])
        write_rows(columns, "axis", overlap.normal * select(is_flush, 1.0, 0.5), counts)
        is_deep.set(select(counts, 1.0, 0.0))
    simplex, is_settled = Matrix(2, 3), is_near | (is_deep.get() > 0.0)
    simplex[0], simplex[1] = gap.simplex.corners, gap.simplex.weights
    with each_lane(is_settled & (is_near | (found[0][3] <= -_FLUSH))) as lane:
        column = columns + lane * 8
        solids = solids_at(job, read_column(column, "pose"))
        normal, (between, face) = np.split(found.of_lane(0, lane), [3])
        contact = scalar((integer_vector(0, 0, 0), 0.0, sp.zeros(3)))
        with when(face < 0.0):
            corners, core = _nearest_point(difference, simplex, lane)
            distance = between - solids.first.rounding - solids.second.rounding
            pos = core - normal * (solids.second.rounding + 0.5 * distance)
            contact.set((corners, distance, pos))
        with when(face >= 0.0):
            pos = polytope.witness(truncated(face), normal, lane) - normal * (0.5 * between)
            contact.set((polytope.corners(truncated(face), lane), between + job.detection, pos))
        corners, distance, pos = contact.get()
        with when(distance < job.detection):
            answer = Answer(column)
            answer.begin(normal)
            answer.add(distance, pos)
            have_edges = solids.first.is_a(*_EDGED) & solids.second.is_a(*_EDGED)
            with when((job.finds_several > 0) & have_edges):
                vertices = np.array([difference.vertices(corner, lane) for corner in corners])
                add_contacts(answer, solids, vertices.T, normal, job.detection)
            answer.finish()
    return is_settled


def _nearest_point(
    difference: Difference, simplex: Matrix, lane: Value
) -> tuple[np.ndarray, np.ndarray]:
    """Return one lane's corners of the simplex, and the nearest point of the second core."""
    numbers, weights = simplex.of_lane(0, lane), simplex.of_lane(1, lane)
    corners = integer_vector(*map(truncated, numbers))
    newest = difference.on_second(truncated(functools.reduce(maximum, numbers)), lane)
    points = np.array([difference.on_second(corner, lane) for corner in corners])
    return corners, newest + weights @ (points - newest)
