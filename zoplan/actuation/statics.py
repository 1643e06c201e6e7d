"""A model at rest: the constraints that can carry a load, and how a load is shared among them."""

import math
from collections.abc import Iterator

import mujoco
import numpy as np

from zoplan.actuation.bounded_least_squares import bounded_least_squares
from zoplan.actuation.couplings import equality_masks
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.state import FULL_STATE, KEEPS_MORE, initial_data
from zoplan.physics.quiet import quiet_mujoco

# The contact margin, in metres. A pose seldom puts the feet exactly on the ground.
CONTACT_MARGIN = 0.005
# Up to this many supports, each has a penalty of its own. More would take cubic time, so they
# share one penalty on their sum.
_MOST_PENALISED = 128
_ROW = mujoco.mjtConstraint


class AtRest:
    """A private `model`, and `data` in which it stands still.

    Its constraint Jacobian is sparse, and has a row for each edge of the friction pyramid of each
    nearby contact.
    """

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model = copy_model(model)
        options = self.model.opt
        options.cone = mujoco.mjtCone.mjCONE_PYRAMIDAL
        options.jacobian = mujoco.mjtJacobian.mjJAC_SPARSE
        # The dual solvers would form a matrix over all pairs of constraints.
        options.solver = mujoco.mjtSolver.mjSOL_NEWTON
        options.noslip_iterations = 0
        options.enableflags &= ~int(KEEPS_MORE)
        options.enableflags |= int(mujoco.mjtEnableBit.mjENBL_OVERRIDE)
        options.o_margin = CONTACT_MARGIN
        self.data = mujoco.MjData(self.model)
        self._equality_masks = equality_masks(model)

    def place(self, state: np.ndarray) -> None:
        """Take the pose of a full flat state, and find the contacts and passive forces in it."""
        mujoco.mj_setState(self.model, self.data, state, FULL_STATE)
        self.data.qvel = 0
        with quiet_mujoco():
            mujoco.mj_fwdPosition(self.model, self.data)
            mujoco.mj_fwdVelocity(self.model, self.data)

    def mechanism(self, moved: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of the trees that have one in the mask `moved` [nv].

        Trees that an equality or a taut tendon ties to those count too. Loose objects do not.
        """
        trees = self.model.dof_treeid
        is_own = np.zeros(self.model.ntree, bool)
        is_own[trees[moved]] = True
        ties = np.flatnonzero(self.data.efc_type < _ROW.mjCNSTR_CONTACT_FRICTIONLESS.value)
        rows, dofs, _ = _entries(self.data, ties)
        while not is_own.all():
            is_tied = np.bincount(rows, is_own[trees[dofs]], len(ties)) > 0
            tied = trees[dofs[is_tied[rows]]]
            if is_own[tied].all():
                break
            is_own[tied] = True
        return np.flatnonzero(is_own[trees])

    def contact_bodies(self) -> np.ndarray:
        """Return the two bodies of each contact, [ncon, 2]. A flex counts as the world."""
        geoms = self.data.contact.geom
        return np.where(geoms < 0, 0, self.model.geom_bodyid[geoms]) if geoms.size else geoms

    def equalities(self, dofs: np.ndarray) -> np.ndarray:
        """Return the Jacobian rows [n, len(dofs)] of the equalities, which push or pull."""
        return equality_rows(self.model, self.data, self._equality_masks, dofs)

    def supports(self, dofs: np.ndarray, ignored: np.ndarray | None = None) -> np.ndarray:
        """Return the Jacobian rows [n, len(dofs)] of the limits and contacts, which only push.

        `ignored` [ncon] masks contacts to leave out. A robot never stands on itself.
        """
        kinds = self.data.efc_type
        trees = self.model.body_treeid[self.contact_bodies()]
        is_useless = trees[:, 0] == trees[:, 1]
        if ignored is not None:
            is_useless |= ignored
        is_contact = (kinds >= _ROW.mjCNSTR_CONTACT_FRICTIONLESS.value) & (
            kinds <= _ROW.mjCNSTR_CONTACT_ELLIPTIC.value
        )
        is_support = (kinds == _ROW.mjCNSTR_LIMIT_JOINT.value) | (
            kinds == _ROW.mjCNSTR_LIMIT_TENDON.value
        )
        is_support[is_contact] = ~is_useless[self.data.efc_id[is_contact]]
        return _nonzero(_constraint_rows(self.model, self.data, np.flatnonzero(is_support), dofs))


def equality_rows(
    model: mujoco.MjModel, data: mujoco.MjData, masks: np.ndarray, dofs: np.ndarray
) -> np.ndarray:
    """Return the equalities' Jacobian rows [n, len(dofs)]. `masks` is from `equality_masks`."""
    rows = _constraint_rows(model, data, np.arange(data.ne), dofs)
    return _nonzero(rows * masks[:, dofs][data.efc_id[: data.ne]])


def _nonzero(rows: np.ndarray) -> np.ndarray:
    return rows[np.abs(rows).max(axis=1, initial=0) > 1e-10]


def _constraint_rows(
    model: mujoco.MjModel, data: mujoco.MjData, chosen: np.ndarray, dofs: np.ndarray
) -> np.ndarray:
    """Return the `chosen` rows of the constraint Jacobian at `dofs`."""
    if not chosen.size:
        return np.zeros((0, len(dofs)))
    if mujoco.mj_isSparse(model):
        column_of = np.full(model.nv, -1)
        column_of[dofs] = np.arange(len(dofs))
        rows, all_dofs, values = _entries(data, chosen)
        columns = column_of[all_dofs]
        dense = np.zeros((len(chosen), len(dofs) + 1))  # the last column takes all other entries
        dense[rows, columns] = values
        return dense[:, :-1]
    return data.efc_J[: data.nefc * model.nv].reshape(-1, model.nv)[chosen][:, dofs]


def _entries(data: mujoco.MjData, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the entries of sparse constraint rows: their index in `chosen`, column and value."""
    if not chosen.size:
        return chosen, chosen, np.zeros(0)
    counts = data.efc_J_rownnz[chosen]
    rows = np.repeat(np.arange(len(chosen)), counts)
    at = np.arange(len(rows)) + (data.efc_J_rowadr[chosen] + counts - counts.cumsum())[rows]
    return rows, data.efc_J_colind[at], data.efc_J[at]


def share_load(
    rows: np.ndarray, load: np.ndarray, ends: np.ndarray, penalties: np.ndarray, supports: int
) -> tuple[np.ndarray, float]:
    """Return the factors [n] with which `rows` [n, k] add up closest to `load` [k].

    The second result is the share of the load that is left over.

    Args:
        rows: The force of each actuator or constraint per unit of its factor.
        load: The force to match.
        ends: The lowest and highest factors, [2, n].
        penalties: Small weights [n] on each row's force, which decide among equally good answers.
        supports: How many of the last rows only push.
    """
    weight = np.linalg.norm(load)
    if weight < 1e-9:
        return np.clip(0.0, *ends), 0.0
    sizes = np.linalg.norm(rows, axis=1)
    units = weight / np.where(sizes > 0, sizes, 1)
    effects = rows.T * (units / weight)
    single = len(rows) - (supports if supports > _MOST_PENALISED else 0)
    penalty = np.eye(single + 1, len(rows)) * penalties
    penalty[single, single:] = penalties[single:] / math.sqrt(_MOST_PENALISED)
    target = np.concatenate([load / weight, np.zeros(len(penalty))])
    mix = bounded_least_squares(np.vstack([effects, penalty]), target, *(ends / units))
    return np.clip(mix * units, *ends), float(np.linalg.norm(effects @ mix - load / weight))


def sample_poses(model: mujoco.MjModel, count: int) -> Iterator[np.ndarray]:
    """Yield the initial pose, and then random poses within the ranges of hinges and slides."""
    qpos = initial_data(model).qpos.copy()
    random = np.random.default_rng(0)
    scalar = model.jnt_type >= mujoco.mjtJoint.mjJNT_SLIDE.value
    turn = np.outer(model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE.value, [-math.pi, math.pi])
    low, high = np.where(model.jnt_limited[:, None], model.jnt_range, turn)[scalar].T
    for _ in range(count):
        yield qpos.copy()
        qpos[model.jnt_qposadr[scalar]] = random.uniform(low, high)
