"""`KernelSpec`: all that a kernel depends on besides the model and the processor."""

from dataclasses import dataclass

from zoplan.physics.batch.action_map import ActionMap
from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.policy import Network

MOTION = ("qpos", "qvel", "act")
"""The parts of the state that differ between any two starts."""
FORCES = ("qfrc_applied", "xfrc_applied", "eq_active")
"""The parts that lanes only get for themselves where they do differ."""

LaneFields = tuple[tuple[str, tuple[int, ...]], ...]
"""Fields of the model, each with the flat indices of the entries that differ from lane to lane."""


@dataclass(frozen=True)
class KernelSpec:
    """What a kernel reads for each lane, how it gets its controls, and what it records.

    Attributes:
        channels: What it records.
        own_state: The parts of the state of which each lane has its own.
        own_fields: The model's values of which each lane has its own.
        has_feedback: Whether linear feedback on the state is added to the controls.
        network: The network that gives the controls, or None if a curve does.
        actions: The map that turns the curve's values into controls, if they are actions.
        has_mocap_path: Whether the mocap bodies move.
        refines: Whether a solver in float32 corrects its rounding errors, as stiff contacts need.
        is_double: Whether it computes in float64, with half the lanes, as the stiffest need.
    """

    channels: frozenset[Channel] = frozenset()
    own_state: tuple[str, ...] = ()
    own_fields: LaneFields = ()
    has_feedback: bool = False
    network: Network | None = None
    actions: ActionMap | None = None
    has_mocap_path: bool = False
    refines: bool = False
    is_double: bool = False

    @property
    def recorded(self) -> list[Channel]:
        """The channels, in the order of the kernel's output."""
        return sorted(self.channels)

    @property
    def has_own_sizes(self) -> bool:
        """Whether the sizes of geoms differ from lane to lane."""
        return any(name == "geom_size" for name, _ in self.own_fields)

    def text(self) -> str:
        """Return a description that is the same in every process, as a cache key must be."""
        return repr({**vars(self), "channels": self.recorded})
