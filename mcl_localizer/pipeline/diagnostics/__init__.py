"""Private: finds what is wrong with a robot's messages, for the node's log and for `check` alike."""
