# For both nodes. What is left out comes from the task. docs/ros2.md lists every parameter.
/**:
  ros__parameters:
    rate: 250.0
    delay: 0.004  # from a command until it acts: about one cycle of `rate`
    # joints: [shoulder, elbow]  # as in the forward controller's own `joints`
    # world_frame: odom  # the frame at the model's origin
    # estimate: true  # to find the state from the model's sensors: encoders, an IMU and poses
    # drives_add_gravity: true  # for drives that carry the arm's weight unasked, as a Panda's do

/simulated_robot:
  ros__parameters:
    speed: 1.0  # of simulated time, with use_sim_time
