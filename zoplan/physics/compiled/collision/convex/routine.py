"""The convex collider: one function in float64, which answers the lanes of a `JOB`.

It gives the contacts that MuJoCo's own colliders give. It is quicker, since it searches in all
lanes at once, finds a hull's vertex in a table, and begins with the last step's axis.
"""

from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import scalar_record
from zoplan.physics.compiled.codegen.lanes import each_lane, first_lane, lane_numbers
from zoplan.physics.compiled.codegen.memory import Matrix
from zoplan.physics.compiled.codegen.program import Program, tracing
from zoplan.physics.compiled.codegen.scalars import as_real, truncated
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    invert,
    loop,
    when,
)
from zoplan.physics.compiled.collision.convex.answer import Answer, read_column
from zoplan.physics.compiled.collision.convex.between_solids import answer_solids
from zoplan.physics.compiled.collision.convex.difference import Solids, solids_at
from zoplan.physics.compiled.collision.convex.job import (
    JOB,
    LANES,
    read_rows,
    write_rows,
)
from zoplan.physics.compiled.collision.convex.on_plane import add_plane_contacts
from zoplan.physics.compiled.collision.points import FAR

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
    solids, lanes = solids_at(job, pose), lanes & invert(is_copy)
    with when(is_plane := solids.first.is_a("PLANE", "HFIELD")):
        _on_plane(columns, job, solids, lanes)
    with when(invert(is_plane)):
        answer_solids(columns, job, solids, lanes)
    with when(is_copy):
        for name in ("axis", "gap", "count", "normal", "points"):
            write_rows(columns, name, read_column(first, name), is_copy)


def _on_plane(columns: Value, job: SimpleNamespace, solids: Solids, lanes: Value) -> None:
    normal, lowest = solids.mat[:, 2], Matrix(1, 4)
    lowest[0] = solids.second.prepare_support(-normal, lanes)()
    height = (lowest[0][:3] - solids.pos) @ normal
    write_rows(columns, "gap", [height])
    with each_lane(lanes & (height <= job.margin)) as lane:
        answer = Answer(columns + lane * 8)
        own = solids_at(job, read_column(columns + lane * 8, "pose"))
        add_plane_contacts(answer, own, truncated(lowest.of_lane(0, lane)[3]))
        answer.finish()
