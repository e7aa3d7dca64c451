"""The posterior over places: the published pose against every other place where the robot could be."""
