"""A policy inside the kernel. Each lane has its own weights, and each layer stays a loop."""

import itertools

import numpy as np

from zoplan.physics.batch.policy import Network
from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.functions import tanh
from zoplan.physics.compiled.codegen.memory import Array
from zoplan.physics.compiled.codegen.symbols import Symbol, Value, loop, maximum
from zoplan.physics.compiled.step.observation import Observation
from zoplan.physics.compiled.step.sensors import channel_value

_ACTIVATIONS = {"tanh": tanh, "relu": lambda x: maximum(0.0, x)}


def load_weights(network: Network, lanes: Symbol, stride: Value) -> Array:
    """Gather a block's weights once, so that its steps read whole vectors."""
    weights = Array(network.size, object())
    with loop(network.size) as index:
        weights[index] = interface.read_source(index * stride, lanes)
    return weights


def network_controls(network: Network, weights: Array, seen: Observation) -> np.ndarray:
    """Return the network's output at that state, [nu]."""
    values = [value for channel in network.inputs for value in channel_value(seen, channel)]
    start = 0
    for depth, (inputs, outputs) in enumerate(itertools.pairwise(network.widths), 2):
        results = Array(outputs, object())
        with loop(outputs) as unit:
            row = unit * (inputs + 1) + start
            total = sum((weights[row + i] * x for i, x in enumerate(values)), weights[row + inputs])
            is_last = depth == len(network.widths)
            results[unit] = total if is_last else _ACTIVATIONS[network.activation](total)
        values, start = [results[unit] for unit in range(outputs)], start + (inputs + 1) * outputs
    return sp.vector(values)
