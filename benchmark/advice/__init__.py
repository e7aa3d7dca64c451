"""Random miswirings of the fleet's robots, to score the advice of `check`."""
