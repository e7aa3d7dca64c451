"""Private: recordings in, trajectories out, with no ROS."""
