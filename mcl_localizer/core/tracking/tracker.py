"""Follows one place on two tracks, and takes the pose from the likelier."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.reading import SAME_PLACE, SPACING, STILL, Motion, Reading, Step, within
from mcl_localizer.core.tracking.filter_scheduler import LEAST_SPREAD, FilterScheduler
from mcl_localizer.core.tracking.fit import Fit
from mcl_localizer.core.tracking.rate_limiter import CorrectionRateLimiter
from mcl_localizer.core.tracking.track_selector import TrackSelector, distance

# Metres within which the tracks are one, and beyond which they have parted. A fit may be a cell off in a thick wall.
_TOGETHER, _APART = 0.04, 0.3
_REACH = 3 * SAME_PLACE  # By which the filter may move the pose. Further off, it has found another place.
_CONFLICT, _STRONG = 0.1, 0.3  # The share of beams through walls, and the authority, to look for a better fit with.
_WEAK = 0.7  # The share of the cloud's reach that counts as doubt, when the scan earns no trust.
_LINGERS = 0.8  # The share of the doubt that outlasts a scan. One scan's noise would make the state flicker.
_SETTLING = 3  # Scans that may use the whole of the cloud's spread. More would let a parked robot follow a pallet.


class _Track:
    """Each observation refines the prior afresh until a result is kept, so a parked robot gains no certainty."""

    def __init__(self, place: Estimate) -> None:
        self.prior = self.estimate = place

    def move(self, step: Step) -> None:
        self.prior = self.estimate = Estimate(*gaussian.predict(self.prior.pose, self.prior.covariance, *step))

    def refine(self, reading: Reading, conflict: float, keep: bool) -> None:
        self.estimate = reading.sensor.refine(self.prior, reading.observation, conflict)
        self.prior = self.estimate if keep else self.prior


class Tracker:
    """The first track is the filter's estimate, carried on by the wheels. The second follows scan odometry."""

    def __init__(self, filtering: FilterScheduler) -> None:
        self.match_scans = True  # Without it, there is no second track.
        self.estimate: Estimate | None = None
        self.published: Estimate | None = None  # The estimate, with a large correction spread over a few scans.
        self.predicted: Estimate | None = None  # The second track before the last observation: wide only if adrift.
        self.doubt = 0.0  # The probability that the pose is wrong, beyond what its covariance says.
        self.agreed = False  # The tracks have not parted.
        self.overruled = False  # The last scan has put the second track beyond doubt.
        self._filter, self._referee, self._fit = filtering, TrackSelector(), Fit()

    @property
    def fit(self) -> float:
        return self._fit.value

    @property
    def trusts_scans(self) -> bool:
        return self.match_scans and self._referee.trusts_scans

    def reset(self) -> None:
        """Forget which odometry has been the more reliable, and how right the map has been."""
        self._referee = TrackSelector()
        self._fit.reset()

    def start(self, place: Estimate) -> None:
        self.guess(Estimate(place.pose, place.covariance + LEAST_SPREAD))
        self._fit.restart()

    def guess(self, place: Estimate) -> None:
        """Put both tracks on a place, which may be only the best of a filter that is still exploring."""
        self.estimate = self.published = self.predicted = place
        self._first, self._second, self._smoothing = _Track(place), _Track(place), CorrectionRateLimiter()
        self._unkept = math.inf  # How far the second track has moved, or grown unsure, since it kept a refinement.
        self._scans = 0  # Since the first track was put on the filter's estimate.
        self._referee.reunite()

    def update(self, reading: Reading, motion: Motion, filtered: Estimate | None) -> Estimate | None:
        """Take the filter's estimate, if it has been updated. Return that, if it may be of another place."""
        if self.estimate is None:
            return filtered
        expected, rival = gaussian.compose(self.estimate.pose, motion.step.move), None
        self._first.move(motion.wheels)
        self._second.move(motion.scans)
        self._referee.move(motion)
        self._unkept += (
            gaussian.step_size(motion.scans.move) + gaussian.max_position_variance(motion.scans.noise) / SPACING
        )
        if filtered is not None:
            rival = self._take(filtered, reading.is_scan or not motion.watched)
        self.look(reading, motion)
        if reading.is_scan:
            self.published = self._smoothing.apply(self.estimate, expected)
        return rival

    def _take(self, filtered: Estimate, polished: bool) -> Estimate | None:
        if self._filter.exploring:
            self._filter.settle(filtered, self._first.prior.pose)
            return filtered
        if gaussian.pose_distance(filtered.pose, self._first.prior.pose) > _REACH:
            self._filter.gather([self._first.prior])
            return filtered
        if polished:  # Between scans, a tag would only put the cloud's rough mean in place of a finer pose.
            self._first.prior, self._scans = Estimate(filtered.pose, filtered.covariance + LEAST_SPREAD), 0
        return None

    def look(self, reading: Reading, motion: Motion) -> None:
        """Refine the tracks by the observation, and choose between them."""
        first, second, referee, conflict = self._first, self._second, self._referee, self._fit.conflict
        self.predicted, due = second.prior, self._unkept > SPACING or not reading.is_scan
        self.overruled, trust = False, self._fit.trust(motion.inlier_weight) if reading.is_scan else 1.0
        self._scans += reading.is_scan
        settled = due if self._filter.exploring else self._scans == _SETTLING
        first.refine(reading, conflict, keep=settled or not reading.is_scan)
        if not (self.match_scans and motion.watched):
            second.prior = second.estimate = first.estimate
        elif due or distance(first.estimate.pose, second.estimate.pose) > _TOGETHER:
            second.refine(reading, conflict, due)
            self._unkept = 0.0 if due and reading.is_scan else self._unkept
        if distance(first.estimate.pose, second.estimate.pose) < _TOGETHER:
            referee.reunite()
        elif reading.is_scan:
            referee.scans_lead |= self._has_leapt(motion)
            if referee.weigh(reading, motion, first.estimate, second.estimate, trust):
                self._restart_loser(trust)
        self.estimate = self.published = (second if referee.scans_lead else first).estimate
        self._fit.update(reading, motion, self.estimate)
        if reading.is_scan or not motion.watched:
            self._weigh_doubts(self.estimate.pose, trust)
        driving = due and self.agreed and self.match_scans and motion.wheels is not STILL
        if driving and self._fit.conflict > _CONFLICT and motion.inlier_weight > _STRONG:
            self._challenge(reading, self.estimate.pose)

    def _has_leapt(self, motion: Motion) -> bool:
        """Say whether the first track has leapt from a pose at which the second goes on. It must earn the lead anew."""
        assert self.estimate is not None
        expected = gaussian.compose(self.estimate.pose, motion.wheels.move)
        first, second = (gaussian.pose_distance(track.estimate.pose, expected) for track in (self._first, self._second))
        return first > SAME_PLACE and second < _APART

    def _weigh_doubts(self, pose: Array, trust: float) -> None:
        gap = gaussian.pose_distance(self._first.estimate.pose, self._second.estimate.pose)
        if gap > _APART and not self._referee.scans_lead:  # A second track that is adrift contradicts nothing.
            gap -= math.sqrt(gaussian.max_position_variance(self._second.estimate.covariance))
        if gap < _APART:
            self.agreed, parted = True, 0.0
        else:
            elsewhere = min((gap - _APART) / (SAME_PLACE - _APART), 1.0)
            self.agreed, parted = False, max(self._referee.doubt * elsewhere, _LINGERS * self.doubt)
        # A weak scan fits sharply in wrong places too, so it cannot make the pose surer than the cloud is.
        reach = 0.0 if self._filter.exploring else _WEAK * (1 - trust) * self._filter.reach(pose)
        self.doubt = max(parted, 1 - within(reach**2))

    def _challenge(self, reading: Reading, pose: Array) -> None:
        """Beams pass through walls, so both tracks may be on the wrong ones. Let the second try a better fit."""
        if (place := reading.sensor.local_search(pose, reading.observation)) is not None:
            self._second = _Track(place)
            self._referee.reunite(challenged=True)

    def spread(self) -> Array:
        """Return the covariance that covers the other track too."""
        offset = gaussian.offsets(self._first.estimate.pose, self._second.estimate.pose)
        return np.outer(offset, offset) * self._referee.doubt

    def _restart_loser(self, trust: float) -> None:
        self.overruled = self._referee.scans_lead
        winner, loser = (self._second, self._first) if self.overruled else (self._first, self._second)
        loser.prior = loser.estimate = place = winner.estimate
        if self.overruled:
            self._filter.cover(place, trust)
        self._referee.reunite()
