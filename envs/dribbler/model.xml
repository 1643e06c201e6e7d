<mujoco model="dribbler">
  <option timestep="0.01"/>
  <default>
    <joint type="slide"/>
    <geom condim="1"/>
  </default>
  <worldbody>
    <light pos="0 0 2"/>
    <geom type="plane" size="1 1 .1" contype="0" conaffinity="0"/>
    <site name="goal" pos=".5 .3 .05" size=".05" rgba="0 1 0 .4"/>
    <body name="robot" pos="0 0 .05">
      <joint name="x" axis="1 0 0" range="-1 1" damping="4"/>
      <joint name="y" axis="0 1 0" range="-1 1" damping="4"/>
      <geom size=".05" mass="1"/>
    </body>
    <!-- It starts on the far side of the robot from the goal, so the robot has to go round it. -->
    <body name="ball" pos="-.25 0 .05">
      <joint axis="1 0 0" damping=".6"/>
      <joint axis="0 1 0" damping=".6"/>
      <geom size=".05" mass=".2" rgba="1 .5 0 1"/>
    </body>
  </worldbody>
  <actuator>
    <motor joint="x" ctrlrange="-10 10"/>
    <motor joint="y" ctrlrange="-10 10"/>
  </actuator>
</mujoco>
