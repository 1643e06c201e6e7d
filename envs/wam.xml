<!-- A 7-joint arm with the proportions and torque limits of a Barrett WAM. Gravity is compensated,
     and its links touch nothing. Table tennis and beer pong attach it. -->
<mujoco model="wam">
  <compiler angle="radian"/>
  <default>
    <geom type="capsule" contype="0" conaffinity="0" rgba="0.75 0.77 0.8 1"/>
    <joint axis="0 0 1" damping="0.05"/>
    <motor ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <body name="base">
      <geom type="cylinder" fromto="0 0 0 0 0 0.25" size="0.13"/>
      <body name="shoulder" pos="0 0 0.346" gravcomp="1">
        <joint name="base yaw" range="-2.6 2.6" armature="0.2"/>
        <geom type="sphere" size="0.12" mass="8"/>
        <body name="upper arm" gravcomp="1">
          <joint name="shoulder pitch" axis="0 1 0" range="-2 2" armature="0.2"/>
          <joint name="shoulder roll" range="-2.8 2.8" armature="0.1"/>
          <geom fromto="0 0 0 0 0 0.52" size="0.045" mass="3"/>
          <body name="forearm" pos="0.045 0 0.55" gravcomp="1">
            <joint name="elbow" axis="0 1 0" range="-0.9 3.1" armature="0.1"/>
            <geom fromto="-0.045 0 0 -0.045 0 0.26" size="0.04" mass="2"/>
            <body name="hand" pos="-0.045 0 0.3" gravcomp="1">
              <joint name="wrist roll" range="-4.76 1.24" armature="0.02"/>
              <joint name="wrist pitch" axis="0 1 0" range="-1.6 1.6" armature="0.02"/>
              <joint name="hand roll" range="-3 3" armature="0.01"/>
              <geom fromto="0 0 0 0 0 0.04" size="0.025" mass="0.5"/>
              <site name="palm" pos="0 0 0.09"/>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="base yaw" gear="150"/>
    <motor joint="shoulder pitch" gear="125"/>
    <motor joint="shoulder roll" gear="40"/>
    <motor joint="elbow" gear="60"/>
    <motor joint="wrist roll" gear="5"/>
    <motor joint="wrist pitch" gear="5"/>
    <motor joint="hand roll" gear="2"/>
  </actuator>
</mujoco>
