<mujoco model="hopper">
  <option timestep="0.004"/>
  <default>
    <joint axis="0 -1 0"/>
    <geom type="capsule" contype="1" conaffinity="0" friction="1" rgba="0.8 0.6 0.4 1"/>
    <motor gear="200" ctrlrange="-1 1"/>
    <default class="driven"><joint armature="1" damping="1" range="-150 0"/></default>
  </default>
  <worldbody>
    <light pos="0 -2 4" dir="0 0.5 -1" directional="true"/>
    <geom name="floor" type="plane" size="50 2 0.1" conaffinity="1" rgba="0.3 0.3 0.3 1"/>
    <body name="torso" pos="0 0 1.21">
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="z" type="slide" axis="0 0 1"/>
      <joint name="pitch"/>
      <geom size="0.05 0.2"/>
      <site name="top" pos="0 0 0.2"/>
      <body name="thigh" pos="0 0 -0.2" childclass="driven">
        <joint name="hip"/>
        <geom fromto="0 0 0 0 0 -0.45" size="0.05"/>
        <body name="shin" pos="0 0 -0.45">
          <joint name="knee"/>
          <geom fromto="0 0 0 0 0 -0.5" size="0.04"/>
          <body name="foot" pos="0 0 -0.5">
            <joint name="ankle" range="-45 45"/>
            <geom name="foot" fromto="-0.13 0 0 0.26 0 0" size="0.06" friction="2"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="hip"/><motor joint="knee"/><motor joint="ankle"/></actuator>
</mujoco>
