"""Private: arrays in, arrays out. No ROS, files or clock."""
