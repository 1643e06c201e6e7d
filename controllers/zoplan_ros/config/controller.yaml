# For both nodes. What is left out comes from the task. docs/ros2.md lists every parameter.
/**:
  ros__parameters:
    rate: 250.0
    # joints: [shoulder, elbow]  # as in the forward controller's own `joints`

/zoplan_controller:
  ros__parameters:
    delay: 0.004  # from a command until it acts: about one cycle of `rate`

/simulated_robot:
  ros__parameters:
    speed: 1.0  # of simulated time, with use_sim_time
