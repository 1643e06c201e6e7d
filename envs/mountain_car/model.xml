<mujoco model="mountain car">
  <!-- The classic v += 0.0015 a - 0.0025 cos(3 x) is a pendulum in the angle 3 x + pi / 2. With a
       step of 0.05 s its gravity is 3 and its motor 1.8. The limit is the wall at x = -1.2. -->
  <compiler angle="radian"/>
  <option timestep="0.05" gravity="0 0 -3"><flag contact="disable"/></option>
  <worldbody>
    <light pos="0 -3 3" dir="0 1 -1"/>
    <site name="flag" pos="0.219 0 0.976" size="0.04" rgba="1 0.8 0 1"/>
    <body name="car">
      <joint name="track" axis="0 -1 0" range="-2.029 100" solreflimit="0.1 1"/>
      <inertial pos="0 0 -1" mass="1" diaginertia="1e-9 1e-9 1e-9"/>
      <geom type="box" pos="0 0 -1" size="0.1 0.05 0.04" rgba="0.8 0.2 0.2 1"/>
    </body>
  </worldbody>
  <actuator><motor joint="track" gear="1.8" ctrlrange="-1 1"/></actuator>
</mujoco>
