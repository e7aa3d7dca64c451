"""Finds a threshold for reflectors in a laser's intensities, whose scale differs from driver to driver."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcl_localizer.pipeline.base.findings import Finding

_BINS_PER_OCTAVE = 16  # Chosen: steps of 4.4 %.
_LOWEST_OCTAVE = -12  # Chosen: some drivers give a reflectance from 0 to 1.
_OCTAVES = 36  # Chosen: up to 24 bits.
_WINDOW_BINS = 5  # Chosen: the density is summed over this many.
_MIN_WHOLE_THRESHOLD = 6  # Derived: below this, the gap between two whole numbers would look like a valley.
_MAX_BRIGHT_SHARE = 0.15  # Chosen: of the echoes. Reflectors are rare, so more are a bright wall.
_MIN_BRIGHT_BEAMS = 30  # Chosen: in the window at the reflectors' peak.
_MIN_PEAK_RATIO = 4.0  # Chosen: of the density at that peak to that at the threshold.
_VALLEY_RATIO = 2.0  # Chosen: the valley reaches as far as the density is within this factor of its lowest.
_CURE = "Turn them on in the laser's driver, if it can measure them"


class IntensityHistogram:
    """Counts the intensities of the beams that have an echo, in logarithmic bins."""

    def __init__(self) -> None:
        self._counts = np.zeros(_OCTAVES * _BINS_PER_OCTAVE, np.int64)
        self._scans = 0  # With an echo.
        self._has_fractions = False
        self._lowest, self._highest = math.inf, -math.inf

    def add(self, message: Any) -> None:
        """Take a sensor_msgs/LaserScan."""
        ranges, values = np.asarray(message.ranges), np.asarray(message.intensities, dtype=float)
        has_echo = (ranges > max(message.range_min, 0.0)) & (ranges < message.range_max)
        self._scans += bool(has_echo.any())
        if len(values) == len(ranges) and len(values := values[has_echo & np.isfinite(values)]):
            self._lowest, self._highest = min(self._lowest, values.min()), max(self._highest, values.max())
            self._has_fractions = self._has_fractions or bool((values % 1).any())
            bins = (np.log2(np.maximum(values, 2.0**_LOWEST_OCTAVE)) - _LOWEST_OCTAVE) * _BINS_PER_OCTAVE
            self._counts += np.bincount(
                np.minimum(bins, len(self._counts) - 1).astype(int), minlength=len(self._counts)
            )

    def merge(self, other: IntensityHistogram) -> None:
        self._counts += other._counts
        self._scans += other._scans
        self._has_fractions |= other._has_fractions
        self._lowest, self._highest = min(self._lowest, other._lowest), max(self._highest, other._highest)

    @property
    def varies(self) -> bool:
        return self._lowest < self._highest

    def threshold(self) -> float | None:
        """Return the middle of the deepest valley below a small group of bright beams, if there is one."""
        density = np.convolve(self._counts, np.ones(_WINDOW_BINS), "same")
        peak_above = np.maximum.accumulate(density[::-1])[::-1]
        is_rare = np.cumsum(self._counts[::-1])[::-1] <= _MAX_BRIGHT_SHARE * self._counts[1:].sum()  # Not of the zeros.
        ratios = is_rare * (peak_above >= _MIN_BRIGHT_BEAMS) * peak_above / (density + 1)
        ratios[: 1 if self._has_fractions else _bin(_MIN_WHOLE_THRESHOLD)] = 0
        if ratios.max() < _MIN_PEAK_RATIO:
            return None
        first = last = int(ratios.argmax())
        in_valley = ratios >= ratios.max() / _VALLEY_RATIO
        while in_valley[first - 1]:
            first -= 1
        while last + 1 < len(ratios) and in_valley[last + 1]:
            last += 1
        return float(f"{2 ** ((first + last + 1) / 2 / _BINS_PER_OCTAVE + _LOWEST_OCTAVE):.3g}")

    def finding(self, min_intensity: float = 0.0, topic: str = "") -> Finding | None:
        """Return what the intensities allow. It is a warning only if they do not suit a `min_intensity` that is set."""
        if not self._scans:
            return None
        level, subject = "warning" if min_intensity else "info", f"The intensities{topic and ' on '}{topic}"
        if not self.varies:
            state = f"all {self._lowest:g}" if self._counts.any() else "empty"
            return Finding("intensities", f"{subject} are {state}, so they show no reflectors. {_CURE}.", level)
        facts, threshold = f"{subject} run from {self._lowest:.4g} to {self._highest:.4g}", self.threshold()
        advice = "No group of beams stands out as reflectors."
        if threshold is not None:
            advice = f"For reflectors, set reflector_min_intensity to {threshold:g}."
        if min_intensity:
            share = self._share_from(min_intensity)
            facts += f", and {share:.2%} reach reflector_min_intensity ({min_intensity:g})"
            if 0 < share <= _MAX_BRIGHT_SHARE:
                level = "info"
        return Finding("intensities", f"{facts}. {advice}", level)

    def _share_from(self, intensity: float) -> float:
        return float(self._counts[_bin(intensity) :].sum() / self._counts.sum()) if intensity <= self._highest else 0.0


def _bin(intensity: float) -> int:
    return max(int((math.log2(intensity) - _LOWEST_OCTAVE) * _BINS_PER_OCTAVE), 0)
