"""`MultiScale._update` as one routine."""

from collections.abc import Callable

from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.lanes import as_index, highest, lane_numbers
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.routines.buffers import (
    Buffer,
    as_number,
    lane_sum,
)
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    divide,
    invert,
    loop,
    maximum,
    minimum,
    select,
    sqrt,
    when,
)
from zoplan.samplers.compiled.calls import LANES, Count, Number, routine
from zoplan.samplers.compiled.loops import (
    MOST_COMPARISONS,
    choose,
    chunks,
    copy_costs,
    is_among,
    lerp,
    list_elites,
    padded,
    put_some,
    summed,
    take_least,
)
from zoplan.samplers.scales import BANDS, FLOORS, MOMENTUM, SHARE_RATE, SHORTEST


def update_work(size: int, count: int, ranked: int, wide_elites: int) -> int:
    """Return the entries that `update` needs as `work`."""
    return 2 * (count + LANES) + 3 * ranked + (2 * ranked + wide_elites) * size


@routine()
def update(
    work: Buffer,
    knots: Count,
    width: Count,
    full: Count,
    count: Count,
    drawn: Count,
    ranked: Count,
    wide_elites: Count,
    candidates: Buffer,
    candidate_stride: Count,
    entry_stride: Count,
    given: Buffer,
    bands: Count,
    per_sigma: Buffer,
    low: Buffer,
    high: Buffer,
    mean: Buffer,
    wide_mean: Buffer,
    best: Buffer,
    shares: Buffer,
    over_knots: Count,
    over_entries: Count,
    over_all: Count,
    new_mean: Buffer,
    new_wide_mean: Buffer,
    new_best: Buffer,
    learning_rate: Number,
    largest: Number,
    infinity: Number,
) -> None:
    """Write the new points, and change the shares and the covariances in place.

    The `ranked` candidates are the elites and the next best one.
    """
    size, band_of = knots * width, Buffer(bands, "int64")
    costs, wide_costs = work, work.after(padded(count))
    lowest, rows, weights = (wide_costs.after(padded(count) + k * ranked) for k in range(3))
    steps, turned, wide_steps = (weights.after(ranked + k * ranked * size) for k in range(3))

    def entry(row: Value, i: Value) -> Value:
        return candidates.one(row * candidate_stride + i * entry_stride)

    def move(point: Buffer, step: Callable[[Value, Value], Value], target: Buffer) -> None:
        with chunks(size) as (at, left):
            moved = point.get(at, left) + step(at, left)
            target.put(at, clip(moved, low.get(at, left), high.get(at, left)), left)

    worst = _made_finite(given, count, costs, largest, infinity)
    with loop(padded(count)) as n:
        wide_costs.put_one(n, infinity)
        with when(n < count), when(band_of.index(n) < 1):
            wide_costs.put_one(n, costs.one(n))

    def keep_step(elite: Value, row: Value) -> None:
        with loop(size) as i:
            wide_steps.put_one(elite * size + i, entry(row, i) - wide_mean.one(i))

    used = list_elites(wide_costs, count, wide_elites, worst, infinity, keep_step)
    rate = (1 + MOMENTUM) / maximum(as_number(used), 1.0)
    move(
        wide_mean,
        lambda at, left: rate * summed(used, lambda k: wide_steps.get(k * size + at, left)),
        new_wide_mean,
    )

    with loop(ranked) as elite:
        cost, row = take_least(costs, count, infinity)
        lowest.put_one(elite, cost)
        rows.put_one(elite, as_number(row))
        with loop(size) as i:
            steps.put_one(elite * size + i, entry(row, i) - mean.one(i))

    def gain(elite: Value) -> Value:
        return 0.5 * lowest.one(ranked - 1) - 0.5 * lowest.one(elite)

    most = gain(0)
    with loop(ranked) as elite:
        weights.put_one(elite, select(most > 0.0, divide(gain(elite), most), 0.0))
    scale = 1.0 / maximum(summed(ranked, weights.one), 1.0)
    move(
        mean,
        lambda at, left: (
            scale * summed(ranked, lambda k: weights.one(k) * steps.get(k * size + at, left))
        ),
        new_mean,
    )
    winner = as_index(rows.one(0), MOST_COMPARISONS)
    with loop(size) as i:
        new_best.put_one(i, select(most > 0.0, entry(winner, i), best.one(i)))

    # Where all cost the same, only a wide candidate can find anything.
    earned = Variable[Value](select((lane_numbers() < 0.5) & (lowest.one(0) >= worst), 1.0, 0.0))
    directions = Variable[Value](0.0)
    with loop(ranked) as elite:
        place, end = rows.one(elite), as_number(drawn)
        band = band_of.one(as_index(place, MOST_COMPARISONS))
        from_wide = (abs(place - end) < 0.5) | (band < 0.5)
        is_fine = (place < end) & invert(from_wide)
        is_credited = (abs(lane_numbers() - select(is_fine, band, 0.0)) < 0.5) & (
            is_fine | from_wide
        )
        earned.set(earned.get() + select(is_credited, scale * weights.one(elite), 0.0))
        own = (steps.after(elite * size), turned.after(elite * size))
        counted = _normalise(*own, per_sigma, knots, width, is_fine & (gain(elite) > 0.0))
        directions.set(directions.get() + counted)
    grown = shares.get(0, BANDS) + SHARE_RATE * earned.get()
    shares.put(0, grown / lane_sum(grown), BANDS)

    with loop(len(FLOORS)) as which:
        _learn(
            Buffer(choose((over_knots, over_entries, over_all), which)),
            choose((knots, width, full), which),
            Buffer(choose((turned.address, steps.address, steps.address), which)),
            ranked * choose((width, knots, 1), which),
            directions.get(),
            learning_rate,
        )


def _made_finite(
    given: Buffer, count: Value, costs: Buffer, largest: Value, infinity: Value
) -> Value:
    """Write `ranking.made_finite` of the given costs, padded with infinity. Return their worst."""
    worst = copy_costs(given, count, costs, infinity)
    ends = Variable[tuple[Value, Value]]((infinity, -largest))
    with chunks(count) as (at, _):
        (least, most), cost = ends.get(), costs.get(at)
        ends.set((minimum(least, cost), select(cost < infinity, maximum(most, cost), most)))
    least, most = -highest(-ends.get()[0]), highest(ends.get()[1])
    ceiling = minimum(most + select(most > least, most - least, 1.0 + abs(least)), largest)
    with chunks(count) as (at, left):
        costs.put(at, select(is_among(left), minimum(costs.get(at), ceiling), infinity))
    return minimum(worst, ceiling)


def _normalise(
    step: Buffer, turned: Buffer, per_sigma: Buffer, knots: Value, width: Value, counts: Value
) -> Value:
    """Turn a step [knots, width] into its direction, or zero. Return the squared length of that.

    `turned` gets the transpose.
    """
    squares = Variable[Value](0.0)
    with chunks(knots * width) as (at, left):
        unit = step.get(at, left) * per_sigma.get(at, left)
        squares.set(squares.get() + unit * unit)
    length = sqrt(lane_sum(squares.get()))
    scale = select(counts, 1.0 / maximum(length, SHORTEST), 0.0)
    with loop(knots) as knot, loop(width) as entry:
        i = knot * width + entry
        direction = step.one(i) * per_sigma.one(i) * scale
        step.put_one(i, direction)
        turned.put_one(entry * knots + knot, direction)
    return (length * scale) * (length * scale)


def _learn(
    covariance: Buffer, side: Value, rows: Buffer, count: Value, weight: Value, rate: Value
) -> None:
    """Move a covariance towards the scatter of `rows` [count, side], whose trace is `weight`."""
    scale, share = as_number(side) / maximum(weight, 1.0), rate * minimum(weight, 1.0)
    with chunks(side) as (at, left), loop(side) as i:
        scatter = summed(count, lambda k: rows.one(k * side + i) * rows.get(k * side + at, left))
        put_some(
            covariance,
            i * side + at,
            lerp(covariance.get(i * side + at, left), scale * scatter, share),
            left,
        )
