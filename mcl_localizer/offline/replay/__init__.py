"""Private: runs the pipeline on recorded messages, and sums up the results."""
