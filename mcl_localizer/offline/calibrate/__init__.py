"""Private: fits the odometry's noise to its difference from the scan-matched path."""
