<mujoco model="double pendulum">
  <option timestep="0.01" integrator="RK4"><flag contact="disable"/></option>
  <default>
    <joint axis="0 1 0" damping="0.05"/>
    <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.045" rgba="0.8 0.6 0.4 1"/>
  </default>
  <worldbody>
    <light pos="0 -3 3" dir="0 1 -1"/>
    <body name="cart">
      <joint name="cart" type="slide" axis="1 0 0" range="-1 1"/>
      <geom fromto="-0.1 0 0 0.1 0 0" size="0.1"/>
      <body>
        <joint name="lower"/><geom/>
        <body pos="0 0 0.6"><joint name="upper"/><geom/><site name="tip" pos="0 0 0.6"/></body>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="cart" gear="500" ctrlrange="-1 1"/></actuator>
</mujoco>
