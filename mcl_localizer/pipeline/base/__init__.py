"""Private: what every part of the pipeline shares: findings and results."""
