"""The quantities that a rollout can record, and their names."""

from collections.abc import Iterable
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.errors import check_choice, unknown

_FRAME = {"pos": (3,), "quat": (4,), "mat": (3, 3), "linvel": (3,), "angvel": (3,)}
_SHAPES = {**_FRAME, "com": (3,), "subtree_com": (3,)}
ATTRIBUTES = {
    "body": tuple(_SHAPES),
    "geom": tuple(_FRAME),
    "site": tuple(_FRAME),
    "joint": ("qpos", "qvel"),
}
STATE_FIELDS = ("qpos", "qvel", "act")
_COUNTS = {"body": "nbody", "geom": "ngeom", "site": "nsite", "joint": "njnt", "sensor": "nsensor"}


class Channel(NamedTuple):
    """One recorded quantity: `attribute` of object number `id` of a kind, or of the "state"."""

    kind: str
    id: int
    attribute: str

    @property
    def is_state(self) -> bool:
        """Whether it is a part of the state, and not derived from it."""
        return self.kind in ("state", "joint")


def state_channel(field: str) -> Channel:
    """Return the channel of a whole vector among `STATE_FIELDS`."""
    return Channel("state", 0, field)


CONTROLS = state_channel("ctrl")  # recorded only where the rollout itself chooses them


def object_id(model: mujoco.MjModel, kind: str, name: str | int) -> int:
    """Return the number of a named or numbered object, or raise with the valid names."""
    count = getattr(model, _COUNTS[kind])
    object_type = getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}")
    found = mujoco.mj_name2id(model, object_type, name) if isinstance(name, str) else name
    if not isinstance(found, int | np.integer) or not 0 <= found < count:
        names = (mujoco.mj_id2name(model, object_type, i) for i in range(count))
        raise unknown(kind, name, filter(None, names))
    return int(found)


def parse_channels(model: mujoco.MjModel, record: Iterable[str]) -> frozenset[Channel]:
    """Return the channels for names such as "qpos", "site.tip.pos" and "sensor.touch"."""
    names = (record,) if isinstance(record, str) else record
    return frozenset(parse_channel(model, name) for name in names)


def parse_channel(model: mujoco.MjModel, text: str) -> Channel:
    """Return the channel for one such name."""
    if text in STATE_FIELDS:
        return state_channel(text)
    kind, _, rest = str(text).partition(".")
    if kind not in _COUNTS or not rest:
        forms = [f"{kind}.NAME.ATTRIBUTE" for kind in ATTRIBUTES]
        raise unknown("quantity to record", text, [*STATE_FIELDS, *forms, "sensor.NAME"])
    if kind == "sensor":
        return Channel(kind, object_id(model, kind, rest), "data")
    name, _, attribute = rest.rpartition(".")
    check_choice(f"{kind} attribute", attribute, ATTRIBUTES[kind])
    return Channel(kind, object_id(model, kind, name), attribute)


def state_part(model: mujoco.MjModel, channel: Channel) -> slice:
    """Return which entries of qpos, qvel, act or ctrl a state channel holds."""
    sizes = {"qpos": model.nq, "qvel": model.nv, "act": model.na, "ctrl": model.nu}
    total = sizes[channel.attribute]
    if channel.kind == "state":
        return slice(0, total)
    starts = model.jnt_qposadr if channel.attribute == "qpos" else model.jnt_dofadr
    is_last = channel.id + 1 == len(starts)
    return slice(int(starts[channel.id]), total if is_last else int(starts[channel.id + 1]))


def channel_shape(model: mujoco.MjModel, channel: Channel) -> tuple[int, ...]:
    """Return the shape of one sample's value at one time."""
    if channel.is_state:
        part = state_part(model, channel)
        return (part.stop - part.start,)
    if channel.kind == "sensor":
        return (int(model.sensor_dim[channel.id]),)
    return _SHAPES[channel.attribute]
