"""What is settled at compile time about the geoms that tendons wrap."""

import mujoco
import numpy as np

_WRAP = mujoco.mjtWrap
_ROUND = [_WRAP.mjWRAP_SPHERE.value, _WRAP.mjWRAP_CYLINDER.value]
WRAPS_GEOM = [*_ROUND, _WRAP.mjWRAP_SPOOL.value]
OUTSIDE, INSIDE, EITHER = range(3)


def wrap_fields(model: mujoco.MjModel) -> dict[str, np.ndarray]:
    """For each element of the tendons' paths: its radius, and where its side site is."""
    radii, wraps = np.zeros(model.nwrap), np.isin(model.wrap_type, WRAPS_GEOM)
    radii[wraps] = model.geom_size[model.wrap_objid[wraps], 0]
    sides = np.full(model.nwrap, OUTSIDE)
    if (sided := np.isin(model.wrap_type, _ROUND) & (model.wrap_prm >= 0)).any():
        mujoco.mj_kinematics(model, data := mujoco.MjData(model))
        geoms, sites = model.wrap_objid[sided], model.wrap_prm[sided].round().astype(int)
        distances = np.linalg.norm(data.site_xpos[sites] - data.geom_xpos[geoms], axis=1)
        carriers = np.column_stack([model.body_weldid, model.body_mocapid[model.body_rootid]])
        is_rigid = carriers[model.geom_bodyid[geoms]] == carriers[model.site_bodyid[sites]]
        side = np.where(distances < radii[sided], INSIDE, OUTSIDE)
        sides[sided] = np.where(is_rigid.all(axis=1), side, EITHER)
    return {"wrap_radius": radii, "wrap_side": sides}


def chained_tendons(model: mujoco.MjModel) -> np.ndarray:
    """Whether each tendon goes from one geom to the next with no site between them."""
    wraps = np.isin(model.wrap_type, WRAPS_GEOM)
    owners = np.repeat(np.arange(model.ntendon), model.tendon_num)
    return np.isin(np.arange(model.ntendon), owners[1:][wraps[1:] & wraps[:-1]])
