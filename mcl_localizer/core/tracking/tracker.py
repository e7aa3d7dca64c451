"""Owns the pose and the filter. It follows one place on two tracks, and takes the pose from the likelier.

The filter track is the filter's estimate, moved on by wheel odometry. The scan track is moved by scan odometry.
Each is refined against the map.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mcl_localizer.core.base.thresholds import (
    KEY_SCAN_DISTANCE,
    SAME_PLACE_DISTANCE,
    UNMODELLED_ERROR,
)
from mcl_localizer.core.filters.base import Belief
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import Motion, Step
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.core.tracking.drift import DriftBound
from mcl_localizer.core.tracking.filter_scheduler import MIN_SPREAD, FilterScheduler
from mcl_localizer.core.tracking.fit import Fit
from mcl_localizer.core.tracking.rate_limiter import CorrectionRateLimiter
from mcl_localizer.core.tracking.track_selector import TrackSelector, track_distance

_EQUAL_TRACKS_M = 0.04  # Within this the tracks are one. Chosen: under a cell.
_DIVERGED_TRACKS_M = 0.3  # Beyond this they disagree. Chosen: a fit may be a few cells off in a thick wall.
_MAX_FILTER_CORRECTION = 3 * SAME_PLACE_DISTANCE  # Further off, the filter has found another place. Chosen.
_LOCAL_SEARCH_CONFLICT = 0.1  # The share of beams through walls that starts a local search. Chosen.
_LOCAL_SEARCH_INLIER_WEIGHT = 0.3  # The least that a local search needs. Chosen.
_CLOUD_ERROR_SHARE = 0.7  # Of the cloud's error bound, taken as the pose's deviation with an unreliable scan. Chosen.
_WRONG_TRACK_DECAY = 0.8  # For each keyframe, so that one scan's noise does not toggle the state. Chosen.
_MASKED_SHARE = 0.5  # Of a scan. With less outside the mask, the filter lacks data. Chosen.
_MASKED_MIN_LOG_ODDS = -0.5  # For the scan track, below which it does not stand in for such a filter. Chosen.
_MASKED_MAX_VARIANCE_RATIO = 2.0  # Of that track to the filter track, whose variance is of one scan. Chosen.
_MASKED_SIGMAS = 2.0  # Of the filter track, within which the scan track must then lie. Chosen.
_KEYFRAMES_BEFORE_COMMIT = 3  # With the cloud's covariance as prior. Chosen: more let a parked robot follow a pallet.


class _Track:
    """Each scan refines the same prior until a result is committed, so a parked robot gains no certainty.

    Any other observation acts on both the prior and the last scan's result.
    """

    def __init__(self, place: Estimate) -> None:
        self.prior = self.estimate = place

    @property
    def _uncommitted(self) -> Estimate | None:
        return None if self.estimate is self.prior else self.estimate

    def move(self, step: Step, to_scan: bool) -> None:
        refined = None if to_scan else self._uncommitted
        self.prior = Estimate(*gaussian.predict(self.prior.pose, self.prior.covariance, *step))
        self.estimate = self.prior if refined is None else Estimate(*gaussian.predict(*refined[:2], *step))

    def refine(self, reading: Reading, conflict: float, commit: bool) -> None:
        refined = None if reading.is_scan else self._uncommitted
        self.estimate = reading.sensor.refine(self.prior, reading.observation, conflict)
        self.prior = self.estimate if commit or not reading.is_scan else self.prior
        if refined is not None:
            self.estimate = reading.sensor.refine(refined, reading.observation, conflict)


class Tracker:
    def __init__(self, belief: Belief) -> None:
        self.use_scan_track = True
        self.tolerance_m = SAME_PLACE_DISTANCE  # The error from which on a track is wrong.
        self.estimate: Estimate | None = None  # The selected track.
        self.published: Estimate | None = None  # The estimate, with its drift bound and its correction rate limited.
        self.predicted: Estimate | None = None  # The scan track before the last observation.
        self.wrong_track_probability = 0.0  # That the pose is wrong, beyond what its covariance says.
        self.tracks_agree = False
        self.wheels_refuted = False  # The last scan has decided for the scan track.
        self.filter_updated = False  # By the last reading.
        self._filter = FilterScheduler(belief)
        self._filter_lacks_data = False
        self._selector = TrackSelector()
        self.fit = Fit()

    @property
    def prefers_scan_odometry(self) -> bool:
        return self.use_scan_track and self._selector.prefers_scan_odometry

    @property
    def is_settled(self) -> bool:
        """Whether a keyframe from the same pose would change nothing."""
        return self.estimate is not None and not self._limiter.is_active

    @property
    def filter_is_global(self) -> bool:
        """Whether the cloud covers several places or the whole map."""
        return self._filter.is_global

    def reset(self) -> None:
        """Discard which odometry has been the more reliable, and how well the map has fitted."""
        self._selector = TrackSelector()
        self.fit.reset()

    def start(self, place: Estimate) -> None:
        """Put the filter and both tracks on a place."""
        self.reseed_filter([place])
        self.set_tracks(Estimate(place.pose, place.covariance + MIN_SPREAD))
        self.fit.restart()

    def reseed_filter(self, places: Sequence[Estimate], area: Grid | None = None) -> None:
        """Draw a new cloud from these places. With an area, the share that they leave is uniform over it."""
        self._filter.reseed(places, area)

    def set_tracks(self, place: Estimate) -> None:
        """Put both tracks on a place, and leave the filter as it is."""
        self.estimate = self.published = self.predicted = place
        self._filter_track = _Track(place)
        self._scan_track = _Track(place)
        self._limiter = CorrectionRateLimiter()
        self._drift = DriftBound(place.covariance)
        self._since_commit: Step | None = None  # By scan odometry, since the scan track's last commit.
        self._keyframes_since_filter_update = 0
        self._selector.restart()

    def update(
        self, reading: Reading, motion: Motion, tracking: bool = True, scale_sigma: float = 0.0
    ) -> Estimate | None:
        """Move and correct the filter and both tracks. Return the filter's estimate, if it may be of another place.

        `scale_sigma` is the standard deviation of the wheels' scale error.
        """
        filtered = self._filter.update(reading, motion, None if tracking else self.estimate)
        self.filter_updated = filtered is not None
        if self.estimate is None:
            return filtered
        predicted_pose = gaussian.compose(self.estimate.pose, motion.selected.move)
        self._filter_track.move(motion.wheels, reading.is_scan)
        self._scan_track.move(motion.scans, reading.is_scan)
        self._selector.move(motion, self.tracks_agree)
        self._drift.move(self.estimate.pose, motion, scale_sigma)
        if self._since_commit is not None:
            self._since_commit.extend(motion.scans)
        other_place = None
        if filtered is not None:
            other_place = self._take_filter_estimate(filtered, reading.is_scan or not motion.has_recent_scan)
        self.correct(reading, motion)
        if reading.is_scan and self.published is not None:
            self.published = self._limiter.apply(self.published, predicted_pose)
        return other_place

    def _take_filter_estimate(self, filtered: Estimate, best_sensor: bool) -> Estimate | None:
        prior = self._filter_track.prior
        if self._filter.is_global:
            self._filter.check_convergence(filtered, prior.pose)
            return filtered
        if gaussian.pose_distance(filtered.pose, prior.pose) > _MAX_FILTER_CORRECTION:
            self.reseed_filter([prior])
            return filtered
        if best_sensor:  # Between scans, a tag would only replace a refined pose with the cloud's rough mean.
            self._filter_track = _Track(Estimate(filtered.pose, filtered.covariance + MIN_SPREAD))
            self._keyframes_since_filter_update = 0
        return None

    def correct(self, reading: Reading, motion: Motion) -> None:
        """Refine the tracks by the observation, and select one."""
        filter_track, scan_track, selector = self._filter_track, self._scan_track, self._selector
        self.predicted = scan_track.prior
        self.wheels_refuted = False
        reliability = self.fit.scan_reliability(motion.inlier_weight) if reading.is_scan else 1.0
        independent = not reading.is_scan or self._has_left_last_commit()
        shares = reading.sensor.observed_shares(scan_track.prior.pose[np.newaxis], reading.observation)
        mostly_masked = shares is not None and bool(shares[0] < _MASKED_SHARE)
        self._refine_tracks(reading, motion, independent, mostly_masked)
        if track_distance(filter_track.estimate.pose, scan_track.estimate.pose) < _EQUAL_TRACKS_M:
            selector.restart()
        elif reading.is_scan:
            selector.scan_track_selected |= self._filter_track_jumped(motion)
            if selector.update(reading, filter_track.estimate, scan_track.estimate, reliability, self.fit.value):
                self._merge_tracks(reliability)
        may_stand_in = selector.log_odds > _MASKED_MIN_LOG_ODDS or (motion.parked and self._filter_lacks_data)
        self._filter_lacks_data = mostly_masked and may_stand_in and self._filter_track_contains_scan_track()
        use_scan_track = selector.scan_track_selected or self._filter_lacks_data
        self.estimate = (scan_track if use_scan_track else filter_track).estimate
        if reading.is_scan:
            self._drift.correct(self.estimate.pose, reading, self.fit.conflict)
        elif not reading.sensor.refines and reading.observation is not None and not motion.has_recent_scan:
            self._drift = DriftBound(self.estimate.covariance)  # Only the filter can use this sensor.
        self.published = self._drift.applied_to(self.estimate)
        self.fit.update(reading, motion, self.estimate)
        if reading.is_scan or not motion.has_recent_scan:
            self._update_wrong_track_probability(self.estimate.pose, reliability)
        driving = independent and self.tracks_agree and self.use_scan_track and not motion.wheels_still
        contradicted = self.fit.conflict > _LOCAL_SEARCH_CONFLICT
        if driving and contradicted and motion.inlier_weight > _LOCAL_SEARCH_INLIER_WEIGHT:
            self._search_locally(reading, self.estimate.pose)

    def _refine_tracks(self, reading: Reading, motion: Motion, independent: bool, mostly_masked: bool) -> None:
        """An observation is `independent` if it shares few errors with the last one that was committed."""
        filter_track, scan_track, conflict = self._filter_track, self._scan_track, self.fit.conflict
        self._keyframes_since_filter_update += reading.is_scan
        commit = (
            independent if self._filter.is_global else self._keyframes_since_filter_update == _KEYFRAMES_BEFORE_COMMIT
        )
        filter_track.refine(reading, conflict, commit)
        if not (self.use_scan_track and motion.has_recent_scan):
            scan_track.prior = scan_track.estimate = filter_track.estimate
        elif (
            independent
            or mostly_masked
            or track_distance(filter_track.estimate.pose, scan_track.estimate.pose) > _EQUAL_TRACKS_M
        ):
            scan_track.refine(reading, conflict, independent)
        if independent and reading.is_scan:
            self._since_commit = Step.zero()

    def _filter_track_contains_scan_track(self) -> bool:
        """Say whether the filter track is only a wider form of the scan track, whose odometry has the masked beams."""
        wide, narrow = self._filter_track.estimate, self._scan_track.estimate
        max_variance = _MASKED_MAX_VARIANCE_RATIO * gaussian.max_position_variance(wide.covariance)
        return (
            gaussian.max_position_variance(narrow.covariance) < max_variance
            and gaussian.mahalanobis(narrow.pose, wide.pose, wide.covariance + UNMODELLED_ERROR) < _MASKED_SIGMAS**2
        )

    def _has_left_last_commit(self) -> bool:
        """A large variance counts as distance, since the robot may have moved that far."""
        if self._since_commit is None:
            return True
        move, noise = self._since_commit
        return gaussian.step_size(move) + gaussian.max_position_variance(noise) / KEY_SCAN_DISTANCE > KEY_SCAN_DISTANCE

    def _filter_track_jumped(self, motion: Motion) -> bool:
        """Say whether the filter track has left the predicted pose, while the scan track has stayed on it."""
        assert self.estimate is not None
        predicted = gaussian.compose(self.estimate.pose, motion.wheels.move)
        return (
            gaussian.pose_distance(self._filter_track.estimate.pose, predicted) > SAME_PLACE_DISTANCE
            and gaussian.pose_distance(self._scan_track.estimate.pose, predicted) < _DIVERGED_TRACKS_M
        )

    def _update_wrong_track_probability(self, pose: Array, scan_reliability: float) -> None:
        gap = gaussian.pose_distance(self._filter_track.estimate.pose, self._scan_track.estimate.pose)
        self.tracks_agree = gap < _DIVERGED_TRACKS_M
        if self._filter_lacks_data:  # A wide track contradicts nothing.
            gap -= math.sqrt(gaussian.max_position_variance(self._filter_track.estimate.covariance))
        elif not self.tracks_agree and not self._selector.scan_track_selected:
            gap -= math.sqrt(gaussian.max_position_variance(self._scan_track.estimate.covariance))
        diverged = 0.0
        if gap > _DIVERGED_TRACKS_M:
            other_place = min(max(1 + (gap - self.tolerance_m) / (SAME_PLACE_DISTANCE - _DIVERGED_TRACKS_M), 0.0), 1.0)
            remembered = _WRONG_TRACK_DECAY * self.wrong_track_probability
            diverged = max(self._selector.wrong_track_probability * other_place, remembered)
        # An unreliable scan fits sharply in wrong places too, so it cannot make the pose surer than the cloud is.
        sigma = 0.0
        if not self._filter.is_global:
            sigma = _CLOUD_ERROR_SHARE * (1 - scan_reliability) * self._filter.error_bound(pose)
        self.wrong_track_probability = max(diverged, math.erfc(self.tolerance_m / (math.sqrt(2) * sigma + 1e-9)))

    def _search_locally(self, reading: Reading, pose: Array) -> None:
        """Beams pass through walls, so both tracks may be on the wrong ones. Move the scan track to a better fit."""
        if (place := reading.sensor.local_search(pose, reading.observation)) is not None:
            self._scan_track = _Track(place)
            self._selector.restart(relocated=True)

    def other_track_covariance(self) -> Array:
        """Return the covariance that the track which is not selected adds to the pose."""
        offset = gaussian.offsets(self._filter_track.estimate.pose, self._scan_track.estimate.pose)
        return np.outer(offset, offset) * self._selector.wrong_track_probability

    def _merge_tracks(self, scan_reliability: float) -> None:
        """Put the rejected track on the selected one."""
        self.wheels_refuted = self._selector.scan_track_selected
        place = (self._scan_track if self.wheels_refuted else self._filter_track).estimate
        rejected = self._filter_track if self.wheels_refuted else self._scan_track
        rejected.prior = rejected.estimate = place
        if self.wheels_refuted:
            self._filter.reseed_unless_covered(place, scan_reliability)
        self._selector.restart()
