"""safe="hold" on MuJoCo, with every kind of actuator and transmission."""

import mujoco
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import zoplan
from tests.planning.robots import quadrotor
from tests.realtime.holding_robots import ROD, STEP, Loop, hanging, lever, parallelogram, scene
from tests.realtime.rig import planner_for, until
from zoplan.actuation.bounded_least_squares import bounded_least_squares

MOTOR = '<motor joint="j" ctrlrange="-40 40"/>'
FIXED = '<tendon><fixed name="t" {}><joint joint="j" coef="-.3"/></fixed></tendon>'
ROPES = """<tendon><spatial name="up"><site site="above"/><site site="tip"/></spatial>
<spatial name="down"><site site="below"/><site site="tip"/></spatial></tendon>"""
MUSCLE = '<muscle tendon="{}" force="60" lengthrange=".3 .8" ctrlrange="0 1"/>'
DC = '<dcmotor joint="j" resistance="2" motorconst=".1" gear="-8" {}/>'
BALL = 'type="ball" armature=".01"'
AXES = ("1 0 0", "0 1 0", "0 0 1")
ROBOTS = {
    "negative gear": lambda: lever('<motor joint="j" gear="-50" ctrlrange="-1 1"/>'),
    "two motors": lambda: lever(MOTOR + '<motor joint="j" gear="-3" ctrlrange="-9 9"/>'),
    "one of two is weak": lambda: lever(MOTOR + '<motor joint="j" forcerange="-.1 .1"/>'),
    "motor and servo": lambda: lever(MOTOR + '<position joint="j" kp="10" kv="1"/>'),
    "spring": lambda: lever(MOTOR, 'axis="0 -1 0" stiffness="6" springref="-1"'),
    "voltage": lambda: lever(DC.format('ctrlrange="-48 48"')),
    "inductance, cogging": lambda: lever(DC.format('inductance=".004" cogging=".05 1 1"')),
    "current": lambda: lever(DC.format('input="ff"')),
    "dc servo": lambda: lever(DC.format('input="pos vel" controller=".3 0 .03"')),
    "affine": lambda: lever(
        '<general joint="j" gaintype="affine" gainprm=".5 .2" biastype="affine"'
        ' biasprm=".7 0 -.1"/>'
    ),
    "filter": lambda: lever('<general joint="j" dyntype="filter" dynprm=".01" gainprm="3"/>'),
    "soft servo": lambda: lever('<position joint="j" kp="5" kv=".3" gear="-2"/>'),
    "pid": lambda: lever('<pid joint="j" kp="20" kv="2" input="pos vel ff"/>'),
    "velocity": lambda: lever('<velocity joint="j" kv="2"/>'),
    "fixed tendon": lambda: lever('<motor tendon="t"/>', more=FIXED.format('stiffness="30"')),
    "muscles": lambda: lever(MUSCLE.format("up") + MUSCLE.format("down"), more=ROPES),
    "thruster": lambda: lever('<motor site="tip" gear="0 0 2 0 0 0" ctrlrange="-20 20"/>'),
    "ball": lambda: lever("".join(f'<motor joint="j" gear="{axis}"/>' for axis in AXES), BALL),
    "orientation": lambda: lever('<orientation joint="j" kp="40" kv="2"/>', BALL),
    "quaternion": lambda: lever('<orientation joint="j" kp="40" kv="2" input="quat"/>', BALL),
    "linkage": lambda: parallelogram(MOTOR),
    "cables": lambda: hanging('motor gear="-1" ctrlrange="0 90"'),
    "negative cables": lambda: hanging('motor ctrlrange="-90 0"'),
}


@pytest.mark.parametrize("name", ROBOTS)
def test_a_pose_is_held_after_a_push_and_by_the_final_command(name):
    model = ROBOTS[name]()
    loop = Loop(model, safe="hold")
    away = [0.3, 0.3, -0.3] if name == "linkage" else [0.3, -0.2, 0.1][: model.nv]
    mujoco.mj_integratePos(model, loop.data.qpos, np.array(away), 1.0)
    start = loop.data.qpos.copy()
    assert np.abs(loop.run(0.3) - start).max() < 0.02
    loop.data.qvel = away
    assert loop.run(1.0)[-1] == pytest.approx(start, abs=0.003)
    assert np.abs(loop.stop(then=0.3) - start).max() < 0.005
    assert not loop.supervisor.weakness


def test_a_loop_that_does_not_quite_close_carries_nothing_of_the_joint_before_it():
    model = parallelogram(MOTOR + '<motor joint="roll"/>', '<joint name="roll" axis="1 0 0"/>')
    loop = Loop(model, safe="hold")
    loop.data.qpos[1] = 0.002
    assert loop.cycle().ctrl[1] == pytest.approx(2 * 9.81 * 0.3, rel=1e-3)
    assert np.abs(loop.run(1.0)).max() < 0.01


def test_two_motors_share_the_load_by_strength_and_the_gains_equally():
    def torques(actuators, speed):
        loop = Loop(lever(actuators), safe="hold")
        loop.data.qvel = speed
        return loop.cycle().ctrl

    pair = MOTOR + '<motor joint="j" ctrlrange="-10 10"/>'
    assert torques(pair, 0) == pytest.approx(1.962 * np.array([0.8, 0.2]))
    assert torques(pair, 1).sum() == pytest.approx(torques(MOTOR, 1)[0])


def test_a_drone_keeps_its_height():
    model = quadrotor()
    model.opt.timestep = STEP
    loop = Loop(model, safe="hold")
    height = loop.data.qpos[2]
    loop.data.qvel[2] = -0.3
    assert loop.run(1.0)[-1, 2] == pytest.approx(height, abs=0.002)


def test_a_leg_carries_the_body_that_stands_on_it():
    model = scene(
        """<geom type="plane" size="1 1 1"/>
        <body pos="0 0 .5"><joint type="slide"/><geom size=".05" mass="8"/>
          <body pos="0 0 -.4"><joint name="j" type="slide"/><geom size=".1" mass=".5"/>
        </body></body>""",
        '<motor joint="j"/>',
    )
    loop = Loop(model, safe="hold")
    assert np.abs(loop.stop(then=0.1)).max() < 0.01
    assert loop.data.ctrl == pytest.approx(-8 * 9.81, rel=1e-3)
    assert not loop.supervisor.weakness


def test_splayed_legs_do_not_leave_their_load_to_friction():
    legs = "".join(
        f"""<body><joint name="{name}" axis="0 {side} 0"/>
        <geom size=".05" pos="{side * 0.2} 0 -.4" mass=".5"/></body>"""
        for name, side in (("a", 1), ("b", -1))
    )
    model = scene(
        f"""<geom type="plane" size="1 1 1"/>
        <body pos="0 0 .45"><joint type="slide"/><geom size=".05" mass="8"/>{legs}</body>""",
        '<motor joint="a"/><motor joint="b"/>',
    )
    assert Loop(model, safe="hold").cycle().ctrl == pytest.approx([4 * 9.81 * 0.2] * 2, rel=0.1)


@pytest.mark.parametrize(
    ("model", "options", "where"),
    [
        (lambda: lever('<motor joint="j" ctrlrange="-1 1"/>'), {}, "'j' in the model's initial"),
        (lambda: lever(MOTOR), {"bounds": (-1, 1)}, "initial pose"),
        (lambda: lever(MOTOR, 'axis="0 1 0" actuatorfrcrange="-1 1"'), {}, "initial pose"),
        (lambda: lever('<position joint="j" forcerange="-1 1"/>'), {}, "initial pose"),
        (lambda: hanging('motor ctrlrange="0 9"'), {}, "initial pose"),
        (lambda: lever('<motor joint="j" gear="0 0 1"/>', BALL), {}, "initial pose"),
        (
            lambda: scene(
                f'<body euler="0 1.57 0"><joint name="j" axis="0 1 0"/>{ROD}</body>',
                '<motor joint="j" ctrlrange="-1 1"/>',
            ),
            {},
            "some poses",
        ),
    ],
)
def test_what_cannot_be_held_is_said_once_and_at_the_start(model, options, where):
    loop = Loop(model(), safe="hold", **options)
    assert len(loop.notes) == 1 and where in loop.notes[0]
    loop.run(0.3)
    assert sum("cannot hold" in note for note in loop.notes) == 1
    assert not Loop(model(), **options).notes


def test_the_controller_logs_and_reports_what_it_cannot_hold(caplog):
    model = lever('<motor joint="j" ctrlrange="-1 1"/>')
    with zoplan.Controller(planner_for(model, backend="mujoco"), safe="hold") as controller:
        assert "cannot hold joint 'j'" in controller.report().warning
        until(lambda: "cannot hold joint 'j'" in caplog.text)


def test_bounded_least_squares_agrees_with_scipy():
    random = np.random.default_rng(0)
    for _ in range(30):
        matrix = random.normal(size=(9, 6))
        target = 3 * random.normal(size=9)
        low, high = np.sort(random.normal(size=(2, 6)), axis=0)
        low[0] = -np.inf
        high[:2] = np.inf
        expected = lsq_linear(matrix, target, (low, high), "bvls").x
        assert bounded_least_squares(matrix, target, low, high) == pytest.approx(expected, abs=1e-5)
