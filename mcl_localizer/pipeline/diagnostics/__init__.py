"""Private: diagnoses faults in a robot's messages, for the node's log and for the `check` command."""
