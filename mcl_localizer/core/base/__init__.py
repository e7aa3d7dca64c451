"""Private: what every part of the core shares: settings, states, findings and thresholds."""
