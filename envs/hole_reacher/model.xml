<mujoco model="hole reacher">
  <!-- Each joint has unit inertia, and the links next to none. The cost finds the collisions. -->
  <option timestep="0.01" gravity="0 0 0"><flag contact="disable"/></option>
  <default>
    <joint axis="0 -1 0" armature="1"/>
    <default class="link"><geom type="capsule" fromto="0 0 0 1 0 0" size="0.02" mass="1e-6"/></default>
  </default>
  <worldbody>
    <light pos="0 -4 4" dir="0 1 -1"/>
    <geom type="box" pos="-0.55 0 -0.6" size="2.45 0.1 0.6" rgba="0.4 0.3 0.2 1"/>
    <geom type="box" pos="3.55 0 -0.6" size="1.45 0.1 0.6" rgba="0.4 0.3 0.2 1"/>
    <body childclass="link"><joint name="1"/><geom/>
      <body pos="1 0 0"><joint name="2"/><geom/>
        <body pos="1 0 0"><joint name="3"/><geom/>
          <body pos="1 0 0"><joint name="4"/><geom/>
            <body pos="1 0 0"><joint name="5"/><geom/><site name="tip" pos="1 0 0"/></body>
          </body>
        </body>
      </body>
    </body>
    <body name="bottom" pos="2 0 -1">
      <joint name="bottom" type="slide" axis="0 0 1"/>
      <geom type="box" pos="0 0 -0.1" size="0.1 0.1 0.1" rgba="0.4 0.3 0.2 1"/>
    </body>
  </worldbody>
  <actuator>
    <motor joint="1"/><motor joint="2"/><motor joint="3"/><motor joint="4"/><motor joint="5"/>
  </actuator>
  <keyframe><key qpos="1.5707963 0 0 0 0 0"/></keyframe>
</mujoco>
