"""Measures a planar laser's true angle_increment from the straightness of walls. It needs no map and no odometry.

Along a straight wall the inverse range u is a sinusoid of the bearing, so three beams that are an angle h apart satisfy
u(-h) + u(h) = 2 cos(h) u(0). Each triple of beams on one wall thus measures h, and all others scatter widely.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcl_localizer.pipeline.base.findings import Finding

INCREMENT_CURE = "Check that the driver is set for this model of laser, and mend its angle_increment and angle_min."
_SPACINGS_RAD = math.radians(26), math.radians(38)  # Chosen: narrower is noisy, and wider seldom stays on one wall.
_MAX_TRIPLES = 120  # Chosen: for each scan and spacing.
_MIN_RANGE_M = 0.7  # Chosen: nearer, a range's offset bends a wall as well.
_MAX_LOG_FACTOR = 0.8  # Chosen: covers half and twice the increment.
_BINS = 320  # Chosen: each is 0.5 % wide.
_PEAK_BINS = 9  # Chosen: the width over which a peak is summed.
_MIN_SCANS = 8  # Chosen.
_MIN_PEAK_TRIPLES = 150  # Chosen.
_MIN_PEAK_RATIO = 2.5  # Chosen: of the triples at the peak, to those at the declared increment.
_MIN_ERROR = 0.04  # Chosen: a smaller relative error is not reported.
_LOG_FACTORS = (np.arange(_BINS) + 0.5) * (2 * _MAX_LOG_FACTOR / _BINS) - _MAX_LOG_FACTOR


class IncrementCheck:
    def __init__(self, name: str) -> None:
        self._name = name
        self._counts = np.zeros((len(_SPACINGS_RAD), _BINS))  # Of triples, by spacing and by the factor's logarithm.
        self._scans = 0
        self._increment = 0.0
        self._sweep = 0.0  # Radians, as declared.

    def add(self, message: Any) -> None:
        """Add a scan from a new pose, taken while the robot did not turn."""
        increment = abs(float(message.angle_increment))
        if not 1e-5 < increment < _SPACINGS_RAD[0] / 4:
            return
        ranges = np.asarray(message.ranges, dtype=np.float32)
        inverse = 1 / np.where((ranges > _MIN_RANGE_M) & (ranges < 0.95 * message.range_max), ranges, np.nan)
        self._scans += 1
        self._increment = float(message.angle_increment)
        self._sweep = increment * len(ranges)
        for counts, spacing in zip(self._counts, _SPACINGS_RAD, strict=True):
            beams = round(spacing / increment)
            middle = np.arange(beams, len(ranges) - beams, len(ranges) // _MAX_TRIPLES + 1)
            cosines = (inverse[middle - beams] + inverse[middle + beams]) / (2 * inverse[middle])
            logs = np.log(np.arccos(cosines[cosines < 1]) / (beams * increment))
            bins = ((logs[np.abs(logs) < _MAX_LOG_FACTOR] + _MAX_LOG_FACTOR) * (_BINS / 2 / _MAX_LOG_FACTOR)).astype(
                int
            )
            counts += np.bincount(bins, minlength=_BINS)[:_BINS]

    def factor(self) -> float | None:
        """Return the true increment divided by the declared one, if they clearly differ."""
        sums = np.array([np.convolve(counts, np.ones(_PEAK_BINS), "same") for counts in self._counts])
        peak = int(sums.sum(axis=0).argmax())
        if self._scans < _MIN_SCANS or sums[:, peak].sum() < _MIN_PEAK_TRIPLES:
            return None
        # A curved wall gives a peak too, but a broad one.
        elsewhere = sums.sum(axis=0)[np.abs(np.arange(_BINS) - peak) > 3 * _PEAK_BINS].max()
        at_declared = sums[:, _BINS // 2].sum()
        if sums[:, peak].sum() < max(_MIN_PEAK_RATIO * at_declared, _MIN_PEAK_RATIO / 2 * elsewhere):
            return None
        weights = self._counts.sum(axis=0) * (np.abs(np.arange(_BINS) - peak) <= _PEAK_BINS // 2)
        factor = math.exp(np.average(_LOG_FACTORS, weights=weights))
        return factor if abs(factor - 1) > _MIN_ERROR and factor * self._sweep < (1 + _MIN_ERROR) * math.tau else None

    def finding(self, factor: float, is_certain: bool = False) -> Finding:
        return Finding(
            "scan_increment",
            f"Straight walls are bent in the scans on {self._name}: angle_increment is {self._increment:.4g}, but the "
            f"beams are {self._increment * factor:.4g} rad apart, {factor:.2f} times that. "
            + "A building whose walls are curved looks the same. " * (not is_certain)
            + INCREMENT_CURE,
        )
