"""The parts of a controller that depend on the model's values, and how they follow an edit."""

import mujoco

from zoplan.estimation.completion import StateCompleter
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.delays import shorten_delays
from zoplan.physics.model.mocap import step_moving
from zoplan.physics.model.watch import is_cosmetic
from zoplan.planning.planning_model import step_function
from zoplan.planning.tick import TickSetup
from zoplan.realtime.background.predictor import Predictor
from zoplan.realtime.laws.safe_command import SafeCommand
from zoplan.realtime.laws.tracking import TrackingLaw
from zoplan.realtime.options import Options
from zoplan.realtime.shared_state import SharedState, StateFormat

# The laws read no field whose name holds one of these.
_OF_CONTACTS = ("friction", "solref", "solimp", "pair_", "hfield_", "bvh_", "sensor_", "rbound")
# They read geoms and sites only where an actuator acts through a tendon or a site.
_OF_SHAPES = ("geom_", "site_")
_ON_JOINTS = (mujoco.mjtTrn.mjTRN_JOINT.value, mujoco.mjtTrn.mjTRN_JOINTINPARENT.value)
# These give the defaults of what a state leaves out, and the ranges in which angles are unwrapped.
_OF_STATES = frozenset({"qpos0", "eq_active0", "jnt_range", "jnt_limited"})
_OF_MOCAP = frozenset({"body_pos", "body_quat"})


class RobotModel:
    """Keeps the laws, the completer and the predictor at the mirror's newest version.

    Only the planning thread may use it. It publishes the safe command and the format of states.
    """

    def __init__(self, setup: TickSetup, options: Options, shared: SharedState) -> None:
        self._setup = setup
        self._options = options
        self._shared = shared
        self._period = setup.task.control_dt
        source = setup.mirror.current
        self._version = source.number
        self.law = TrackingLaw(self._shortened(source.model), options, setup.settings)
        shared.fallback = SafeCommand(self.law, options, self._period)
        # Inverse dynamics replace the plan's torques, and with them its answer to the force.
        estimates = setup.settings.estimate_force and options.feedforward != "inverse-dynamics"
        self.completer = StateCompleter(self.law.plant, self._period, estimates)
        self._plain_step = step_function(setup.task, setup.settings.device)
        self.predictor = Predictor(self.law.plant, options.delay, self._step)
        shared.state_format = StateFormat.of(self.predictor.model, options.state_timeout)

    def follow_edits(self) -> None:
        """Rebuild what the next tick needs of the newest version, and no more."""
        source = self._setup.mirror.current
        if source.number == self._version:
            return
        model = self._shortened(source.model)
        edited = source.edited_since(self._version)
        if edited is None or _concerns_laws(model, edited):
            self.law = TrackingLaw(model, self._options, self._setup.settings, self.law.limits)
            plant = self.law.plant
        else:
            plant = self.law.plant_model(model)
        self.completer.adopt(plant)
        self.predictor.adopt(plant)
        of_states = _OF_STATES | _OF_MOCAP if model.nmocap else _OF_STATES
        if edited is None or not of_states.isdisjoint(edited):
            timeout = self._options.state_timeout
            self._shared.state_format = StateFormat.of(self.predictor.model, timeout)
        if edited is None or any(name.startswith("actuator_ctrl") for name in edited):
            self.publish_laws()  # new bounds of the commands must not wait for the tick
        self._version = source.number

    def publish_laws(self) -> None:
        """Make the commands follow the newest law. That is slow, so it comes after the tick."""
        if self._shared.fallback.law is not self.law:
            self._shared.fallback = SafeCommand(self.law, self._options, self._period)

    def _shortened(self, model: mujoco.MjModel) -> mujoco.MjModel:
        """Return the model without the part of its delays that has joined the controller's own."""
        if not self._setup.lead:
            return model
        model = copy_model(model)
        shorten_delays(model, self._setup.lead, model.opt.timestep)
        return model

    def _step(self, model: mujoco.MjModel, data: mujoco.MjData, count: int) -> None:
        step_moving(self._setup.task.mocap, self._plain_step, model, data, count)


def _concerns_laws(model: mujoco.MjModel, edited: list[str]) -> bool:
    drives_only_joints = all(kind in _ON_JOINTS for kind in model.actuator_trntype.tolist())
    unread = (*_OF_CONTACTS, *_OF_SHAPES) if drives_only_joints else _OF_CONTACTS
    return not all(is_cosmetic(name) or any(part in name for part in unread) for name in edited)
