"""Weighs the pose against every other place where the robot could be."""
