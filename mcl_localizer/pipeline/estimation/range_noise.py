"""Tells a frozen laser from a robot that stands, where no wheels can: a laser with noise never repeats its ranges."""

from __future__ import annotations

from collections import deque

import numpy as np
from numpy.typing import ArrayLike, NDArray

_LAG_SCANS = 5  # Chosen: over this many scans, motion changes the ranges five times as much as over one.
_MIN_NOISE_M = 0.001  # Chosen: below any real laser's noise, and above the jitter of a simulator's physics.
_MIN_NOISY_SHARE = 0.3  # Chosen: of the echoes. Ranges in whole centimetres often stay the same.
_MAX_GROWTH = 1.5  # Chosen: of the change over the lag against that over one scan. Noise alone gives 1.
_MIN_ECHOES = 20  # Chosen: for a stable median.


class RangeNoise:
    """For one laser. A simulator without noise repeats its ranges whenever the robot stands, and is never suspected."""

    def __init__(self) -> None:
        self.changed_at = 0  # The stamp of the last scan that differed from the one before.
        self._has_noise = False
        self._scans: deque[NDArray[np.float32]] = deque(maxlen=_LAG_SCANS)

    def is_frozen(self, ranges: ArrayLike, stamp: int, any_changed_at: int) -> bool:
        """Say whether a scan's ranges repeat the last, though this laser has noise, or another has changed since."""
        scans, new = self._scans, np.array(ranges, np.float32)
        if scans and new.tobytes() == scans[-1].tobytes():
            # A dead or covered laser sends one value throughout, and has a diagnosis of its own.
            should_differ = self._has_noise or any_changed_at > self.changed_at
            return should_differ and len(np.unique(new[np.isfinite(new)])) >= _MIN_ECHOES
        if scans and new.shape != scans[-1].shape:
            scans.clear()
        if not self._has_noise and len(scans) == _LAG_SCANS:
            self._has_noise = _differs_by_noise(new, scans[-1], scans[0])
        scans.append(new)
        self.changed_at = stamp
        return False


def _differs_by_noise(new: NDArray[np.float32], last: NDArray[np.float32], old: NDArray[np.float32]) -> bool:
    echoes = np.isfinite(new) & np.isfinite(last) & np.isfinite(old) & (new > 0)
    short, long = (np.abs(new[echoes].astype(float) - other[echoes]) for other in (last, old))
    short, long = short[short > _MIN_NOISE_M], long[long > _MIN_NOISE_M]
    if min(len(short), len(long)) < max(_MIN_ECHOES, _MIN_NOISY_SHARE * echoes.sum()):
        return False
    return bool(np.median(long) < _MAX_GROWTH * np.median(short))
