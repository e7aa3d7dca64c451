"""Accumulates the costs of candidate laser timings over recent trials, and detects a change of the best one."""

from __future__ import annotations

from collections import deque

import numpy as np

from mcl_localizer.core.numerics.se2 import Array

_MAX_TRIALS = 40  # Chosen: the length of the history.


class CostHistory:
    """Each candidate's cost in each trial (a comparison of two scans) since the last change point."""

    def __init__(self, change_penalty: float) -> None:
        """A change point is accepted if one candidate before it and one after lower the cost by `change_penalty`."""
        self._change_penalty = change_penalty
        self._trials: deque[tuple[Array, bool]] = deque(maxlen=_MAX_TRIALS)
        self._is_first = True  # No trial was ever cleared, so there is no earlier estimate to overturn.

    def __len__(self) -> int:
        return len(self._trials)

    def clear(self) -> None:
        self._is_first &= not self._trials
        self._trials.clear()

    def mean(self, candidate: int) -> float:
        return sum(costs[candidate] for costs, _ in self._trials) / max(len(self._trials), 1)

    def add(self, costs: Array, yaw_rate_rose: bool) -> Array | None:
        """Add a trial. Return each candidate's total cost, or None while the trials are inconclusive."""
        self._trials.append((costs, yaw_rate_rose))
        signs = [sign for _, sign in self._trials]
        # Wheel slip resembles a delay at the start of a turn, and the opposite delay at its end. So the trials after
        # a change point must include yaw accelerations of both signs.
        last_opposite = max((i for i, sign in enumerate(signs) if sign != yaw_rate_rose), default=-1)
        latest_change = min(len(signs) - 3, last_opposite)
        if latest_change < 0 and not (self._is_first and len(signs) >= 3):
            return None
        sums = np.cumsum([costs for costs, _ in self._trials], axis=0)
        if latest_change <= 0:
            return sums[-1]
        split_costs = sums[:latest_change].min(axis=1) + (sums[-1] - sums[:latest_change]).min(axis=1)
        if split_costs.min() + self._change_penalty > sums[-1].min():
            return sums[-1]
        for _ in range(split_costs.argmin() + 1):
            self._trials.popleft()
        return sums[-1] - sums[split_costs.argmin()]
