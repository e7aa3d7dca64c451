"""Follows one place on two tracks: the particle filter by the wheels, and the scan fit by scan odometry."""
