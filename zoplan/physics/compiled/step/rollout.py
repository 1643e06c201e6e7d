"""The whole kernel: claim a block of samples, step it to the horizon, record on the way.

Its inputs are the flat state, the model's placements, and the weights of the knots [T, band]. Its
source holds the knots, from which it evaluates the control curves as it goes, or else the weights
of a network. With draws of the model, the inputs end in their table. A kernel whose mocap bodies
move reads their poses from a path, with a row for each physics step.

Its output is a table of float32 with the samples along each row. Row 0 is above zero
for failed samples. The next nv rows are the final qvel. Then come T rows for every entry of every
channel, in the channels' sorted order. Far from the origin, `far_output` adds as many rows again.
"""

import enum
from collections.abc import Sequence
from dataclasses import replace

import mujoco
import numpy as np

from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.policy import Network
from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import record
from zoplan.physics.compiled.codegen.lanes import lane_count
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.program import Program, tracing
from zoplan.physics.compiled.codegen.symbols import (
    Symbol,
    Value,
    invert,
    leave_if,
    loop,
    select,
    when,
)
from zoplan.physics.compiled.collision.workspace import Workspace
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuation import clamped_controls
from zoplan.physics.compiled.smooth.kinematics import configuration
from zoplan.physics.compiled.step.far_output import write_far_positions
from zoplan.physics.compiled.step.forward import Motion, Scene
from zoplan.physics.compiled.step.integrators import step
from zoplan.physics.compiled.step.network import load_weights, network_controls
from zoplan.physics.compiled.step.observation import Observation
from zoplan.physics.compiled.step.sensors import channel_value


class Size(enum.IntEnum):
    """The entries of the kernel's `sizes` argument, before each step's first knot."""

    NEXT_SAMPLE = 0
    SAMPLES = enum.auto()
    STEPS = enum.auto()
    SUBSTEPS = enum.auto()
    ROW_LENGTH = enum.auto()
    BAND = enum.auto()  # knots that each control depends on
    IS_FAR = enum.auto()
    DRAWS = enum.auto()
    DRAWS_ROW_LENGTH = enum.auto()
    GEOMETRY = enum.auto()  # this and the next three are addresses
    FIRST_MARGINS = enum.auto()
    MARGINS = enum.auto()
    MOCAP = enum.auto()
    SAMPLE_STRIDE = enum.auto()
    KNOT_STRIDE = enum.auto()
    CONTROL_STRIDE = enum.auto()


def trace_rollout(
    description: Description,
    channels: Sequence[Channel],
    network: Network | None = None,
    moves: bool = False,
) -> Program:
    """The program for one model and what it records."""
    with tracing() as program:
        count = description.state_size + len(description.placements)
        inputs = sp.vector(map(interface.uniform_input, range(count)))
        m = description.with_placements(inputs[description.state_size :])
        scene, motion = initial_state(m, inputs)
        samples = interface.size(Size.SAMPLES)
        with loop(samples):
            first = interface.claim_block()
            leave_if(first >= samples)
            own, start = _drawn(m, motion, first)
            _roll_block(own, scene, start, channels, first, network, moves)
    return program


def initial_state(m: Description, state: np.ndarray) -> tuple[Scene, Motion]:
    """Split MuJoCo's flat state into what stays and what moves."""

    def part(name: str) -> np.ndarray:
        return state[m.state_slices.get(name, slice(0))]

    start = configuration(m, part("qpos"), part("mocap_pos"), part("mocap_quat"))
    scene = Scene(start, part("qfrc_applied"), part("xfrc_applied"), part("eq_active"))
    return scene, Motion(start.change, part("qvel"), part("qacc_warmstart"), part("act"))


def _drawn(m: Description, start: Motion, first: Value) -> tuple[Description, Motion]:
    """Each lane's own model and start."""
    if m.draws is None:
        return m, start
    steps, band, draws, row = map(
        interface.size, (Size.STEPS, Size.BAND, Size.DRAWS, Size.DRAWS_ROW_LENGTH)
    )
    table = m.state_size + len(m.placements) + steps * band + (first - first // draws * draws)
    count = len(m.draws.values)
    rows = range(count + m.nq + m.nv + m.na)
    values = sp.vector(interface.lane_input(table + i * row) for i in rows)
    shift, push, charge = np.split(values[count:], [m.nq, m.nq + m.nv])
    own = replace(start, change=start.change + shift, qvel=start.qvel + push)
    return m.with_draws(values), replace(own, act=start.act + charge)


def _roll_block(
    m: Description,
    scene: Scene,
    start: Motion,
    channels: Sequence[Channel],
    first: Value,
    network: Network | None,
    moves: bool,
) -> None:
    steps, substeps, row = map(interface.size, (Size.STEPS, Size.SUBSTEPS, Size.ROW_LENGTH))
    if network:
        weights = load_weights(network, _lanes(first), interface.size(Size.KNOT_STRIDE))
    space = Workspace(m, interface.size(Size.GEOMETRY), interface.size(Size.FIRST_MARGINS))
    scene = replace(scene, workspace=space)
    state, held = Variable(start), Variable(sp.zeros(m.nu))
    failed = space.failed
    # Recording comes at the top of the next pass, where it shares that step's kinematics.
    with loop(steps * substeps + 1) as tick:
        motion = state.get()
        if moves:
            scene = _placed(scene, tick)
        seen = Observation(m, scene, motion, held.get())
        begun = tick // substeps
        is_boundary = tick <= begun * substeps
        with when(is_boundary & (tick > 0)):
            values = [value for channel in channels for value in channel_value(seen, channel)]
            at = (begun + m.nv) * row + first
            for value in values:
                interface.write_output(at, value)
                interface.prefetch("output", at + row)
                at = at + steps * row
            with when(interface.size(Size.IS_FAR) > 0):
                write_far_positions(m, channels, values, (begun + m.nv) * row + first, steps * row)
        leave_if(begun >= steps)
        with when(is_boundary):
            if network:
                # Its own observation, since what the other has computed ended with that branch.
                now = Observation(m, scene, motion, held.get())
                held.set(clamped_controls(m, network_controls(network, weights, now)))
            else:
                held.set(clamped_controls(m, _read_controls(m, first, begun)))
        ctrl = held.get()
        motion = step(m, scene, motion, ctrl)
        state.set(motion)
        space.end_step(interface.size(Size.MARGINS))
        failed.set(select(_is_sane(motion, ctrl), failed.get(), 1.0))
    for entry, value in enumerate([failed.get(), *state.get().qvel]):
        interface.write_output(entry * row + first, value)


def _placed(scene: Scene, tick: Value) -> Scene:
    """With the mocap bodies where their path has them at that physics step."""
    count = len(scene.start.mocap_pos)
    layout = np.dtype([("pos", "f8", (count, 3)), ("quat", "f8", (count, 4))])
    poses = record(interface.size(Size.MOCAP), layout, tick)
    return replace(scene, start=replace(scene.start, mocap_pos=poses.pos, mocap_quat=poses.quat))


def _lanes(first: Value) -> Symbol:
    """Where each lane's sample begins in the source."""
    last, stride = interface.size(Size.SAMPLES) - 1, interface.size(Size.SAMPLE_STRIDE)
    return interface.lane_offsets(first, last, stride)


def _read_controls(m: Description, first: Value, time: Value) -> np.ndarray:
    band, by_sample, by_knot, by_control = map(
        interface.size, (Size.BAND, Size.SAMPLE_STRIDE, Size.KNOT_STRIDE, Size.CONTROL_STRIDE)
    )
    lanes, is_whole = _lanes(first), first + lane_count() <= interface.size(Size.SAMPLES)
    are_adjacent = is_whole & (by_sample >= 1) & (by_sample <= 1)  # as a sampler has them
    first_knot, ctrl = interface.size(len(Size) + time), Variable(sp.zeros(m.nu))
    with loop(band) as k:
        weight = interface.uniform_input(m.state_size + len(m.placements) + time * band + k)
        starts = [(first_knot + k) * by_knot + control * by_control for control in range(m.nu)]
        for start in starts:
            interface.prefetch("source", start + (by_knot + first * by_sample))
        with when(are_adjacent):
            ctrl.set(
                ctrl.get()
                + weight * sp.vector(map(interface.read_adjacent, (s + first for s in starts)))
            )
        with when(invert(are_adjacent)):
            knot = sp.vector(interface.read_source(start, lanes) for start in starts)
            ctrl.set(ctrl.get() + weight * knot)
    return ctrl.get()


def _is_sane(motion: Motion, ctrl: np.ndarray) -> Value:
    """MuJoCo's test for divergence, on the length of the vector. NaN fails it too."""
    values = np.concatenate([motion.qvel, motion.qacc, ctrl])
    return values @ values < mujoco.mjMAXVAL**2
