"""A large value as two float32 numbers, whose sum in float64 has lost nothing that matters."""

from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.symbols import Value, is_symbol, is_zero, nearest_integer

_GRID = 64.0  # float32 holds its multiples exactly up to 1e9, and what is left to a few millionths


def split(value: Value) -> tuple[Value, Value]:
    """A round number near the value, which all samples share, and the rest."""
    common, own = _parts(value, {})
    origin = _GRID * nearest_integer(common / _GRID)
    return origin, (common - origin) + own


def _parts(value: Value, known: dict[int, tuple[Value, Value]]) -> tuple[Value, Value]:
    """Undo the sums that rounded a float64 into the lanes: (what is shared, what is not)."""
    if not is_symbol(value) or value.kind is Kind.UNIFORM:
        return value, 0.0
    if value.op == "splat":
        return value.args[0], 0.0
    if value.op in ("neg", "add", "sub", "mul") and value.number not in known:
        known[value.number] = _combined(value, [_parts(arg, known) for arg in value.args])
    return known.get(value.number, (0.0, value))


def _combined(value: Value, parts: list[tuple[Value, Value]]) -> tuple[Value, Value]:
    (a, own_a), (b, own_b) = parts[0], parts[-1]
    if is_zero(a) and is_zero(b):
        return 0.0, value
    if value.op == "neg":
        return -a, -own_a
    if value.op == "add":
        return a + b, own_a + own_b
    if value.op == "sub":
        return a - b, own_a - own_b
    if is_zero(own_a) or is_zero(own_b):
        return a * b, a * own_b + b * own_a
    return 0.0, value
