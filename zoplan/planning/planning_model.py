"""The model that searches roll out: a copy of the task's or the plant's, at the planner's step."""

import contextlib
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import mujoco
import numpy as np
import torch

from zoplan.actions.actions import Actions, action_map
from zoplan.actuation.command_limits import Limits, bounded_servo
from zoplan.actuation.command_window import Window
from zoplan.actuation.control_space import ControlSpace, clamped_controls, control_space
from zoplan.actuation.pd_servo import Servo, make_servo, with_servo
from zoplan.actuation.saturation import Saturating, bound_setpoints, saturating_servos
from zoplan.errors import UnsupportedModelError, check_choice
from zoplan.physics.backends.torch_function import FunctionBackend
from zoplan.physics.batch.action_map import ActionMap
from zoplan.physics.engine import Engine
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.delays import make_sensors_prompt, shorten_delays
from zoplan.physics.model.mocap import Step
from zoplan.physics.model.watch import Edit, ModelMirror, ModelVersion, ModelWatch, is_cosmetic
from zoplan.physics.notices import warn_once
from zoplan.physics.simplified_contacts import replace_contacts
from zoplan.planning.settings import Settings
from zoplan.resources import check_memory
from zoplan.tasks.task import Task

# The old and the new version each have a source and a planning model. An engine also keeps up to
# two earlier models, from which it worked out what later edits have left valid.
MODEL_COPIES = 6
_NOTABLY_SOFTER = 1.25  # the factor on a constraint's time constant that is worth a warning
_STRUCTURE = ("nq", "nv", "nu", "na", "nbody", "njnt", "ngeom", "nsite", "nsensor", "nmocap")
# A field whose name holds one of these has no bearing on which geoms can touch.
_NOT_GEOMETRY = (
    *("dof_", "actuator_", "site_", "bvh_", "mass", "inertia", "body_ipos", "body_iquat"),
    *("body_simple", "body_sameframe", "invweight", "stiffness", "damping", "armature"),
    *("friction", "solref", "solimp"),
)


@dataclass(frozen=True, eq=False)
class PlanningModel:
    """All that a tick needs to know of the robot. It never changes: an edit makes another.

    Attributes:
        version: The number of the `ModelVersion` that it was made from.
        controls_version: The version since which normalised controls have meant the same.
        source: That version's model, with the plant's own time step and contacts.
        engine: Rolls out `engine.model`, which is the planning model proper.
        servo: The PD law whose setpoints are that model's controls, with `kp` and `kd`.
        space: Where the search looks for controls.
        own_space: The ranges of the source's controls.
        limits: A controller's limits of the commands.
        substeps: How many physics steps one control lasts.
        dt: How many seconds it lasts.
        steps: How many controls a rollout has.
        contact_changes: What the setting `contacts` has changed in the model.
        lead: The seconds that were taken off the actuators' delays. A tick's state must have been
            predicted that far ahead.
        actions: The task's own actions, traced. `space` is then theirs.
    """

    version: int
    controls_version: int
    source: mujoco.MjModel
    engine: Engine
    servo: Servo | None
    space: ControlSpace
    own_space: ControlSpace
    limits: Limits
    substeps: int
    dt: float
    steps: int
    contact_changes: Edit | None
    lead: float = 0.0
    actions: ActionMap | None = None

    @classmethod
    def build(
        cls,
        task: Task,
        settings: Settings,
        source: ModelVersion,
        limits: Limits,
        warned: set[str],
        lead: float = 0.0,
    ) -> "PlanningModel":
        """Return the first planning model of a planner or a controller."""
        if task.model.nu == 0 and task.actions is None:
            raise ValueError("The model has no actuators, so there is nothing to plan.")
        function = None
        if task.dynamics is not None:
            check_for_dynamics(settings.vary, settings.timestep, settings.kp)
            if settings.ilqg:
                raise ValueError("iLQG is for MuJoCo models, and not for Dynamics. Give ilqg=0.")
            function = FunctionBackend(task.dynamics, settings.device)
        timestep = settings.timestep or task.model.opt.timestep
        substeps = max(1, round(task.control_dt / timestep))
        steps = max(1, round(settings.horizon / (substeps * timestep)))
        check_memory(
            4 * settings.rollouts * steps * (task.model.nu + 1),
            f"A batch of {settings.rollouts:,} samples of {steps:,} steps",
            "Use fewer samples or a shorter horizon.",
        )
        model, servo = _driven_model(source.model, timestep, settings.kp, settings.kd, limits, lead)
        contact_changes = _simplify_contacts(model, settings.contacts, warned)
        variation = settings.variation()
        actions = None if task.actions is None else action_map(task.actions, model, task.control_dt)
        _check_for_actions(actions, settings)
        engine = Engine(
            model, settings.backend, settings.threads, variation, function, settings.device, warned
        )
        engine.expect_edits(source.model, task.expected_edits)
        return cls(
            version=source.number,
            controls_version=source.number,
            source=source.model,
            engine=engine,
            servo=servo,
            space=_action_space(task.actions) or _search_space(model, servo, limits),
            own_space=control_space(source.model),
            limits=limits,
            substeps=substeps,
            dt=substeps * timestep,
            steps=steps,
            contact_changes=contact_changes,
            lead=lead,
            actions=actions,
        )

    @property
    def timestep(self) -> float:
        """The seconds that one physics step lasts."""
        return float(self.engine.model.opt.timestep)

    @functools.cached_property
    def saturating(self) -> Saturating:
        """The servos whose force is at its limit for all but the smallest errors."""
        return saturating_servos(self.engine.model)

    @functools.cached_property
    def delayed(self) -> mujoco.MjModel:
        """The planning model proper, but with the whole delays of the source."""
        if not self.lead:
            return self.engine.model
        model = copy_model(self.engine.model)
        model.actuator_delay = self.source.actuator_delay
        return model

    def rebuilt(
        self, source: ModelVersion, settings: Settings, warned: set[str]
    ) -> "PlanningModel":
        """Return the planning model for a later version, with the same time step and limits."""
        timestep = self.timestep
        model, servo = _driven_model(
            source.model, timestep, settings.kp, settings.kd, self.limits, self.lead
        )
        edited = source.edited_since(self.version)
        contact_changes = self.contact_changes
        if edited is None or (settings.contacts != "exact" and any(map(_is_geometry, edited))):
            contact_changes = _simplify_contacts(model, settings.contacts, warned)
        elif contact_changes is not None:
            contact_changes.write_to(model)
        if edited is None or any("solref" in name or name == "opt.timestep" for name in edited):
            _warn_of_softened_constraints(self.source, source.model, timestep, warned)
        rebuilt = replace(
            self,
            version=source.number,
            source=source.model,
            engine=self.engine.with_model(model),
            servo=self.servo if servo and servo.equals(self.servo) else servo,
            own_space=control_space(source.model),
            contact_changes=contact_changes,
        )
        space = self.space if self.actions else _search_space(model, servo, self.limits)
        if space.equals(self.space):
            return rebuilt
        return replace(rebuilt, controls_version=source.number, space=space)

    def with_timestep(self, timestep: float) -> "PlanningModel":
        """Return this planning model at another time step, which must divide `dt`."""
        if timestep == self.timestep:
            return self
        model = copy_model(self.engine.model)
        model.opt.timestep = timestep
        substeps = round(self.dt / timestep)
        return replace(self, engine=self.engine.with_model(model), substeps=substeps)

    def window(self, state: np.ndarray, weight: np.ndarray | None) -> Window | None:
        """Return what the limits allow from a flat state. `weight` [nu] joins the commands."""
        if not self.limits.has_window:
            return None
        # A control stands for the middle of its step, and the last command for that of the plant's.
        first = min(self.dt, (self.dt + self.source.opt.timestep) / 2)
        last = state[self.engine.packer.slices["ctrl"]]
        return self.limits.window(self.own_space, last, weight, [first, self.dt])


def planning_model(
    source: mujoco.MjModel,
    timestep: float,
    kp: Any,
    kd: Any,
    contacts: str,
    warned: set[str] | None,
) -> tuple[mujoco.MjModel, Servo | None]:
    """Return a model to roll out. With gains, its controls are the returned servo's setpoints."""
    model, servo = _driven_model(source, timestep, kp, kd, Limits())
    _simplify_contacts(model, contacts, warned)
    return model, servo


def follow_edits(mirror: ModelMirror, model: mujoco.MjModel) -> Edit | mujoco.MjModel | None:
    """Bring a mirror up to date with a task's model, which the user may also have replaced.

    Return the edit, or a copy of the new model, or None if nothing has changed.
    """
    if model is mirror.watched:
        return mirror.follow()
    check_same_structure(model, mirror.current.model)
    mirror.replace(model)
    return mirror.current.model


def check_same_structure(model: mujoco.MjModel, present: mujoco.MjModel) -> None:
    """Refuse to adopt a model that differs from the present one in more than its values."""
    for size in _STRUCTURE:
        if getattr(model, size) != getattr(present, size):
            raise ValueError(
                f"The model to adopt has {size} = {getattr(model, size)}, but the task's has"
                f" {getattr(present, size)}. Only its values may differ."
            )


def check_for_dynamics(vary: Mapping[str, Any], *mujoco_settings: object) -> None:
    """Refuse what only a MuJoCo model has. Each of `mujoco_settings` must be None."""
    if any(setting is not None for setting in mujoco_settings):
        raise ValueError("timestep, kp and kd are for MuJoCo models, and not for Dynamics.")
    for key in vary:
        check_choice("kind in vary, for the state of Dynamics,", key, ["qpos"])


def step_function(task: Task, device: str | torch.device) -> Step:
    """Return `mj_step`, or what takes its place for a task with `Dynamics`."""
    return mujoco.mj_step if task.dynamics is None else FunctionBackend(task.dynamics, device).step


def _driven_model(
    source: mujoco.MjModel, timestep: float, kp: Any, kd: Any, limits: Limits, lead: float = 0.0
) -> tuple[mujoco.MjModel, Servo | None]:
    source = limits.model(source)
    servo = None
    if kp is not None and limits.torque_noise is None:
        servo = bounded_servo(make_servo(source, kp, kd), limits)
    model = copy_model(source) if servo is None else with_servo(source, servo)
    model.opt.timestep = timestep
    shorten_delays(model, lead, source.opt.timestep)
    make_sensors_prompt(model)  # a cost is about the robot, and not about what is known of it
    # However a range was switched off, the rest of the code need only read ctrllimited.
    model.actuator_ctrllimited = clamped_controls(model)
    model.opt.disableflags &= ~int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    if servo is None:
        bound_setpoints(model)
    return model, servo


def _search_space(model: mujoco.MjModel, servo: Servo | None, limits: Limits) -> ControlSpace:
    return control_space(model) if servo else limits.space(control_space(model))


def _action_space(actions: Actions | None) -> ControlSpace | None:
    if actions is None:
        return None
    low, high = actions.low, actions.high
    return ControlSpace((low + high) / 2, (high - low) / 2, low, high)


def _check_for_actions(actions: ActionMap | None, settings: Settings) -> None:
    """Refuse the settings that take a curve's values for the model's controls."""
    if actions is None:
        return
    if settings.ilqg or settings.kp is not None:
        raise ValueError("ilqg, kp and kd are for the model's own controls, and not for actions.")
    if settings.estimate_force and actions.bodies:
        raise ValueError("estimate_force does not work with actions that move mocap bodies.")


def _simplify_contacts(model: mujoco.MjModel, way: str, warned: set[str] | None) -> Edit | None:
    """Simplify in place. Return the changes, which are quicker to repeat than to work out."""
    if way == "exact":
        return None
    watch = ModelWatch(model)
    with contextlib.suppress(UnsupportedModelError):  # the engine says what is too large
        replace_contacts(model, way, warned)
    return watch.take_edit()


def _is_geometry(field: str) -> bool:
    return not (is_cosmetic(field) or any(part in field for part in _NOT_GEOMETRY))


def _warn_of_softened_constraints(
    old: mujoco.MjModel, new: mujoco.MjModel, timestep: float, warned: set[str]
) -> None:
    """Warn if an edit has made constraints stiffer than the planner's time step can resolve."""
    if new.opt.timestep >= timestep:
        return
    before, after = (_time_constants(model) for model in (old, new))
    is_stiffer = after < before if before.shape == after.shape else after < before.min(initial=1)
    least = after[is_stiffer].min(initial=math.inf)
    if _NOTABLY_SOFTER * least < 2 * timestep:
        warn_once(
            warned,
            f"The model now has a constraint with a time constant of {least:g} s. The planner keeps"
            f" its timestep of {timestep:g} s, at which that constraint is softer than in the"
            f" model. To follow it, make a new planner with a timestep of {least / 2:g} s or less.",
        )


def _time_constants(model: mujoco.MjModel) -> np.ndarray:
    """Return the time constants of contacts and equalities. MuJoCo makes each two steps or more."""
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    collides &= not model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    given = np.concatenate([model.geom_solref[collides], model.pair_solref, model.eq_solref])[:, 0]
    # A negative entry is a stiffness, which no time step softens.
    return np.where(given > 0, np.maximum(given, 2 * model.opt.timestep), math.inf)
