<mujoco model="dead end">
  <option timestep="0.02" gravity="0 0 0"/>
  <default><geom type="capsule" size="0.1" condim="1" solref="0.04 1" rgba="0.5 0.5 0.5 1"/></default>
  <worldbody>
    <light pos="0 0 5" directional="true"/>
    <!-- A pocket that opens towards the start. The goal is just behind its far wall. -->
    <geom fromto="0.5 1.2 0 2 1.2 0"/>
    <geom fromto="0.5 -1.2 0 2 -1.2 0"/>
    <geom fromto="2 -1.2 0 2 1.2 0"/>
    <site name="goal" pos="3 0 0" size="0.1" rgba="0 0.8 0 0.5"/>
    <body name="robot">
      <joint name="x" type="slide" axis="1 0 0" damping="2"/>
      <joint name="y" type="slide" axis="0 1 0" damping="2"/>
      <geom type="sphere" mass="1" rgba="1 0.5 0 1"/>
    </body>
  </worldbody>
  <actuator><motor joint="x" gear="3" ctrlrange="-1 1"/><motor joint="y" gear="3" ctrlrange="-1 1"/></actuator>
</mujoco>
