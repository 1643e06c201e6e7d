"""The whole kernel: claim a block of samples, step it to the horizon, and record on the way."""

import functools
from dataclasses import replace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import record
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.program import Program, tracing
from zoplan.physics.compiled.codegen.symbols import Value, invert, leave_if, loop, when
from zoplan.physics.compiled.collision.failures import mark_failed
from zoplan.physics.compiled.collision.workspace import Workspace
from zoplan.physics.compiled.constraints.precision import precision_of
from zoplan.physics.compiled.layout import Layout, Slot
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.kinematics import configuration
from zoplan.physics.compiled.spec import FORCES, KernelSpec
from zoplan.physics.compiled.step.action_program import Acting
from zoplan.physics.compiled.step.control_law import ControlLaw
from zoplan.physics.compiled.step.delay_lines import DelayLines
from zoplan.physics.compiled.step.forward import Motion, Scene
from zoplan.physics.compiled.step.integrators import step
from zoplan.physics.compiled.step.observation import Observation
from zoplan.physics.compiled.step.recording import record_channels


def trace_rollout(description: Description, spec: KernelSpec) -> Program:
    """Return the program for one model and one spec. `layout.py` describes its arguments."""
    layout = Layout.of(description, spec)
    with tracing(spec.is_double) as program:
        inputs = sp.vector(map(interface.uniform_input, range(layout.shared.stop)))
        m = description.with_shared_inputs(inputs[layout.shared])
        scene, motion = initial_state(m, inputs[layout.state])
        scene = replace(scene, precision=precision_of(m, spec))
        samples = interface.size(Slot.SAMPLES)
        with loop(samples):
            first = interface.claim_block()
            leave_if(first >= samples)
            if layout.lane_rows:
                fields, changes = np.split(_lane_values(layout, first), [layout.field_rows])
                m = m.with_lane_inputs(spec.own_fields, fields)
                scene, motion = _own_start(m, layout, scene, motion, changes)
            ctrl = inputs[m.state_slices.get("ctrl", slice(0))] if spec.actions else sp.zeros(m.nu)
            _roll_block(m, spec, layout, scene, motion, ctrl, first)
    return program


def initial_state(m: Description, state: np.ndarray) -> tuple[Scene, Motion]:
    """Split MuJoCo's flat state into what stays and what moves."""

    def part(name: str) -> np.ndarray:
        return state[m.state_slices.get(name, slice(0))]

    start = configuration(m, part("qpos"), part("mocap_pos"), part("mocap_quat"))
    scene = Scene(start, part("qfrc_applied"), part("xfrc_applied"), part("eq_active"))
    return scene, Motion(start.change, part("qvel"), part("qacc_warmstart"), part("act"))


def _lane_values(layout: Layout, first: Value) -> np.ndarray:
    """Load every row of the lanes' table, for the block that begins with sample `first`."""
    slots = (Slot.STEPS, Slot.BAND, Slot.LANE_COLUMNS, Slot.LANE_ROW_LENGTH)
    steps, band, columns, row_length = map(interface.size, slots)
    start = layout.lane_table(steps, band) + (first - first // columns * columns)
    rows = range(layout.lane_rows)
    return sp.vector(interface.lane_input(start + row * row_length) for row in rows)


def _own_start(
    m: Description, layout: Layout, scene: Scene, motion: Motion, changes: np.ndarray
) -> tuple[Scene, Motion]:
    """Add each lane's own changes to the shared start."""
    flat = sp.zeros(m.state_size)
    flat[layout.own_state] = changes

    def change(name: str) -> np.ndarray:
        return flat[m.state_slices.get(name, slice(0))]

    motion = Motion(
        motion.change + change("qpos"),
        motion.qvel + change("qvel"),
        motion.qacc,
        motion.act + change("act"),
    )
    forces = {name: getattr(scene, name) + change(name) for name in FORCES}
    return replace(scene, start=replace(scene.start, first_change=motion.change), **forces), motion


def _roll_block(
    m: Description,
    spec: KernelSpec,
    layout: Layout,
    scene: Scene,
    start: Motion,
    last_ctrl: np.ndarray,
    first: Value,
) -> None:
    steps, substeps, row = map(interface.size, (Slot.STEPS, Slot.SUBSTEPS, Slot.ROW_LENGTH))
    law = ControlLaw(m, spec, layout, first)
    geometry, first_margins = map(interface.size, (Slot.GEOMETRY, Slot.FIRST_MARGINS))
    space = Workspace(m, geometry, first_margins, spec.has_own_sizes)
    scene = replace(scene, workspace=space)
    state = Variable(start)
    held = Variable(last_ctrl)
    acting = None
    if spec.actions is not None:
        acting = Acting(
            m, spec.actions, _with_mocap_poses(scene, 0) if spec.has_mocap_path else scene
        )
    lines = DelayLines(m)
    failed = space.failed
    # Recording comes at the top of the next pass, where it shares that step's kinematics.
    with loop(steps * substeps + 1) as tick:
        motion = state.get()
        if spec.has_mocap_path:
            scene = _with_mocap_poses(scene, tick)
        if acting is not None:
            scene = acting.placed(scene)
        seen = Observation(m, scene, motion, lines.acting(tick, held.get()), held.get())
        begun = tick // substeps
        is_boundary = tick <= begun * substeps
        with when(is_boundary & (tick > 0)):
            place = layout.output_row(begun) * row + first
            record_channels(seen, spec.recorded, place)
        leave_if(begun >= steps)
        if acting is None:
            with when(is_boundary):
                held.set(law.controls(begun, scene, motion, lines.acting(tick, held.get())))
        else:
            period = interface.size(Slot.PERIOD)
            with when(tick <= tick // period * period):
                present = Observation(m, scene, motion, lines.acting(tick, held.get()), held.get())
                held.set(acting.controls(present, law.curve(begun, acting.size)))
            scene = acting.placed(scene)
        ctrl = held.get()
        motion = step(m, scene, motion, functools.partial(lines.acting, tick, ctrl))
        lines.push(tick, ctrl)
        state.set(motion)
        space.end_step(interface.size(Slot.MARGINS))
        mark_failed(failed, invert(_is_sane(motion, ctrl)))
    for entry, value in enumerate([failed.get(), *state.get().qvel]):
        interface.write_output(entry * row + first, value)


def _with_mocap_poses(scene: Scene, tick: Value) -> Scene:
    """Return the scene with the mocap bodies where their path has them at that physics step."""
    count = len(scene.start.mocap_pos)
    layout = np.dtype([("pos", "f8", (count, 3)), ("quat", "f8", (count, 4))])
    poses = record(interface.size(Slot.MOCAP), layout, tick)
    return replace(scene, start=replace(scene.start, mocap_pos=poses.pos, mocap_quat=poses.quat))


def _is_sane(motion: Motion, ctrl: np.ndarray) -> Value:
    """Apply MuJoCo's test for divergence to the length of the vector. NaN fails it too."""
    values = np.concatenate([motion.qvel, motion.qacc, ctrl])
    return values @ values < mujoco.mjMAXVAL**2
