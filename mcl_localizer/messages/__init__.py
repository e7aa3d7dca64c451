"""Private: decoding of ROS messages, and the rigid transforms that they hold."""
