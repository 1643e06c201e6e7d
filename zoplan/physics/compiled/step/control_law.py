"""The controls inside the kernel: the traced form of each term of `batch.controls.Controls`."""

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import record
from zoplan.physics.compiled.codegen.lanes import lane_count
from zoplan.physics.compiled.codegen.memory import Array, Variable
from zoplan.physics.compiled.codegen.symbols import Symbol, Value, invert, loop, when
from zoplan.physics.compiled.layout import Layout, Slot
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuation import clamped_controls
from zoplan.physics.compiled.smooth.kinematics import position_difference
from zoplan.physics.compiled.spec import KernelSpec
from zoplan.physics.compiled.step.forward import Motion, Scene
from zoplan.physics.compiled.step.network import load_weights, network_controls
from zoplan.physics.compiled.step.observation import Observation


class ControlLaw:
    """Gives the controls of the block that begins with sample `first`. Make it before the steps."""

    def __init__(self, m: Description, spec: KernelSpec, layout: Layout, first: Value) -> None:
        self._m = m
        self._spec = spec
        self._layout = layout
        self._first = first
        if spec.network is not None:
            offsets = self._sample_offsets()
            self._weights = load_weights(spec.network, offsets, interface.size(Slot.KNOT_STRIDE))

    def controls(self, step: Value, scene: Scene, motion: Motion, acting: np.ndarray) -> np.ndarray:
        """Return the clamped controls [nu] of a step, from the state and the `acting` controls."""
        m, network = self._m, self._spec.network
        if network is None:
            ctrl = self.curve(step, m.nu)
        else:
            # The recording's observation cannot serve, since its values ended with its branch.
            seen = Observation(m, scene, motion, acting)
            ctrl = network_controls(network, self._weights, seen)
        if self._spec.has_feedback:
            ctrl = ctrl + _feedback(m, step, scene, motion)
        return clamped_controls(m, ctrl)

    def _sample_offsets(self) -> Symbol:
        """Return where each lane's sample begins in the source."""
        last = interface.size(Slot.SAMPLES) - 1
        return interface.lane_offsets(self._first, last, interface.size(Slot.SAMPLE_STRIDE))

    def curve(self, step: Value, nu: int) -> np.ndarray:
        """Return the weighted sum of the knots that the step depends on, [nu]."""
        first = self._first
        slots = (Slot.BAND, Slot.SAMPLE_STRIDE, Slot.KNOT_STRIDE, Slot.CONTROL_STRIDE)
        band, by_sample, by_knot, by_control = map(interface.size, slots)
        offsets = self._sample_offsets()
        is_whole = first + lane_count() <= interface.size(Slot.SAMPLES)
        # A sampler keeps its samples side by side, and one load then serves the whole block.
        are_adjacent = is_whole & (by_sample >= 1) & (by_sample <= 1)
        first_knot = interface.size(self._layout.first_knot(step))
        ctrl = Variable(sp.zeros(nu))
        with loop(band) as k:
            weight = interface.uniform_input(self._layout.knot_weights(step, band) + k)
            starts = [(first_knot + k) * by_knot + control * by_control for control in range(nu)]
            for start in starts:
                interface.prefetch("source", start + (by_knot + first * by_sample))
            with when(are_adjacent):
                total = ctrl.get()
                knot = sp.vector(interface.read_adjacent(start + first) for start in starts)
                ctrl.set(total + weight * knot)
            with when(invert(are_adjacent)):
                knot = sp.vector(interface.read_source(start, offsets) for start in starts)
                ctrl.set(ctrl.get() + weight * knot)
        return ctrl.get()


def _feedback(m: Description, step: Value, scene: Scene, motion: Motion) -> np.ndarray:
    """Return the step's gains times the state's difference from its reference, [nu]."""
    state_row = np.dtype([("values", "f8", (m.nq + m.nv + m.na,))])
    reference = record(interface.size(Slot.REFERENCE), state_row, step).values
    position_errors = position_difference(m, scene.configuration(motion), reference[: m.nq])
    other_errors = np.concatenate([motion.qvel, motion.act]) - reference[m.nq :]
    errors = np.concatenate([position_errors, other_errors])
    gains_row = np.dtype([("values", "f4", (len(errors),))])
    results = Array(m.nu, object())
    with loop(m.nu) as control:
        gains = record(interface.size(Slot.GAINS), gains_row, step * m.nu + control).values
        results[control] = sp.long_dot(gains, errors)
    return sp.vector(results[control] for control in range(m.nu))
