"""Keeps the candidates' curves near a given curve at one time."""

from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.routines.buffers import Buffer
from zoplan.physics.compiled.codegen.symbols import loop
from zoplan.samplers.compiled.calls import Count, routine
from zoplan.samplers.compiled.loops import chunks, put_some, summed


@routine()
def limit_jumps(
    columns: Buffer,
    width: Count,
    count: Count,
    first: Count,
    used: Count,
    weights: Buffer,
    spread: Buffer,
    slack: Buffer,
    given: Buffer,
    knot_stride: Count,
    entry_stride: Count,
) -> None:
    """Change knots [K, width, count] until their weighted sum is within `slack` of the given's.

    Only `used` knots from the `first` on have a weight. Each takes its `spread` of the excess.
    """
    weights, spread, given = (
        weights.after(first),
        spread.after(first),
        given.after(first * knot_stride),
    )
    with loop(width) as i:
        own, stride = columns.after((first * width + i) * count), width * count
        wanted = summed(
            used, lambda k: weights.one(k) * given.one(k * knot_stride + i * entry_stride)
        )
        with chunks(count) as (at, left):
            jump = summed(used, lambda k: weights.one(k) * own.get(k * stride + at, left)) - wanted
            excess = jump - clip(jump, -slack.one(i), slack.one(i))
            with loop(used) as k:
                moved = own.get(k * stride + at, left) - spread.one(k) * excess
                put_some(own, k * stride + at, moved, left)
