"""Private: runs the core on stamped observations, with its map, models and initial pose."""
