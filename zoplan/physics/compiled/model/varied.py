"""The values that differ from lane to lane when each sample runs on a draw of the model."""

import functools
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.compiled.model.pairs import Pair, frictions
from zoplan.physics.model.randomization import Variants

_COPIED = ("dof_damping", "body_invweight0", "dof_invweight0", "tendon_invweight0")


@dataclass(frozen=True, eq=False)
class VariedFields:
    """What a kernel reads for each lane. Only `rows` is compiled in, so new values are free.

    Attributes:
        rows: By field, the row of `values` that each entry takes, or -1 for the model's own value.
        values: [rows, D].
    """

    rows: dict[str, np.ndarray]
    values: np.ndarray

    def table(self, changes: np.ndarray, picks: np.ndarray | None, lanes: int) -> np.ndarray:
        """The picked `values` and then the `changes` of the start [D, k], as [rows + k, D + lanes].

        The draws repeat, so that a block can begin with any.
        """
        values = self.values if picks is None else self.values[:, picks]
        return np.vstack([values, changes.T])[:, _repeating(len(changes), lanes)]


@functools.lru_cache(maxsize=64)
def _repeating(draws: int, lanes: int) -> np.ndarray:
    return np.arange(draws + lanes) % draws


def find_varied_fields(
    model: mujoco.MjModel, pairs: list[Pair], variants: Variants
) -> VariedFields:
    """Entries that have the same values in every draw share a row."""
    models = (model, *variants.models)
    fields = {name: np.array([getattr(each, name) for each in models]) for name in _COPIED}
    fields["friction"] = np.array([frictions(each, pairs) for each in models])
    for name, factors in (("mass_factor", variants.masses), ("gain_factor", variants.gains)):
        fields[name] = np.vstack([np.ones(factors.shape[1]), factors])
    rows, known = {}, dict[tuple[float, ...], int]()
    for name, (nominal, *drawn) in fields.items():
        by_entry = np.moveaxis(np.array(drawn), 0, -1)
        rows[name] = np.full(nominal.shape, -1)
        for at in map(tuple, np.argwhere((by_entry != nominal[..., None]).any(axis=-1))):
            rows[name][at] = known.setdefault(tuple(by_entry[at].tolist()), len(known))
    return VariedFields(rows, np.array(list(known)).reshape(-1, len(variants)))
