"""Small models and tasks that several test modules use."""

import mujoco

import zoplan

ARM = """
<mujoco>
  <option timestep="0.01"/>
  <worldbody>
    <geom name="floor" type="plane" size="2 2 .1"/>
    <site name="goal" pos=".3 .2 .5"/>
    <body name="marker" mocap="true" pos=".5 0 .2"><geom name="ball" size=".08"/></body>
    <body name="upper" pos="0 0 .35">
      <joint name="yaw" axis="0 0 1" damping=".2" armature=".01"/>
      <joint name="pitch" axis="0 1 0" range="-80 80" damping=".2" armature=".01"/>
      <geom name="upper" type="capsule" fromto="0 0 0 .3 0 0" size=".03"/>
      <body name="lower" pos=".3 0 0" euler="10 0 0">
        <joint name="elbow" axis="0 1 0" range="-140 140" damping=".1" armature=".01"/>
        <geom name="lower" type="capsule" fromto="0 0 0 .25 0 0" size=".03"/>
        <site name="tip" pos=".25 0 0" euler="0 20 30" size=".06"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="yaw" joint="yaw" ctrlrange="-3 3"/>
    <motor name="pitch" joint="pitch" ctrlrange="-8 8"/>
    <motor name="elbow" joint="elbow" gear="3" ctrlrange="-1 1"/>
  </actuator>
  <sensor>
    <framepos name="tip" objtype="site" objname="tip"/>
    <touch name="touch" site="tip"/>
  </sensor>
</mujoco>
"""


def from_xml(text):
    return mujoco.MjModel.from_xml_string(text)


def slider(actuator='<motor joint="x" ctrlrange="-5 5"/>', joint=""):
    """A unit mass on a rail."""
    return from_xml(f"""
    <mujoco>
      <option timestep="0.02"/>
      <worldbody>
        <body name="mass"><joint name="x" type="slide" axis="1 0 0" {joint}/>
          <geom size=".1" mass="1"/><site name="centre"/></body>
      </worldbody>
      <actuator>{actuator}</actuator>
    </mujoco>""")


def goal_cost(traj, params):
    return {
        "distance": (traj.qpos[..., 0] - params["goal"]) ** 2,
        "speed": traj.qvel[..., 0] ** 2,
    }


def slider_task(model=None, cost=goal_cost, **arguments):
    weights = {"speed": 0.02} if cost is goal_cost else {}
    settings = {"samples": 64, "horizon": 0.8, "knots": 5}
    return zoplan.Task(
        model or slider(), cost, {"goal": 1.0}, weights, settings=settings, **arguments
    )


def drive(planner, ticks, data=None):
    """Run the planner on its task's model in MuJoCo. Returns the data and the actions."""
    model = planner.task.model
    data, actions = data or mujoco.MjData(model), []
    for _ in range(ticks):
        actions.append(planner.act(data))
        data.ctrl = actions[-1]
        mujoco.mj_step(model, data, round(planner.task.control_dt / model.opt.timestep))
    return data, actions
