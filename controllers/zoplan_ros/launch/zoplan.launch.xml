<launch>
  <arg name="task" description="The absolute path of a task.py or of its folder"/>
  <arg name="config" default="$(find-pkg-share zoplan_ros)/config/controller.yaml"/>
  <arg name="commands" default="/forward_controller/commands"/>
  <arg name="simulated" default="true" description="Whether to start a simulated robot too"/>
  <arg name="use_sim_time" default="$(var simulated)"/>

  <node pkg="zoplan_ros" exec="controller" output="screen">
    <param from="$(var config)"/>
    <param name="task" value="$(var task)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="commands" to="$(var commands)"/>
  </node>

  <node pkg="zoplan_ros" exec="simulated_robot" output="screen" if="$(var simulated)">
    <param from="$(var config)"/>
    <param name="task" value="$(var task)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="commands" to="$(var commands)"/>
  </node>
</launch>
