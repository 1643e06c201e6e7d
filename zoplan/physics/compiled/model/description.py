"""The part of a model that the compiler reads. Its digest is therefore a complete cache key."""

import hashlib
from dataclasses import replace
from typing import Any

import mujoco
import numpy as np

from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.model.geometry import Geometry, carriers
from zoplan.physics.compiled.model.margins import Margins
from zoplan.physics.compiled.model.pairs import Pair, candidate_pairs, has_closed_form, is_terrain
from zoplan.physics.compiled.model.sensed import Sight
from zoplan.physics.compiled.model.stale import stale_inertia
from zoplan.physics.compiled.model.varied import find_varied_fields
from zoplan.physics.compiled.model.wraps import wrap_fields
from zoplan.physics.compiled.spatial import vector
from zoplan.physics.model.randomization import Variants
from zoplan.physics.model.state import FULL_STATE, state_slices
from zoplan.physics.model.watch import option_values

_FIELDS = {
    "": "nq nv nu na nbody njnt neq qpos0 qpos_spring",
    "body_": "parentid mocapid jntadr jntnum pos quat ipos iquat mass inertia invweight0 gravcomp",
    "jnt_": "type qposadr dofadr pos axis stiffness limited range margin solref solimp"
    " actfrclimited actfrcrange actgravcomp",
    "dof_": "parentid jntid armature damping invweight0 frictionloss solref solimp",
    "geom_": "type bodyid pos quat size dataid",
    "site_": "type bodyid pos quat size",
    "tendon_": "type adr num length0 invweight0 stiffness damping lengthspring limited range margin"
    " solref_lim solimp_lim frictionloss solref_fri solimp_fri",
    "wrap_": "type objid prm",
    "eq_": "type objtype obj1id obj2id data solref solimp",
    "actuator_": "trntype trnid gear gainprm biasprm gaintype biastype ctrllimited ctrlrange"
    " forcelimited forcerange group dyntype dynprm actadr actearly actlimited actrange",
    "sensor_": "type datatype objtype objid reftype refid cutoff dim intprm",
}
_PLACEMENTS = ("body_pos", "body_quat", "geom_pos", "geom_quat", "site_pos", "site_quat")
_SAME_FRAME = mujoco.mjtSameFrame
_ZONED = (mujoco.mjtSensor.mjSENS_TOUCH.value, mujoco.mjtSensor.mjSENS_CONTACT.value)
_SITE = mujoco.mjtObj.mjOBJ_SITE.value
_FEW_PAIRS = 250


class Description:
    """Copies of the model's fields under MuJoCo's names, and what follows from them.

    Where things that never move are placed is left to the kernel's inputs, as far as that costs
    no speed. Moving a target therefore changes `placements`, and not the digest.

    So it is with `draws`. They scale masses and inertias by `mass_factor`, and actuators' forces by
    `gain_factor`.

    `margins` and `geometry` are inputs too. A model with few pairs, all in closed form, has no
    `geometry`.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        variants: Variants | None = None,
        pairs: list[Pair] | None = None,
    ) -> None:
        self._fields: dict[str, Any] = option_values(model)
        for prefix, names in _FIELDS.items():
            for name in names.split():
                self._fields[prefix + name] = np.array(getattr(model, prefix + name))
        self._fields = {n: a.item() if a.ndim == 0 else a for n, a in self._fields.items()}
        self._fields |= wrap_fields(model)
        self._fields["dof_armature"] += stale_inertia(model, variants)
        self._apply_shared_frames(model)
        self.state_slices = state_slices(model)
        self.state_size = mujoco.mj_stateSize(model, FULL_STATE)
        # The last degree of freedom that moves each body, or -1.
        welded = model.body_weldid
        counts = model.body_dofnum[welded]
        self.body_dof: list[int] = np.where(
            counts > 0, model.body_dofadr[welded] + counts - 1, -1
        ).tolist()
        self.pairs: list[Pair] = candidate_pairs(model) if pairs is None else pairs
        self.body_carrier: list[int] = carriers(model).tolist()
        types = self.geom_type.tolist()
        kinds = [(types[pair.geom1], types[pair.geom2]) for pair in self.pairs]
        is_simple = len(kinds) <= _FEW_PAIRS and all(has_closed_form(*kind) for kind in kinds)
        self.geometry = None if is_simple else Geometry(model, self.pairs)
        self.has_solid_pairs = not all(is_terrain(first) for first, _ in kinds)
        self.margins = Margins(model, self.pairs)
        self.draws = None if variants is None else find_varied_fields(model, self.pairs, variants)
        self._fields |= {"mass_factor": np.ones(self.nbody), "gain_factor": np.ones(self.nu)}
        self.sight = Sight(model)
        self._fields |= {"geom_visible": self.sight.visible, "geom_visible_size": self.sight.sizes}
        self._variable = self._find_variable_placements()
        self.placements = np.concatenate(
            [self._fields[name][rows].ravel() for name, rows in self._variable.items()]
        )
        # The size of a geom that touches nothing, or of a site that senses nothing, is not physics.
        # Nor is that of a plane, which is endless. A height field's is in its tables.
        self.geom_size[is_terrain(self.geom_type) | ~self._colliding_geoms()] = 0
        has_zone = np.isin(self.sensor_type, _ZONED) & (self.sensor_objtype == _SITE)
        self.site_size[~np.isin(np.arange(len(self.site_size)), self.sensor_objid[has_zone])] = 0

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_fields"][name]
        except KeyError:
            raise AttributeError(name) from None

    def enabled(self, feature: str) -> bool:
        """Whether a feature among MuJoCo's disable flags, such as "GRAVITY", is on."""
        return not self.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{feature}"))

    def mass(self, body: int) -> Value:
        """With its factor."""
        return self.mass_factor[body] * float(self.body_mass[body])

    def chain(self, dof: int) -> list[int]:
        """`dof` and the degrees of freedom above it, root first. Empty for -1."""
        return [*self.chain(int(self.dof_parentid[dof])), dof] if dof >= 0 else []

    def digest(self) -> str:
        """A hash of everything that a kernel depends on."""
        digest = hashlib.sha256(repr((self.pairs, self.body_dof, self.state_slices)).encode())
        for name, value in self._fields.items():
            array = np.array(value)
            if name in self._variable:
                array[self._variable[name]] = np.nan
            digest.update(f"{name}{array.shape}".encode() + array.tobytes())
        for rows in self.draws.rows.values() if self.draws else ():
            digest.update(rows.tobytes())
        return digest.hexdigest()

    def with_placements(self, values: np.ndarray) -> "Description":
        """A copy whose variable placements are `values`, in the order of `placements`."""
        result, start = self._copy(), 0
        for name, rows in self._variable.items():
            array = vector(self._fields[name].flat).reshape(self._fields[name].shape)
            count = array[rows].size
            array[rows] = values[start : start + count].reshape(array[rows].shape)
            result._fields[name] = array
            start += count
        return result

    def with_draws(self, values: np.ndarray) -> "Description":
        """A copy in which whatever is drawn is among `values`, one for each of the draws' rows."""
        assert self.draws is not None
        result = self._copy()
        fields = result._fields
        fields["friction"] = np.reshape([pair.friction for pair in self.pairs], (-1, 5))
        for name, rows in self.draws.rows.items():
            fields[name] = vector(fields[name].flat).reshape(rows.shape)
            fields[name][rows >= 0] = values[rows[rows >= 0]]
        drawn = zip(self.pairs, fields.pop("friction"), strict=True)
        result.pairs = [replace(pair, friction=tuple(friction)) for pair, friction in drawn]
        return result

    def _copy(self) -> "Description":
        result = object.__new__(Description)
        vars(result).update(vars(self), _fields=dict(self._fields))
        return result

    def _apply_shared_frames(self, model: mujoco.MjModel) -> None:
        """MuJoCo skips the stored offset of whatever it has marked as sharing its body's frame."""
        identity = np.array([1.0, 0, 0, 0])
        self.body_ipos[model.body_sameframe == _SAME_FRAME.mjSAMEFRAME_BODY] = 0
        self.body_iquat[model.body_sameframe != _SAME_FRAME.mjSAMEFRAME_NONE] = identity
        for kind in ("geom", "site"):
            pos, quat, bodies = (self._fields[f"{kind}_{n}"] for n in ("pos", "quat", "bodyid"))
            for i, same in enumerate(getattr(model, f"{kind}_sameframe").tolist()):
                if same in (_SAME_FRAME.mjSAMEFRAME_BODY, _SAME_FRAME.mjSAMEFRAME_BODYROT):
                    quat[i] = identity
                elif same != _SAME_FRAME.mjSAMEFRAME_NONE:
                    quat[i] = self.body_iquat[bodies[i]]
                if same == _SAME_FRAME.mjSAMEFRAME_BODY:
                    pos[i] = 0
                elif same == _SAME_FRAME.mjSAMEFRAME_INERTIA:
                    pos[i] = self.body_ipos[bodies[i]]

    def _colliding_geoms(self) -> np.ndarray:
        colliding = [geom for pair in self.pairs for geom in (pair.geom1, pair.geom2)]
        return np.isin(np.arange(len(self.geom_type)), colliding)

    def _find_variable_placements(self) -> dict[str, np.ndarray]:
        still, colliding = np.array(self.body_dof) < 0, self._colliding_geoms()
        carries_motion, carries_collider = ~still, np.zeros(self.nbody, bool)
        carries_collider[self.geom_bodyid[colliding]] = True
        for body in range(self.nbody - 1, 0, -1):
            carries_motion[self.body_parentid[body]] |= carries_motion[body]
            carries_collider[self.body_parentid[body]] |= carries_collider[body]
        still_geoms, still_sites = still[self.geom_bodyid], still[self.site_bodyid]
        masks = (
            ~carries_motion,
            ~carries_motion & ~carries_collider,
            still_geoms,
            still_geoms & ~colliding,
            still_sites,
            still_sites,
        )
        return dict(zip(_PLACEMENTS, masks, strict=True))
