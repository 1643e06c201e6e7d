"""The convex collider: one function in float64, which answers the lanes of a `JOB`.

It gives the contacts that MuJoCo's own colliders give. It is quicker, since it searches in all
lanes at once, finds a hull's vertex in a table, and begins with the last step's axis.
"""

import functools
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import scalar_record
from zoplan.physics.compiled.codegen.lanes import each_lane, first_lane, lane_numbers
from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.program import Program, tracing
from zoplan.physics.compiled.codegen.scalars import as_real, integer_vector, scalar, truncated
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
from zoplan.physics.compiled.collision.convex.difference import Difference, Solids
from zoplan.physics.compiled.collision.convex.epa import Polytope
from zoplan.physics.compiled.collision.convex.job import (
    ASK_MUJOCO,
    JOB,
    LANES,
    read_rows,
    write_rows,
)
from zoplan.physics.compiled.collision.convex.manifold import add_contacts
from zoplan.physics.compiled.collision.convex.on_plane import add_plane_contacts
from zoplan.physics.compiled.collision.convex.support import Solid
from zoplan.physics.compiled.collision.points import FAR
from zoplan.physics.compiled.model.geometry import GEOM

_EXACT = 1e-12  # the tolerance for two polytopes, on which EPA ends at the very answer
# Neighbouring links often have faces that are flush. Rounding their poses must not make a contact.
_FLUSH = 1e-7
_SANE = 1e8


def trace_routine() -> Program:
    """Return the program. Its scratch memory begins with the address of its `JOB`."""
    with tracing(is_double=True) as program:
        job = scalar_record(interface.context(), JOB)
        with loop((job.lanes + LANES - 1) // LANES) as part:
            columns = interface.context() + part * (8 * LANES)
            pose = read_rows(columns, "pose")
            write_rows(columns, "count", [0.0])
            write_rows(columns, "gap", [-FAR])
            # A lane that has diverged gets no contacts.
            lanes = (read_rows(columns, "wanted")[0] > 0.0) & (sp.long_dot(pose, pose) < _SANE**2)
            with when(lanes):
                _answer_distinct(columns, job, pose, lanes)
    return program


def _answer_distinct(columns: Value, job: SimpleNamespace, pose: np.ndarray, lanes: Value) -> None:
    """Answer the lanes. Those with the same pose as the first get a copy of its answer.

    Lanes are equal when a rollout starts, and stay so for what the robot has not touched.
    """
    first = columns + first_lane(lanes) * 8
    change = pose - read_column(first, "pose")
    is_copy = (
        lanes & (sp.long_dot(change, change) <= 0.0) & (lane_numbers() > as_real(first_lane(lanes)))
    )
    solids, lanes = _solids(job, pose), lanes & invert(is_copy)
    with when(is_plane := solids.first.is_a("PLANE", "HFIELD")):
        _on_plane(columns, job, solids, lanes)
    with when(invert(is_plane)):
        _between_solids(columns, job, solids, lanes)
    with when(is_copy):
        for name in ("axis", "gap", "count", "normal", "points"):
            write_rows(columns, name, read_column(first, name), is_copy)


def _solids(job: SimpleNamespace, pose: np.ndarray) -> Solids:
    pos, mat, *sizes = np.split(pose, [3, 12, 15])
    geoms = (scalar_record(address, GEOM) for address in job.geoms)
    first, second = (Solid(g.type, g.polytope, size) for g, size in zip(geoms, sizes, strict=True))
    return Solids(first, second, pos, mat.reshape(3, 3))


def _on_plane(columns: Value, job: SimpleNamespace, solids: Solids, lanes: Value) -> None:
    normal, lowest = solids.mat[:, 2], Matrix(1, 4)
    lowest[0] = solids.second.prepare_support(-normal, lanes)()
    height = (lowest[0][:3] - solids.pos) @ normal
    write_rows(columns, "gap", [height])
    with each_lane(lanes & (height <= job.margin)) as lane:
        answer = Answer(columns + lane * 8)
        own = _solids(job, read_column(columns + lane * 8, "pose"))
        add_plane_contacts(answer, own, truncated(lowest.of_lane(0, lane)[3]))
        answer.finish()


def _between_solids(columns: Value, job: SimpleNamespace, solids: Solids, lanes: Value) -> None:
    """Find the contacts of two solids.

    While their cores are apart, GJK finds the nearest points from the last step's axis. Once the
    cores overlap, EPA works on the solids as MuJoCo inflates them. EPA ends before it has converged
    on a curved solid, so its answer depends on its start. It therefore starts as in MuJoCo, with
    GJK from the centres. Whichever of the two ways served in the last step is tried first.
    """
    first, second, guess = solids.first, solids.second, read_rows(columns, "axis")
    roundings = sp.vector([first.rounding, second.rounding])
    smooth = ("SPHERE", "CAPSULE", "ELLIPSOID", "CYLINDER")
    is_smooth = first.is_a(*smooth) | second.is_a(*smooth) | (job.detection > 0.0)
    tolerance = select(is_smooth, job.tolerance, _EXACT)
    # Two boxes come here only for the order of the points that MuJoCo's own rule for them gives.
    can_answer = (job.iterations > 0) & invert(first.is_a("BOX") & second.is_a("BOX"))
    has_axis, is_open = guess @ guess > 0.5, Variable[Value](select(lanes, 1.0, 0.0))
    difference = Difference(solids)
    with loop(2) as turn:
        leave_if(invert(any_lane(lanes := is_open.get() > 0.0)))
        is_deep = can_answer & ((has_axis & (turn > 0)) | (invert(has_axis) & (turn < 1)))
        radii = sp.where(is_deep, roundings + 0.5 * job.detection, sp.zeros(2))
        start = sp.normalised(sp.where(is_deep & is_smooth, -solids.pos, guess) + sp.TINY)
        # These two turn a gap between the inflated cores into one between the solids.
        shrunk = sum(radii) - sum(roundings)
        enough = select(is_deep, 0.0, job.margin - shrunk) - _FLUSH
        gap = gjk.find_gap(difference, start, radii, enough, tolerance, lanes)
        write_rows(columns, "axis", gap.axis, lanes)
        write_rows(columns, "gap", [gap.width + shrunk], lanes)
        is_open.set(select(gap.ended(gjk.APART), 0.0, is_open.get()))
        with when(can_answer & (is_open.get() > 0.0)):
            is_near = gap.ended(gjk.NEAR) & invert(is_deep)
            is_enclosed = gap.ended(gjk.ENCLOSED) & (is_deep | invert(is_smooth))
            # An overlap that is less than the inflation may leave the cores apart.
            least = select(turn < 1, sum(radii), 0.0)
            is_done = _touch(
                columns, job, difference, gap, (is_near, is_enclosed), radii, tolerance, least
            )
            is_open.set(select(is_done, 0.0, is_open.get()))
        leave_if(invert(can_answer))
    write_rows(columns, "count", [float(ASK_MUJOCO)], is_open.get() > 0.0)


def _touch(
    columns: Value,
    job: SimpleNamespace,
    difference: Difference,
    gap: gjk.Gap,
    lanes: tuple[Value, Value],
    radii: np.ndarray,
    tolerance: Value,
    least: Value,
) -> Value:
    """Answer the lanes in which the cores are near, and those in which they overlap.

    Return the lanes that are settled. An overlap is not if it is less than the `least` depth.
    """
    (is_near, is_enclosed), polytope = lanes, Polytope(difference)
    apart = sp.norm(gap.simplex.nearest)
    # This holds the normal, the distance of the inflated cores, and EPA's face or else -1.
    found, is_deep = Matrix(1, 5), Variable[Value](0.0)
    found[0] = [*(-gap.simplex.nearest / apart), apart, -1.0]
    with when(is_enclosed):
        overlap = polytope.expand(gap, radii, tolerance, job.iterations, is_enclosed)
        counts = overlap.is_found & (overlap.depth > least)
        is_flush = counts & (overlap.depth < _FLUSH)
        deepest = sp.vector([*overlap.normal, -overlap.depth, overlap.face])
        found[0] = sp.where(counts, deepest, found[0])
        write_rows(columns, "axis", overlap.normal * select(is_flush, 1.0, 0.5), counts)
        is_deep.set(select(counts, 1.0, 0.0))
    simplex, is_done = Matrix(2, 3), is_near | (is_deep.get() > 0.0)
    simplex[0], simplex[1] = gap.simplex.corners, gap.simplex.weights
    with each_lane(is_done & (is_near | (found[0][3] <= -_FLUSH))) as lane:
        column = columns + lane * 8
        solids, answer = _solids(job, read_column(column, "pose")), Answer(column)
        normal, (between, face) = np.split(found.of_lane(0, lane), [3])
        contact = scalar((integer_vector(0, 0, 0), 0.0, sp.zeros(3)))
        with when(face < 0.0):
            corners, core = _nearest_point(difference, simplex, lane)
            distance = between - solids.first.rounding - solids.second.rounding
            contact.set(
                (corners, distance, core - normal * (solids.second.rounding + 0.5 * distance))
            )
        with when(face >= 0.0):
            pos = polytope.witness(truncated(face), normal, lane) - normal * (0.5 * between)
            contact.set((polytope.corners(truncated(face), lane), between + job.detection, pos))
        corners, distance, pos = contact.get()
        with when(distance < job.detection):
            answer.begin(normal)
            answer.add(distance, pos)
            edged = ("CAPSULE", "CYLINDER", "BOX", "MESH")
            with when(
                (job.finds_several > 0) & solids.first.is_a(*edged) & solids.second.is_a(*edged)
            ):
                vertices = np.array([difference.vertices(corner, lane) for corner in corners])
                add_contacts(answer, solids, vertices.T, normal, job.detection)
            answer.finish()
    return is_done


def _nearest_point(
    difference: Difference, simplex: Matrix, lane: Value
) -> tuple[np.ndarray, np.ndarray]:
    """Return one lane's corners of the simplex, and the nearest point of the second core."""
    numbers, weights = simplex.of_lane(0, lane), simplex.of_lane(1, lane)
    corners = integer_vector(*map(truncated, numbers))
    newest = difference.on_second(truncated(functools.reduce(maximum, numbers)), lane)
    points = np.array([difference.on_second(corner, lane) for corner in corners])
    return corners, newest + weights @ (points - newest)
