"""Monte Carlo localization for ROS 2."""
