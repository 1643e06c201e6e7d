<mujoco model="swimmer">
  <option timestep="0.01" density="4000" viscosity="0.1"><flag contact="disable"/></option>
  <default>
    <joint axis="0 0 1" armature="0.1"/>
    <geom type="capsule" fromto="0 0 0 -1 0 0" size="0.1" rgba="0.8 0.6 0.4 1"/>
    <motor gear="150" ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <light pos="0 0 5" directional="true"/>
    <body name="head">
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="y" type="slide" axis="0 1 0"/>
      <joint name="heading"/>
      <geom/>
      <body pos="-1 0 0">
        <joint name="front" range="-100 100"/>
        <geom/>
        <body pos="-1 0 0"><joint name="back" range="-100 100"/><geom/></body>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="front"/><motor joint="back"/></actuator>
</mujoco>
