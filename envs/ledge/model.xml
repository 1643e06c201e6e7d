<mujoco model="ledge">
  <option timestep="0.005"/>
  <default><geom friction="0.3" solref="0.02 1"/></default>
  <worldbody>
    <light pos="0 0 2"/>
    <geom name="table" type="plane" size="1.5 0.3 0.1"/>
    <site name="edge" type="box" pos="1.1 0 0" size="0.003 0.3 0.003" rgba="1 0 0 1"/>
    <body name="pusher" pos="-0.11 0 0.06">
      <joint name="pusher" type="slide" axis="1 0 0" damping="1"/>
      <geom size="0.05" mass="1" condim="1"/>
    </body>
    <body name="puck" pos="0 0 0.05">
      <joint name="puck" type="slide" axis="1 0 0"/>
      <joint type="slide" axis="0 0 1"/>
      <geom size="0.05" mass="0.5" rgba="1 0.5 0 1"/>
    </body>
  </worldbody>
  <actuator><motor joint="pusher" ctrlrange="-15 15"/></actuator>
</mujoco>
