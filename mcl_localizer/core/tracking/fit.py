"""Running averages of how well the observations agree with the map at the pose."""

from __future__ import annotations

from collections.abc import Hashable

from mcl_localizer.core.base.thresholds import INDEPENDENT_SCAN_M, KEYFRAME_DISTANCE
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import Motion
from mcl_localizer.core.posterior.verification import Ratings
from mcl_localizer.core.sensors.reading import Reading

_RATING_DISTANCE = 0.3  # Metres or radians between the rated scans of a moving laser. Chosen.
_LONG_TERM_M = 15.0  # Path over which the long-term fit is averaged. Chosen.
_RELIABILITY_EXPONENT = 4  # On the long-term fit. Chosen.
_CONFLICT_RATE = 0.2  # The weight of each rated scan in the average conflict. Chosen.
_INITIAL_CONFLICT = 0.2  # Until it is measured, the map is taken to be poor. Chosen.
_RECOVERY_RISE = 0.5  # In the fit of much the same view, which shows that the pose or a scan was wrong. Chosen.


class Fit:
    _has_recovered: bool

    def __init__(self) -> None:
        self.value = 0.0  # The share of beams that end on a wall, less the share that pass through one.
        self.conflict = _INITIAL_CONFLICT  # The latter share.
        self.ratings = Ratings(mean_conflict=self.conflict)
        self._recovered_at: Array | None = None
        self._path_m = 0.0
        self.reset()
        self.restart()

    def take_recovery(self) -> bool:
        """Say whether, since the last call, the fit has risen so fast that the pose or a scan was wrong before."""
        has_recovered, self._has_recovered = self._has_recovered, False
        return has_recovered

    def reset(self) -> None:
        """Discard the long-term fit, and rate each sensor's next observation."""
        self._rated_at: dict[Hashable, tuple[Array, float]] = {}  # The pose and the odometer at its last rating.
        self._long_term = 0.0
        self._first_path_m: float | None = None  # The odometer then.

    def restart(self) -> None:
        """Begin the short-term average again, for another place."""
        self._total_weight = 0.0
        self._has_recovered = False
        self._lowest = 1.0  # The lowest fit of the surface in view.
        self._rated_at.clear()

    def scan_reliability(self, inlier_weight: float) -> float:
        """Say from 0 to 1 how far a good match proves a pose: by many surfels, or by a map that has fitted well."""
        return inlier_weight + (1 - inlier_weight) * max(self._long_term, 0.0) ** _RELIABILITY_EXPONENT

    def _test_recovery(self, fit: float, pose: Array) -> None:
        """A second recovery at the same pose would only repeat the first."""
        self._lowest = min(self._lowest, max(fit, 0.0))
        if fit > self._lowest + _RECOVERY_RISE:
            self._lowest = fit
            if self._recovered_at is None or gaussian.pose_distance(self._recovered_at, pose) > KEYFRAME_DISTANCE:
                self._has_recovered, self._recovered_at = True, pose

    def _unrated_distance(self, rated_pose: Array, rated_path_m: float, pose: Array) -> float:
        return max(gaussian.pose_distance(rated_pose, pose), self._path_m - rated_path_m)

    def update(self, reading: Reading, motion: Motion, place: Estimate) -> None:
        if self._first_path_m is None:
            self._first_path_m = self._path_m = motion.path_m
        metres, self._path_m = motion.path_m - self._path_m, motion.path_m
        rate = min(metres / min(motion.path_m - self._first_path_m + 2, _LONG_TERM_M), 1.0)
        self._long_term += rate * (self.value - self._long_term)
        self._lowest += metres / INDEPENDENT_SCAN_M
        if motion.has_recent_scan and not reading.is_scan:
            return
        last = self._rated_at.get(reading.source)
        driving = reading.is_scan and not (motion.parked or motion.is_discontinuous)
        if driving and last is not None and self._unrated_distance(*last, place.pose) < _RATING_DISTANCE:
            return
        if (rated := reading.sensor.rate(place, reading.observation)) is not None:
            self._rated_at[reading.source] = place.pose, motion.path_m
            (fit, conflict, unmapped), weight = rated, reading.sensor.evidence(reading.observation)
            self._test_recovery(fit, place.pose)
            self._total_weight += weight
            self.value += weight * max(0.5, 1 / self._total_weight) * (fit - self.value)
            self.conflict += _CONFLICT_RATE * (conflict - self.conflict)
            self.ratings = Ratings(fit, conflict, self.conflict, unmapped)
