"""Follows one place on two tracks: the filter track by wheel odometry, and the scan track by scan odometry."""
