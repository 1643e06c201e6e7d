"""Where everything lies in a kernel's arguments. The traced code and its caller both read this.

    sizes   int64    the `Slot`s, then the first knot that each step uses [T]
    inputs  float64  the flat state, the model's shared inputs, the knots' weights [T, band], and
                     the table of the lanes
    source  float32  each sample's knots, or else its network's weights
    output  float32  a table with the samples along each row

The table of the lanes has a row for each of the model's values that lanes have for themselves. Then
it has one for each entry of their own state, as a change from the flat state. Sample n reads column
n % D. The first columns are repeated at the end, so that a block can begin with any.

Row 0 of the output holds each sample's mark of failure, or zero. The next nv rows hold the final
qvel. Then come T rows for every entry of every channel. Far from the origin, as many rows again
hold the large parts of the positions.

Every method that takes sizes works on numbers and on symbols alike.
"""

import enum
import math
from dataclasses import dataclass

import numpy as np

from zoplan.physics.batch.channels import channel_shape
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.spec import KernelSpec


class Slot(enum.IntEnum):
    """The first entries of the argument `sizes`."""

    NEXT_SAMPLE = 0
    SAMPLES = enum.auto()
    STEPS = enum.auto()
    SUBSTEPS = enum.auto()
    ROW_LENGTH = enum.auto()  # of the output
    BAND = enum.auto()  # the number of knots that each control depends on
    IS_FAR = enum.auto()
    LANE_COLUMNS = enum.auto()  # D
    LANE_ROW_LENGTH = enum.auto()
    GEOMETRY = enum.auto()  # this and the next three are addresses
    FIRST_MARGINS = enum.auto()
    MARGINS = enum.auto()
    MOCAP = enum.auto()
    SAMPLE_STRIDE = enum.auto()  # this and the next two are those of the source
    KNOT_STRIDE = enum.auto()
    CONTROL_STRIDE = enum.auto()
    # Only a kernel with feedback or with actions has the slots from here on.
    GAINS = enum.auto()  # float32 [T, nu, 2 nv + na]
    REFERENCE = enum.auto()  # float64 [T, nq + nv + na]
    PERIOD = enum.auto()  # the physics steps from one run of the actions' map to the next
    MEMORY = enum.auto()  # the address of its first memory, float64 [M]
    WEIGHTS = enum.auto()  # the address of its packed weights


@dataclass(frozen=True, eq=False)
class Layout:
    """The layout for one model and one spec.

    Attributes:
        slots: The number of `Slot`s that the kernel has.
        state, shared: The parts of the inputs that hold the flat state and the model's inputs.
        field_rows: The number of rows of the lanes' table that hold the model's values.
        own_state: For each further row, the entry of the flat state that it changes.
        header_rows: The number of rows of the output before the channels.
        shapes: The shape of each channel's value at one time, in the order of the output.
    """

    slots: int
    state: slice
    shared: slice
    field_rows: int
    own_state: np.ndarray
    header_rows: int
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, m: Description, spec: KernelSpec) -> "Layout":
        """Work the layout out."""
        parts = [m.state_slices[name] for name in spec.own_state if name in m.state_slices]
        return cls(
            slots=len(Slot) if spec.has_feedback or spec.actions else int(Slot.GAINS),
            state=slice(0, m.state_size),
            shared=slice(m.state_size, m.state_size + len(m.shared_inputs)),
            field_rows=sum(len(entries) for _, entries in spec.own_fields),
            own_state=np.array([i for part in parts for i in range(part.start, part.stop)], int),
            header_rows=1 + m.nv,
            shapes=tuple(channel_shape(m, channel) for channel in spec.recorded),
        )

    @property
    def lane_rows(self) -> int:
        """The number of rows of the lanes' table."""
        return self.field_rows + len(self.own_state)

    @property
    def entries(self) -> int:
        """The number of values that are recorded for one sample at one time."""
        return sum(map(math.prod, self.shapes))

    def first_knot(self, step: Value) -> Value:
        """Return the place in `sizes` of the first knot that a step uses."""
        return self.slots + step

    def knot_weights(self, step: Value, band: Value) -> Value:
        """Return the place in `inputs` of the first of a step's weights."""
        return self.shared.stop + step * band

    def lane_table(self, steps: Value, band: Value) -> Value:
        """Return the place in `inputs` where the table of the lanes begins."""
        return self.knot_weights(steps, band)

    def output_row(self, controls_done: Value) -> Value:
        """Return the output's row for the first channel's first entry after so many controls."""
        return controls_done + (self.header_rows - 1)
