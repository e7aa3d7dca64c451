"""Private: operations on sets of weighted poses, which filters and sensor models share."""
