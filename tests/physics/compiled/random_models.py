"""Random robots that mix every feature of the compiler, and states that they pass through."""

import mujoco
import numpy as np

import zoplan

_GEOM, _JOINT = mujoco.mjtGeom, mujoco.mjtJoint


def random_direction(random, size=3):
    """Often along an axis, since the compiler folds those away."""
    if random.random() < 0.4:
        return np.eye(size)[random.integers(size)]
    direction = random.normal(size=size)
    return direction / np.linalg.norm(direction)


def random_softness(random):
    solref = [random.uniform(0.005, 0.04), random.uniform(0.7, 1.3)]
    if random.random() < 0.2:
        solref = [-random.uniform(500, 3000), -random.uniform(20, 80)]
    width, midpoint = random.uniform(0.001, 0.02), random.uniform(0.2, 0.8)
    return solref, [random.uniform(0.5, 0.9), 0.95, width, midpoint, random.choice([1, 2, 2, 2])]


def _add_geom(random, body):
    geom = body.add_geom(
        type=_GEOM.mjGEOM_CAPSULE if random.random() < 0.6 else _GEOM.mjGEOM_SPHERE,
        size=[random.uniform(0.04, 0.09), random.uniform(0.05, 0.2), 0],
        pos=0.08 * random_direction(random),
        quat=random_direction(random, 4),
        condim=random.choice([1, 3]),
        friction=[random.uniform(0.3, 1.2), 0.01, 0.002],
        priority=int(random.random() < 0.2),
        margin=random.choice([0, 0, 0.01]),
    )
    geom.solref, geom.solimp = random_softness(random)


def _add_joint(random, body, name):
    is_hinge = random.random() < 0.75
    joint = body.add_joint(
        name=name,
        type=_JOINT.mjJNT_HINGE if is_hinge else _JOINT.mjJNT_SLIDE,
        axis=random_direction(random),
        pos=random.choice([0, 0.05]) * random_direction(random),
        armature=random.uniform(0.005, 0.05),
        ref=random.choice([0, 0.1]),
        springref=random.uniform(-0.2, 0.2),
    )
    joint.damping[0] = random.choice([0, random.uniform(0.05, 0.5)])
    joint.stiffness[0] = random.choice([0, random.uniform(1, 10)])
    if random.random() < 0.6 or not is_hinge:
        joint.range = np.array([-1, 1]) * random.uniform(0.15, 0.8 if is_hinge else 0.3)
        joint.margin = random.choice([0, 0.02])
        joint.solref_limit, joint.solimp_limit = random_softness(random)


def _add_actuator(random, spec, joint):
    actuator = spec.add_actuator(trntype=mujoco.mjtTrn.mjTRN_JOINT, target=joint)
    kind = random.integers(3)
    if kind == 1:
        actuator.set_to_position(kp=random.uniform(2, 10), kv=random.uniform(0, 0.2))
    elif kind == 2:
        actuator.set_to_velocity(kv=random.uniform(0.05, 0.3))
    actuator.gear[0] = random.uniform(0.5, 2) * random.choice([-1, 1])
    if random.random() < 0.7:
        actuator.ctrlrange = [-0.8, 0.6]
    if random.random() < 0.3:
        actuator.forcerange = [-0.5, 1]


def random_spec(seed, size=None):
    """A tree of `size`, or three to five, bodies above a tilted floor, beside a mocap obstacle."""
    random, spec = np.random.default_rng(seed), mujoco.MjSpec()
    spec.compiler.degree = False
    spec.option.timestep = random.choice([0.002, 0.005])
    spec.option.integrator = random.choice([0, 0, 1])
    spec.option.impratio = random.choice([1, 1, 3])
    tilt = np.array([1, *random.choice([0, 0.05], 2), 0])
    spec.worldbody.add_geom(type=_GEOM.mjGEOM_PLANE, size=[5, 5, 0.1], quat=tilt)
    _add_geom(random, spec.worldbody.add_body(mocap=True, pos=[0.25, 0.1, 0.1]))
    bodies, joints = [spec.worldbody], []
    for number in range(size or random.integers(3, 6)):
        parent = bodies[random.integers(max(0, number - 1), number + 1)]
        is_root = parent is bodies[0]
        pos = [0, 0.3 * number, 0.25] if is_root else 0.22 * random_direction(random)
        body = parent.add_body(name=f"b{number}", pos=pos, quat=random_direction(random, 4))
        _add_geom(random, body)
        body.add_site(
            name=f"s{number}", pos=0.1 * random_direction(random), quat=random_direction(random, 4)
        )
        if is_root and random.random() < 0.4:
            body.add_freejoint()
        else:
            for _ in range(random.choice([1, 1, 2] if is_root else [0, 1, 1, 2])):
                joints.append(f"j{len(joints)}")
                _add_joint(random, body, joints[-1])
        bodies.append(body)
    for joint in joints:
        if random.random() < 0.7:
            _add_actuator(random, spec, joint)
    return spec


def visited_states(model, seed, count=120):
    """States along a run with random controls, pushes and mocap poses."""
    random, data, states = np.random.default_rng(seed), mujoco.MjData(model), []
    data.qvel = random.normal(0, 1, model.nv)
    for number in range(count):
        if number % 4 == 0:
            data.ctrl = random.uniform(-1, 1, model.nu)
            is_pushed = random.random() < 0.3
            data.qfrc_applied = is_pushed * random.normal(0, 10, model.nv) * model.dof_M0
            inertia = np.hstack([np.tile(model.body_mass, (3, 1)).T, model.body_inertia])
            data.xfrc_applied = is_pushed * random.normal(0, 10, inertia.shape) * inertia
            data.mocap_pos += random.normal(0, 0.003, data.mocap_pos.shape)
            data.mocap_quat += random.normal(0, 0.02, data.mocap_quat.shape)
        mujoco.mj_step(model, data, 5)
        states.append(zoplan.State.from_data(data))
    return states
