"""Random drives, each drawn from a seed, with a plain particle filter beside ours."""
