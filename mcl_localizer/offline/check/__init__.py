"""Private: examines a bag for faults of the robot."""
