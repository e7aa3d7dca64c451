"""One posterior over places: the published pose, each place that a search has found, and "off the map".

It is a hidden Markov model, whose state is a place together with the map's validity there. So a stale map lowers what
a keyframe can prove, but refutes nothing. Keyframes are stored, so that a place which is found late is weighed by them.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable

import numpy as np

from mcl_localizer.core.base.thresholds import DECISIVE_PROBABILITY, DISCONTINUITY_PROBABILITY, SAME_PLACE_DISTANCE
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.posterior.emission import VALIDITY_PRIOR, max_expected_gain
from mcl_localizer.core.posterior.hypotheses import KeyframeRecord, PoseHypotheses
from mcl_localizer.core.posterior.keyframes import HISTORY_M, Keyframe
from mcl_localizer.core.posterior.summary import PosteriorSummary, summarize
from mcl_localizer.core.posterior.trace_back import trace_back
from mcl_localizer.core.posterior.verification import GOOD_FIT, WRONG_START_ODDS, Ratings, Verification
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.kernels.jit import kernel

_HEADINGS = 36  # That count as different places. Chosen.
_PRUNE_LOG_ODDS = 18.0  # Against the best hypothesis, at which one is dropped. Chosen.
_MAX_KEYFRAMES = 400  # Chosen: bounds memory, and the time of a search.
_ONE_VIEW_READINGS = 60.0  # Chosen.
_STARTUP_KEYFRAMES = 5  # For which a given pose is corrected even without recovery. Chosen.
_OFF_MAP_COVARIANCE = gaussian.isotropic(1.0, 0.5)  # Published for the probability of being off the map. Chosen.

# Priors, as odds.
_NEAR_START_ODDS = 0.3  # Of each place right beside a given pose. Chosen.
_UNKNOWN_MAP_ODDS = 0.01  # That the robot is off the map, before anything is known. Chosen.
_KNOWN_MAP_ODDS = 0.05  # That it is off a map which is known to be of its building. Chosen.
_LATE_ENTRY_ODDS = 0.05  # That a robot which is off the map enters it at a keyframe. Chosen.
_DRIFT_PROBABILITY = 0.01  # At each keyframe, that a very uncertain pose is further off than it says. Chosen.
_DISPLACEMENT = gaussian.isotropic(1.0, 0.5)  # Covariance of a robot that was moved during a gap in the scans. Chosen.
_DISPLACED_PLACES = 10  # Among which that probability is shared. Chosen.

_MATCHED_INLIER_RATIO = 0.45  # Below it, scan odometry may have missed a step. Measured: 0.6 halts depth cameras.
_REFUTING_FIT_DEFICIT = 0.35  # Against a nearly perfect fit of the same scan. Chosen: twins differ by half of that.
_MAPPED_SHARE_EXPONENT = 2  # On the share of beams that do not end in unknown space. Measured: 1 allows more leaps.
_MAX_FIRST_KEYFRAME_LOG_ODDS = 8.0  # For a given pose. Chosen.
_RANDOM_AGREEMENT = -0.25  # From chance (0) to perfect (1): the most that a wrong given pose usually has. Chosen.
_VALIDITY_LEARNING_RATE = 0.005  # For each effective reading. Chosen.
_VALIDITY_FACTORS_WITHOUT_SCANS = np.array([1e-3, 0.03, 1, 1])  # A kidnapping is then likelier than a bad map. Chosen.


class PlacePosterior:
    hypotheses: PoseHypotheses
    history: deque[KeyframeRecord]
    probabilities: Array  # Of the hypotheses. The rest is for "off the map".
    total_log_weight: float
    unseen_log_weight_bound: float  # The most that a place could weigh by now, if no search has found it.
    search_requested: bool
    summary: PosteriorSummary

    def __init__(self) -> None:
        self.tolerance_m = SAME_PLACE_DISTANCE  # The error from which on the pose is wrong.
        self.log_place_count = 0.0  # Of distinct places on the map.
        self._validity_priors: dict[Hashable, Array] = {}  # As learnt on this map, by kind of sensor.
        self._off_map_odds = _UNKNOWN_MAP_ODDS
        self.verification = Verification()
        self.start(np.zeros(3))

    def set_area(self, square_metres: float) -> None:
        """Take a new map. The published hypothesis keeps its weight, and later keyframes show whether it fits."""
        self.log_place_count = math.log(max(square_metres / SAME_PLACE_DISTANCE**2 * _HEADINGS, 1.0))
        self._validity_priors.clear()
        self.history.clear()
        self.hypotheses = self.hypotheses.only_published()
        self._summarize()

    def start(
        self,
        odometry: Array,
        pose: Estimate | None = None,
        error: Array | None = None,
        search: bool = False,
        reachable: bool = False,
    ) -> None:
        """Begin again from a pose, whose covariance may be too small by `error`. Without that, it has no weight.

        It is `reachable` if a robot can drive there from the mapped area.
        """
        self.history = deque(maxlen=_MAX_KEYFRAMES)
        self.hypotheses = PoseHypotheses.of(odometry, np.empty((0, 3)))
        self.unseen_log_weight_bound = -math.inf
        self.search_requested = search
        self._start_prior: Estimate | None = None  # Until the first keyframe.
        self._complete_at: KeyframeRecord | None = None
        self.verification.restart(found=error is None, reachable=reachable)
        self._unsearched_log_weight = -math.inf  # Of a kidnapping to a place that no search has looked for since.
        self._keyframes = 0
        self._scan_readings = 0.0  # Effective readings since the start.
        self._off_map_log_weight = math.log(self._off_map_odds)
        if pose is not None:
            self.set_placeholder(pose, odometry)
        if pose is not None and error is not None:
            self.hypotheses.log_weights[self.hypotheses.published_row] = 0.0
            self._off_map_odds = _KNOWN_MAP_ODDS  # Whoever gives a pose also says that this is the right map.
            self._off_map_log_weight = math.log(WRONG_START_ODDS * _KNOWN_MAP_ODDS)
            self._start_prior = Estimate(pose.pose, pose.covariance + error, math.log(_NEAR_START_ODDS))
        self._summarize()

    def set_placeholder(self, guess: Estimate, odometry: Array) -> None:
        """Publish this pose, at negligible weight, until a search returns. Drop the other hypotheses."""
        log_weight = self._off_map_log_weight - 2 * _PRUNE_LOG_ODDS
        self.hypotheses = PoseHypotheses.of(odometry, guess.pose[np.newaxis], guess.covariance, log_weight)
        self._summarize()

    def update(
        self, keyframe: Keyframe, tracked: Estimate | None, predicted: Estimate | None, ratings: Ratings, accepted: bool
    ) -> None:
        """Take in a keyframe, with the tracker's pose after it and as it was `predicted` before it.

        Until the pose has been `accepted`, it is only the best place so far, and any other may outweigh it.
        """
        self.move_to(keyframe.odometry, tracked, keyframe.noise)
        if (agreements := self.hypotheses.refine(keyframe)) is None and len(self.hypotheses):
            return
        row = self.hypotheses.published_row
        shares = None if agreements is None else self.hypotheses.observed_shares(keyframe)
        at_pose = keyframe  # With the readings that are not missing at the published pose.
        if shares is not None:
            at_pose = keyframe._replace(effective_readings=keyframe.effective_readings * float(shares[row]))
        if self._start_prior is not None and agreements is not None:
            self._off_map_log_weight -= _first_keyframe_log_odds(at_pose, float(agreements[row]))
        self._verify(at_pose, None if agreements is None else float(agreements[row]), ratings, accepted)
        if accepted and self.verification.excuses_unmapped:
            # What the map lacks at the pose is missing data, from which a mapped twin must not gain either.
            mapped = (1 - ratings.unmapped) ** _MAPPED_SHARE_EXPONENT
            keyframe = keyframe._replace(effective_readings=keyframe.effective_readings * mapped)
        record = self._transition(keyframe, predicted)
        gain = max_expected_gain(record.validity_prior, keyframe.effective_readings, keyframe.sensor.chance)
        if agreements is not None:
            before, stale = float(self.hypotheses.log_weights[row]), self.stale_map_probability(keyframe)
            self.hypotheses.weigh(record, agreements, shares=shares)
            change = self.hypotheses.log_weights[row] - before
            # A map that is known to be invalid here says nothing against the pose either.
            self._off_map_log_weight += stale * min(change, 0.0)
            # No place can gain more than a published hypothesis at which the map is nearly perfect.
            gain += self.hypotheses.validities[keyframe.kind][row, -1] * min(change - gain, 0.0)
            self._prune()
            self._learn_validity(at_pose)
        near = record.entry_near.share if record.entry_near else -math.inf
        self.unseen_log_weight_bound = max(self.unseen_log_weight_bound, record.entry_log_weight, near) + gain
        self._summarize()

    def _verify(self, keyframe: Keyframe, agreement: float | None, ratings: Ratings, accepted: bool) -> None:
        sensor, moved = keyframe.sensor, keyframe.moved_probability
        if agreement is not None and sensor.identifies and agreement < sensor.chance:
            moved = 1.0  # A named landmark has no twin.
        is_matched = keyframe.min_inlier_ratio >= _MATCHED_INLIER_RATIO
        may_have_missed_step = keyframe.is_step_wide or (not is_matched and self.verification.has_fallen(ratings))
        if moved > DISCONTINUITY_PROBABILITY or may_have_missed_step:
            self.verification.revoke()
        if agreement is not None and sensor.refines:
            accepted &= self.summary.probability > 0.5
            self.verification.update(keyframe.effective_readings, agreement, ratings, accepted, is_matched)
        self.verification.note_conflict(ratings)
        self.verification.note_break(moved)

    def move_to(self, odometry: Array, tracked: Estimate | None, *noise: Array) -> None:
        """Move the hypotheses to a dead-reckoning pose. The published one takes the tracker's pose."""
        hypotheses, row = self.hypotheses, self.hypotheses.published_row
        hypotheses.move_to(odometry, *noise)
        if tracked is not None and len(hypotheses):
            hypotheses.poses[row], hypotheses.covariances[row] = tracked[:2]

    def add_filter_estimate(
        self, place: Estimate, reading: Reading, odometry: Array, tracked: Estimate | None, scans_refine: bool
    ) -> None:
        """Add the filter's estimate as a hypothesis. Unless scans refine them, it replaces one at the same place."""
        self.move_to(odometry, tracked)
        metres, radians = se2.separation(self.hypotheses.poses, place.pose)
        same = np.flatnonzero((metres < SAME_PLACE_DISTANCE) & (radians < SAME_PLACE_DISTANCE))
        if not scans_refine and len(competing := same[same != self.hypotheses.published_row]):
            self.hypotheses.poses[competing[-1]], self.hypotheses.covariances[competing[-1]] = place[:2]
        elif self.history:
            found = PoseHypotheses.of(odometry, place.pose[np.newaxis], place.covariance)
            self._add(trace_back(found, reading, self.history))

    def drop_misfits(self, reading: Reading, odometry: Array, tracked: Estimate | None, fit: float) -> None:
        """If the likeliest place fits a scan nearly perfectly, drop those that only their prior keeps beside it."""
        summary = self.summary
        if fit < GOOD_FIT or summary.better is not None or summary.debiased_probability > DECISIVE_PROBABILITY:
            return
        self.move_to(odometry, tracked)
        self.hypotheses = self.hypotheses.without_misfits(reading, fit - _REFUTING_FIT_DEFICIT)
        self._summarize()

    def begin_search(self) -> None:
        """Note that a search has begun, which will find any place that could be the likeliest by now."""
        self.unseen_log_weight_bound = -math.inf
        self.search_requested = False

    def add_search_result(self, found: PoseHypotheses, newest: KeyframeRecord) -> None:
        """Add a search's places, after weighing them by the keyframes that have come since its `newest`."""
        history = list(self.history)
        if (index := next((index for index, record in enumerate(history) if record is newest), None)) is None:
            self.search_requested = True  # The robot has been kidnapped since.
            return
        for record in history[index + 1 :]:
            found.move_to(record.keyframe.odometry, record.keyframe.noise)
            if (agreements := found.refine(record.keyframe)) is not None:
                entries = np.full(len(found), record.entry_log_weight)
                found.weigh(record, agreements, entries, found.observed_shares(record.keyframe))
        self.mark_complete()
        self._add(found)

    def mark_complete(self) -> None:
        self._complete_at = self.history[-1] if self.history else None
        self._unsearched_log_weight = -math.inf

    @property
    def is_complete(self) -> bool:
        """Whether the hypotheses include every place that fits the keyframes so far."""
        return bool(self.history) and self.history[-1] is self._complete_at

    def _add(self, found: PoseHypotheses) -> None:
        found.move_to(self.hypotheses.odometry)
        self.hypotheses = self.hypotheses.joined(found.select(np.argsort(-found.log_weights, kind="stable")))
        self._prune()
        self._summarize()

    def publish(self, row: int) -> Estimate:
        """Make a hypothesis the published one, and return it."""
        place = Estimate(self.hypotheses.poses[row].copy(), self.hypotheses.covariances[row].copy())
        self.hypotheses = self.hypotheses.with_published(row)
        self._summarize()
        return place

    def verify_found_pose(self, ratings: Ratings | None, replaces: bool) -> None:
        """Begin to verify a hypothesis that was just published. The present scan stands for up to one whole view."""
        self.verification.restart(found=True, replaces=replaces)
        if ratings is not None:
            self.verification.update(min(self._history_readings, _ONE_VIEW_READINGS), 0.0, ratings, accepted=False)

    @property
    def verified_probability(self) -> float:
        return self.verification.probability(self.summary.probability)

    @property
    def _history_readings(self) -> float:
        return self._scan_readings - self.history[0].earlier_readings if self.history else 0.0

    def estimates(self) -> list[Estimate]:
        shares = self.probabilities / max(self.probabilities.sum(), 1e-300) + 1e-12
        places = zip(self.hypotheses.poses, self.hypotheses.covariances, shares, strict=True)
        return [Estimate(*place) for place in places]

    def added_covariance(self, in_use: bool) -> Array:
        """Return the covariance that the other places add. For a pose not in use, they are taken to be all there is."""
        on_map, poses = self.summary.on_map_probability, self.hypotheses.poses
        off_map = (1 - on_map) * _OFF_MAP_COVARIANCE
        if len(poses) < 2:
            return off_map
        offsets = gaussian.offsets(poses, poses[self.hypotheses.published_row])
        return off_map + (offsets.T * self.probabilities / (1.0 if in_use else on_map + 1e-300)) @ offsets

    def stale_map_probability(self, keyframe: Keyframe) -> float:
        """Return the probability that the map at the published pose is no better than chance, for this sensor."""
        validities = self.hypotheses.validities.get(keyframe.kind)
        return 0.0 if validities is None else validities[self.hypotheses.published_row, 0]

    def _transition(self, keyframe: Keyframe, predicted: Estimate | None) -> KeyframeRecord:
        """Apply the chance of a kidnapping, and store the keyframe with the weights at which a place could enter."""
        drift = 0.0
        if predicted is not None:
            variance = gaussian.max_position_variance(predicted.covariance)
            drift = _DRIFT_PROBABILITY * math.erfc(self.tolerance_m / math.sqrt(2 * variance + 1e-12)) ** 2
        kidnapped = self.total_log_weight + math.log(keyframe.kidnap_probability + drift + 1e-300)
        if keyframe.is_discontinuous:
            self.history.clear()  # The earlier keyframes may be of another place.
        off_map = math.log(self._off_map_odds)
        leaves = math.sqrt(self._off_map_odds) if keyframe.has_recent_scan else 1.0
        self._off_map_log_weight = _log_sum(self._off_map_log_weight, kidnapped + math.log(leaves))
        self._unsearched_log_weight = _log_sum(self._unsearched_log_weight, kidnapped + math.log(1 - leaves + 1e-300))
        # At the first keyframe, the places on the map that no search has tried hold their prior share.
        entering = math.log(_LATE_ENTRY_ODDS) if self.history else -off_map
        anywhere = max(kidnapped - off_map, self._off_map_log_weight + entering) - self.log_place_count
        near, self._start_prior = self._start_prior, None
        if near is not None and predicted is not None:
            near = near._replace(pose=predicted.pose)
        elif predicted is not None and keyframe.displacement_probability > 0:
            log_weight = self.total_log_weight + math.log(keyframe.displacement_probability / _DISPLACED_PLACES)
            near = Estimate(predicted.pose, predicted.covariance + _DISPLACEMENT, log_weight)
            # The robot may as well have been moved at another hypothesis, whose surroundings are not stored.
            others = self.summary.on_map_probability - self.summary.probability
            anywhere = max(anywhere, log_weight + math.log(max(others, 1e-300)))
            self.search_requested |= keyframe.displacement_probability > DISCONTINUITY_PROBABILITY
        elif predicted is not None and len(self.hypotheses) and drift > _DRIFT_PROBABILITY / 100:
            row = self.hypotheses.published_row
            log_weight = float(self.hypotheses.log_weights[row])
            near = Estimate(self.hypotheses.poses[row].copy(), predicted.covariance, log_weight)
        prior = self._validity_priors.setdefault(keyframe.kind, VALIDITY_PRIOR)
        if not keyframe.has_recent_scan:
            prior = prior * _VALIDITY_FACTORS_WITHOUT_SCANS / (prior @ _VALIDITY_FACTORS_WITHOUT_SCANS)
        self.history.append(KeyframeRecord(keyframe, anywhere, near, prior, self._scan_readings))
        self._keyframes += 1
        self._scan_readings += keyframe.effective_readings * keyframe.has_recent_scan
        while self.history[0].keyframe.path_m < keyframe.path_m - HISTORY_M:
            self.history.popleft()
        return self.history[-1]

    def _learn_validity(self, keyframe: Keyframe) -> None:
        """Learn this map's usual validity from the published hypothesis, in proportion to its probability."""
        rate = _VALIDITY_LEARNING_RATE * keyframe.effective_readings * self.summary.probability
        validity = self.hypotheses.validities[keyframe.kind][self.hypotheses.published_row]
        prior = self._validity_priors[keyframe.kind]
        self._validity_priors[keyframe.kind] = prior + min(rate, 0.5) * (0.9 * validity + 0.1 / len(validity) - prior)
        self._off_map_odds += min(10 * rate, 1.0) * (max(validity[0], _KNOWN_MAP_ODDS) - self._off_map_odds)

    def _prune(self) -> None:
        if len(self.hypotheses) > 1:
            self.hypotheses.limit_distant(self.verification.max_distant_log_odds)
            self.hypotheses = self.hypotheses.pruned(_PRUNE_LOG_ODDS)

    def _summarize(self) -> None:
        elsewhere = _log_sum(self._off_map_log_weight, self._unsearched_log_weight)
        normalized = _normalize(self.hypotheses.log_weights, elsewhere)
        self.probabilities, self.total_log_weight, on_map = normalized
        readings = self._history_readings
        starting = self._keyframes <= _STARTUP_KEYFRAMES
        self.summary = summarize(self.hypotheses, self.probabilities, on_map, readings, starting, self.tolerance_m)


def _log_sum(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


def _first_keyframe_log_odds(keyframe: Keyframe, agreement: float) -> float:
    """Return the log odds for a given pose. `chance` is what the best wrong place scores; a given one scores less."""
    excess = (agreement - keyframe.sensor.chance) / (1 - keyframe.sensor.chance)
    return min(max(keyframe.effective_readings * (excess - _RANDOM_AGREEMENT), 0.0), _MAX_FIRST_KEYFRAME_LOG_ODDS)


@kernel
def _normalize(log_weights: Array, off_map_log_weight: float) -> tuple[Array, float, float]:
    """Return the hypotheses' probabilities, the log of the total weight, and the sum of those probabilities."""
    largest = off_map_log_weight
    for log_weight in log_weights:
        largest = max(largest, log_weight)
    probabilities, on_map = np.empty(len(log_weights)), 0.0
    for i in range(len(log_weights)):
        probabilities[i] = math.exp(log_weights[i] - largest)
        on_map += probabilities[i]
    total = on_map + math.exp(off_map_log_weight - largest)
    for i in range(len(log_weights)):
        probabilities[i] /= total
    return probabilities, largest + math.log(total), on_map / total
