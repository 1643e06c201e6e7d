"""Why a lane's values mean nothing. The kernel writes these marks to its output."""

from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import Value, select

DIVERGED = 1.0
"""The state has left MuJoCo's bounds, or MuJoCo has raised an error for it."""
OUT_OF_ROOM = 2.0
"""A contact was lost, because the block's list was full."""


def mark_failed(marks: Variable[Value], lanes: Value, cause: float = DIVERGED) -> None:
    """Mark the lanes as failed. A lane that has failed before keeps its first cause."""
    marks.set(select(lanes & (marks.get() < DIVERGED), cause, marks.get()))
