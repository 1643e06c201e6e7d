"""Features that can be added to any of the random robots, one function each."""

import mujoco
import numpy as np

from tests.physics.compiled.random_models import random_direction, random_softness

_EQ, _OBJ, _GEOM, _JOINT = mujoco.mjtEq, mujoco.mjtObj, mujoco.mjtGeom, mujoco.mjtJoint


def _names(random, elements, count):
    named = [element.name for element in elements if element.name]
    return [str(name) for name in random.choice(named, count, replace=len(named) < count)]


def _scalar_joints(random, spec, count):
    """Of a new branch, so that every robot has some."""
    body = spec.bodies[-1]
    for _ in range(count):
        body = body.add_body(pos=0.1 * random_direction(random))
        body.add_geom(size=[0.05, 0, 0], pos=[0.1, 0, 0], contype=0, conaffinity=0)
        body.add_joint(name=f"k{len(spec.joints)}", axis=random_direction(random), armature=0.02)
    return _names(random, [j for j in spec.joints if int(j.type) >= int(_JOINT.mjJNT_SLIDE)], count)


def _fixed_tendon(random, spec):
    tendon = spec.add_tendon(name=f"t{len(spec.tendons)}")
    for joint in dict.fromkeys(_scalar_joints(random, spec, 2)):
        tendon.wrap_joint(joint, random.uniform(0.3, 1) * random.choice([-1, 1]))
    return tendon


def ball_joints(random, spec):
    body = spec.bodies[-1].add_body(pos=0.2 * random_direction(random))
    body.add_geom(size=[0.06, 0, 0], pos=[0.1, 0.05, 0], contype=0, conaffinity=0)
    joint = body.add_joint(type=_JOINT.mjJNT_BALL, range=[0, 0.4], armature=0.01, pos=[0, 0.02, 0])
    joint.stiffness[0], joint.damping[0] = 0.5, 0.01
    free = spec.worldbody.add_body(pos=[-1, 0, 1], quat=random_direction(random, 4))
    free.add_geom(
        type=_GEOM.mjGEOM_BOX, size=[0.1, 0.2, 0.15], pos=[0.1, 0, 0.05], contype=0, conaffinity=0
    )
    free.add_joint(name="flying", type=_JOINT.mjJNT_FREE).stiffness[0] = 3
    free.add_site(name="rotor", pos=[0.1, 0.2, 0], quat=random_direction(random, 4))
    joint.name, kinds = "ball", mujoco.mjtTrn
    for target in ("ball", "flying"):
        for kind in (kinds.mjTRN_JOINT, kinds.mjTRN_JOINTINPARENT):
            spec.add_actuator(trntype=kind, target=target, gear=random.normal(0, 0.3, 6))
    spec.add_actuator(trntype=kinds.mjTRN_SITE, target="rotor", gear=random.normal(0, 3, 6))


def tendons(random, spec):
    fixed, spatial = _fixed_tendon(random, spec), spec.add_tendon(name=f"t{len(spec.tendons)}")
    fixed.range, fixed.springlength, fixed.margin = [-0.2, 0.3], [-0.05, 0.1], 0.01
    spec.worldbody.add_site(name="hook", pos=[0.2, 0, 1])
    first, second = spec.sites[1].name, spec.sites[-1].name
    for site in ("hook", first, second):
        spatial.wrap_site(site)
    spatial.wrap_pulley(2)
    for site in (second, "hook"):
        spatial.wrap_site(site)
    length = spec.copy().compile().tendon_length0[-1]
    spatial.range = [length - 0.2, length + 0.05]
    for tendon in (fixed, spatial):
        tendon.stiffness[0], tendon.damping[0] = random.uniform(1, 5), random.uniform(0.05, 0.3)
        tendon.solref_limit, tendon.solimp_limit = random_softness(random)
        actuator = spec.add_actuator(trntype=mujoco.mjtTrn.mjTRN_TENDON, target=tendon.name)
        actuator.set_to_position(kp=2, kv=0.2)


def couplings(random, spec):
    joints = list(dict.fromkeys(_scalar_joints(random, spec, 2)))
    pair = [_fixed_tendon(random, spec).name for _ in range(2)]
    for kind, names in ((_EQ.mjEQ_JOINT, joints), (_EQ.mjEQ_TENDON, pair[: random.integers(1, 3)])):
        equality = spec.add_equality(type=kind, name1=names[0], name2="".join(names[1:]))
        equality.data[:5] = random.normal(0, [0.02, 1, 0.3, 0.2, 0.1])
        equality.solref, equality.solimp = random_softness(random)


def ties(random, spec):
    for number, kind in enumerate((_EQ.mjEQ_CONNECT, _EQ.mjEQ_WELD)):
        other = spec.body(_names(random, spec.bodies[1:], 1)[0])
        pose = {"pos": 0.2 * random_direction(random), "quat": random_direction(random, 4)}
        body = spec.worldbody.add_body(name=f"tied{number}", **pose)
        body.add_freejoint()
        body.add_geom(type=_GEOM.mjGEOM_BOX, size=[0.05, 0.08, 0.1], contype=0, conaffinity=0)
        equality = spec.add_equality(
            type=kind, objtype=_OBJ.mjOBJ_BODY, name1=body.name, name2=other.name
        )
        equality.data[:11] = [*0.1 * random_direction(random), *np.zeros(7), random.uniform(0.3, 1)]
        if other.sites and random.random() < 0.5:
            body.add_site(name=body.name, pos=[0.05, 0, 0], quat=random_direction(random, 4))
            equality.objtype, equality.name2 = _OBJ.mjOBJ_SITE, other.sites[0].name
        equality.solref = [0.04, 1]


def friction_loss(random, spec):
    _fixed_tendon(random, spec).frictionloss = 0.1
    for joint in spec.joints:
        joint.frictionloss = random.choice([0, 0.03, 0.3])


def activations(random, spec):
    for kind, joint in enumerate(_scalar_joints(random, spec, 3), start=1):
        actuator = spec.add_actuator(trntype=mujoco.mjtTrn.mjTRN_JOINT, target=joint, dyntype=kind)
        actuator.gaintype, actuator.biastype = (
            mujoco.mjtGain.mjGAIN_AFFINE,
            mujoco.mjtBias.mjBIAS_AFFINE,
        )
        actuator.gainprm[:3], actuator.biasprm[:3] = [2, 0.3, -0.05], [0.1, -1, -0.2]
        actuator.dynprm[0], actuator.actearly = 0.03, random.random() < 0.5
        actuator.actrange, actuator.forcerange = [-0.3, 0.4], [-0.7, 0.9]
        spec.joint(joint).actfrcrange = [-0.6, 1.2]


def gravity_compensation(random, spec):
    spec.joint(_scalar_joints(random, spec, 1)[0]).actgravcomp = True
    for body in spec.bodies[2:]:
        body.gravcomp = random.choice([0, 0.5, 1])


def fluid(random, spec):
    spec.option.density, spec.option.viscosity, spec.option.wind = 50, 0.2, [0.5, -1, 0.2]


def implicit_fast(random, spec):
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST


def elliptic_cones(random, spec):
    spec.option.cone = mujoco.mjtCone.mjCONE_ELLIPTIC


def spin_and_roll(random, spec):
    for geom in spec.geoms:
        geom.condim = random.choice([4, 6])


def solids(random, spec):
    """They touch the floor and the balls, and not each other."""
    ball = spec.worldbody.add_body(pos=[1.05, 0.02, 0.6])
    ball.add_freejoint()
    ball.add_geom(size=[0.12, 0, 0], contype=0, conaffinity=2)
    spec.geoms[0].conaffinity = 3
    kind = random.choice([_GEOM.mjGEOM_BOX, _GEOM.mjGEOM_CYLINDER])  # ellipsoids are iterative
    body = spec.worldbody.add_body(pos=[1, 0, 0.25], quat=random_direction(random, 4))
    body.add_freejoint()
    body.add_geom(type=kind, size=random.uniform(0.1, 0.2, 3), contype=2, conaffinity=0)


def add_mesh(random, spec, body, **attributes):
    """A prism with seven sides, or a random hull."""
    angles = np.sort(random.uniform(0, 2 * np.pi, 7))
    prism = [[0.15 * np.cos(a), 0.12 * np.sin(a), z] for a in angles for z in (-0.06, 0.06)]
    points = prism if random.random() < 0.5 else random.normal(0, 0.07, (30, 3))
    mesh = spec.add_mesh(name=f"m{len(spec.meshes)}", uservert=np.ravel(points))
    body.add_geom(type=_GEOM.mjGEOM_MESH, meshname=mesh.name, **attributes)


def things_on_the_floor(random, spec):
    spec.geoms[0].contype = 5
    mesh, egg = (spec.worldbody.add_body(pos=[-2, y, 0.35]) for y in (0, 1))
    add_mesh(random, spec, mesh, contype=0, conaffinity=4)
    egg.add_geom(type=_GEOM.mjGEOM_ELLIPSOID, size=[0.1, 0.15, 0.2], contype=0, conaffinity=4)
    for body in (mesh, egg):
        body.add_freejoint()


def a_heap(random, spec):
    """Solids of every type fall on each other, on the robot, and on a still box."""
    spec.worldbody.add_geom(type=_GEOM.mjGEOM_BOX, size=[0.4, 0.4, 0.03], quat=[1, 0.02, 0.03, 0])
    limb = spec.body("b1")
    limb.add_geom(type=_GEOM.mjGEOM_BOX, size=[0.1, 0.08, 0.11], quat=random_direction(random, 4))
    for height, kind in enumerate(random.permutation(["BOX", "CYLINDER", "MESH", "ELLIPSOID"])):
        pose = {"pos": [*random.normal(0, 0.03, 2), 0.6 + 0.3 * height]}
        body = spec.worldbody.add_body(**pose, quat=random.normal(size=4))
        body.add_freejoint()
        if kind == "MESH":
            add_mesh(random, spec, body)
        else:
            body.add_geom(type=getattr(_GEOM, f"mjGEOM_{kind}"), size=random.uniform(0.08, 0.14, 3))


def rough_ground(random, spec):
    heights = random.uniform(0, 1, 15 * 15)
    spec.add_hfield(name="ground", nrow=15, ncol=15, size=[1, 1, 0.06, 0.1], userdata=heights)
    spec.worldbody.add_geom(type=_GEOM.mjGEOM_HFIELD, hfieldname="ground")


def pairs_and_excludes(random, spec):
    floor, geom = spec.geoms[0], spec.body("b2").geoms[0]
    floor.name, geom.name = "floor", "paired"
    pair = spec.add_pair(geomname1="floor", geomname2="paired", condim=3, margin=0.02, gap=0.01)
    pair.friction = [0.4, 0.4, 0.01, 0.01, 0.01]
    pair.solref, pair.solimp = random_softness(random)
    spec.add_exclude(bodyname1="b0", bodyname2="b2")


FEATURES = [
    ball_joints,
    tendons,
    couplings,
    ties,
    friction_loss,
    activations,
    gravity_compensation,
    fluid,
    implicit_fast,
    elliptic_cones,
    spin_and_roll,
    solids,
    things_on_the_floor,
    pairs_and_excludes,
    a_heap,
    rough_ground,
]
