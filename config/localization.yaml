# Copy this file, edit it, and pass it as params_file:=, or to replay as --params.
# docs/parameters.md lists every parameter. This section also reaches a node named amcl, in any namespace.
mcl_localizer:
  ros__parameters:
    # Odometry noise, as variance. Raise it if the pose lags behind a robot whose wheels slip.
    # `mcl_localizer calibrate` measures it from a bag.
    alpha_matrix: [
      # for each: metre forward, metre left, radian turned
      0.005, 0.001, 0.001,  # forward
      0.001, 0.005, 0.001,  # left
      0.003, 0.003, 0.005   # turn
    ]

    # Added to every particle's weight. Larger keeps weak particles alive, and makes each scan count for less.
    w_min: 1.0e-6

    # After a restart, begin where the robot last was, if the first scan agrees.
    initialize_at_saved_pose: true
