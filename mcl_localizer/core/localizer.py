"""The whole update, from a reading to a pose and a state."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base import events
from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.base.state import State
from mcl_localizer.core.base.thresholds import SAME_PLACE_DISTANCE
from mcl_localizer.core.filters.base import Belief
from mcl_localizer.core.maps.frontier import is_reachable
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.dead_reckoning import DeadReckoning
from mcl_localizer.core.odometry.keyframe_policy import KeyframePolicy
from mcl_localizer.core.odometry.step import Motion
from mcl_localizer.core.odometry.wheels import WheelOdometry
from mcl_localizer.core.posterior.keyframes import Keyframe, KeyframeSelector
from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.posterior.reinitializer import GlobalReinitializer
from mcl_localizer.core.posterior.search_scheduler import SearchScheduler
from mcl_localizer.core.posterior.state_machine import Phase, StateMachine
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.core.tracking.range_scale import RangeScale
from mcl_localizer.core.tracking.tracker import Tracker

_GIVEN_POSE_ERROR = gaussian.isotropic(0.12, 0.08)  # Covariance of a trusted pose, beyond its own. Chosen.
_CLICK_ERROR = gaussian.isotropic(0.5, 0.8)  # The same for a click in RViz. Chosen.
_KIDNAP_GIVEN_OUTLIER = 0.1  # That a scan which matches none before it is sound, and not corrupt. Chosen.
_STALE_MAP_PROBABILITY = 0.9  # At which the user is told. Chosen.


class Output(NamedTuple):
    state: State
    fit: float
    confidence: float
    estimate: Estimate | None
    error_bound_m: float | None = None  # Two standard deviations, while only they prevent `tracking`.


class Localizer:
    """Passes values from each part to the next. Without `search`, a laser too finds the robot by the filter alone."""

    def __init__(
        self,
        belief: Belief,
        motion: MotionModel,
        rng: np.random.Generator,
        report: Report,
        executor: Executor | None = None,
        search: bool = True,
    ) -> None:
        self._report = report
        self._search_enabled = search
        self._wheels = WheelOdometry(motion, report)
        self._dead_reckoning = DeadReckoning(self._wheels, report)
        self._range_scales: dict[Hashable, RangeScale] = defaultdict(lambda: RangeScale(report))
        self._policy = KeyframePolicy()
        self._tracker = Tracker(belief)
        self._keyframes = KeyframeSelector()
        self._posterior = PlacePosterior()
        self._machine = StateMachine(report)
        self._search = SearchScheduler(rng, executor)
        self._reinitializer = GlobalReinitializer(rng if search else None)

    def update(self, reading: Reading) -> bool:
        """Take in an observation and the step to it. Say whether that updated the filter or reseeded it."""
        tracker, posterior, machine = self._tracker, self._posterior, self._machine

        # Measure the step twice: by wheel odometry, and by matching the scan to the recent ones.
        if not self._policy.should_match(reading, self.wheels_are_coarse):
            return False
        reading = self._range_scales[reading.source].apply(reading) if reading.is_scan else reading
        motion = self._dead_reckoning.step(reading, tracker.prefers_scan_odometry, tracker.wheels_refuted)
        settled = machine.is_tracking and tracker.is_settled and not self.searching
        if not self._policy.is_keyframe(reading, motion, settled) or machine.phase is Phase.IDLE:
            return False
        can_search = self._search_enabled and motion.has_recent_scan
        if not can_search:
            self._reinitialize_if_due(reading)

        # Each step moves one track. Where the two tracks differ, the map selects one.
        other_place = tracker.update(reading, motion, machine.is_tracking, self._wheels.scale_sigma)

        # Weigh the pose against other places by newly seen surface. Add any that the filter or a search has found.
        accepted = machine.phase is Phase.ACCEPTED
        if accepted and tracker.fit.take_recovery() and not machine.is_tracking:
            self._keyframes.reset()  # The surface in view was weighed at a wrong pose.
        if (keyframe := self._keyframes.select(reading, motion)) is not None:
            posterior.update(keyframe, tracker.estimate, tracker.predicted, tracker.fit.ratings, accepted)
        self._add_hypotheses(reading, motion, other_place, can_search)

        # Move the pose if another place is decisively likelier. Then set the confidence and the state.
        if (row := machine.select_hypothesis(posterior.summary, posterior.is_complete, tracker.estimate)) is not None:
            self._move_to_hypothesis(row, reading, motion)
        if (estimate := tracker.published) is not None:
            wrong_track = tracker.wrong_track_probability
            machine.update(
                posterior.summary,
                estimate,
                wrong_track,
                posterior.verified_probability,
                tracker.fit.value,
                posterior.is_complete,
                self.searching,
            )

        self._calibrate(reading, motion)
        if keyframe is not None and can_search:
            self._match_cloud_to_posterior()
            self._report_stale_map(keyframe)
        return tracker.filter_updated or row is not None

    def _reinitialize_if_due(self, reading: Reading) -> None:
        posterior, machine = self._posterior, self._machine
        if (area := self._reinitializer.area_if_due(reading, posterior, machine.may_jump)) is not None:
            pose = self._tracker.estimate if machine.pose_in_use else None
            self._tracker.reseed_filter(self._reinitializer.prior(reading, pose, posterior.summary.probability), area)
            posterior.begin_search()

    def _add_hypotheses(self, reading: Reading, motion: Motion, filtered: Estimate | None, can_search: bool) -> None:
        posterior, tracker, is_global = self._posterior, self._tracker, self._tracker.filter_is_global
        converged = not is_global or (filtered is not None and filtered.is_compact())
        if filtered is not None and converged and not (is_global and can_search):
            posterior.add_filter_estimate(filtered, reading, motion.pose, tracker.estimate, scans_refine=can_search)
        elif filtered is not None and not can_search and not self._machine.pose_in_use:
            tracker.set_tracks(filtered)  # It is still one cluster of many.
            posterior.set_placeholder(filtered, motion.pose)
        if can_search:
            need = self._machine.search_need(posterior.summary, posterior.verified_probability)
            self._search.update(reading, motion.pose, posterior, need)
        elif converged:  # The filter has ruled out every other place.
            posterior.mark_complete()
        is_halted = motion.parked and self._machine.pose_in_use and not self._machine.is_tracking
        if is_halted and reading.is_scan:  # No new surface will come into view.
            posterior.drop_misfits(reading, motion.pose, tracker.estimate, tracker.fit.ratings.fit)

    def _move_to_hypothesis(self, row: int, reading: Reading, motion: Motion) -> None:
        tracker, posterior = self._tracker, self._posterior
        old, old_fit = tracker.estimate, tracker.fit.value
        posterior.move_to(motion.pose, old)
        tracker.start(new := posterior.publish(row))
        tracker.correct(reading, motion)
        distance = math.inf if old is None else gaussian.pose_distance(old.pose, new.pose)
        if distance > 2 * SAME_PLACE_DISTANCE or not posterior.verification.is_verified:
            posterior.verify_found_pose(tracker.fit.ratings if reading.is_scan else None, self._machine.pose_in_use)
        if old is not None and self._machine.pose_in_use and distance > SAME_PLACE_DISTANCE:
            reason = f"the fit there is {tracker.fit.value:.2f} against {old_fit:.2f}"
            self._report(events.jump(old.pose, new.pose, reason))

    def _calibrate(self, reading: Reading, motion: Motion) -> None:
        """Ranges that are out of scale may be what prevents `tracking`, so they need only the right place."""
        estimate, machine = self._tracker.published, self._machine
        self._wheels.learn(motion, estimate if machine.is_tracking and self._tracker.tracks_agree else None)
        is_placed = machine.phase is Phase.ACCEPTED and self._posterior.summary.probability > 0.5
        if reading.is_scan and is_placed and estimate is not None:
            self._range_scales[reading.source].learn(reading, estimate.pose, motion.path_m)

    def _match_cloud_to_posterior(self) -> None:
        """Until a pose is in use, the particle cloud shows every hypothesis."""
        tracker = self._tracker
        if not self._machine.pose_in_use and len(self._posterior.hypotheses) > 1:
            tracker.reseed_filter(self._posterior.estimates())
        elif tracker.filter_is_global and tracker.estimate is not None:
            tracker.reseed_filter([tracker.estimate])

    def _report_stale_map(self, keyframe: Keyframe) -> None:
        if self._machine.is_tracking and self._posterior.stale_map_probability(keyframe) > _STALE_MAP_PROBABILITY:
            hypotheses = self._posterior.hypotheses
            where = events.format_pose(hypotheses.poses[hypotheses.published_row])
            message = f"The map looks out of date near {where}. Tracking goes on from the robot's own motion."
            self._report(Finding("map_stale", message, "info"))

    @property
    def state(self) -> State:
        return self._machine.state

    @property
    def odometry(self) -> Array:
        """The dead-reckoning pose, which never jumps."""
        pose, move = self._dead_reckoning.pose, self._policy.unmatched_move
        return pose if move is None else gaussian.compose(pose, move)

    @property
    def wheels_are_coarse(self) -> bool:
        return self._dead_reckoning.wheels_are_coarse

    @property
    def searching(self) -> bool:
        """Whether the whole map is being searched, or is about to be."""
        return self._posterior.search_requested or self._search.is_running

    def output(self, observed: bool = True) -> Output:
        """Return all that is published. A pose that no sensor has `observed` of late is lost."""
        tracker, machine, estimate = self._tracker, self._machine, self._tracker.published
        if estimate is not None and (step := self._policy.step_since_keyframe) is not None:
            estimate = Estimate(*gaussian.predict(estimate.pose, estimate.covariance, *step))
        if estimate is not None and not machine.is_tracking and machine.error_bound_m is None:
            added = tracker.other_track_covariance() + self._posterior.added_covariance(machine.pose_in_use)
            estimate = estimate._replace(covariance=estimate.covariance + added)
        if estimate is not None and not observed:
            return Output(State.LOST, tracker.fit.value, 0.0, estimate)
        confidence = machine.confidence * (1 - _KIDNAP_GIVEN_OUTLIER * self._policy.last_scan_was_outlier)
        return Output(machine.state, tracker.fit.value, confidence, estimate, machine.error_bound_m)

    def configure(
        self,
        motion: MotionModel,
        recover: bool = True,
        match_scans: bool = True,
        learn: bool = True,
        tolerance_m: float = SAME_PLACE_DISTANCE,
    ) -> None:
        """Without `recover`, a wrong pose is only reported. Without `match_scans`, there is no scan track."""
        self._wheels.configure(motion, learn)
        self._tracker.use_scan_track = match_scans
        self._machine.recovery_enabled = recover
        self._machine.tolerance_m = self._tracker.tolerance_m = self._posterior.tolerance_m = tolerance_m
        self._policy.force_next()

    def force_keyframe(self) -> None:
        """Make the next observation a keyframe, and count any new surface in it."""
        self._policy.force_next()
        self._keyframes.force_next()

    def reset(self) -> None:
        """Discard what was learnt about the robot. Each new pose and map does that."""
        self._wheels.reset()
        self._tracker.reset()
        for scale in self._range_scales.values():
            scale.reset()

    def forget_odometry(self) -> None:
        """Reset, and take the step to the next reading as unknown."""
        self._dead_reckoning.forget_velocity()
        self.reset()

    def set_map(self, grid: Grid) -> None:
        """Keep the pose, but test it as if it had just been given."""
        self._posterior.set_area(grid.free_area)
        self._reinitializer.area = grid
        if self._machine.phase is Phase.ACCEPTED:
            self._restart(self._tracker.estimate, _GIVEN_POSE_ERROR, search=False)
        elif self._machine.phase is not Phase.IDLE:
            self._restart(self._tracker.estimate, None, search=True)

    def set_free_space(self, grid: Grid) -> None:
        """Take other free space on the same map, as with a new mask. The pose and its evidence stay."""
        self._reinitializer.area = grid

    def start_at(self, estimate: Estimate) -> None:
        """Accept a pose, until another place is decisively likelier."""
        self._policy.discard_pending()
        self._tracker.start(estimate._replace(covariance=estimate.covariance + _GIVEN_POSE_ERROR))
        self._machine.restart(Phase.ACCEPTED)
        self._restart(estimate, _GIVEN_POSE_ERROR, search=False)

    def start_near(self, click: Estimate) -> None:
        """Search near a pose at every heading, and go elsewhere only if that is clearly likelier."""
        self._policy.discard_pending()
        self._tracker.start(click)
        self._machine.restart(Phase.SEARCH_REQUESTED)
        self._restart(click, _CLICK_ERROR, search=True)

    def start_anywhere(self) -> None:
        """Search the whole map. Until that returns, any pose that there is stays published."""
        self._machine.restart(Phase.SEARCH_REQUESTED if self._machine.pose_in_use else Phase.GLOBAL)
        self._restart(self._tracker.estimate, None, search=True)

    def _restart(self, pose: Estimate | None, error: Array | None, search: bool) -> None:
        area = self._reinitializer.area
        reachable = not (pose is None or error is None or area is None) and is_reachable(area, pose.pose[:2])
        self._posterior.start(self.odometry, pose, error, search, reachable)
        self._policy.force_next()
        for part in (self._keyframes, self._search, self._reinitializer, self):
            part.reset()
