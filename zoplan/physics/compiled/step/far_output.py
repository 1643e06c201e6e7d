"""Positions that are too large for float32, written in two parts for the caller to add.

Every kernel has this branch, so that a robot that gets far does not wait for a compilation.
"""

import math
from collections.abc import Sequence

from zoplan.physics.batch.channels import Channel, channel_shape
from zoplan.physics.batch.large_coordinates import is_position
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.splitting import split
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.model.description import Description


def write_far_positions(
    m: Description, channels: Sequence[Channel], values: list[Value], start: Value, stride: Value
) -> None:
    """The small part takes an entry's usual place, and the large one that in a second table."""
    owners = [c for c in channels for _ in range(math.prod(channel_shape(m, c)))]
    for entry, (channel, value) in enumerate(zip(owners, values, strict=True)):
        if is_position(m, channel):
            origin, rest = split(value)
            interface.write_output(start + entry * stride, rest)
            interface.write_output(start + (len(values) + entry) * stride, origin)
