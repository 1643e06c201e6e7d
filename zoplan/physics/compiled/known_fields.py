"""Every field of `MjModel` and `MjOption` that the compiler knows. Any other must have its default.

A new field of a later MuJoCo may change the physics. So it belongs in one of these lists only after
somebody has read what it does.
"""

import functools
from collections.abc import Iterator

import mujoco
import numpy as np

from zoplan.physics.compiled.model.description import FIELDS
from zoplan.physics.model.copies import field_names

ABSENT = {
    "nflex": "flexes",
    "nplugin": "plugins",
    "nplastic": "plastic springs",
    "wrap_capstan": "capstan friction",
    "pair_solreffriction": "solreffriction",
    "geom_adhesion": "adhesion",
    "pair_adhesion": "adhesion",
    "geom_surfacevel": "surface velocity",
}
"""Counts and arrays that must be zero, with the name of the feature that they stand for."""

# The compiler reads these fields elsewhere than in its description, or MuJoCo's colliders do.
_READ = {
    "": "opt flg_gravcomp flg_surfacevel flg_adhesion exclude_signature",
    "body_": "rootid weldid dofnum dofadr sameframe subtreemass simple",
    "dof_": "bodyid simplenum M0",
    "geom_": "contype conaffinity condim matid sameframe aabb rbound margin gap fluid rgba",
    "site_": "dataid sameframe",
    "hfield_": "size nrow ncol adr data",
    "pair_": "dim geom1 geom2 margin gap",
    "eq_": "active0",
    "sensor_": "needstage adr delay interval",
    "actuator_": "delay damping dampingpoly armature acc0 lengthrange",
    "jnt_": "actuatorid",
    "tendon_": "armature actuatorid",
}
# MuJoCo derives these fields from the others, as indices, bounds or constants.
_DERIVED = {
    "": "mapM2M mapM2D mapD2M efmC_perm",
    "body_": "treeid geomnum geomadr margin contype conaffinity bvhadr bvhnum",
    "jnt_": "bodyid",
    "dof_": "treeid Madr length",
    "tree_": "bodyadr bodynum dofadr dofnum",
    "pair_": "signature",
    "tendon_": "treenum treeid",
    "actuator_": "length0",
    "M_": "rowadr colind",
    "B_": "rownnz rowadr colind",
    "D_": "rownnz rowadr diag colind",
}
# These fields only matter to a feature that is refused by its own name.
_OF_REFUSED_FEATURES = {
    "": "plugin cap_tendonid",
    "body_": "plugin",
    "geom_": "plugin",
    "jnt_": "plasticadr springyield",
    "tree_": "sleep_policy",
    "tendon_": "tensionref capadr capnum slipadr plasticadr springyield",
    "actuator_": "plugin",
    "sensor_": "history historyadr plugin",
}
# `mj_step` does not read these fields.
_NOT_PHYSICS = {
    "": "vis stat names names_map paths signature",
    "body_": "user",
    "jnt_": "group user",
    "geom_": "group castshadow user",
    "site_": "matid group user rgba",
    "hfield_": "pathadr",
    "tendon_": "matid group width user rgba",
    "actuator_": "user",
    "sensor_": "noise user",
}
# Whole families: what is only drawn or named, assets that MuJoCo's own colliders read, and the
# parts of flexes and plugins.
_FAMILIES = (
    *("cam_", "light_", "mat_", "tex_", "skin_", "name_", "key_", "numeric_", "text_", "tuple_"),
    *("mesh_", "bvh_", "oct_", "flex", "plugin_"),
)
_OPTIONS = (
    # The kernel reads these options, or `support.py` checks them.
    *("timestep", "impratio", "gravity", "wind", "density", "viscosity", "integrator", "cone"),
    *("magnetic", "fricmix", "solmix", "disableflags", "enableflags", "disableactuator"),
    *("noslip_iterations", "noslip_tolerance", "ccd_tolerance", "ccd_iterations"),
    # The kernel always solves to convergence, whatever these options say.
    *("solver", "jacobian", "iterations", "ls_iterations", "tolerance", "ls_tolerance"),
    # These options only matter to features that are refused.
    *("sleep_tolerance", "sdf_initpoints", "sdf_iterations"),
    *("o_margin", "o_solref", "o_solimp", "o_friction"),
)
# A model with one of each kind of element, whose first rows are the defaults.
_PLAIN_MODEL = """
<mujoco><worldbody><geom name="a" size="1"/>
  <body><joint name="j"/><geom name="b" size="1"/><site/></body></worldbody>
  <contact><pair geom1="a" geom2="b"/></contact><equality><joint joint1="j"/></equality>
  <tendon><fixed><joint joint="j" coef="1"/></fixed></tendon>
  <actuator><motor joint="j"/></actuator><sensor><jointpos joint="j"/></sensor></mujoco>"""


def unknown_features(model: mujoco.MjModel) -> Iterator[str]:
    """Yield the name of each unknown field or option whose value is not its default."""
    for name in _unknown_options():
        if not np.array_equal(getattr(model.opt, name), getattr(mujoco.MjOption(), name)):
            yield f"the option {name}"
    for name in _unknown_fields():
        values, plain = getattr(model, name), getattr(_plain_model(), name)
        # A count says nothing by itself. Whatever it counts has fields of its own.
        if isinstance(values, np.ndarray):
            is_alike = len(plain) and plain.shape[1:] == values.shape[1:]
            is_default = bool((values == (plain[0] if is_alike else 0)).all())
        else:
            is_default = name.startswith("n") or values == plain
        if not is_default:
            yield f"the model's field {name}"


@functools.cache
def _unknown_fields() -> list[str]:
    known = {*FIELDS, *ABSENT}
    for table in (_READ, _DERIVED, _OF_REFUSED_FEATURES, _NOT_PHYSICS):
        known.update(prefix + name for prefix, names in table.items() for name in names.split())
    return [
        n for n in field_names(mujoco.MjModel) if n not in known and not n.startswith(_FAMILIES)
    ]


def _unknown_options() -> list[str]:
    return [name for name in field_names(mujoco.MjOption) if name not in _OPTIONS]


@functools.cache
def _plain_model() -> mujoco.MjModel:
    return mujoco.MjModel.from_xml_string(_PLAIN_MODEL)
