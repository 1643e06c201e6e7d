<mujoco model="table tennis">
  <option timestep="0.002"/>
  <default>
    <geom contype="0" conaffinity="0"/>
    <!-- The force sets in smoothly, so a bounce hardly depends on where in a time step it begins. -->
    <pair condim="1" solref="-100000 -60" solimp="0.001 0.95 0.035 0.5 1"/>
  </default>
  <asset><model name="wam" file="../wam.xml"/></asset>
  <worldbody>
    <light pos="0 0 4"/>
    <geom name="floor" type="plane" size="4 3 0.1" rgba="0.3 0.3 0.3 1"/>
    <geom name="table" type="box" pos="0 0 0.72" size="1.35 0.7625 0.05" rgba="0.1 0.3 0.6 1"/>
    <geom name="net" type="box" pos="0 0 0.846" size="0.01 0.9 0.076" rgba="1 1 1 0.6"/>
    <frame pos="2.1 0 2" euler="0 180 0"><attach model="wam" body="base" prefix="wam "/></frame>
    <body name="ball" pos="-0.2 -0.8 1.85">
      <joint name="ball x" type="slide" axis="1 0 0"/>
      <joint name="ball y" type="slide" axis="0 1 0"/>
      <joint name="ball z" type="slide" axis="0 0 1"/>
      <geom name="ball" size="0.025" mass="0.0027" rgba="1 0.5 0 1"/>
    </body>
  </worldbody>
  <contact>
    <pair geom1="ball" geom2="table"/>
    <pair geom1="ball" geom2="bat"/>
    <pair geom1="ball" geom2="floor"/>
    <pair geom1="ball" geom2="net" solref="0.004 1" solimp="0.9 0.95 0.001"/>
  </contact>
</mujoco>
