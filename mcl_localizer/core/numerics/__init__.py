"""Private: SE(2) geometry, Gaussians over poses, and vectorizable elementary functions."""
