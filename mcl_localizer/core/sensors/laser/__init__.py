"""Private: laser sensor models, scan-to-map matching, fit scores and global search."""
