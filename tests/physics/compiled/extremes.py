"""Extreme but legal values for the random robots, and states that are far from their start."""

import mujoco
import numpy as np

import zoplan
from tests.physics.compiled.features import FEATURES, a_heap, pairs_and_excludes, tendons
from tests.physics.compiled.random_models import random_spec
from zoplan.physics.quiet import quiet_mujoco

_JOINT = mujoco.mjtJoint
# These features need three bodies and compile slowly, so they are drawn less often.
_LARGE_FEATURES = {a_heap: 0.15, pairs_and_excludes: 0.3}


def _some(random, elements):
    """Either all of the elements, or about half of them."""
    share = random.choice([0.5, 1])
    return [element for element in elements if random.random() < share]


def _scalar_joints(random, spec):
    return _some(random, [j for j in spec.joints if int(j.type) >= int(_JOINT.mjJNT_SLIDE)])


def _either(random, *choices):
    return choices[random.integers(len(choices))]


def _softnesses(random, spec, kind):
    """The `solref` or `solimp` arrays of some constraints, which can be written in place."""
    found = [getattr(each, kind) for each in (*spec.geoms, *spec.pairs, *spec.equalities)]
    for each in (*spec.joints, *spec.tendons):
        found += [getattr(each, f"{kind}_limit"), getattr(each, f"{kind}_friction")]
    return _some(random, found)


def masses(random, spec):
    factor = _either(random, 1e-4, 1e-2, 1e2, 1e4)
    for geom in _some(random, spec.geoms):
        geom.density *= factor


def timesteps(random, spec):
    spec.option.timestep = _either(random, 1e-5, 1e-4, 0.02, 0.05)


def frictions(random, spec):
    friction = _either(random, [0, 0, 0], [1e-3, 1e-5, 0], [0.03, 0, 1e-6], [5, 1, 1], [100, 0, 0])
    for geom in _some(random, spec.geoms):
        geom.friction = friction


def impedances(random, spec):
    ends = _either(random, [0.9999, 0.9999], [0, 1], [1e-4, 1e-3], [0.99, 0.1], [0.999, 0.999])
    shape = [
        _either(random, 0, 1e-6, 1e-3, 1),
        _either(random, 0, 0.5, 1),
        _either(random, 1, 2, 6),
    ]
    for solimp in _softnesses(random, spec, "solimp"):
        solimp[:] = ends + shape


def references(random, spec):
    value = _either(random, [1e-5, 1], [2, 1], [0.02, 0.05], [0.02, 20], [-1e6, -1e3], [-1e3, 0])
    for solref in _softnesses(random, spec, "solref"):
        solref[:] = value


def impedance_ratios(random, spec):
    spec.option.impratio = _either(random, 0.01, 100, 1e4)
    spec.option.cone = random.integers(2)


def ranges(random, spec):
    for joint in _scalar_joints(random, spec):
        ends = ([-1e9, 0.05], [-0.05, 1e6], [0, 1e-4], [0, 300], [0.2, 0.3], [-1e16, 1e16])
        joint.range, joint.margin = _either(random, *ends), 0


def reference_poses(random, spec):
    for joint in _scalar_joints(random, spec):
        shift = _either(random, -7, 100, 5000)
        joint.ref, joint.springref = joint.ref + shift, joint.springref + shift
        joint.range = joint.range + shift * joint.range.any()


def armatures(random, spec):
    for joint in _scalar_joints(random, spec):
        joint.armature = _either(random, 0, 1e-7, 1e3)


def dampers(random, spec):
    for joint in _some(random, spec.joints):
        joint.damping[0] = _either(random, 1e-8, 30, 1e4)


def springs(random, spec):
    for joint in _some(random, spec.joints):
        joint.stiffness[0] = _either(random, 1e-8, 1e3, 1e5)


def friction_losses(random, spec):
    for joint in _some(random, spec.joints):
        joint.frictionloss = _either(random, 1e-7, 10, 1e4)


def gears(random, spec):
    for actuator in _some(random, spec.actuators):
        actuator.gear *= _either(random, 0, 1e-4, 30, 1e3)


def gravities(random, spec):
    spec.option.gravity = _either(random, [0, 0, 0], [0, 0, -1000], [30, -20, 5])


def margins(random, spec):
    for geom in _some(random, spec.geoms):
        geom.margin, geom.gap = _either(random, (0.3, 0), (0.1, 0.1), (0.01, 0.05), (1e-7, 0))


def proportions(random, spec):
    for geom in _some(random, spec.geoms[1:]):
        geom.size[random.integers(2)] *= _either(random, 0.01, 0.1, 10)


def scales(random, spec):
    """The whole robot is as small as an insect, or as large as a crane."""
    factor = _either(random, 0.02, 30)
    for element in (*spec.bodies, *spec.geoms, *spec.joints, *spec.sites):
        element.pos = element.pos * factor
    for geom in spec.geoms:
        geom.size = geom.size * factor


def distances(random, spec):
    """The whole scene is far from the origin."""
    world, shift = spec.worldbody, _either(random, 30, 1e3, 1e5) * np.array([1, -0.6, 0])
    for element in (*world.bodies, *world.geoms, *world.sites):
        element.pos = element.pos + shift


def disable_flags(random, spec):
    flags = [int(flag) for name, flag in mujoco.mjtDisableBit.__members__.items() if "DSBL" in name]
    spec.option.disableflags = int(random.choice(flags, 2, replace=False).sum())


EXTREMES = [
    *(masses, timesteps, frictions, impedances, references, impedance_ratios, ranges),
    *(reference_poses, armatures, dampers, springs, friction_losses, gears, gravities, margins),
    *(proportions, scales, distances, disable_flags),
]


def extreme_model(seed):
    """A small robot with a feature or two and some extremes. Returns it with all their names."""
    random = np.random.default_rng([seed, 1])
    weights = np.array([_LARGE_FEATURES.get(feature, 1.0) for feature in FEATURES])
    count = random.choice([0, 1, 1, 2])
    features = random.choice(FEATURES, count, replace=False, p=weights / weights.sum())
    size = 3 if _LARGE_FEATURES.keys() & set(features) else random.choice([1, 1, 2])
    size = max(size, 2) if tendons in features else size
    spec = random_spec(seed, size)
    if random.random() < 0.7:  # RK4 takes four times as long to compile
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_EULER
    changes = [*features, *random.choice(EXTREMES, random.integers(1, 4), replace=False)]
    for change in changes:
        change(random, spec)
    return spec.compile(), [change.__name__ for change in changes]


def far_states(model, seed, count=40):
    """States in any pose, up to fast, deep in contact, beyond limits and after many turns."""
    random, data, states = np.random.default_rng([seed, 2]), mujoco.MjData(model), []
    is_wheel = (model.jnt_type == _JOINT.mjJNT_HINGE.value) & ~model.jnt_limited
    is_wheel &= ~model.jnt_stiffness.reshape(model.njnt, -1).any(axis=1)
    for _ in range(count):
        mujoco.mj_resetData(model, data)
        spread = _either(random, 0.02, 0.2, 2)
        mujoco.mj_integratePos(model, data.qpos, random.normal(size=model.nv), spread)
        data.qpos[model.jnt_qposadr[is_wheel]] += _either(random, 0, 0, 1000 * np.pi)
        data.qvel = random.normal(0, _either(random, 0, 0.1, 3, 30), model.nv)
        data.act = random.normal(0, 1, model.na)
        data.ctrl = random.normal(0, _either(random, 1, 100), model.nu).astype(np.float32)
        with quiet_mujoco():
            for _ in range(_either(random, 0, 0, 10, 200)):
                mujoco.mj_step(model, data)
        if np.abs(data.qvel).max(initial=0) < 1e3:
            states.append(zoplan.State.from_data(data))
    return states
