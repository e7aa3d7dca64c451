"""Private: map, parameter and saved-pose files."""
