"""All that a kernel is told about its model at run time, including each lane's own values."""

import copy
import ctypes
import threading

import mujoco
import numpy as np

from zoplan.physics.batch.mujoco_fields import needs_forces
from zoplan.physics.batch.request import Request
from zoplan.physics.compiled.collision.guard import Context, can_call_colliders
from zoplan.physics.compiled.collision.narrowphase import needs_convex_collider
from zoplan.physics.compiled.layout import Layout
from zoplan.physics.compiled.model.description import GEOMETRY_FIELDS, Description
from zoplan.physics.compiled.model.geometry import Geometry
from zoplan.physics.compiled.model.stiffness import (
    MOST_IN_FLOAT32,
    MOST_IN_ONE_PASS,
    ContactStiffness,
)
from zoplan.physics.compiled.spec import FORCES, MOTION, KernelSpec, LaneFields
from zoplan.physics.compiled.support import check_parameters
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.parameters import DERIVED, Parameters
from zoplan.physics.model.state import quaternion_addresses, unit_quaternions

_SURFACE_FIELDS = frozenset({"geom_friction", "pair_friction", "geom_solimp", "pair_solimp"})


class ModelInputs:
    """A model that never changes, with its description. One thread at a time may use it."""

    def __init__(self, model: mujoco.MjModel, description: Description) -> None:
        self.model = model
        self.description = description
        self._quaternions = 1 + quaternion_addresses(model)  # in the flat state
        self._stiffness = ContactStiffness(model, description.pairs)
        self._own_stiffness = self._stiffness.largest(model, {})
        self._per_thread = threading.local()
        self._without_midphase: mujoco.MjModel | None = None
        self._calls_mujoco = description.calls_colliders or description.sight.has_surfaces
        self._has_convex_pairs = needs_convex_collider(description)
        # A planner asks with the same parameters at every tick, so what follows from them is kept.
        self._parameters: Parameters | None = None
        self._own_fields: LaneFields = ()
        self._field_rows = np.empty((0, 1))
        self._parameters_stiffness = 0.0
        self._geometry: Geometry | None = None

    def with_parameters_of(self, model: mujoco.MjModel, edited: set[str]) -> "ModelInputs | None":
        """Return the inputs after an edit of parameters, if the same kernels still serve."""
        description = self.description.with_parameters_of(model, edited)
        if description is None:
            return None
        result = copy.copy(self)
        result.model = model
        result.description = description
        result._parameters = None
        if edited & _SURFACE_FIELDS:
            result._own_stiffness = self._stiffness.largest(model, {})
        if edited & GEOMETRY_FIELDS:
            result._per_thread = threading.local()
            result._without_midphase = None
        return result

    def spec(self, request: Request) -> KernelSpec:
        """Return the spec of the kernel that a request needs."""
        own_state: tuple[str, ...] = ()
        if request.starts is not None:
            starts, state = request.starts, request.state
            slices = self.description.state_slices
            given = [n for n in FORCES if n in slices and slices[n].stop <= starts.shape[1]]
            differing = (n for n in given if (starts[:, slices[n]] != state[slices[n]]).any())
            own_state = (*MOTION, *differing)
        own_fields: LaneFields = ()
        stiffness = self._own_stiffness
        if request.parameters is not None:
            self._load(request.parameters)
            own_fields = self._own_fields
            stiffness = self._parameters_stiffness
        controls, is_stiff = request.controls, stiffness > MOST_IN_ONE_PASS
        is_double = is_stiff and (stiffness > MOST_IN_FLOAT32 or self._reads_forces(request))
        return KernelSpec(
            request.channels,
            own_state,
            own_fields,
            has_feedback=controls.feedback is not None,
            network=controls.network,
            actions=controls.actions,
            has_mocap_path=request.mocap is not None,
            refines=is_stiff and not is_double,
            is_double=is_double,
        )

    def _reads_forces(self, request: Request) -> bool:
        """Return whether a rollout needs contact forces, which float32 loses if they are stiff."""
        channels = request.channels | request.controls.observed
        has_noslip = self.model.opt.noslip_iterations > 0
        return has_noslip or any(needs_forces(self.model, channel) for channel in channels)

    def fill_lane_table(
        self, table: np.ndarray, request: Request, spec: KernelSpec, layout: Layout
    ) -> None:
        """Write the table of the lanes. Column n is for sample n."""
        columns = np.arange(table.shape[1])
        if request.parameters is not None:
            self._load(request.parameters)
            rows = table[: layout.field_rows]
            np.take(self._field_rows, columns, axis=1, out=rows, mode="wrap")
        if spec.own_state:
            starts = request.state[None] if request.starts is None else request.starts
            starts = starts[: len(columns)]
            changes = table[layout.field_rows :]
            shared = request.state[layout.own_state, None]
            np.subtract(starts.T[layout.own_state], shared, out=changes[:, : len(starts)])
            for at in self._quaternions.tolist():  # qpos follows the time in the flat state
                quats = np.vstack([request.state[at : at + 4], starts[:, at : at + 4]])
                lengths = np.sqrt(np.einsum("nk,nk->n", quats, quats))
                if lengths.min() > 0.5:
                    quats /= lengths[:, None]
                else:
                    quats = unit_quaternions(quats, np.zeros(1, int))
                changes[at - 1 : at + 3, : len(starts)] = (quats[1:] - quats[0]).T
            changes[:, len(starts) :] = changes[:, columns[len(starts) :] % len(starts)]

    def geometry(self, parameters: Parameters | None) -> Geometry | None:
        """Return tables whose bounds hold every geom at the largest size that a sample gives it."""
        if self.description.geometry is None or parameters is None:
            return self.description.geometry
        self._load(parameters)
        if self._geometry is None:
            largest = parameters.values["geom_size"].max(axis=0)
            self._geometry = Geometry(self.model, self.description.pairs, largest)
        return self._geometry

    def lend_contexts(self, scratches: list[int], resized: Parameters | None) -> None:
        """Give each worker of this calling thread what it needs to call MuJoCo's colliders.

        Where the samples are `resized`, a worker writes their sizes into a model of its own.
        """
        if not self._calls_mujoco or not can_call_colliders():
            return
        name = "contexts" if resized is None else "resized_contexts"
        contexts = vars(self._per_thread).setdefault(name, [])
        while len(contexts) < len(scratches):
            model = self._colliding_model()
            model = model if resized is None else copy.copy(model)
            contexts.append(
                Context(model, self._has_convex_pairs, self.description.has_height_fields)
            )
        for scratch, context in zip(scratches, contexts, strict=False):
            ctypes.c_int64.from_address(scratch).value = context.address
            if resized is not None:
                context.model.geom_rbound = resized.values["geom_rbound"].max(axis=0)
                context.model.geom_aabb = resized.values["geom_aabb"].max(axis=0)

    def _colliding_model(self) -> mujoco.MjModel:
        """Return the model for MuJoCo's colliders.

        For a height field the kernel may run `mj_collision`. It places geoms but not their bodies,
        on which the midphase would rely.
        """
        if not self.description.has_height_fields:
            return self.model
        if self._without_midphase is None:
            model = copy_model(self.model)
            model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_MIDPHASE.value
            self._without_midphase = model
        return self._without_midphase

    def _load(self, parameters: Parameters) -> None:
        """Choose the entries that the kernel reads for each lane, and gather their values."""
        if parameters is self._parameters:
            return
        check_parameters(self.model, parameters.values)
        m, values = self.description, dict(parameters.values)
        masks = {name: mask for name, mask in parameters.declared.items() if m.reads(name)}
        if any("dof_M0" in DERIVED.get(name, ()) for name in values):
            # These samples have fresh constants, so they must not get the model's stale inertia.
            stale = (m.dof_armature != self.model.dof_armature) | ("armature" in m.edited_kinds)
            masks["dof_armature"] = masks.get("dof_armature", False) | stale
            shape = (len(parameters), m.nv)
            values.setdefault("dof_armature", np.broadcast_to(self.model.dof_armature, shape))
        entries = {name: np.flatnonzero(masks[name]) for name in sorted(masks) if masks[name].any()}
        rows = [values[name].reshape(len(parameters), -1).T[at] for name, at in entries.items()]
        self._own_fields = tuple((name, tuple(at.tolist())) for name, at in entries.items())
        self._field_rows = np.vstack([np.empty((0, len(parameters))), *rows])
        self._parameters_stiffness = self._stiffness.largest(self.model, values)
        self._geometry = None
        self._parameters = parameters
