"""Traced loops over arrays whose sizes are only known when a routine runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from zoplan.physics.compiled.codegen import scalars
from zoplan.physics.compiled.codegen.lanes import as_index, highest, lane_numbers
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.routines.buffers import (
    Buffer,
    as_number,
)
from zoplan.physics.compiled.codegen.symbols import Value, loop, maximum, select, when
from zoplan.samplers.compiled.calls import LANES

MOST_COMPARISONS = 2**22
"""`take_least` is slower than torch once the elites times the candidates exceed this."""


@contextmanager
def chunks(count: Value, lanes: int = LANES) -> Iterator[tuple[Value, Value]]:
    """Run the body for each vector of `count` entries, with its start and how many are left."""
    with loop((count + (lanes - 1)) // lanes) as number:
        yield number * lanes, count - number * lanes


def padded(count: Value, lanes: int = LANES) -> Value:
    """Round up to whole vectors."""
    return (count + (lanes - 1)) // lanes * lanes


def summed(count: Value, term: Callable[[Value], Value]) -> Value:
    """Return the sum of `term(k)` for each k below `count`."""
    total = Variable[Value](0.0)
    with loop(count) as k:
        total.set(total.get() + term(k))
    return total.get()


def choose(indices: Sequence[Value], which: Value) -> Value:
    """Return `indices[which]`. A loop over like cases compiles in less time than their copies."""
    chosen = indices[0]
    for number, index in enumerate(indices[1:], 1):
        chosen = scalars.choose(which < number, chosen, index)
    return chosen


def lerp(start: Value, end: Value, share: Value) -> Value:
    """Return the point at that share of the way."""
    return start + share * (end - start)


def put_some(target: Buffer, at: Value, value: Value, count: Value, lanes: int = LANES) -> None:
    """Write up to `count` lanes. Some processors take long over a masked write, so few have one."""
    with when(count >= lanes):
        target.put(at, value)
    with when(count < lanes):
        target.put(at, value, count)


def is_among(count: Value) -> Value:
    """Return the mask of the first `count` lanes."""
    return lane_numbers() < as_number(count)


def copy_costs(costs: Buffer, count: Value, target: Buffer, infinity: Value) -> Value:
    """Copy costs, with infinity as padding and for any that is not finite. Return the worst."""
    worst = Variable[Value](-infinity)
    with chunks(count) as (at, left):
        given = costs.get(at, left)
        cost = select(is_among(left) & (abs(given) < infinity), given, infinity)
        target.put(at, cost)
        worst.set(maximum(worst.get(), select(is_among(left), cost, -infinity)))
    return highest(worst.get())


def take_least(costs: Buffer, count: Value, infinity: Value) -> tuple[Value, Value]:
    """Return the least of some padded costs and its first row, and put infinity in its place."""
    found = Variable[tuple[Value, Value]]((infinity, 0.0))
    with chunks(count) as (at, _):
        (least, start), cost = found.get(), costs.get(at)
        found.set((select(cost < least, cost, least), select(cost < least, as_number(at), start)))
    by_lane, start = found.get()
    least = -highest(-by_lane)
    rows = select(by_lane <= least, start + lane_numbers(), infinity)
    row = as_index(-highest(-rows), MOST_COMPARISONS)
    costs.put_one(row, infinity)
    return least, row


def list_elites(
    costs: Buffer,
    count: Value,
    elites: Value,
    worst: Value,
    infinity: Value,
    keep: Callable[[Value, Value], None],
) -> Value:
    """Call `keep` with the rank and the row of each elite that beats the worst cost.

    Return how many there are. `take_least` uses up the `costs`.
    """
    found = Variable[Value](0)
    with loop(elites) as elite:
        cost, row = take_least(costs, count, infinity)
        with when(cost < worst):
            found.set(elite + 1)
            keep(elite, row)
    return found.get()
