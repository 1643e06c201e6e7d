"""What collision detection keeps for a block of samples, and the poses of geoms by number."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import record
from zoplan.physics.compiled.codegen.memory import Array, List, Matrix, Variable
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.symbols import Value, loop, when
from zoplan.physics.compiled.collision.failures import OUT_OF_ROOM, mark_failed
from zoplan.physics.compiled.collision.points import Contact, Shape
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.geometry import DIRECTORY, GEOM
from zoplan.physics.compiled.model.margins import MARGIN
from zoplan.physics.compiled.smooth.kinematics import Kinematics

MAX_CONTACTS = 2048


@dataclass(frozen=True)
class Placed:
    """Something at `anchor + shift + offset`, split as in a `Frame`, and its record."""

    anchor: np.ndarray
    shift: np.ndarray
    offset: np.ndarray
    mat: np.ndarray
    own: SimpleNamespace

    def pos_from(self, other: "Placed") -> np.ndarray:
        """Return this position, seen from the origin of `other`."""
        return self.offset + ((self.anchor - other.anchor) + (self.shift - other.shift))

    def shape_from(self, other: "Placed") -> Shape:
        """Return a geom, seen from the origin of `other`."""
        return Shape(self.pos_from(other), self.mat, self.own.size)


class Workspace:
    """Made where a block begins, from the addresses of the model's tables.

    Attributes:
        failed: Each lane's mark of failure, or zero.
        is_known: For each pair of clusters, whether the broad phase has seen it near.
        own_sizes: Each lane's size of each geom, if lanes differ in that. The model's tables then
            hold the largest sizes, and serve only as bounds.
    """

    def __init__(
        self, m: Description, geometry: Value, first_margins: Value, has_own_sizes: bool = False
    ) -> None:
        self.tables = record(geometry, DIRECTORY)
        self._margins = Variable[Value](first_margins)
        self.is_first_step = Variable[Value](1)
        self.failed = Variable[Value](0.0)
        self.is_known = Array(len(m.pairs), object(), Kind.INDEX)
        self.remembered = Matrix(len(m.pairs), 11)
        self.clearances = Matrix(len(m.pairs), 1)
        self.partings = Matrix(len(m.pairs), 7)
        if m.geometry:
            with loop(self.tables.cluster_pair_count) as i:
                self.is_known[i] = 0
        self.has_own_sizes = has_own_sizes
        self.own_sizes = Matrix(len(m.geom_size), 3) if has_own_sizes and m.geometry else None
        if self.own_sizes is not None:
            for geom in sorted({geom for pair in m.pairs for geom in (pair.geom1, pair.geom2)}):
                self.own_sizes[geom] = sp.vector(m.geom_size[geom])

    def end_step(self, margins: Value) -> None:
        """Go on with the margins at this address."""
        self._margins.set(margins)
        self.is_first_step.set(0)

    def margin(self, pair: Value) -> SimpleNamespace:
        """Return the `MARGIN` of a pair, by its number in the model."""
        return record(self._margins.get(), MARGIN, pair)

    def add(self, contacts: List[Contact], contact: Contact, touches: Value) -> None:
        """List a contact if it `touches` in some lane."""
        with when(touches):
            if contacts.capacity < MAX_CONTACTS:  # it has room for all that there can be
                contacts.append(contact)
                return
            length = contacts.length.get()
            with when(length >= MAX_CONTACTS):
                mark_failed(self.failed, touches, OUT_OF_ROOM)
            with when(length < MAX_CONTACTS):
                contacts.append(contact)


class Poses:
    """The frames that carry geoms, in a table. A geom is placed only when it is needed."""

    def __init__(self, bodies: list[int], kin: Kinematics, space: Workspace) -> None:
        self._geoms = space.tables.geoms
        self._own_sizes = space.own_sizes
        count = len(bodies)
        self._anchors = Matrix(count, 3, Kind.UNIFORM)
        self._rows = Matrix(count, 15)
        for row, body in enumerate(bodies):
            frame = kin.bodies[body]
            self._anchors[row] = frame.anchor
            self._rows[row] = np.concatenate([frame.shift, frame.offset, frame.mat.ravel()])

    def attached(self, own: SimpleNamespace, local: np.ndarray) -> Placed:
        """Place a point and its axes in the frame of the cluster or geom with the record `own`."""
        shift, offset, mat = np.split(self._rows[own.frame], [3, 6])
        mat = mat.reshape(3, 3)
        offset = sp.vector(sum(mat[k] * local, offset[k]) for k in range(3))
        return Placed(self._anchors[own.frame] + own.anchor, shift, offset, mat, own)

    def geom(self, number: Value) -> Placed:
        """Return a geom of the model."""
        own = record(self._geoms, GEOM, number)
        own.address = self._geoms + number * GEOM.itemsize
        if self._own_sizes is not None:
            own.size = self._own_sizes[number]
        frame = self.attached(own, own.pos)
        return Placed(frame.anchor, frame.shift, frame.offset, frame.mat @ own.mat, own)
