"""The part of a model that the compiler reads. Its digest is therefore a complete cache key."""

import hashlib
from collections.abc import Iterable
from typing import Any

import mujoco
import numpy as np

from zoplan.physics.compiled.model.actuators import has_muscles, reflected
from zoplan.physics.compiled.model.delay_taps import delay_taps
from zoplan.physics.compiled.model.geometry import Geometry, carriers
from zoplan.physics.compiled.model.margins import Margins
from zoplan.physics.compiled.model.pairs import (
    Pair,
    candidate_pairs,
    has_closed_form,
    is_approximated,
    is_terrain,
    may_sink,
)
from zoplan.physics.compiled.model.sensed import Sight
from zoplan.physics.compiled.model.shared_inputs import (
    POSES,
    apply_shared_frames,
    edit_masks,
    placement_masks,
)
from zoplan.physics.compiled.model.stale import stale_inertia
from zoplan.physics.compiled.model.wraps import WRAPS_GEOM, wrap_sides
from zoplan.physics.compiled.spatial import vector
from zoplan.physics.model.parameters import KINDS, is_primitive
from zoplan.physics.model.state import FULL_STATE, state_slices, unit_quaternions
from zoplan.physics.model.watch import option_values

_NAMES = {
    "": "nq nv nu na nactuator nout nbody njnt neq qpos0 qpos_spring",
    "body_": "parentid mocapid jntadr jntnum pos quat ipos iquat mass inertia invweight0 gravcomp",
    "jnt_": "type qposadr dofadr pos axis stiffness limited range margin solref solimp"
    " actfrclimited actfrcrange actgravcomp stiffnesspoly",
    "dof_": "parentid jntid armature damping dampingpoly invweight0 frictionloss solref solimp",
    "geom_": "type bodyid pos quat size dataid priority friction solref solimp",
    "pair_": "friction solref solimp",
    "site_": "type bodyid pos quat size",
    "tendon_": "type adr num length0 invweight0 stiffness damping lengthspring limited range margin"
    " solref_lim solimp_lim frictionloss solref_fri solimp_fri stiffnesspoly dampingpoly"
    " actfrclimited actfrcrange",
    "ten_J_": "rownnz rowadr colind",
    "M_": "rownnz",
    "wrap_": "type objid prm",
    "eq_": "type objtype obj1id obj2id data solref solimp",
    "actuator_": "trntype trnid gear gainprm biasprm gaintype biastype ctrllimited ctrlrange"
    " forcelimited forcerange group dyntype dynprm actadr actearly actlimited actrange"
    " history historyadr ctrladr ctrlnum ctrlspec outadr outnum actnum cranklength",
    "sensor_": "type datatype objtype objid reftype refid cutoff dim intprm",
}
FIELDS = tuple(prefix + name for prefix, names in _NAMES.items() for name in names.split())
"""The fields of `MjModel` that the compiler copies."""
_FRAMES = ("body_ipos", "body_iquat", "geom_pos", "geom_quat", "site_pos", "site_quat")
_FRAME_FLAGS = ("body_sameframe", "geom_sameframe", "site_sameframe")
_SURFACES = ("geom_priority", "geom_friction", "geom_solref", "geom_solimp")
GEOMETRY_FIELDS = frozenset(
    {"geom_size", "geom_rbound", "geom_aabb", "body_ipos", "body_iquat", *_FRAME_FLAGS}
)
"""The parameters, and the fields derived from them, on which collision detection depends."""
_ZONED = (mujoco.mjtSensor.mjSENS_TOUCH.value, mujoco.mjtSensor.mjSENS_CONTACT.value)
_SITE = mujoco.mjtObj.mjOBJ_SITE.value
_HFIELD = mujoco.mjtGeom.mjGEOM_HFIELD.value
_FEW_PAIRS = 250


class Description:
    """Copies of the model's fields under MuJoCo's names, and what follows from them.

    Most values become constants of the kernel. Some are its inputs instead, and are left out of
    the digest: where still things are placed, so that a target can move, and the parameters of the
    kinds that were edited.

    Attributes:
        edited_kinds: The keys of `parameters.KINDS` whose fields are inputs, and the rows of
            `POSES` that are.
        shared_inputs: The values of those inputs, which all lanes share.
        has_delays: Whether any actuator is delayed.
        body_dof: The last degree of freedom that moves each body, or -1.
        dof_reflected, tendon_reflected: The armature and the three terms of damping that
            actuators add to each.
        tendon_inertia: Each tendon's whole armature.
        margins, geometry: Tables that the kernel reads. A model with few pairs, all in closed form,
            has no `geometry`.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        edited_kinds: frozenset[str] = frozenset(),
        pairs: list[Pair] | None = None,
    ) -> None:
        any_size = "size" in edited_kinds
        self.edited_kinds = edited_kinds
        self.state_slices = state_slices(model)
        self.has_delays = bool(model.actuator_delay.any())
        self.state_size = mujoco.mj_stateSize(model, FULL_STATE)
        self.body_dof = _last_dofs(model)
        self.body_carrier: list[int] = carriers(model).tolist()
        self.pairs: list[Pair] = candidate_pairs(model, any_size) if pairs is None else pairs
        types = model.geom_type.tolist()
        kinds = [(types[pair.geom1], types[pair.geom2]) for pair in self.pairs]
        is_simple = len(kinds) <= _FEW_PAIRS and all(
            has_closed_form(*kind) and not is_approximated(model.opt, *kind) for kind in set(kinds)
        )
        self.calls_colliders = not is_simple or any(may_sink(*kind) for kind in set(kinds))
        self.has_height_fields = any(first == _HFIELD for first, _ in set(kinds))
        self.geometry = None if is_simple else Geometry(model, self.pairs)
        self.has_solid_pairs = not all(is_terrain(first) for first, _ in kinds)
        self.margins = Margins(model, self.pairs)
        self.sight = Sight(model)
        colliding = [geom for pair in self.pairs for geom in (pair.geom1, pair.geom2)]
        self._collides = np.isin(np.arange(model.ngeom), colliding)
        self._digest: str | None = None
        options = option_values(model).items()
        self._fields: dict[str, Any] = {n: a.item() if a.ndim == 0 else a for n, a in options}
        self._fields["wrap_side"] = wrap_sides(model, any_size)
        self._fields["delay_taps"] = delay_taps(model)
        self._fields["geom_visible"] = self.sight.visible
        self._fields["geom_bounds"] = self.sight.bounds
        self._fields["geom_has_fluid_shape"] = _has_fluid_shape(model)
        self._fields["dof_reflected"] = reflected(model, "dof")
        self._fields["tendon_reflected"] = on_tendons = reflected(model, "tendon")
        self._fields["tendon_inertia"] = model.tendon_armature + on_tendons[:, 0]
        self._read(model, [*FIELDS, *_occasional_fields(model)])
        still = np.array(self.body_dof) < 0
        self._masks = placement_masks(model, still, self._collides)
        for name, mask in edit_masks(model, edited_kinds, still).items():
            if self.reads(name):
                self._masks[name] = self._masks.get(name, False) | mask
        self.shared_inputs = self._gather_inputs()

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_fields"][name]
        except KeyError:
            raise AttributeError(name) from None

    def enabled(self, feature: str) -> bool:
        """Return whether a feature among MuJoCo's disable flags, such as "GRAVITY", is on."""
        return not self.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{feature}"))

    def chain(self, dof: int) -> list[int]:
        """Return `dof` and the degrees of freedom above it, root first. It is empty for -1."""
        return [*self.chain(int(self.dof_parentid[dof])), dof] if dof >= 0 else []

    def reads(self, field: str) -> bool:
        """Return whether the compiler reads a field of the model."""
        return field in self._fields

    def varies(self, *fields: str) -> bool:
        """Return whether any of the fields holds symbols, as an input does while tracing."""
        return any(self._fields[name].dtype == object for name in fields)

    def digest(self) -> str:
        """Return a hash of everything in the model that a kernel depends on."""
        if self._digest is None:
            # The other traits of a pair follow from the fields.
            pairs = [
                (p.geom1, p.geom2, p.condim, p.margin, p.gap, p.idle, p.listed) for p in self.pairs
            ]
            structure = (self.body_dof, self.state_slices, sorted(self.edited_kinds))
            digest = hashlib.sha256(repr(structure).encode() + np.array(pairs).tobytes())
            for name in self._fields:
                constants = self._constants(name)
                digest.update(f"{name}{constants.shape}".encode() + constants.tobytes())
            self._digest = digest.hexdigest()
        return self._digest

    def with_parameters_of(self, model: mujoco.MjModel, edited: set[str]) -> "Description | None":
        """Return the description after an edit of these parameters and derived fields, quickly.

        The result is None if the edit changes a constant, or may bring new pairs within reach.
        """
        if edited & {"geom_size", "geom_rbound"} and "size" not in self.edited_kinds:
            return None
        if "geom_fluid" in edited and (_has_fluid_shape(model) != self.geom_has_fluid_shape).any():
            return None
        names = {name for name in edited if name in self._fields}
        if edited & {"dof_M0", "body_mass", "body_inertia"}:
            names.add("dof_armature")
        if edited & {*_FRAMES, *_FRAME_FLAGS}:
            names.update(_FRAMES)
        result = self._copy()
        result._read(model, names)
        if not all(result._has_same_constants(self, name) for name in names):
            return None
        if edited & GEOMETRY_FIELDS:
            if not np.array_equal(Sight(model).bounds, self.sight.bounds):
                return None
            result.geometry = self.geometry and Geometry(model, self.pairs)
            result.margins = self.margins.with_model(model)
        result.shared_inputs = result._gather_inputs()
        return result

    def kinds_changed_since(self, old: "Description") -> frozenset[str]:
        """Return the kinds of parameter in which a constant differs from that of `old`.

        They include every pose that differs, since even an input decides which pairs can touch.
        """
        changed = {
            kind
            for kind, fields in KINDS.items()
            if not all(self._has_same_constants(old, name) for name in fields)
        }
        if not self._has_same_constants(old, "actuator_forcerange"):
            changed.add("gain")
        if changed & {"mass", "com", "inertia", "inertia axes"}:
            changed.add("armature")  # it holds the stale inertia, so it is an input with those
        for name in POSES:
            if self._fields[name].shape == old._fields[name].shape:
                rows = np.flatnonzero((self._fields[name] != old._fields[name]).any(axis=1))
                changed.update(f"{name} {row}" for row in rows)
        return frozenset(changed - self.edited_kinds)

    def with_shared_inputs(self, values: np.ndarray) -> "Description":
        """Return a copy with `values` in the places of `shared_inputs`."""
        places = [(name, np.flatnonzero(mask)) for name, mask in self._masks.items()]
        return self.with_lane_inputs(places, values)

    def with_lane_inputs(
        self, places: Iterable[tuple[str, Iterable[int]]], values: np.ndarray
    ) -> "Description":
        """Return a copy with `values` in some flat entries of some fields, one after another."""
        result = self._copy()
        remaining = iter(values)
        for name, entries in places:
            field = vector(self._fields[name].flat)
            for entry in entries:
                field[entry] = next(remaining)
            result._fields[name] = field.reshape(self._fields[name].shape)
        return result

    def with_fields(self, fields: dict[str, np.ndarray]) -> "Description":
        """Return a copy in which these fields are replaced."""
        result = self._copy()
        result._fields |= fields
        return result

    def _copy(self) -> "Description":
        result = object.__new__(Description)
        vars(result).update(vars(self), _fields=dict(self._fields))
        return result

    def _read(self, model: mujoco.MjModel, names: Iterable[str]) -> None:
        """Copy fields as `mj_step` sees them. What physics does not see is set to zero."""
        fields = {name: np.array(getattr(model, name)) for name in names}
        if "dof_armature" in fields:
            fields["dof_armature"] += stale_inertia(model)
        if "body_quat" in fields:  # MuJoCo normalises each body's orientation, also after an edit
            lengths = np.linalg.norm(fields["body_quat"], axis=1)
            is_off = np.abs(lengths - 1) > 1e-9
            fields["body_quat"][is_off] = unit_quaternions(
                fields["body_quat"][is_off], np.zeros(1, int)
            )
        if "body_ipos" in fields:
            apply_shared_frames(model, fields)
        for name in fields.keys() & _SURFACES:
            fields[name][~self._collides] = 0
        if "geom_size" in fields:
            fields["geom_size"][~self._has_size(model)] = 0
        if "site_size" in fields:
            has_zone = np.isin(model.sensor_type, _ZONED) & (model.sensor_objtype == _SITE)
            fields["site_size"][~np.isin(np.arange(model.nsite), model.sensor_objid[has_zone])] = 0
        self._fields |= {name: a.item() if a.ndim == 0 else a for name, a in fields.items()}

    def _has_size(self, model: mujoco.MjModel) -> np.ndarray:
        """Return a mask of the geoms whose size matters. To contacts, a plane is endless."""
        has_size = self._collides & ~is_terrain(model.geom_type)
        has_size |= self.sight.visible & is_primitive(model.geom_type)
        has_size |= _has_fluid_shape(model)
        has_size[model.wrap_objid[np.isin(model.wrap_type, WRAPS_GEOM)]] = True
        return has_size

    def _gather_inputs(self) -> np.ndarray:
        return np.concatenate([self._fields[name][mask] for name, mask in self._masks.items()])

    def _constants(self, name: str) -> np.ndarray:
        """Return a copy of a field, with NaN for the entries that are inputs."""
        values = np.array(self._fields[name])
        if name in self._masks:
            values[self._masks[name]] = np.nan
        return values

    def _has_same_constants(self, other: "Description", name: str) -> bool:
        return self._constants(name).tobytes() == other._constants(name).tobytes()


def _has_fluid_shape(model: mujoco.MjModel) -> np.ndarray:
    """Return a mask of the geoms that a fluid meets as ellipsoids."""
    return (model.geom_fluid[:, 0] > 0) & bool(model.opt.density or model.opt.viscosity)


def _occasional_fields(model: mujoco.MjModel) -> list[str]:
    """Return the fields that only some models need. Masses and sizes change them in any model."""
    names = ["actuator_acc0", "actuator_lengthrange"] if has_muscles(model) else []
    return [*names, "geom_fluid"] if _has_fluid_shape(model).any() else names


def _last_dofs(model: mujoco.MjModel) -> list[int]:
    welded = model.body_weldid
    counts = model.body_dofnum[welded]
    last: list[int] = np.where(counts > 0, model.body_dofadr[welded] + counts - 1, -1).tolist()
    return last
