"""Private: what several drives, or the map alone, say of a site."""
