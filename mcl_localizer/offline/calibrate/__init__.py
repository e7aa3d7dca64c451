"""Private: fits the odometry's noise from how it differed from the path on the map."""
