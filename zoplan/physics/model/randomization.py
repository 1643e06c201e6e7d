"""Random draws of a model's values and of the start state, for robust planning."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from zoplan.errors import check_choice, check_integer, check_number, spelled
from zoplan.resources import check_memory

MAX_DRAWS = 256
# What each kind of variation applies to.
_OWNERS = {
    "mass": "body",
    "friction": "geom",
    "gain": "actuator",
    "damping": "joint",
    "qpos": "joint",
    "qvel": "joint",
}
_COUNTS = {"body": "nbody", "geom": "ngeom", "actuator": "nactuator", "joint": "njnt"}
_NOISES = ("qpos", "qvel")
# The model's fields that can differ from draw to draw, with those that MuJoCo derives from them.
FIELDS = (
    *("body_mass", "body_inertia", "geom_friction", "pair_friction", "dof_damping"),
    *("actuator_gainprm", "actuator_biasprm"),
    *("body_subtreemass", "body_invweight0", "dof_invweight0", "tendon_invweight0"),
)


@dataclass(frozen=True, eq=False)
class Variants:
    """D draws. Of a batch of rollouts, number n runs on draw n % D.

    Attributes:
        models: One for each draw. Nobody may edit them.
        masses, gains: The factors on each body's mass and each actuator's force, [D, count].
        offsets: Of the start's position and velocity, [D, 2, nv].
    """

    nominal: mujoco.MjModel
    models: tuple[mujoco.MjModel, ...]
    masses: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray

    def __len__(self) -> int:
        return len(self.models)

    @property
    def models_differ(self) -> bool:
        """Whether more than the start is drawn."""
        return self.models[0] is not self.nominal

    def starts(self, state: np.ndarray) -> np.ndarray:
        """Each draw's own version of a flat state, [D, size]."""
        return self.disturbed(np.tile(state, (len(self), 1)), slice(None))

    def disturbed(self, states: np.ndarray, picks: np.ndarray | slice) -> np.ndarray:
        """Add the offsets of the draws `picks` to flat states [D, size], in place."""
        shifts, pushes = self.offsets[picks].swapaxes(0, 1)
        nq, nv = self.nominal.nq, self.nominal.nv
        states[:, 1 + nq : 1 + nq + nv] += pushes
        if nq == nv:
            states[:, 1 : 1 + nq] += shifts
        elif shifts.any():
            for state, shift in zip(states, shifts, strict=True):
                mujoco.mj_integratePos(self.nominal, state[1 : 1 + nq], shift, 1.0)
        return states


@dataclass(frozen=True)
class Variation:
    """What to draw: amounts by "KIND" or "KIND.NAME". Later entries override earlier ones."""

    amounts: Mapping[str, Any]
    draws: int
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.amounts, Mapping):
            raise ValueError(f"vary must be a table such as {{'mass': 0.2}}, not {self.amounts!r}.")
        check_integer("draws", self.draws, 1, MAX_DRAWS)
        check_integer("seed", self.seed, 0)
        for key, amount in self.amounts.items():
            _check_amount(str(key), amount)

    def of(self, model: mujoco.MjModel) -> Variants | None:
        """The draws for a model, if anything varies. The same seed gives the same factors."""
        if not self.amounts:
            return None
        drawn, models = self._values(model), (model,) * self.draws
        if self.changes_model:
            check_memory(
                self.draws * model.nbuffer, f"{self.draws} draws of the model", "Use fewer."
            )
            _check_scalable(model, drawn["gain"])
            each = ({kind: values[d] for kind, values in drawn.items()} for d in range(self.draws))
            masses_vary = bool((drawn["mass"] != 1).any())
            models = tuple(_scaled(model, factors, masses_vary) for factors in each)
        offsets = np.stack([drawn[kind] for kind in _NOISES], axis=1)
        return Variants(model, models, drawn["mass"], drawn["gain"], offsets)

    @property
    def changes_model(self) -> bool:
        """Whether more than the state varies."""
        return any(key.partition(".")[0] not in _NOISES for key in self.amounts)

    def _values(self, model: mujoco.MjModel) -> dict[str, np.ndarray]:
        """Factors or offsets by kind, [D, count]. A joint has one for each degree of freedom."""
        from scipy.special import ndtri  # which takes long to import

        random = np.random.default_rng(self.seed)
        owners = {kind: np.arange(getattr(model, _COUNTS[what])) for kind, what in _OWNERS.items()}
        owners |= {kind: model.dof_jntid for kind, what in _OWNERS.items() if what == "joint"}
        owners["friction"] = np.append(owners["friction"], -1)  # the last is for explicit pairs
        values = {
            kind: np.full((self.draws, len(ids)), float(kind not in _NOISES))
            for kind, ids in owners.items()
        }
        for key, amount in self.amounts.items():
            kind, _, name = key.partition(".")
            chosen = owners[kind] == _id(model, _OWNERS[kind], name) if name else slice(None)
            # A contact takes the greater friction of its geoms, so those must change together.
            columns = 1 if kind == "friction" else len(owners[kind][chosen])
            # A Latin hypercube: however few the draws, each value's range is covered evenly.
            ranks = random.random((self.draws, columns)).argsort(axis=0)
            shares = (ranks + 0.5) / self.draws
            if kind in _NOISES and not np.ndim(amount):
                values[kind][:, chosen] = amount * ndtri(shares)
            else:
                low, high = amount if np.ndim(amount) else (1 - amount, 1 + amount)
                values[kind][:, chosen] = low + (high - low) * shares
        return values


def spelled_amounts(amounts: Any) -> Any:
    """With the kinds from any letter case. The names after them are the model's own."""
    if not isinstance(amounts, Mapping) or not all(isinstance(key, str) for key in amounts):
        return amounts
    keys = (key.partition(".") for key in amounts)
    return {
        spelled(kind, _OWNERS) + dot + name: amount
        for (kind, dot, name), amount in zip(keys, amounts.values(), strict=True)
    }


def _check_amount(key: str, amount: Any) -> None:
    kind = key.partition(".")[0]
    check_choice("kind in vary", kind, _OWNERS)
    if isinstance(amount, Mapping):
        raise ValueError(f'In a settings file, write "{kind}.NAME" in quotes.')
    is_pair = isinstance(amount, tuple | list)
    if kind in _NOISES and not is_pair:
        check_number(f"The deviation of {key!r}", amount, 0, ends="[)")
    elif not is_pair:
        check_number(f"The spread of {key!r}, unless it is a pair of factors,", amount, 0, 1, "[)")
    elif len(amount) != 2:
        raise ValueError(f"{key!r} needs a spread, or a pair (low, high), not {amount!r}.")
    elif kind in _NOISES:
        check_number(f"The low offset of {key!r}", amount[0])
        check_number(f"The high offset of {key!r}", amount[1], amount[0], ends="[)")
    else:
        check_number(f"The low factor of {key!r}", amount[0], 0, ends="[)")
        check_number(f"The high factor of {key!r}", amount[1], max(1e-9, amount[0]), math.inf, "[)")


def _id(model: mujoco.MjModel, what: str, name: str) -> int:
    names = [getattr(model, what)(i).name for i in range(getattr(model, _COUNTS[what]))]
    check_choice(f"{what} in vary", name, filter(None, names))
    return names.index(name)


def _check_scalable(model: mujoco.MjModel, gains: np.ndarray) -> None:
    is_affine = (model.actuator_gaintype <= mujoco.mjtGain.mjGAIN_AFFINE.value) & (
        model.actuator_biastype <= mujoco.mjtBias.mjBIAS_AFFINE.value
    )
    for actuator in np.flatnonzero((gains != 1).any(axis=0) & ~is_affine):
        raise ValueError(
            f"The gain of actuator {model.actuator(actuator).name or int(actuator)!r} cannot vary,"
            " since it is not fixed or affine. Name the others, as in 'gain.NAME'."
        )


def _scaled(
    nominal: mujoco.MjModel, factors: dict[str, np.ndarray], masses_vary: bool
) -> mujoco.MjModel:
    model = copy.copy(nominal)
    model.body_mass *= factors["mass"]
    model.body_inertia *= factors["mass"][:, None]
    if masses_vary:
        derived = copy.copy(model)  # mj_setConst would also undo some edits, as to a weld's pose
        mujoco.mj_setConst(derived, mujoco.MjData(derived))
        for name in (*FIELDS, "dof_M0"):  # MuJoCo alone uses the last, for simple bodies
            getattr(model, name)[:] = getattr(derived, name)
    model.geom_friction *= factors["friction"][:-1, None]
    model.pair_friction *= factors["friction"][-1]
    model.dof_damping *= factors["damping"]
    model.actuator_gainprm[:, :3] *= factors["gain"][:, None]
    model.actuator_biasprm[:, :3] *= factors["gain"][:, None]
    return model
