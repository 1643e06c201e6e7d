"""Writes the recorded channels of one state to the output.

LLVM's time grows with the square of a block's length, and of the number of values that are live at
once. So like channels are recorded by a loop. Many other channels are written in sections, each of
which computes what it needs by itself.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from zoplan.physics.batch.channels import Channel, channel_shape
from zoplan.physics.batch.large_coordinates import is_position
from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.memory import Matrix, pick
from zoplan.physics.compiled.codegen.program import Kind, end_section
from zoplan.physics.compiled.codegen.splitting import split
from zoplan.physics.compiled.codegen.symbols import Value, is_symbol, loop, when
from zoplan.physics.compiled.layout import Slot
from zoplan.physics.compiled.model.batches import batches, site_of
from zoplan.physics.compiled.step.observation import Observation
from zoplan.physics.compiled.step.sensors import channel_value

_MOST_IN_ONE_PIECE = 256  # entries
_SECTION = 32  # entries
_SITES_IN_A_SECTION = 8
_SITE_FIELDS = ("site_pos", "site_quat", "site_size")
# An entry's number among all that are recorded, its value, and whether it is a position.
_Entry = tuple[Value, Value, bool]


def record_channels(seen: Observation, channels: Sequence[Channel], start: Value) -> None:
    """Write the channels' entries in their order, with the first at the place `start`."""
    m = seen.m
    widths = (math.prod(channel_shape(m, channel)) for channel in channels)
    *offsets, total = itertools.accumulate(widths, initial=0)
    first_entries = dict(zip(channels, offsets, strict=True))
    pending: list[_Entry] = []
    for channel, *others in batches(m, channels):
        # The first of a batch also computes, outside of the loop, what all sensors share.
        pending += _entries(seen, channel, first_entries[channel])
        while total > _MOST_IN_ONE_PIECE and len(pending) >= _SECTION:
            _write(pending[:_SECTION], start, total)
            end_section(start)
            del pending[:_SECTION]
        if others:
            sites = _SiteTable(seen, [site_of(m, other) for other in others], start)
            with loop(len(others)) as i:
                first = pick([first_entries[other] for other in others], i)
                _write(_entries(*_at_site(seen, channel, sites[i]), first), start, total)
    _write(pending, start, total)


def _entries(seen: Observation, channel: Channel, first: Value) -> list[_Entry]:
    may_be_far = is_position(seen.m, channel)
    return [(first + k, value, may_be_far) for k, value in enumerate(channel_value(seen, channel))]


def _write(entries: list[_Entry], start: Value, total: int) -> None:
    """Write some of the `total` entries.

    Far from the origin, a position is too large for float32. Its small part then takes the usual
    place, and its large part that in a second table. Every kernel has this branch, so that a robot
    that gets far does not wait for a compilation.
    """
    row = interface.size(Slot.ROW_LENGTH)
    stride = interface.size(Slot.STEPS) * row
    place, previous = start, 0
    for number, value, _ in entries:
        is_known = not (is_symbol(number) or is_symbol(previous))
        place = place + (number - previous) * stride if is_known else start + number * stride
        previous = number
        interface.write_output(place, value)
        interface.prefetch("output", place + row)
    with when(interface.size(Slot.IS_FAR) > 0):
        for number, value, may_be_far in entries:
            if may_be_far:
                origin, rest = split(value)
                interface.write_output(start + number * stride, rest)
                interface.write_output(start + (total + number) * stride, origin)


class _SiteTable:
    """The position, quaternion and size of several sites on one body, as rows of ten values."""

    def __init__(self, seen: Observation, sites: list[int], index: Value) -> None:
        """`index` is any integer that is never negative."""
        m = seen.m
        fields = np.hstack([getattr(m, name)[sites] for name in _SITE_FIELDS])
        self._rows = [sp.vector(row) for row in fields]
        self._stored: Matrix | None = None
        # Still sites are inputs. They, and those on a body that never turns, are placed in float64.
        turns = seen.kin.bodies[m.site_bodyid[sites[0]]].turns
        if not turns or any(map(is_symbol, fields.flat)):
            self._stored = Matrix(len(sites), len(fields[0]), Kind.UNIFORM)
            for number, row in enumerate(self._rows):
                self._stored[number] = row
                if number % _SITES_IN_A_SECTION == 0:
                    end_section(index)

    def __getitem__(self, number: Value) -> np.ndarray:
        return pick(self._rows, number) if self._stored is None else self._stored[number]


def _at_site(seen: Observation, channel: Channel, row: np.ndarray) -> tuple[Observation, Channel]:
    """Return the same state and channel, in a model in which the channel is about a new site.

    That site is like the channel's own, but has the pose and size of a row of a `_SiteTable`.
    """
    m = seen.m
    site = site_of(m, channel)
    new_site = len(m.site_bodyid)
    added = dict(zip(_SITE_FIELDS, np.split(row, [3, 7]), strict=True))
    added |= {"site_bodyid": m.site_bodyid[site], "site_type": m.site_type[site]}
    fields = {name: np.concatenate([getattr(m, name), [last]]) for name, last in added.items()}
    if channel.kind == "sensor":
        fields["sensor_objid"] = m.sensor_objid.copy()
        fields["sensor_objid"][channel.id] = new_site
    else:
        channel = channel._replace(id=new_site)
    moved = copy.copy(seen)
    moved.m = m.with_fields(fields)
    moved.kin = replace(seen.kin, m=moved.m)
    return moved, channel
