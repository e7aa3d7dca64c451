"""Private: writes the files that a replay was asked for."""
