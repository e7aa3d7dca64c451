"""Private: the transform buffer, and the observations that wait for their transforms."""
