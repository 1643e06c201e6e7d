"""The search for one episode's plans: a sampler, its curve, and the best knots so far."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoplan.curves.curve import Curve, whole_nanoseconds
from zoplan.curves.gaussians import Gaussians
from zoplan.curves.spline import Spline
from zoplan.physics.batch.controls import Controls, as_tensor
from zoplan.planning.decoder import Decoder
from zoplan.planning.settings import Settings
from zoplan.samplers import MultiScale
from zoplan.samplers.compiled.jumps import limit_jumps

_SLACK = 0.05  # the share of `noise` by which a candidate may miss the last command
_FIT_SMOOTHING = 0.01
_RESERVE_POPULATION = 127  # for a cost that turns out not to be differentiable
Prior = Callable[[Curve], tuple[np.ndarray, np.ndarray | None]]


class _Moment(NamedTuple):
    """The knots' `weights` [K] at one time, and the least change of them that adds 1 there.

    Only `used` knots from the `first` on have a weight.
    """

    weights: Tensor
    spread: Tensor
    first: int
    used: int


class PlanSearch:
    """Asks a sampler for candidates, and keeps the best. That is `best`: normalised knots [K, nu].

    Every ProMP curve starts with the position and velocity that the current plan has now. To that
    end, the sampler's candidate is projected onto the nearest knots that do. In the same way, each
    spline of the default sampler begins close to the last command.

    Args:
        present: The position and velocity to start from, in the units of the controls, [2, nu].
        prior: Gives the knots to start from and their covariance. Else that position is held.
    """

    def __init__(
        self, settings: Settings, decoder: Decoder, present: np.ndarray, prior: Prior | None
    ) -> None:
        self.decoder = decoder
        self.sampler = settings.new_sampler()
        self.curve = settings.new_curve(decoder.steps * decoder.dt)
        space = decoder.space
        knots = settings.knots
        if np.shape(settings.noise) not in ((), space.scale.shape):
            raise ValueError(
                f"noise must be one number or {len(space.scale)}, one per actuator, not"
                f" {settings.noise}."
            )
        mean = np.tile(present[0], (knots, 1))
        covariance = None
        if prior is not None:
            mean, covariance = prior(self.curve)
        if covariance is not None:
            covariance = covariance / np.outer(*[np.tile(space.scale, knots)] * 2)
        low, high = (
            decoder.tensor(settings.overdrive * np.tile(space.normalise(end), knots))
            for end in (space.low, space.high)
        )
        self._reset_sampler = functools.partial(
            self.sampler.reset,
            sigma=np.resize(settings.noise, knots * len(space.scale)),
            seed=settings.seed,
            bounds=(low, high),
            covariance=covariance,
            knots=knots,
            in_loop=True,
        )
        first = decoder.tensor(space.normalise(mean).ravel())
        self._reset_sampler(first, population=_population(settings.samples))
        self.best = self.sampler.mean.view(knots, -1)
        # The part of every ProMP candidate's knots that gives its curve the present start.
        self._start_part: Tensor | None = None
        # The time of the last tick, and the knots whose command was executed then.
        self._last_command: tuple[_Moment, Tensor] | None = None
        self._knots = self.best[..., None]
        self._slack: Tensor | None = None
        self._adopted: Tensor | None = None  # the sampler's mean is yet to move by this
        is_smooth = isinstance(self.curve, Spline) and self.curve.degree > 0 and self.curve.slides
        if is_smooth and isinstance(self.sampler, MultiScale):
            self._slack = _SLACK * self.sampler.search.sigma[: len(space.scale), None]
            if first.is_cpu:
                limit_jumps()  # a control loop must not wait for the compiler
        if isinstance(self.curve, Gaussians):
            position = space.normalise(present[0].clip(space.low, space.high))
            wanted = np.array([position, present[1] / space.scale])
            self._start_part = decoder.tensor(np.linalg.pinv(self.curve.start_rows()) @ wanted)
            self.best = torch.addmm(self._start_part, self._free_part(), self.best)

    @property
    def is_movable(self) -> bool:
        """Whether any knots may take the plan's place. A ProMP curve must keep its own start."""
        return self._start_part is None

    def advance(self, elapsed: float, change: np.ndarray | None = None) -> None:
        """Move the search and the current plan on in time, and by a normalised `change` [nu]."""
        later, by_knot = self.curve.advanced(elapsed)
        decoder = self.decoder
        offset = None
        if by_knot is not None:
            self.best = decoder.tensor(by_knot) @ self.best
            if not self.curve.slides:  # fitting can overshoot
                self.best = self.sampler.clip(self.best.view(-1)).view_as(self.best)
        if change is not None and self._start_part is None:  # a ProMP curve never jumps
            offset = decoder.tensor(np.tile(change, later.knots)) * (self.sampler.search.sigma > 0)
            self.best = self.sampler.clip(self.best.reshape(-1) + offset).view_as(self.best)
        if self._start_part is not None:
            # The sampler must carry on with its curves as they were tried, with their starts.
            by_knot = np.eye(later.knots) if by_knot is None else by_knot
            offset = (decoder.tensor(by_knot) @ self._start_part).view(-1)
            by_knot = by_knot @ _free_part(self.curve)
            self._start_part = self.best - decoder.tensor(_free_part(later)) @ self.best
        if self._adopted is not None:
            moved = self._adopted.view_as(self.best)
            moved = moved if by_knot is None else decoder.tensor(by_knot) @ moved
            offset = moved.view(-1) if offset is None else offset + moved.view(-1)
            self._adopted = None
        self.curve = later
        if self._slack is not None and elapsed > 0:
            self._last_command = (
                _last_tick(later, whole_nanoseconds(elapsed), decoder.device),
                self.best,
            )
        self.sampler.shift(None if by_knot is None else decoder.for_each_control(by_knot), offset)

    def move_start(self, change: np.ndarray) -> None:
        """Move every ProMP curve by a normalised `change` [nu], with its start."""
        assert self._start_part is not None
        offset = self.decoder.tensor(change)
        self.best = self.best + offset
        self._start_part = self._start_part + offset

    def resize(self, samples: int) -> None:
        """Go on with another number of samples. The sampler keeps only its mean."""
        if (population := _population(samples)) != self.sampler.search.population:
            self._reset_sampler(self.sampler.mean, population=population)

    def current(self) -> Controls:
        """Return the controls of the current plan alone."""
        return self.decoder.controls(self.curve, self.best[..., None])

    def ask(self) -> Controls:
        """Return the controls of the current plan, and then those of the sampler's candidates."""
        flat = self.sampler._ask_after(self.best.reshape(-1))
        self._knots = flat.view(*self.best.shape, -1)
        if self._start_part is not None:
            self._knots = (self._free_part() @ self._knots.flatten(1)).view_as(self._knots)
            self._knots[..., 1:] += self._start_part[..., None]
            self._knots[..., 0] = self.best
        if self._last_command is not None and self._slack is not None:
            limit = _limit_jumps if flat.is_cpu and flat.is_contiguous() else _limit_jumps_in_torch
            limit(self._knots, *self._last_command, self._slack)
            self.sampler.candidates = flat.T[1:]
        return self.decoder.controls(self.curve, self._knots)

    def tell(self, costs: Tensor) -> int | Tensor:
        """Learn from the costs, and return the chosen plan's row. On a GPU that is a tensor [1]."""
        self.sampler.tell(costs[1:])
        allowed = self.sampler.executable()
        if costs.is_cpu:
            row = _chosen(costs.numpy(), allowed)
            self.best = self._knots.select(2, row)
            return row
        rows = _chosen_on_device(costs, allowed)
        self.best = self._knots.index_select(2, rows)[..., 0]
        return rows

    def ask_others(self, knots: np.ndarray) -> Controls:
        """Return the controls of knots [K, nu, N] that are not the sampler's, within its bounds.

        The current plan takes the place of the first.
        """
        flat = self.sampler.clip(self.decoder.tensor(knots).flatten(0, 1).T)
        self._knots = flat.T.view(knots.shape)
        self._knots[..., 0] = self.best
        return self.decoder.controls(self.curve, self._knots)

    def tell_others(self, costs: Tensor) -> int:
        """Move the search to the cheapest of those, and return its row."""
        row = int(costs.cpu().numpy().argmin())
        if row:
            self._move_to(self._knots[..., row].ravel())
        return row

    def adopt(self, controls: np.ndarray) -> None:
        """Move the search to the curve that is nearest to another plan's controls, [T, nu]."""
        if not self.is_movable:
            return
        self._move_to(self.sampler.clip(self.decoder.tensor(self.fitted(controls).ravel())))

    def fitted(self, controls: np.ndarray) -> np.ndarray:
        """Return the normalised knots [K, nu] of the curve that is nearest to controls [T, nu]."""
        decoder = self.decoder
        return _fit(self.curve, decoder.dt, decoder.steps) @ decoder.space.normalise(controls)

    def sampled(self, count: int) -> np.ndarray:
        """Return the controls of some of the last candidates, [count, T, nu]."""
        total = self._knots.shape[-1]
        with torch.inference_mode():
            some = self._knots[..., min(1, total - 1) :: max(1, total // count)][..., :count]
            return self.decoder.controls(self.curve, some).values.cpu().numpy()

    def _move_to(self, flat_knots: Tensor) -> None:
        self._adopted = flat_knots - self.sampler.mean
        self.best = flat_knots.view_as(self.best)

    def _free_part(self) -> Tensor:
        return self.decoder.tensor(_free_part(self.curve))


def _population(samples: int) -> int:
    """Return the sampler's share of the samples. Beside iLQG alone, it is only a reserve."""
    return samples - 1 or _RESERVE_POPULATION


def _chosen(costs: np.ndarray, allowed: slice) -> int:
    """Return the cheapest row among the current plan, which wins a tie, and the `allowed` ones.

    If all of those failed, return the cheapest of any.
    """
    row = 1 + allowed.start + int(costs[1 + allowed.start : 1 + allowed.stop].argmin())
    row = row if costs.item(row) < costs.item(0) else 0
    return int(costs.argmin()) if costs.item(row) == math.inf else row


def _chosen_on_device(costs: Tensor, allowed: slice) -> Tensor:
    """Choose as `_chosen` does, without waiting for a GPU. On a CPU this is five times slower."""
    lowest, row = costs[1 + allowed.start : 1 + allowed.stop].min(0, keepdim=True)
    row = (row + 1 + allowed.start) * (lowest < costs[0])
    return row.where(lowest.minimum(costs[0]) < math.inf, costs.argmin())


@functools.lru_cache(maxsize=256)
def _free_part(curve: Curve) -> np.ndarray:
    """Return the projection [K, K] onto the changes of knots that leave the start alone."""
    assert isinstance(curve, Gaussians)
    rows = curve.start_rows()
    return np.eye(curve.knots) - np.linalg.pinv(rows) @ rows


@functools.lru_cache(maxsize=256)
def _fit(curve: Curve, dt: float, steps: int) -> np.ndarray:
    """Return the matrix [K, T] that fits knots to controls. An unused knot repeats the last."""
    basis = curve.basis(dt * np.arange(steps))
    slopes = np.diff(np.eye(curve.knots), axis=0)
    return np.linalg.solve(basis.T @ basis + _FIT_SMOOTHING * slopes.T @ slopes, basis.T)


@functools.lru_cache(maxsize=256)
def _last_tick(curve: Curve, elapsed: float, device: str | torch.device) -> _Moment:
    """Return the moment `elapsed` seconds ago."""
    phase = max(0.0, curve.phase - elapsed / curve.interval)
    row = dataclasses.replace(curve, phase=phase).basis(np.zeros(1))[0]
    first, last = np.flatnonzero(row)[[0, -1]].tolist()
    weights, spread = (as_tensor(each, device) for each in (row, row / (row @ row)))
    return _Moment(weights, spread, first, last - first + 1)


def _limit_jumps_in_torch(knots: Tensor, then: _Moment, executed: Tensor, slack: Tensor) -> None:
    """Bring the curves of knots [K, nu, N] within `slack` [nu, 1] of the `executed` one's, then."""
    jump = (then.weights @ knots.flatten(1)).view_as(knots[0]) - (then.weights @ executed)[:, None]
    knots -= then.spread[:, None, None] * (jump - jump.clamp(-slack, slack))


def _limit_jumps(knots: Tensor, then: _Moment, executed: Tensor, slack: Tensor) -> None:
    """Do the same in machine code."""
    arrays = map(Tensor.data_ptr, (then.weights, then.spread, slack, executed))
    sizes = (*knots.shape[1:], then.first, then.used)
    limit_jumps()(knots.data_ptr(), *sizes, *arrays, *executed.stride())
