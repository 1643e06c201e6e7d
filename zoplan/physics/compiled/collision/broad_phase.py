"""The broad phase, whose cost follows the pairs that are near.

Clusters of geoms on one body are tested as balls. Two that are near get an odometer, which adds up
the most that a point of one can have moved as seen from the other. Whatever was found to be a
distance apart is left alone until the odometer has gone that much further.
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import record
from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.symbols import Value, loop, maximum, minimum, sqrt, when
from zoplan.physics.compiled.collision.points import FAR
from zoplan.physics.compiled.collision.separation import box_gap
from zoplan.physics.compiled.collision.workspace import Poses, Workspace
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.geometry import CLUSTER, CLUSTER_PAIR, MEMBER

# Against rounding: in the balls' centres, which share one anchor, in a gap, and in an odometer.
_BALL_PADDING, GAP_PADDING, _STEP_PADDING = 1e-3, 1e-5, 1e-6

Check = Callable[[Value, Value], Value]
"""Lists the contacts of a pair in the lanes given. It returns a distance that the geoms can move
before they touch, which need not be the greatest."""


def check_near_pairs(m: Description, poses: Poses, space: Workspace, check: Check) -> None:
    """Call `check` for each pair of solids that may touch, always in the same order."""
    tables, centres = space.tables, Matrix(len(m.geom_type), 3)
    first = poses.attached(record(tables.clusters, CLUSTER), sp.zeros(3))
    with loop(tables.cluster_count) as i:
        own = record(tables.clusters, CLUSTER, i)
        centres[i] = poses.attached(own, own.centre).pos_from(first)
    with loop(tables.cluster_pair_count) as i:
        both = record(tables.cluster_pairs, CLUSTER_PAIR, i)
        gap, reach = centres[both.second] - centres[both.first], both.reach + _BALL_PADDING
        with when(gap @ gap < reach * reach):
            _check_clusters(poses, space, i, both, check)


def _check_clusters(
    poses: Poses, space: Workspace, number: Value, both: SimpleNamespace, check: Check
) -> None:
    records = (record(space.tables.clusters, CLUSTER, i) for i in (both.first, both.second))
    large, small = (poses.attached(own, own.centre) for own in records)
    pos, mat = (small.pos_from(large) - large.offset) @ large.mat, large.mat.T @ small.mat
    pose = np.concatenate([pos, mat[:, 0], mat[:, 1]])
    with when(space.is_known[number] < 1):
        space.is_known[number] = 1
        space.remembered[number] = sp.vector([0, 0, *pose])
        with loop(both.count) as k:
            pair = record(space.tables.members, MEMBER, both.start + k).pair
            space.clearances[pair] = sp.zeros(1)
            space.partings[pair] = sp.vector([0, 0, 1, 0, 0, 0, FAR])
    (travelled, due), before = np.split(space.remembered[number], [2])
    shift, turn = np.split(pose - before, [3])
    # No unit vector moves further in a turn than the root sum of squares of two axes does.
    moved = sqrt(shift @ shift) + sqrt(turn @ turn) * small.own.radius
    travelled, next_due = travelled + (moved + _STEP_PADDING), Variable(due)
    with when(travelled >= due):
        gap = box_gap(pos, mat, large.own.halves, small.own.halves) - (both.margin + GAP_PADDING)
        next_due.set(maximum(travelled + gap, due))
        with when(travelled >= next_due.get()):
            soonest = _check_members(space, both, travelled, travelled >= next_due.get(), check)
            next_due.set(maximum(soonest, next_due.get()))
    space.remembered[number] = sp.vector([travelled, next_due.get(), *pose])


def _check_members(
    space: Workspace, both: SimpleNamespace, travelled: Value, lanes: Value, check: Check
) -> Value:
    """Returns the odometer's reading at which the first of them is due again."""
    soonest = Variable[Value](FAR)
    with loop(both.count) as k:
        pair = record(space.tables.members, MEMBER, both.start + k).pair
        (due,) = space.clearances[pair]
        is_due = lanes & (travelled >= due)
        with when(is_due):
            gap = check(pair, is_due) - GAP_PADDING
            space.clearances[pair] = sp.vector([maximum(travelled + gap, due)])
        soonest.set(minimum(space.clearances[pair][0], soonest.get()))
    return soonest.get()
