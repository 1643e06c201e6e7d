"""Channels that differ only in their site, which one loop can record. Also the limits of size."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

import mujoco

from zoplan.physics.batch.channels import Channel, channel_shape
from zoplan.physics.compiled.model.sensed import Model

MAX_ENTRIES = 30_000
"""How many numbers a kernel may record at each step."""
MAX_SEARCHES = 300
"""How many batches of sensors may each search through the contacts or the geoms."""

_FEWEST_IN_A_LOOP = 32
_SITE = mujoco.mjtObj.mjOBJ_SITE.value
_SEARCHING = [
    int(getattr(mujoco.mjtSensor, f"mjSENS_{name}"))
    for name in ("TOUCH", "CONTACT", "FORCE", "TORQUE", "RANGEFINDER")
]
_SETTINGS = ("type", "reftype", "refid", "cutoff", "dim")


def site_of(m: Model, channel: Channel) -> int:
    """Return the site that a channel is about, or -1."""
    if channel.kind == "sensor" and m.sensor_objtype[channel.id] == _SITE:
        return int(m.sensor_objid[channel.id])
    return channel.id if channel.kind == "site" else -1


def batches(m: Model, channels: Iterable[Channel]) -> list[list[Channel]]:
    """Return the channels in batches. A channel that has few like it is a batch by itself."""
    alike: dict[Hashable, list[Channel]] = defaultdict(list)
    for channel in channels:
        alike[_traits(m, channel)].append(channel)
    found = []
    for group in alike.values():
        found += [group] if len(group) >= _FEWEST_IN_A_LOOP else [[each] for each in group]
    return found


def oversize_channels(model: mujoco.MjModel, channels: list[Channel]) -> Iterator[str]:
    """Yield the ways in which the channels would take too long to compile."""
    entries = sum(math.prod(channel_shape(model, channel)) for channel in channels)
    if entries > MAX_ENTRIES:
        yield f"recording {entries} numbers at each step (the limit is {MAX_ENTRIES})"
    searching = [
        c for c in channels if c.kind == "sensor" and model.sensor_type[c.id] in _SEARCHING
    ]
    if (searches := len(batches(model, searching))) > MAX_SEARCHES:
        yield (
            f"recording {searches} touch, contact, force, torque and rangefinder sensors"
            f" (the limit is {MAX_SEARCHES}, and {_FEWEST_IN_A_LOOP} or more that differ only in"
            " their sites on one body count as one)"
        )


def _traits(m: Model, channel: Channel) -> Hashable:
    """Return all that a channel's code depends on, other than the pose and size of its site."""
    site = site_of(m, channel)
    if site < 0:
        return channel
    traits = (channel.attribute, m.site_bodyid[site], m.site_type[site])
    if channel.kind == "site":
        return traits
    settings = (getattr(m, f"sensor_{name}")[channel.id] for name in _SETTINGS)
    return *traits, *settings, *m.sensor_intprm[channel.id]
