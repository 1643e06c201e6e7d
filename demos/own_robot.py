"""Your own model and cost: a crane carries a swinging load one metre, and stills it."""

import mujoco

import zoplan

model = mujoco.MjModel.from_xml_string("""
<mujoco><option timestep="0.01"/><worldbody>
  <body pos="0 0 1"><joint name="rail" type="slide" axis="1 0 0"/><geom size=".05" mass="2"/>
    <body><joint axis="0 1 0"/><geom size=".05" pos="0 0 -.6"/><site name="load" pos="0 0 -.6"/>
  </body></body></worldbody>
  <actuator><motor joint="rail" ctrlrange="-10 10"/></actuator></mujoco>""")


def cost(traj, params):
    load = traj.site("load")  # pos and linvel are [samples, steps, 3]
    return {"miss": (load.pos[..., 0] - params["goal"]) ** 2, "sway": load.linvel[..., 0] ** 2}


task = zoplan.Task(model, cost, params={"goal": 1.0}, weights={"sway": 0.05})
planner, data = zoplan.Planner(task), mujoco.MjData(model)
for _ in range(400):
    data.ctrl = planner.act(data)
    mujoco.mj_step(model, data)
print(f"The load is {1000 * abs(data.site('load').xpos[0] - 1):.1f} mm from its goal.")
