"""The pairs of bodies that touch in this step. All contacts of one share a 6 x 6 stiffness."""

import numpy as np

from zoplan.physics.compiled.codegen.memory import Array, Matrix, Variable
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.symbols import Value, when


class Links:
    """The links of one step. A link is a pair of bodies that touch.

    It is named by the last degrees of freedom of its bodies: `upper`, and a `lower` one or -1.

    Attributes:
        steps: For each link, the vector from the lower body's pivot to the upper body's.
        rows: How many rows the contacts between moving bodies have.
        few_rows: Up to this many rows, rank-one updates are quicker than solving in joint space.
    """

    def __init__(self, nv: int, capacity: int) -> None:
        self.capacity, self._nv, self.few_rows = capacity, nv, min(max(3, nv // 4), 6)
        self.count, self.rows = Variable[Value](0), Variable[Value](0)
        self.ends, self.steps = Matrix(capacity, 2, Kind.INDEX), Matrix(capacity, 3)
        self._slots = Array(nv * (nv + 1), object(), Kind.INDEX)
        self._keys = Array(capacity, object(), Kind.INDEX)

    def are_few(self) -> Value:
        """Return whether the rows are so few that the solver uses the tree in this step."""
        return self.few_rows > 0 and self.rows.get() <= self.few_rows

    def slot(self, upper: Value, lower: Value, step: np.ndarray) -> Value:
        """Return the number of the link between `upper` and `lower`, and add it if it is new."""
        key = upper * self._nv + (lower + 1)
        count, slot, is_new = self.count.get(), self._slots[key], Variable[Value](1)
        # The table of slots is never cleared. An entry counts only if its slot points back at it.
        with when((slot >= 0) & (slot < count)):
            with when((self._keys[slot] >= key) & (self._keys[slot] <= key)):
                is_new.set(0)
        with when(is_new.get() > 0):
            self._slots[key], self._keys[count] = count, key
            self.ends[count], self.steps[count] = (upper, lower), step
            self.count.set(count + 1)
        return self._slots[key]
