"""Carries points, variances and covariances to the next tick."""

from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.routines.buffers import Buffer, as_number, lane_sum
from zoplan.physics.compiled.codegen.symbols import Value, loop, maximum, select, when
from zoplan.samplers.compiled.calls import Count, Number, routine
from zoplan.samplers.compiled.loops import chunks, lerp, put_some, summed
from zoplan.samplers.scales import SHORTEST


@routine()
def move(
    new: Buffer,
    size: Count,
    is_variance: Count,
    values: Buffer,
    matrix: Buffer,
    offset: Buffer,
    low: Buffer,
    high: Buffer,
) -> None:
    """Write `matrix @ values + offset` within its ends. For a variance, the matrix is squared.

    The address zero stands for no matrix, or no offset.
    """
    with loop(size) as i:
        entry = Variable[Value](values.one(i))
        with when(matrix.address > 0):
            entry.set(0.0)
            with chunks(size) as (at, left):
                row = matrix.get(i * size + at, left)
                weights = select(is_variance > 0, row * row, row)
                entry.set(entry.get() + weights * values.get(at, left))
            entry.set(lane_sum(entry.get()))
        with when(offset.address > 0):
            entry.set(entry.get() + offset.one(i))
        new.put_one(i, clip(entry.get(), low.one(i), high.one(i)))


@routine()
def move_covariance(
    work: Buffer, size: Count, covariance: Buffer, matrix: Buffer, fresh: Number
) -> None:
    """Map a covariance in place, scale it to a mean variance of one, and mix in the identity.

    `work` has as many entries.
    """
    with loop(2):  # the transpose of M C, twice, is M C M'
        with loop(size * size) as n:
            work.put_one(n, 0.0)
        with loop(size) as i, loop(size) as k:
            weight = matrix.one(i * size + k)
            with when(abs(weight) > 0.0), chunks(size) as (at, left):  # most are zero
                total = work.get(i * size + at, left) + weight * covariance.get(k * size + at, left)
                put_some(work, i * size + at, total, left)
        with loop(size) as i, loop(size) as k:
            covariance.put_one(i * size + k, work.one(k * size + i))
    trace = summed(size, lambda i: covariance.one(i * size + i))
    scale = lerp(as_number(size) / maximum(trace, SHORTEST), 0.0, fresh)
    with chunks(size * size) as (at, left):
        put_some(covariance, at, scale * covariance.get(at, left), left)
    with loop(size) as i:
        covariance.put_one(i * size + i, covariance.one(i * size + i) + fresh)
