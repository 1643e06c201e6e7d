"""Decides, by fixed rules, which of a cost's terms a kernel computes."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zoplan.fusion.compiling.kernel import CostKernel, digest, kernel_for
from zoplan.fusion.forms import Form, Unsupported
from zoplan.fusion.recording.deferred import real
from zoplan.fusion.recording.steps import Step
from zoplan.fusion.recording.trace import Trace, Tree
from zoplan.fusion.recording.trajectories import DeferredTrajectories
from zoplan.fusion.summands import Summand, total_form
from zoplan.fusion.verify import agrees
from zoplan.physics.batch.trajectories import Trajectories

Cost = Callable[[Trajectories], dict[str, Summand]]
# In a smaller batch, recording an operation takes about as long as running it.
_FEWEST_SAMPLES = 48
_FEWEST_ENTRIES = 1024
_MOST_KERNELS = 8  # a cost whose structure keeps changing is left to torch after so many
_MOST_SHAPES = 8
_MOST_MISSES = 16  # after so many calls in a row that fused nothing, recording is given up


class Totals(NamedTuple):
    """A cost's terms, and the total [N] of each.

    `weighted` is their `weighted_sum`, if the kernel has given them all and none is a constraint.
    """

    terms: dict[str, Summand]
    totals: list[Tensor]
    weighted: Tensor | None = None


class _Fused(NamedTuple):
    """A kernel, and the places among the terms of those that it computes."""

    kernel: CostKernel
    places: list[int]
    is_whole: bool


class Fuser:
    """Computes one cost again and again, for one thread at a time."""

    def __init__(self) -> None:
        self._trees: dict[tuple[int, int], Tree] = {}
        self._kernels: dict[bytes, CostKernel | None] = {}
        self._misses = 0

    def totals(self, cost: Cost, trajectories: Trajectories, may_compile: bool = True) -> Totals:
        """Call the cost, and sum its terms. Without `may_compile`, no new kernel is made."""
        if self._misses >= _MOST_MISSES or not _is_worthwhile(trajectories):
            return in_torch(cost, trajectories)
        trace = Trace(self._tree(trajectories.shape))
        try:
            return self._summed(
                cost(DeferredTrajectories(trajectories, trace)),
                trace,
                trajectories.failed,
                may_compile,
            )
        except Exception:
            if not trace.has_learnt:
                raise
        finally:
            trace.close()
        # The cost has done something new, which may not work on deferred tensors.
        totals = in_torch(cost, trajectories)
        self._misses = _MOST_MISSES
        return totals

    def _tree(self, shape: tuple[int, int]) -> Tree:
        if shape not in self._trees:
            if len(self._trees) >= _MOST_SHAPES:
                del self._trees[next(iter(self._trees))]
            self._trees[shape] = Tree(shape[0])
        return self._trees[shape]

    def _summed(
        self, terms: dict[str, Summand], trace: Trace, failed: Tensor, may_compile: bool
    ) -> Totals:
        summands = list(terms.values())
        ending = tuple([(trace.pending(each.values), each.is_constraint) for each in summands])
        notes = trace.last.notes
        if ending not in notes:
            notes[ending] = self._fused(ending, trace, failed, may_compile)
        fused: _Fused | None = notes[ending]
        self._misses = 0 if fused else self._misses + 1
        found: dict[int, Tensor] = {}
        if fused is not None:
            weights = [summands[place].weight for place in fused.places]
            *totals, weighted = fused.kernel.run(trace.inputs, weights, failed)
            if fused.is_whole:
                return Totals(terms, totals, weighted)
            found.update(zip(fused.places, totals, strict=True))
        totals = [
            found[place] if place in found else each._replace(values=real(each.values)).total()
            for place, each in enumerate(summands)
        ]
        return Totals(terms, totals)

    def _fused(
        self,
        ending: tuple[tuple[Step | None, bool], ...],
        trace: Trace,
        failed: Tensor,
        may_compile: bool,
    ) -> _Fused | None:
        forms: dict[int, Form] = {}
        chosen = []
        for place, (step, is_constraint) in enumerate(ending):
            if step is not None:
                with contextlib.suppress(Unsupported):
                    forms[place] = total_form(step.form, is_constraint)
                    chosen.append((step, is_constraint))
        totals = list(forms.values())
        key = digest(totals)
        if (
            totals
            and key not in self._kernels
            and may_compile
            and len(self._kernels) < _MOST_KERNELS
        ):
            kernel = kernel_for(totals)
            self._kernels[key] = (
                kernel if kernel and agrees(kernel, chosen, trace, failed) else None
            )
        if (kernel := self._kernels.get(key)) is None:
            return None
        is_whole = len(forms) == len(ending) and not any(flag for _, flag in ending)
        return _Fused(kernel, list(forms), is_whole)


def in_torch(cost: Cost, trajectories: Trajectories) -> Totals:
    """Return what `Fuser.totals` must."""
    terms = cost(trajectories)
    return Totals(terms, [term.total() for term in terms.values()])


def _is_worthwhile(trajectories: Trajectories) -> bool:
    samples, steps = trajectories.shape
    is_large = samples >= _FEWEST_SAMPLES and samples * steps >= _FEWEST_ENTRIES
    is_single = trajectories._dtype is torch.float32 and trajectories.failed.is_cpu
    return is_large and is_single and not torch.is_grad_enabled()
