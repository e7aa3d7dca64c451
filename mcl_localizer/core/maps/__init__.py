"""Private: the occupancy grid, its distance transform, ray casting, and landmark and ceiling maps."""
