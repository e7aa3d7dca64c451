"""Private: where a drive shows the map to be out of date."""
