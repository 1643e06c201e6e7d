"""Reads the model that is to be fitted, and writes a fit's values into a copy of its spec."""

import math
import os
from pathlib import Path
from typing import TypeAlias

import mujoco
import numpy as np

from zoplan.identification.candidates import Candidates, servo_shifts
from zoplan.physics.model.delays import control_delays
from zoplan.physics.model.mjcf import read_spec
from zoplan.physics.model.sensors import Sensors, offset_name
from zoplan.robots.robot import Robot

ModelSource: TypeAlias = mujoco.MjSpec | Robot | str | os.PathLike[str]
_LINEAR = 1  # MuJoCo's number for that interpolation of a history


def editable_spec(source: ModelSource) -> mujoco.MjSpec:
    """Return a spec of the same model in which every body states its own inertia."""
    if isinstance(source, str | os.PathLike):
        spec = read_spec(Path(source).expanduser())
    elif isinstance(source, mujoco.MjSpec | Robot):
        spec = (source.spec if isinstance(source, Robot) else source).copy()
    else:
        raise TypeError(
            "The model to fit must be a mujoco.MjSpec or the path of an MJCF file, not"
            f" {type(source).__name__}. A compiled model cannot be given a delay, or be saved."
        )
    model = spec.compile()
    for body in spec.bodies[1:]:
        if model.body_weldid[body.id] and model.body_mass[body.id] > 0:
            _write_inertial(body, model)
            body.simple = False  # else its centre of mass could not move
    for actuator in spec.actuators:  # a damping ratio would follow the new inertias
        actuator.biasprm = model.actuator_biasprm[actuator.id]
    for compiler in {id(body.compiler): body.compiler for body in spec.bodies}.values():
        if compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE:
            compiler.inertiafromgeom = mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO
        compiler.settotalmass = -1
    return spec


def fitted_spec(given: mujoco.MjSpec, sensors: Sensors, candidates: Candidates) -> mujoco.MjSpec:
    """Return a copy of an `editable_spec` with the values of the first candidate."""
    spec = given.copy()
    model = spec.compile()
    old_delays = control_delays(model)
    for field, values in candidates.parameters.values.items():
        getattr(model, field)[:] = values[0]
    changed = {
        field: np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))
        for field, mask in candidates.parameters.declared.items()
    }

    def rows(*fields: str) -> set[int]:
        return {int(row) for field in fields for row in changed.get(field, ())}

    for body in spec.bodies:
        if body.id in rows("body_mass", "body_ipos", "body_inertia"):
            _write_inertial(body, model)
    for joint in spec.joints:
        if joint.type in (mujoco.mjtJoint.mjJNT_HINGE, mujoco.mjtJoint.mjJNT_SLIDE):
            _write_joint(joint, model, candidates.zeros[0, model.jnt_qposadr[joint.id]])
    for actuator in spec.actuators:
        actuator.gainprm = model.actuator_gainprm[actuator.id]
        actuator.biasprm = model.actuator_biasprm[actuator.id]
        control = model.actuator_ctrladr[actuator.id]
        has_control = model.actuator_ctrlnum[actuator.id] > 0
        if has_control and candidates.delays[0, control] != old_delays[control]:
            _write_delay(actuator, candidates.delays[0, control], model.opt.timestep)
    for owner, elements in (("geom", spec.geoms), ("pair", spec.pairs)):
        for element in elements:
            for name in ("friction", "solref", "solimp"):
                setattr(element, name, getattr(model, f"{owner}_{name}")[element.id])
    for geom in spec.geoms:
        if geom.id in rows("geom_size"):
            _write_size(geom, model.geom_size[geom.id])
    for name, part in zip(sensors.names, sensors.parts, strict=True):
        if (candidates.offsets[0, part] != sensors.offsets[part]).any():
            numeric = spec.numeric(offset_name(name)) or spec.add_numeric(name=offset_name(name))
            numeric.size = part.stop - part.start
            numeric.data = candidates.offsets[0, part]
    return spec


def _write_inertial(body: mujoco.MjsBody, model: mujoco.MjModel) -> None:
    body.explicitinertial = True
    body.fullinertia[0] = math.nan
    body.ialt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
    for name in ("mass", "ipos", "iquat", "inertia"):
        setattr(body, name, getattr(model, f"body_{name}")[body.id])


def _write_joint(joint: mujoco.MjsJoint, model: mujoco.MjModel, zero: float) -> None:
    """Write a joint's values. Its qpos becomes what its encoder reads."""
    dof = model.jnt_dofadr[joint.id]
    joint.armature = model.dof_armature[dof]
    joint.frictionloss = model.dof_frictionloss[dof]
    joint.solref_friction = model.dof_solref[dof]
    joint.damping = (model.dof_damping[dof], *model.dof_dampingpoly[dof])
    joint.stiffness[0] = model.jnt_stiffness[joint.id]
    joint.springdamper = (0, 0)
    for servo, gear in servo_shifts(model, joint.id).items():
        model.actuator_biasprm[servo, 0] -= model.actuator_biasprm[servo, 1] * gear * zero
    if joint.type == mujoco.mjtJoint.mjJNT_HINGE and joint.compiler.degree:
        zero = math.degrees(zero)
    joint.ref += zero
    joint.springref += zero
    if model.jnt_limited[joint.id]:
        joint.range += zero


def _write_delay(actuator: mujoco.MjsActuator, delay: float, timestep: float) -> None:
    actuator.delay = delay if delay >= timestep / 2 else 0.0  # MuJoCo's least delay is one step
    if actuator.delay:
        actuator.nsample = max(actuator.nsample, math.ceil(delay / timestep) + 1)
        actuator.interp = _LINEAR


def _write_size(geom: mujoco.MjsGeom, size: np.ndarray) -> None:
    if not math.isnan(geom.fromto[0]):
        ends = geom.fromto.reshape(2, 3)
        middle = ends.mean(axis=0)
        geom.fromto = (middle + (ends - middle) * size[0] / geom.size[0]).ravel()
    geom.size = size
