"""Splits a batch whose starts are too different for one call of a kernel.

The lanes of a call share the poses of the mocap bodies, and the commands that are on their way.
Their positions are float32 changes from one float64 state, and so are only precise near it.
"""

import numpy as np
import torch

from zoplan.physics.batch.request import Request, Result, combined_masks
from zoplan.physics.compiled.model.description import Description

_CELL = 32.0  # metres or radians. Within one cell, float32 resolves four millionths


def start_groups(m: Description, request: Request) -> list[np.ndarray] | None:
    """Return the numbers of the samples for each call, or None if one call serves them all."""
    if request.starts is None:
        return None
    slices = m.state_slices
    qpos = slices["qpos"]
    first_unshared = slices.get("history" if m.has_delays else "mocap_pos")
    if first_unshared is None or request.starts.shape[1] <= first_unshared.start:
        reach = np.abs(request.starts[:, qpos] - request.state[qpos]).max(initial=0.0)
        if reach < _CELL / 2:
            return None
    changes = request.each_start() - request.state
    traits = [np.rint(changes[:, qpos] / _CELL)]
    if m.has_delays:
        traits += [changes[:, slices["time"]], changes[:, slices["history"]]]
    has_own_paths = request.mocap is not None and request.mocap.ndim == 3
    if request.mocap is None:
        traits += [changes[:, slices[name]] for name in slices if name.startswith("mocap")]
    elif has_own_paths:
        traits.append(request.mocap.reshape(len(changes), -1))
    if not has_own_paths and not any(trait.any() for trait in traits):
        return None
    # Adding zero turns minus zero into zero, which `unique` would otherwise tell apart.
    group_of_start = np.unique(np.hstack(traits) + 0.0, axis=0, return_inverse=True)[1].ravel()
    group_of_sample = np.resize(group_of_start, request.controls.samples)
    order = np.argsort(group_of_sample, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(group_of_sample[order])))


def merged(results: list[Result], groups: list[np.ndarray]) -> Result:
    """Join the groups' results, with the samples in their original order."""
    order = torch.from_numpy(np.argsort(np.concatenate(groups)))

    def join(parts: list[torch.Tensor]) -> torch.Tensor:
        return torch.cat(parts)[order]

    recorded = {
        channel: join([result.recorded[channel] for result in results])
        for channel in results[0].recorded
    }
    out_of_room = combined_masks([result.out_of_room for result in results], join)
    return Result(recorded, join([result.failed for result in results]), out_of_room)
