"""Private: the simulated drive of the demo command, its picture and its files."""
