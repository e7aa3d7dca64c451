"""Private: motion models, which turn an odometry step into sampled poses."""
