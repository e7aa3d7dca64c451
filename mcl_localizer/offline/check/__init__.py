"""Private: diagnoses faults of the robot from a bag."""
