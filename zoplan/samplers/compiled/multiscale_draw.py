"""`MultiScale._sample` in two routines, which share an array `work`."""

from typing import NamedTuple

from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.memory import Variable, pick
from zoplan.physics.compiled.codegen.routines.buffers import Buffer, as_number
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    loop,
    maximum,
    select,
    sqrt,
    when,
)
from zoplan.physics.compiled.codegen.transcendental import exp
from zoplan.samplers.compiled.calls import Count, Number, routine
from zoplan.samplers.compiled.loops import choose, chunks, is_among, lerp, padded, put_some, summed
from zoplan.samplers.scales import BANDS, FIXED_SHARE, FLOORS

_WIDE = 64  # so many candidates at once keep the processor's multipliers busy


class _Places(NamedTuple):
    """Where the parts of `work` begin. The transposed Cholesky factors have padded rows."""

    within: Value
    sizes: Value
    bands: Value
    by_knot: Value
    by_entry: Value
    full: Value
    end: Value


def _places(knots: Value, width: Value, full: Value, count: Value) -> _Places:
    """A block's noise comes first. Each size may be a number or a symbol."""
    block, row = knots * width * _WIDE, padded(count, _WIDE)
    starts = [block]
    for length in (block, row, row, *(side * padded(side) for side in (knots, width, full))):
        starts.append(starts[-1] + length)
    return _Places(*starts)


def draw_work(knots: int, width: int, full: int, count: int) -> int:
    """Return the entries of `work`. `full` is the side of the full covariance, or zero."""
    return int(_places(knots, width, full, count).end)


@routine()
def prepare(
    work: Buffer,
    knots: Count,
    width: Count,
    full: Count,
    count: Count,
    bands: Count,
    shares: Buffer,
    even: Buffer,
    over_knots: Count,
    over_entries: Count,
    over_all: Count,
    quantiles: Buffer,
    band_depth: Number,
) -> None:
    """Factor the covariances, and give each candidate its size and its band, which is an int64."""
    places = _places(knots, width, full, count)
    with loop(len(FLOORS)) as which:
        covariance = Buffer(choose((over_knots, over_entries, over_all), which))
        factor = work.after(choose((places.by_knot, places.by_entry, places.full), which))
        _factor(covariance, pick(FLOORS, which), choose((knots, width, full), which), factor)
    with chunks(count) as (at, left):
        quantile = quantiles.get(at, left)
        found = Variable[tuple[Value, Value, Value]]((0.0, 0.0, 0.0))
        with loop(BANDS) as number:
            start, band, depth = found.get()
            share = lerp(shares.one(number), even.one(number), FIXED_SHARE)
            is_reached = quantile > start
            own = as_number(number) - (start + share - quantile) / share
            band = select(is_reached, as_number(number), band)
            found.set((start + share, band, select(is_reached, own, depth)))
        _, band, depth = found.get()
        work.put(places.sizes + at, exp(maximum(depth, 0.0) * band_depth))
        work.put(places.bands + at, band)
    with loop(count) as n:
        Buffer(bands, "int64").put_one(n, work.one(places.bands + n))


def _factor(covariance: Buffer, floor: Value, side: Value, upper: Buffer) -> None:
    """Write U, where U'U is the covariance plus the floor. Below the diagonal it is undefined."""
    stride = padded(side)
    with loop(side) as j:
        row = upper.after(j * stride)
        with chunks(side - j) as (offset, left):
            at = j + offset
            known = summed(
                j, lambda k: upper.one(k * stride + j) * upper.get(k * stride + at, left)
            )
            row.put(at, covariance.get(j * side + at, left) - known, left)
        pivot = sqrt(row.one(j) + floor)
        with chunks(side - j) as (offset, left):
            row.put(j + offset, row.get(j + offset, left) / pivot, left)
        row.put_one(j, pivot)


@routine(_WIDE)
def draw(
    work: Buffer,
    knots: Count,
    width: Count,
    full: Count,
    count: Count,
    columns: Buffer,
    first: Buffer,
    first_stride: Count,
    noise: Buffer,
    noise_stride: Count,
    full_count: Count,
    drawn: Count,
    mean: Buffer,
    wide_mean: Buffer,
    best: Buffer,
    sigma: Buffer,
    low: Buffer,
    high: Buffer,
) -> None:
    """Fill `columns` [d, 1 + count] with `first`, the drawn candidates and the kept ones."""
    places, size = _places(knots, width, full, count), knots * width
    within = work.after(places.within)

    def coloured(place: Value, side: Value, row: Value, white: Buffer, stride: Value) -> Value:
        """Return a row of a factor, times vectors that are `stride` apart."""
        column = work.after(place + row)
        return summed(row + 1, lambda k: column.one(k * padded(side)) * white.get(k * stride))

    with chunks(count, _WIDE) as (at, left):
        with loop(size) as i:
            work.put(i * _WIDE, noise.get(i * noise_stride + at, left))
        with loop(knots) as knot, loop(width) as entry:
            i, own = knot * width + entry, work.after(knot * width * _WIDE)
            step = Variable[Value](0.0)
            with when(at + _WIDE > full_count):
                within.put(i * _WIDE, coloured(places.by_entry, width, entry, own, _WIDE))
                alike = within.after(entry * _WIDE)
                step.set(coloured(places.by_knot, knots, knot, alike, width * _WIDE))
            with when(at < full_count):
                whole = coloured(places.full, full, i, work, _WIDE)
                step.set(select(is_among(full_count - at), whole, step.get()))
            sizes = work.get(places.sizes + at)
            scaled = lerp(step.get(), work.get(i * _WIDE), sizes) * sizes
            centre = select(work.get(places.bands + at) > 0.0, mean.one(i), wide_mean.one(i))
            point = clip(centre + scaled * sigma.one(i), low.one(i), high.one(i))
            put_some(columns, i * (count + 1) + 1 + at, point, left, _WIDE)
    with loop(size) as i:
        row = columns.after(i * (count + 1))
        row.put_one(0, first.one(i * first_stride))
        with loop(count - drawn) as k:
            kept = Buffer(choose((wide_mean.address, best.address, mean.address), k))
            row.put_one(1 + drawn + k, clip(kept.one(i), low.one(i), high.one(i)))
