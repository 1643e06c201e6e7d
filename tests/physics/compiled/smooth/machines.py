"""Random machines with every kind of actuator on every transmission, and their errors."""

import itertools

import mujoco
import numpy as np

import zoplan
from tests.models import from_xml
from zoplan.physics.model.state import data_at

INTEGRATORS = ("Euler", "implicitfast", "implicit", "RK4")
HINGES = ("left", "right", "tip", "rail")
MOTOR_INPUTS = [
    " ".join(itertools.compress(("pos", "vel", "ff", "voltage"), chosen)) or "none"
    for chosen in itertools.product((0, 1), repeat=4)
]
PID_INPUTS = [inputs for inputs in MOTOR_INPUTS[1:] if "voltage" not in inputs]


class Chance:
    """Random attributes, as text."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def between(self, low, high):
        return " ".join(f"{x:.4g}" for x in np.ravel(self.random.uniform(low, high)))

    def normal(self, size, scale=1.0):
        return " ".join(f"{x:.4g}" for x in self.random.normal(0, scale, size))

    def maybe(self, text, otherwise="", share=0.5):
        return text if self.random.random() < share else otherwise

    def one_of(self, options):
        return options[self.random.integers(len(options))]

    def pose(self, scale):
        return f'pos="{self.normal(3, scale)}" quat="{self.normal(4)}"'


def _geom(chance, attributes='contype="0" conaffinity="0"'):
    kind = chance.one_of(["sphere", "capsule", "ellipsoid", "cylinder", "box"])
    shape = f'fluidshape="ellipsoid" fluidcoef="{chance.between([0.1] * 5, [1.5] * 5)}"'
    size = chance.between([0.04] * 3, [0.14] * 3)
    fluid = chance.maybe(shape, share=0.7)
    return f'<geom type="{kind}" size="{size}" {chance.pose(0.04)} {fluid} {attributes}/>'


def _springs(chance):
    stiffness = chance.maybe(f'stiffness="{chance.between([0, 0, 0], [2, 1, 3])}"')
    return stiffness + chance.maybe(f' damping="{chance.between([0, 0, 0], [0.1, 0.02, 0.005])}"')


def _link(chance, name, kind="hinge", inside=""):
    extra = 'range="-.3 .3" stiffness="5"' if kind == "slide" else _springs(chance)
    extra += chance.maybe(' actuatorfrcrange="-1 1.5"', share=0.3 * (kind != "ball"))
    joint = f'<joint name="{name}" type="{kind}" axis="{chance.normal(3)}" armature=".02" {extra}/>'
    site = f'<site name="{name}" {chance.pose(0.08)}/>'
    return f"<body {chance.pose(0.12)}>{joint}{_geom(chance)}{site}{inside}</body>"


def _bodies(chance):
    """A forked arm, a loose body, a ball with a diagonal mass matrix, and two sticky pads."""
    left = _link(chance, "left", inside=_link(chance, "ball", "ball", _link(chance, "tip")))
    right = _link(chance, "right", inside=_link(chance, "rail", "slide"))
    root = chance.one_of(["<freejoint/>", '<joint name="root" armature=".02"/>'])
    gap = f'gap="{chance.one_of([0, 0.02, 0.05])}" margin="{chance.one_of([0, 0.005])}"'
    return f"""
    <geom type="plane" size="1 1 .1"/><site name="still" pos=".2 .1 1.3" quat="{chance.normal(4)}"/>
    <body pos="0 0 1" gravcomp="1">{root}{_geom(chance)}{left}{right}</body>
    <body pos=".3 0 1.2" gravcomp="1"><joint name="loose" type="free" {_springs(chance)}/>
      {_geom(chance)}{_geom(chance)}<site name="loose" {chance.pose(0.05)}/></body>
    <body pos="1 0 1"><joint name="globe" type="ball"/>
      <geom type="box" size=".1 .15 .2" contype="0" conaffinity="0" fluidshape="ellipsoid"/></body>
    <body name="pad" pos="2 0 .06"><joint type="slide"/><joint axis="0 1 0" damping=".05"/>
      <geom type="capsule" size=".05" fromto="-.1 0 0 .15 0 0" {gap}/></body>
    <body name="bead" pos="2.02 0 .17"><joint type="slide" axis=".1 0 1"/>
      <geom size=".05" condim="{chance.one_of([1, 3])}" {gap}/></body>"""


def _tendons(chance):
    def attributes():
        armature = chance.maybe(f' armature="{chance.between(0.005, 0.02)}"')
        return _springs(chance) + armature + chance.maybe(' actuatorfrcrange="-.8 .6"', share=0.4)

    def fixed(name, *joints):
        parts = "".join(f'<joint joint="{j}" coef="{chance.between(0.3, 1)}"/>' for j in joints)
        return f'<fixed name="{name}" {attributes()}>{parts}</fixed>'

    def spatial(name, *sites):
        parts = (f'<site site="{s}"/>' if s else '<pulley divisor="2"/>' for s in sites)
        return f'<spatial name="{name}" {attributes()}>{"".join(parts)}</spatial>'

    return [
        fixed("chain", "left", "tip"),
        fixed("across", "left", "tip", "rail"),
        spatial("along", "left", "ball", "tip"),
        spatial("forked", "still", "tip", None, "rail", "loose"),
    ]


def _turning(chance):
    """A transmission whose length lies on a circle."""
    axis, sites = chance.normal(3, 0.6), chance.random.permutation(["tip", "left", "rail", "still"])
    on_ball = f'{chance.one_of(["joint", "jointinparent"])}="{chance.one_of(["ball", "globe"])}"'
    between = f'site="{sites[0]}" refsite="{sites[1]}" gear="0 0 0 {axis}"'
    return chance.maybe(f'{on_ball} gear="{axis}"', between)


def _transmission(chance):
    gear = f'gear="{chance.between(0.5, 1.5)}"'
    own = chance.maybe(f'damping="{chance.between([0, 0, 0], [0.1, 0.02, 0.005])}"')
    own += chance.maybe(' armature=".01"')
    turning = chance.one_of(["ball", "globe", "loose"])
    first, second = chance.random.permutation([*HINGES, "loose", "still"])[:2]
    return chance.one_of(
        [
            f'joint="{chance.one_of(HINGES)}" {gear} {own}',
            f'joint="{chance.one_of(HINGES)}" {gear}',
            f'joint="{turning}" gear="{chance.normal(6, 0.4)}" {own}',
            f'tendon="{chance.one_of(["chain", "along"])}" {gear} {own}',
            f'tendon="{chance.one_of(["across", "forked"])}" {gear} {own}',
            f'site="{first}" refsite="{second}" gear="{chance.normal(6, 0.4)}"',
            f'cranksite="{first}" slidersite="{second}" cranklength="{chance.one_of([0.01, 4])}"',
            _turning(chance),
        ]
    )


def muscle(chance, on=None):
    prm = chance.between(
        [0.5, 1.05, 1, 20, 0.3, 1.3, 1, 0.1, 1.1], [0.8, 1.3, 3, 60, 0.6, 1.8, 3, 0.4, 1.6]
    ).split()
    prm[2] = chance.maybe(prm[2], "-1")
    prm, lags = " ".join(prm), f".02 .05 {chance.maybe('0.4', '0')}"
    first, second = chance.random.permutation(HINGES)[:2]
    on = on or chance.one_of(
        [f'joint="{first}"', f'joint="{second}"', 'tendon="chain"', 'tendon="along"']
    )
    return (
        f'general {on} lengthrange="-.5 .7" gaintype="muscle" gainprm="{prm}" biasprm="{prm}"'
        f' biastype="{chance.maybe("muscle", "none", 0.8)}" dynprm="{lags}"'
        f' dyntype="{chance.maybe("muscle", "filter", 0.8)}" {chance.maybe("actearly=`true`")}'
    )


def dc_motor(chance, inputs=None):
    inputs = inputs or chance.one_of(MOTOR_INPUTS)
    gains = np.zeros(6)
    if inputs not in ("none", "voltage"):
        gains = np.array([2, 3 * ("pos" in inputs), 0.6, 20, 0.02, 1.5])
        gains *= chance.random.random(6) < 0.7
    options = [
        f'inductance="0 {chance.between(0.001, 0.02)}"',
        'thermal="2 .05 0 .02 25 20"',
        f'saturation="{chance.maybe(".6", "0")} 0 {chance.maybe("60", "0")}"',
        'cogging=".2 6 .3"',
        f'lugre="{chance.one_of([3, 15])} {chance.maybe(".1", "0")} .1 .2 .5"',
    ]
    return (
        f'dcmotor {_transmission(chance)} resistance="1.2" motorconst=".5" input="{inputs}"'
        f' controller="{chance.between(gains, gains)}" {" ".join(map(chance.maybe, options))}'
    )


def pid(chance, inputs=None):
    inputs = inputs or chance.one_of(PID_INPUTS)
    options = ['ki="4"', 'imax=".02"', 'slewmax="30"', 'posrange="-2 2"'] * ("pos" in inputs)
    on = chance.maybe(_turning(chance), _transmission(chance), 0.3)
    return f'pid {on} kp="1" kv=".1" input="{inputs}" {" ".join(map(chance.maybe, options))}'


def turning_servo(chance):
    dynamics = chance.one_of(["none", "integrator", "filter", "filterexact"])
    gain, early = chance.maybe(".5", ".4", 0.8), chance.maybe("actearly=`true`")
    return (
        f'general {_turning(chance)} gainprm="{gain}" biastype="affine" biasprm="0 -.5 -.1"'
        f' dyntype="{dynamics}" dynprm=".02" {early * (dynamics != "none")}'
    )


def orientation(chance):
    first, second = chance.random.permutation(["tip", "left", "rail", "loose", "still"])[:2]
    on = chance.one_of(['joint="ball"', 'joint="globe"', f'site="{first}" refsite="{second}"'])
    integrates = f'dyntype="integrator" {chance.maybe("actearly=`true`")}'
    integrates += chance.maybe(' actrange="-3 2.5"')
    # Whether MuJoCo integrates a saturated servo's damping implicitly depends on its rounding.
    bias = chance.maybe('biasprm=".01 -.5 -.1"', 'biasprm=".01 -.5" forcerange="0 1"')
    return (
        f'general {on} gaintype="so3" biastype="so3" gainprm=".5" {bias}'
        f" {chance.one_of(['input=`quat`', '', integrates])}"
    )


def servo(chance):
    return f'position {_transmission(chance)} kp="1" kv=".2"'


def adhesion(chance):
    lags = chance.maybe('dyntype="filter" dynprm=".02"')
    return f'general body="{chance.one_of(["pad", "bead"])}" gainprm="3" {lags}'


KINDS = (muscle, dc_motor, dc_motor, pid, turning_servo, orientation, servo, adhesion)


def _actuator(chance, kind):
    text = kind(chance)
    if "dcmotor" not in text and "so3" not in text:
        text += chance.maybe(' forcerange="-.9 .7"', share=0.3)
    if 'input="none"' not in text:
        delay = f' delay=".007" nsample="4" interp="{chance.one_of(["zoh", "linear"])}"'
        text += chance.maybe(delay, share=0.25)
    return text.replace("`", '"') + chance.maybe(' group="1"', share=0.08)


def machine_xml(seed, integrator, kinds=KINDS * 2):
    chance = Chance(seed)
    fluid = chance.maybe('density="300" viscosity=".1" wind=".5 -1 .2"', share=0.7)
    bodies, tendons = _bodies(chance), "".join(_tendons(chance))
    actuators = [f'<{_actuator(chance, kind)} name="a{i}"/>' for i, kind in enumerate(kinds)]
    sensors = [
        f'<actuator{what} name="{what}{i}" actuator="a{i}"/>'
        for i in range(len(kinds))
        for what in ("pos", "vel", "frc")
    ]
    return f"""
    <mujoco><compiler angle="radian"/>
      <option timestep=".004" integrator="{integrator}" {fluid} tolerance="1e-12"
        actuatorgroupdisable="1" cone="{chance.one_of(["pyramidal", "elliptic"])}"/>
      <worldbody>{bodies}</worldbody><tendon>{tendons}</tendon>
      <actuator>{"".join(actuators)}</actuator>
      <sensor>{"".join(sensors)}<tendonactuatorfrc name="total" tendon="chain"/></sensor>
    </mujoco>"""


def machine(seed, integrator, kinds=KINDS * 2):
    return from_xml(machine_xml(seed, integrator, kinds))


def driven_states(model, seed, count=60):
    """States along runs whose controls go round the circle, each from a new pose."""
    random, data, states = np.random.default_rng(seed), mujoco.MjData(model), []
    is_motor = model.actuator_gaintype == mujoco.mjtGain.mjGAIN_DCMOTOR.value
    of_motors = np.repeat(is_motor, model.actuator_actnum)
    for number in range(count):
        if number % 6 == 0:
            mujoco.mj_resetData(model, data)
            is_turn = model.jnt_type[model.dof_jntid] != mujoco.mjtJoint.mjJNT_SLIDE.value
            is_turn[-3:] = False  # the pads stay near the floor
            spread = np.where(is_turn, 0.7, 0.01)
            mujoco.mj_integratePos(model, data.qpos, random.normal(0, spread), 1)
            data.qvel = random.normal(0, np.where(is_turn, 2, 0.3))
            # Bristles that were bent as far as a setpoint goes would fling the machine apart.
            data.act = random.normal(0, np.where(of_motors, 0.02, random.choice([0.02, 0.5, 2])))
        for _ in range(4):
            ctrl = random.normal(0, random.choice([0.5, 3]), model.nu).astype(np.float32)
            low, high = np.where(
                model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-9], [9]]
            )
            data.ctrl = ctrl.clip(low, high)
            mujoco.mj_step(model, data)
        assert not data.warning.number.any(), "MuJoCo itself diverges on this machine."
        states.append(zoplan.State.from_data(data))
    return states


def errors_of_a_step(simulator, model, states, **arguments):
    """The errors [states, entries] in qvel, act and the sensors, against `mj_step` of `model`."""
    names = [model.sensor(i).name for i in range(model.nsensor)]
    record = ["qvel", "act", *(f"sensor.{name}" for name in names)]
    errors, data = {"qvel": [], "act": [], "sensordata": []}, mujoco.MjData(model)
    for state in states:
        traj = simulator.rollout(state, np.array(state.ctrl)[None, None], record, **arguments)
        sensed = np.concatenate([np.zeros(0), *(traj.sensor(name)[0, 0] for name in names)])
        mujoco.mj_step(model, data_at(model, state, data))
        mujoco.mj_forward(model, data)
        for field, found in zip(errors, (traj.qvel[0, 0], traj.act[0, 0], sensed), strict=True):
            truth = getattr(data, field)
            errors[field].append(np.abs(np.asarray(found) - truth) / np.maximum(1, np.abs(truth)))
    return {field: np.array(rows) for field, rows in errors.items()}
