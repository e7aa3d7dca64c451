"""Private: the ROS 2 lifecycle node around the pipeline."""
