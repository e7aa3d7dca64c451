"""Decides what state the robot is in, when to search, and whether to move to what a search found."""

from __future__ import annotations

import math
from collections.abc import Hashable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from mcl_localizer.core import events, gaussian, se2, verdicts
from mcl_localizer.core.belief import Belief
from mcl_localizer.core.events import Finding, Report
from mcl_localizer.core.gathering import Gathering
from mcl_localizer.core.gaussian import Estimate
from mcl_localizer.core.grid import Grid
from mcl_localizer.core.health import Health, State
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.places import Places, View
from mcl_localizer.core.se2 import Array
from mcl_localizer.core.searcher import Searcher
from mcl_localizer.core.sensors.base import Rating, Region, SensorModel
from mcl_localizer.core.tracker import Progress, Tracker

_BLIND_VARIANCE = 1.0  # Of position. Beyond it, odometry alone no longer counts as tracking.
_LEAD = 1.0  # Metres that a sensor that searches stays in charge after it was last of use.
_JUMP = 1.0  # Metres.
_LOST_SPREAD = gaussian.isotropic(1.0, 0.5)


class Localizer:
    """While the state is unlocalized or ambiguous, any pose is a guess that a search may replace."""

    def __init__(
        self,
        belief: Belief,
        motion: MotionModel,
        rng: np.random.Generator,
        report: Report,
        executor: Executor | None = None,
    ) -> None:
        self.tracker = Tracker(belief, motion, report)
        self.state = State.UNLOCALIZED
        self.health = Health()
        self.recover = True
        self.search = True  # If false, even a sensor that could search the map waits for the belief to gather.
        self._report = report
        self._gathering = Gathering(self.tracker, rng, report)
        self._signs = Health()  # By observations that name their place, while a sensor that searches leads.
        self._unled, self._helped = math.inf, False
        self._searcher = Searcher(rng, executor)
        self._grid: Grid | None = None
        self._path = np.zeros(3)  # Odometry, corrected by what was seen. It never jumps.
        self._rivals: Places | None = None
        self._hint: Estimate | None = None
        self._started = False
        self._in_use = False  # A pose was given or found, so the robot may be driving on it.
        self._was_good = False

    @property
    def searching(self) -> bool:
        return self._searcher.busy or self._hint is not None

    def estimate(self) -> Estimate | None:
        """Return the best guess, with a covariance that takes in every doubt."""
        estimate = self.tracker.estimate
        if estimate is None:
            return None
        if self.state is State.TRACKING:
            return self.tracker.easing.apply(estimate)
        doubt = _LOST_SPREAD
        if self._rivals is not None and len(self._rivals) > 1:
            doubt = doubt + self._rivals.moved_to(self._path).spread_about(estimate.pose)
        return estimate._replace(covariance=estimate.covariance + doubt)

    def set_map(self, grid: Grid) -> None:
        """Keep the pose. If it does not suit the new map, that will show like any other loss."""
        self._grid, self._rivals, self.health.proven = grid, None, False
        self._searcher.forget()

    def start_at(self, estimate: Estimate) -> None:
        """Trust a pose, for as long as the map agrees."""
        self._restart(State.TRACKING, estimate)

    def start_near(self, hint: Estimate) -> None:
        """Look near a pose at every heading, and go elsewhere only if that is clearly better."""
        self._restart(State.AMBIGUOUS, hint)
        self._hint = hint

    def start_anywhere(self) -> None:
        """Search the whole map. Any pose that there is stands in until then."""
        self._restart(State.UNLOCALIZED if self.tracker.estimate is None else State.AMBIGUOUS)

    def _restart(self, state: State, estimate: Estimate | None = None) -> None:
        self.state, self.health, self._started = state, Health(), True
        self._rivals, self._hint, self._signs = None, None, Health()
        self._searcher.forget()
        self._gathering.restart(due=state is not State.TRACKING)
        if estimate is not None:
            self.tracker.start([estimate], rough=True)
            self._in_use = True

    def observe(
        self, step: Array, plausible: bool, sensor: SensorModel[Any], observation: Any, source: Hashable, update: bool
    ) -> bool:
        """Take in the odometry step since the last observation, and this one. Say whether that was an update."""
        if not self._started:
            return False
        was, evidence, leads = self.state, sensor.evidence(observation), self.search and sensor.searches
        self._unled = 0.0 if leads and evidence > 0 else self._unled + math.hypot(step[0], step[1])
        self._helped = self._helped or not leads
        if self._helped and self._unled > _LEAD:
            return self._gather(step, plausible, sensor, observation, source, update)
        update = update and (leads or not self._seeking)
        step, rating = self._advance(step, plausible, sensor, observation, update and not self._seeking)
        if not leads:
            if sensor.identifies and rating is not None:
                self._signs.add(rating, evidence)
                self._searcher.note_sign(View(self._path, sensor, observation), source)
            return update
        self._check_health(rating, evidence, math.hypot(step[0], step[1]))
        if self.state is State.TRACKING and not self.health.doubtful and not self._signs.poor:
            self._searcher.forget()
            return update
        view = View(self._path, sensor, observation)
        if self._searcher.note(view, source) and self._rivals is not None:
            self._follow(self._rivals.after(view))
            update = True
        if self._searcher.ready and self._is_time_to_search(was):
            self._search(view)
        if (found := self._searcher.collect(view)) is not None:
            self._consider(found, view, rating)
            update = True
        return update and self.tracker.estimate is not None

    def _advance(
        self, step: Array, plausible: bool, sensor: SensorModel[Any], observation: Any, update: bool
    ) -> Progress:
        progress = self.tracker.advance(step, plausible, sensor, observation, update)
        self._path = gaussian.compose(self._path, progress.step)
        if self._hint is not None:
            self._hint = self._hint._replace(pose=se2.compose(self._hint.pose, progress.step))
        return progress

    def _gather(
        self, step: Array, plausible: bool, sensor: SensorModel[Any], observation: Any, source: Hashable, update: bool
    ) -> bool:
        """`observe`, where nothing can search."""
        gathering, evidence = self._gathering, sensor.evidence(observation)
        if self.state is not State.TRACKING and gathering.gives_up(self.health, self.recover):
            gathering.due, self._hint = True, None
        if gathering.due and evidence > 0 and self._grid is not None:
            gathering.spread(self._grid, self.health, self._hint, sensor if self.search else None, observation)
            self.state, self.health, self._rivals = State.AMBIGUOUS, Health(), None
        update = (evidence > 0 and gathering.is_news(source) or update) and not gathering.due
        anywhere, before = self.tracker.anywhere, self.tracker.estimate
        step, rating = self._advance(step, plausible, sensor, observation, update)
        if gathering.due:
            return False
        if anywhere and sensor.refines and self._in_use and before is not None and rating is not None:
            old, new = se2.compose(before.pose, step), self._estimate.pose
            if se2.separation(old, new)[0] > _JUMP:
                self._report(events.jump(old, new, f"the belief was spread, and the fit there is {rating.fit:.2f}"))
        if anywhere and not self.tracker.anywhere:
            self.health = Health()  # The ratings so far were of guesses.
        metres = math.hypot(step[0], step[1])
        if rating is not None:
            self.health.add(rating, evidence, metres)
        self.state = gathering.judge(self.state, self.health, rating, sensor, evidence, metres)
        if self.state is State.TRACKING:
            self._hint, self._in_use = None, True
        return update

    @property
    def _seeking(self) -> bool:
        return self.state in (State.UNLOCALIZED, State.AMBIGUOUS)

    @property
    def _estimate(self) -> Estimate:
        assert self.tracker.estimate is not None
        return self.tracker.estimate

    def _check_health(self, rating: Rating | None, evidence: float, metres: float) -> None:
        health = self.health
        if rating is None:
            if self.state is State.TRACKING and self._estimate.covariance[:2, :2].trace() > _BLIND_VARIANCE:
                self._lose("nothing has been in view for too long")
            return
        if health.add(rating, evidence, metres) and self._hint is None:
            self._searcher.forget()  # Earlier views may be of somewhere else.
        if health.good and not self._was_good:
            self._searcher.wake()
        self._was_good = health.good or (self._was_good and not health.poor)
        if self.state is State.TRACKING and health.poor:
            self._lose(str(health))

    def _is_time_to_search(self, was: State) -> bool:
        if self.state is State.LOST:
            return was is State.LOST  # Say lost before acting on it.
        passing = self.state is State.TRACKING and self.health.unbroken and not self._signs.poor
        return not passing or self._searcher.views > 2  # Most doubts are a passer-by, and gone within half a metre.

    def _search(self, view: View) -> None:
        known = [] if self.tracker.estimate is None else [self._estimate.pose]
        if self._rivals is not None:
            known.extend(self._rivals.moved_to(view.at).poses)
        regions: list[Region] = [None]
        if self._hint is not None:
            known.append(self._hint.pose)
            regions.insert(0, (self._hint.pose[0], self._hint.pose[1], verdicts.hint_radius(self._hint)))
        elif self.health.unbroken and not self._seeking:  # While the pose half fits, it has at most slid.
            # Unless that goes on: being carried from one corridor to another gives no shock.
            far = self.state is State.LOST or (self._searcher.views > 4 and self.health.strained)
            regions = [(known[0][0], known[0][1], verdicts.SLIDE)] + regions * far
        self._searcher.begin(view, np.reshape(known, (-1, 3)), regions)

    def _consider(self, found: Places, view: View, rating: Rating | None) -> None:
        hint, self._hint = self._hint, None
        if hint is not None and self._take_hint(found, hint, view):
            return
        if not self._seeking:
            pose = self._estimate.pose
            refuted = found.named and self._signs.poor and not len(found.near(pose))
            if self.health.unbroken and not refuted and len(nearby := found.near(pose, verdicts.SLIDE)):
                found = found.only(nearby)
            if not refuted and not verdicts.is_clearly_better(found, pose, self.health, rating):
                if self.state is State.LOST and self.health.good and len(found.near(pose)):
                    self._track(
                        f"Tracking again, with a fit of {self.health.fit:.2f}: no other place is clearly better."
                    )
                return
            against = "and agrees with the tags" if refuted else f"against {self.health.fit:.2f} here"
            evidence = f"{events.place(found.poses[0])} fits {found.fit[0]:.2f}, {against}"
            if not self._may_move(evidence) or not (refuted or verdicts.are_few(found, self.health)):
                return
        if len(found) > 1:
            self._report(Finding("ambiguous", f"{len(found)} places fit. Drive on, or give an initial pose.", "info"))
        self._follow(found)

    def _may_move(self, evidence: str) -> bool:
        if self.state is not State.LOST:  # One view may mislead. If the next search agrees, the pose moves.
            self._lose(evidence)
            return False
        if not self.recover:
            self._report(Finding("better_place", f"{evidence}, but recovery_enabled is false. Give an initial pose."))
        return self.recover

    def _take_hint(self, found: Places, hint: Estimate, view: View) -> bool:
        if (best := verdicts.nearest_to_hint(found, hint)) is None:
            self._report(Finding("initial_pose", "The initial pose was set aside: somewhere else fits better.", "info"))
            return False
        # Where the view says nothing, as along a corridor, the pose is no surer than the hint was.
        pose = found.poses[best]
        aligned = view.sensor.align(pose[np.newaxis], hint.covariance[np.newaxis], view.observation)
        self.tracker.start([Estimate(pose, hint.covariance if aligned is None else aligned.covariances[0])])
        self.health = Health()
        self.health.add(Rating(float(found.fit[best]), 0.0, 0.0) if aligned is None else aligned.rating(0))
        fit = self.health.fit
        if self.health.poor:
            self._lose(f"neither the initial pose nor anywhere else fits better than {fit:.2f}")
        else:
            self._track(f"Found the robot {events.gap(hint.pose, pose)} from the initial pose; the fit is {fit:.2f}.")
        return True

    def _follow(self, rivals: Places) -> None:
        """Put the filter on the rivals, and follow the best. The one followed so far keeps the lead in a tie."""
        old = self.tracker.estimate
        same = np.empty(0) if old is None else rivals.near(old.pose)
        if len(same) and rivals.score[same[0]] > rivals.score[0] - 0.02 * (1 + rivals.views):
            rivals = rivals.led_by(int(same[0]))
        else:
            if old is not None and self._in_use:
                evidence = f"the fit there is {rivals.fit[0]:.2f} against {self.health.fit:.2f}"
                self._report(events.jump(old.pose, rivals.poses[0], evidence))
            self.health = Health()
            self.health.add(Rating(float(rivals.fit[0]), 0.0, 0.0))
        self.state, self._rivals, self._signs = State.AMBIGUOUS, rivals, Health()
        self.tracker.start(rivals.estimates())
        if verdicts.is_certain(rivals) and not self.health.poor:
            self._track(f"Found the robot at {events.place(rivals.poses[0])}, with a fit of {rivals.fit[0]:.2f}.")
        elif len(rivals) == 1 and not rivals.complete and rivals.fit[0] > 0.6:
            self._searcher.wake()  # The last one standing may only be the least wrong. A new search will tell.

    def _lose(self, reason: str) -> None:
        self.state = State.LOST
        self._searcher.hurry()
        self._report(Finding("lost", f"Lost: {reason}."))

    def _track(self, message: str) -> None:
        self.state, self._rivals, self._in_use = State.TRACKING, None, True
        self._gathering.restart(due=False)
        self._report(Finding("found", message, "info"))
