"""Private: each sensor's way from a message to an observation. A module is imported when it is first needed."""
