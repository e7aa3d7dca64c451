"""Private: a replay as one self-contained HTML file."""
