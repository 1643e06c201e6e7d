<mujoco model="beer pong">
  <option timestep="0.005"/>
  <default>
    <geom contype="0" conaffinity="1" condim="1" priority="1" solref="0.01 1"/>
    <default class="cup"><geom type="box" size="0.005 0.025 0.06" rgba="0.8 0.1 0.1 0.6"/></default>
  </default>
  <asset><model name="wam" file="../wam.xml"/></asset>
  <worldbody>
    <light pos="0 -1 4"/>
    <geom name="floor" type="plane" size="3 4 0.1" rgba="0.3 0.3 0.3 1"/>
    <!-- The force sets in smoothly, so a bounce hardly depends on where in a time step it begins. -->
    <geom name="table" type="box" pos="0 -1.575 0.415" size="0.6 0.825 0.415" rgba="0.6 0.45 0.3 1"
          solref="-16000 -80" solimp="0.001 0.95 0.06 0.5 1"/>
    <body name="cup" pos="0 -1.7 0.84">
      <geom type="cylinder" pos="0 0 -0.03" size="0.055 0.03" rgba="0.8 0.1 0.1 1"/>
      <geom class="cup" pos="0.0550 0 0.06" euler="0 0 0"/>
      <geom class="cup" pos="0.0389 0.0389 0.06" euler="0 0 45"/>
      <geom class="cup" pos="0 0.0550 0.06" euler="0 0 90"/>
      <geom class="cup" pos="-0.0389 0.0389 0.06" euler="0 0 135"/>
      <geom class="cup" pos="-0.0550 0 0.06" euler="0 0 180"/>
      <geom class="cup" pos="-0.0389 -0.0389 0.06" euler="0 0 225"/>
      <geom class="cup" pos="0 -0.0550 0.06" euler="0 0 270"/>
      <geom class="cup" pos="0.0389 -0.0389 0.06" euler="0 0 315"/>
    </body>
    <frame pos="0 0 0.6" euler="0 0 90"><attach model="wam" body="base" prefix="wam "/></frame>
    <body name="ball">
      <joint name="ball x" type="slide" axis="1 0 0"/>
      <joint name="ball y" type="slide" axis="0 1 0"/>
      <joint name="ball z" type="slide" axis="0 0 1"/>
      <geom size="0.02" mass="0.0027" contype="1" conaffinity="0" priority="0" rgba="1 0.5 0 1"/>
      <site name="ball"/>
    </body>
  </worldbody>
  <equality><connect name="grip" site1="wam palm" site2="ball" solref="0.01 1"/></equality>
</mujoco>
