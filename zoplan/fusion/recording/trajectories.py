"""Trajectories whose tensors are deferred."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from zoplan.fusion import forms
from zoplan.fusion.forms import SAMPLES, Form
from zoplan.fusion.operations.elementwise import computed
from zoplan.fusion.recording.trace import Trace
from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.trajectories import Trajectories


class DeferredTrajectories(Trajectories):
    """Shows a cost the same values as the `plain` trajectories, which note what it reads."""

    def __init__(self, plain: Trajectories, trace: Trace) -> None:
        vars(self).update(vars(plain))
        self._plain = plain
        self._trace = trace
        self._deferred: dict[Channel, Tensor] = {}

    @functools.cached_property
    def ctrl(self) -> Tensor:
        """The controls. If they are plain curves, a kernel evaluates those itself."""
        request = self._request
        controls = request.controls
        is_open = request.servo is None and not controls.is_closed_loop
        if controls.basis is None or not is_open or controls.knots.dtype is not torch.float32:
            return self._channel(self._plain.ctrl)
        first, weights = controls.basis.steady_band
        inputs = [controls, controls.knots, first, weights, *(controls.limits or ())]
        key = ("ctrl", controls.knots.shape, weights.shape, len(inputs))
        return self._trace.source(
            key, inputs, functools.partial(_curves, controls, weights.shape[1]), _values
        )

    @property
    def action(self) -> Tensor:
        """The actions."""
        is_plain = self._request.controls.actions is None
        return self.ctrl if is_plain else self._channel(self._plain.action)

    @functools.cached_property
    def time(self) -> Tensor:
        """The times, which a kernel reads once for all samples if they share them."""
        times = self._plain.time
        if times.stride(0):
            return self._channel(times)

        def form(slot: int) -> Form:
            row = forms.array(slot, (1, times.shape[1]), times.dtype)
            return Form("mapped", (row,), "same", (SAMPLES, times.shape[1]), times.dtype)

        return self._trace.source("time", [times], form)

    def _get(self, channel: Channel) -> Tensor:
        if channel not in self._deferred:
            self._deferred[channel] = self._channel(self._plain._get(channel))
        return self._deferred[channel]

    def _channel(self, values: Tensor) -> Tensor:
        shape, dtype = values.shape, values.dtype
        return self._trace.source(
            (shape, dtype), [values], lambda slot: forms.array(slot, (SAMPLES, *shape[1:]), dtype)
        )


def _values(controls: Controls) -> Tensor:
    return replace(controls).values  # not the cached ones, since the cost may change them


def _curves(controls: Controls, width: int, slot: int) -> Form:
    """Return the form of `Controls.values`, for the inputs that `ctrl` lists."""
    single, (_, count, nu) = torch.float32, controls.knots.shape
    steps = controls.steps
    knots = forms.array(slot + 1, (SAMPLES, count, nu), single)
    near = forms.banded(knots, forms.array(slot + 2, (steps,), torch.int64), width)
    weights = forms.array(slot + 3, (steps, width), torch.float64)
    weighted = computed("mul", single, near, forms.viewed(weights, lambda x: x[..., None]))
    values = forms.reduced("add", weighted, 2)
    if controls.limits is None:
        return values
    low, high = (
        forms.array(slot + 4 + k, end.shape, end.dtype) for k, end in enumerate(controls.limits)
    )
    return computed("minimum", single, computed("maximum", single, values, low), high)
