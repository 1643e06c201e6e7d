"""A paddle that actions move, a puck that it can push, and a pendulum with a motor."""

import mujoco
import torch

import zoplan
from zoplan.actions.actions import action_map
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.request import Request
from zoplan.physics.engine import Engine

PENDULUM = """<body pos="1 0 1"><joint name="swing" axis="0 1 0" damping=".1"/>
    <geom size=".1" pos=".2 0 0" contype="0" conaffinity="0"/><site name="imu"/></body>"""
MOTOR = '<actuator><motor joint="swing" ctrlrange="-9 9"/></actuator>'


def table(has_motor=True):
    return mujoco.MjModel.from_xml_string(f"""<mujoco><option timestep=".005"/><worldbody>
        <body name="paddle" mocap="true"><geom type="capsule" size=".03 .03"/></body>
        <body name="lamp" mocap="true" pos="0 0 2"/>
        <body name="puck" pos=".1 0 0"><joint type="slide" axis="1 0 0" damping="5"/>
            <joint type="slide" axis="0 1 0" damping="5"/><geom size=".04"/></body>
        {PENDULUM * has_motor}</worldbody>{MOTOR * has_motor}</mujoco>""")


def move_paddle(state, action):
    step = torch.cat([0.01 * action, action.new_zeros(1)])
    return {"mocap": {"paddle": state.body("paddle").pos + step}}


def pushing_task(**arguments):
    def cost(traj, params):
        puck = traj.body("puck").pos
        return {
            "goal": zoplan.costs.distance(puck, [0.3, 0.1, 0.0]),
            "near": 0.2 * zoplan.costs.distance(puck, traj.body("paddle").pos),
            "action": 1e-3 * traj.action.square().sum(dim=-1),
        }

    actions = zoplan.Actions(move_paddle, [-1, -1], 1, period=0.02, rest=0.0)
    settings = {"samples": 64, "horizon": 0.4, "knots": 4, "threads": 1}
    model = table(has_motor=False)
    return zoplan.Task(
        model, cost, control_dt=0.04, actions=actions, settings=settings, **arguments
    )


def rolled_out(model, actions, values, backend, state, memory, record=("qpos",), mocap=None):
    """Roll out actions [N, T, A], each for 0.02 s."""
    engine = Engine(model, backend, 1)
    controls = Controls(values, actions=action_map(actions, model, 0.02), memory=memory)
    start = engine.packer.pack(state)
    return engine.rollout(Request(start, controls, 4, engine.parse(record), mocap=mocap))
