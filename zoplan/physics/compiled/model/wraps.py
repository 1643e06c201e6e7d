"""What is settled at compile time about the geoms that tendons wrap."""

import mujoco
import numpy as np

_WRAP = mujoco.mjtWrap
_ROUND = [_WRAP.mjWRAP_SPHERE.value, _WRAP.mjWRAP_CYLINDER.value]
WRAPS_GEOM = [*_ROUND, _WRAP.mjWRAP_SPOOL.value]
OUTSIDE, INSIDE, EITHER = range(3)


def wrap_sides(model: mujoco.MjModel, any_size: bool) -> np.ndarray:
    """Return whether each element of the tendons' paths has its side site outside or inside it.

    That is left open where the site moves relative to the geom, or the geom may have `any_size`.
    """
    sides = np.full(model.nwrap, OUTSIDE)
    sided = np.isin(model.wrap_type, _ROUND) & (model.wrap_prm >= 0)
    if sided.any():
        data = mujoco.MjData(model)
        mujoco.mj_kinematics(model, data)
        geoms = model.wrap_objid[sided]
        sites = model.wrap_prm[sided].round().astype(int)
        distances = np.linalg.norm(data.site_xpos[sites] - data.geom_xpos[geoms], axis=1)
        carriers = np.column_stack([model.body_weldid, model.body_mocapid[model.body_rootid]])
        is_rigid = carriers[model.geom_bodyid[geoms]] == carriers[model.site_bodyid[sites]]
        side = np.where(distances < model.geom_size[geoms, 0], INSIDE, OUTSIDE)
        sides[sided] = np.where(is_rigid.all(axis=1) & (not any_size), side, EITHER)
    return sides


def chained_tendons(model: mujoco.MjModel) -> np.ndarray:
    """Return whether each tendon goes from one geom to the next with no site between them."""
    wraps = np.isin(model.wrap_type, WRAPS_GEOM)
    owners = np.repeat(np.arange(model.ntendon), model.tendon_num)
    return np.isin(np.arange(model.ntendon), owners[1:][wraps[1:] & wraps[:-1]])
