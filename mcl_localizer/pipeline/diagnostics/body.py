"""Whether a sensor sees the robot that carries it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.pipeline.base.findings import Finding

_NEAR = 0.4  # Metres within which a reading may be of the robot itself.
_SECTORS, _SAMPLES = 72, 100


class Body:
    """What stays close at one bearing wherever the robot goes is part of it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._seen, self._reach = np.zeros(_SECTORS), np.zeros(_SECTORS)
        self._samples, self._share = 0, 0.0

    @property
    def wants_more(self) -> bool:
        return self._samples < _SAMPLES

    def add(self, ranges: Array) -> None:
        """Take ranges at even steps of bearing from a new place. Those that are not used are NaN."""
        near = np.flatnonzero(ranges < _NEAR)
        self._samples += 1
        if len(near):
            sectors = near * _SECTORS // len(ranges)
            self._seen[sectors] += 1
            self._share += len(near) / len(ranges)
            np.maximum.at(self._reach, sectors, ranges[near])

    def findings(self) -> Iterator[Finding]:
        fixed = self._seen > 0.7 * self._samples
        if self._samples >= 10 and fixed.any():
            reach = math.ceil(self._reach[fixed].max() * 20) / 20
            yield Finding(
                "scan_sees_robot",
                f"About {self._share / self._samples:.1%} of the beams on {self._name} end within "
                f"{reach:g} m and move with the robot: the laser sees its body. Set laser_min_range to {reach:g}.",
            )
