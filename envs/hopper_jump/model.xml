<mujoco model="hopper jump">
  <include file="../hopper/model.xml"/>
  <worldbody>
    <!-- Its joints are there to be drawn. With that armature nothing moves it. -->
    <body name="box" pos="0.74 0 0.3" gravcomp="1">
      <joint name="box x" type="slide" axis="1 0 0" armature="1e6"/>
      <joint name="box z" type="slide" axis="0 0 1" armature="1e6"/>
      <geom type="box" pos="0 0 -0.2" size="0.26 0.3 0.2" contype="0" conaffinity="2"/>
    </body>
  </worldbody>
</mujoco>
