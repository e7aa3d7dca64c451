"""Private: builds an image of the ceiling from a drive."""
