"""A kernel's view of its arguments.

    void kernel(int64 *sizes, double *inputs, float *source, float *output, void *scratch)

`sizes[0]` is a counter from which the threads of one call claim their blocks of samples. The
scratch memory begins with an address that is the thread's own.
"""

from zoplan.physics.compiled.codegen.program import Kind, Node, current
from zoplan.physics.compiled.codegen.symbols import Symbol, Value, shared, widen


def size(index: Value) -> Symbol:
    """`sizes[index]`."""
    return shared("size", Kind.INDEX, (index,))


def context() -> Symbol:
    """The address at the start of the scratch memory."""
    return shared("context", Kind.INDEX, ())


def uniform_input(index: Value) -> Symbol:
    """`inputs[index]`."""
    return shared("input", Kind.UNIFORM, (index,))


def lane_input(start: Value) -> Symbol:
    """`inputs[start + lane]`."""
    return shared("inputs", Kind.LANES, (start,))


def claim_block() -> Symbol:
    """The first sample of a block that no other thread will get.

    Whatever depends only on it is computed here, once for the block.
    """
    current().block.gathers = True
    return Symbol("claim", Kind.INDEX)


def lane_offsets(first: Value, last: Value, stride: Value) -> Symbol:
    """`min(first + lane, last) * stride`: spare lanes repeat the last sample."""
    return shared("offsets", Kind.OFFSETS, (first, last, stride))


def read_source(start: Value, offsets: Symbol) -> Symbol:
    """`source[start + offsets]`."""
    return shared("gather", Kind.LANES, (start, offsets))


def read_adjacent(start: Value) -> Symbol:
    """`source[start + lane]`."""
    return shared("adjacent", Kind.LANES, (start,))


def prefetch(buffer: str, start: Value) -> None:
    """Start loading a line of "source" or "output" into the cache."""
    Node("prefetch", Kind.NOTHING, (start,), buffer)


def write_output(start: Value, value: Value) -> None:
    """`output[start + lane] = value`."""
    Node("write", Kind.NOTHING, (start, widen(value)))
