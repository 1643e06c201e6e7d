"""Fits a movement or a policy to a model."""

from collections.abc import Mapping

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls, control_space
from zoplan.actuation.pd_servo import Servo
from zoplan.planning.planning_model import planning_model
from zoplan.skills.movement import Movement, MovementDecoder
from zoplan.skills.policy import Policy, PolicyDecoder, network_for

SkillDecoder = MovementDecoder | PolicyDecoder
# These arrays give the parameters their meaning, so they are saved with them.
SCALINGS = {Movement: ("centre", "scale"), Policy: ("centre", "scale", "mean", "deviation")}


def driven_model(
    form: Movement | Policy,
    source: mujoco.MjModel,
    contacts: str = "exact",
    warned: set[str] | None = None,
) -> tuple[mujoco.MjModel, Servo | None]:
    """Return the model to roll out, and its PD servo if the movement has gains."""
    kp, kd = (form.kp, form.kd) if isinstance(form, Movement) else (None, None)
    return planning_model(source, source.opt.timestep, kp, kd, contacts, warned)


def make_decoder(
    form: Movement | Policy,
    source: mujoco.MjModel,
    dt: float,
    qpos: np.ndarray,
    saved: Mapping[str, np.ndarray] | None = None,
) -> SkillDecoder:
    """Return a decoder whose zero parameters rest at `qpos`, or one with the `saved` scalings."""
    model, servo = driven_model(form, source)
    space = control_space(model)
    scalings = {"centre": RestingControls(model)(qpos), "scale": space.scale}
    if isinstance(form, Policy):
        network = network_for(form, model)
        scalings |= {"mean": np.zeros(network.widths[0]), "deviation": np.ones(network.widths[0])}
    for name, own in scalings.items():
        if saved is not None and saved[name].shape != own.shape:
            raise ValueError(
                f"It is for another robot: its {name} has {saved[name].size} entries, where this"
                f" task needs {own.size}."
            )
    values = {name: (saved or scalings)[name] for name in scalings}
    if isinstance(form, Policy):
        return PolicyDecoder(form, dt, **values, model=model, network=network)
    return MovementDecoder(form, dt, **values, limits=space, servo=servo)
