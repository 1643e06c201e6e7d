"""Drawing from a diagonal Gaussian, and CEM's plain update of it."""

from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.routines.buffers import Buffer, as_number, exactly
from zoplan.physics.compiled.codegen.symbols import Value, loop, maximum, select, sqrt
from zoplan.samplers.compiled.calls import LANES, Count, Number, routine
from zoplan.samplers.compiled.loops import (
    chunks,
    copy_costs,
    lerp,
    list_elites,
    padded,
    summed,
)


@routine()
def draw(
    columns: Buffer,
    size: Count,
    count: Count,
    first: Buffer,
    first_stride: Count,
    noise: Buffer,
    noise_stride: Count,
    mean: Buffer,
    variance: Buffer,
    low: Buffer,
    high: Buffer,
) -> None:
    """Fill `columns` [size, 1 + count] with `first`, the mean and then random candidates."""
    with loop(size) as i:
        row, white = columns.after(i * (count + 1)), noise.after(i * noise_stride)
        centre, std, ends = mean.one(i), sqrt(variance.one(i)), (low.one(i), high.one(i))

        def points(normal: Value) -> Value:
            return clip(exactly("add", exactly("mul", normal, std), centre), *ends)

        with loop(count // LANES) as number:
            row.put(number * LANES + 1, points(white.get(number * LANES)))
        done = count // LANES * LANES
        row.put(done + 1, points(white.get(done, count - done)), count - done)
        row.put_one(0, first.one(i * first_stride))
        row.put_one(1, clip(centre, *ends))


def refit_work(size: int, count: int, elites: int) -> int:
    """Return the entries that `refit` needs as `work`."""
    return count + LANES + elites * size


@routine()
def refit(
    new_mean: Buffer,
    new_variance: Buffer,
    work: Buffer,
    size: Count,
    count: Count,
    elites: Count,
    candidates: Buffer,
    candidate_stride: Count,
    entry_stride: Count,
    costs: Buffer,
    mean: Buffer,
    variance: Buffer,
    low: Buffer,
    high: Buffer,
    narrowest: Buffer,
    widest: Buffer,
    mean_rate: Number,
    variance_rate: Number,
    infinity: Number,
) -> None:
    """Move the mean and the variance towards those of the elites that beat the worst."""
    worst, steps = copy_costs(costs, count, work, infinity), work.after(padded(count))

    def keep_step(elite: Value, row: Value) -> None:
        with loop(size) as i:
            entry = candidates.one(row * candidate_stride + i * entry_stride)
            steps.put_one(elite * size + i, entry - mean.one(i))

    used = list_elites(work, count, elites, worst, infinity, keep_step)
    weight = 1.0 / maximum(as_number(used), 1.0)
    with chunks(size) as (at, left):

        def step(elite: Value) -> Value:
            return steps.get(elite * size + at, left)

        def square(value: Value) -> Value:
            return value * value

        weighted = weight * summed(used, step)
        scatter = weight * summed(used, lambda elite: square(step(elite) - weighted))
        moved, old = mean.get(at, left) + mean_rate * weighted, variance.get(at, left)
        new_mean.put(at, clip(moved, low.get(at, left), high.get(at, left)), left)
        ends = narrowest.get(at, left), widest.get(at, left)
        new_variance.put(
            at, select(used > 0, clip(lerp(old, scatter, variance_rate), *ends), old), left
        )
