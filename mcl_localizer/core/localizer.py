"""Decides what state the robot is in, when to search, and whether to move to what a search found."""

from __future__ import annotations

import math
from collections.abc import Hashable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from mcl_localizer.core import events, gaussian, se2
from mcl_localizer.core.belief import Belief
from mcl_localizer.core.events import Finding, Report
from mcl_localizer.core.gaussian import Estimate
from mcl_localizer.core.grid import Grid
from mcl_localizer.core.health import Health, State
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.places import Places, View
from mcl_localizer.core.se2 import Array
from mcl_localizer.core.searcher import Searcher
from mcl_localizer.core.sensors.base import Rating, Region, SensorModel
from mcl_localizer.core.tracker import CLEARLY_BETTER, Tracker

_CONVINCING = 0.7  # A fit that a wrong place seldom reaches with no rival.
_SHOCK = 0.3  # A fall in fit after which earlier views may be of somewhere else.
_BLIND_VARIANCE = 1.0
_HINT_RADIUS = 2.0
_SLEW = 0.15  # Metres for each observation. A larger correction would jolt the controller.
_SLIDE = 2.5  # Metres that a pose may drift along a corridor unnoticed.
_FEW = 8  # Places. The best of many more is hardly likelier than any.
_NO_LAG = np.zeros(3)
_LOST_SPREAD = gaussian.isotropic(1.0, 0.5)


class Localizer:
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
        self._report = report
        self._searcher = Searcher(rng, executor)
        self._grid: Grid | None = None
        self._path = np.zeros(3)  # Odometry, corrected by what was seen. It never jumps.
        self._rivals: Places | None = None
        self._hint: Estimate | None = None
        self._seeking = False  # The pose, if there is one, is a guess that any search may replace.
        self._proven = False  # The map has confirmed this pose, and no sudden change has contradicted it.
        self._unbroken = False  # Nothing since it was confirmed suggests that the robot was carried.
        self._was_good = False
        self._in_use = False  # A pose was given or found, so the robot may be driving on it.
        self._lag = _NO_LAG  # What is left of a correction that is being let out gradually.

    @property
    def searching(self) -> bool:
        return self._searcher.busy or self._hint is not None

    def estimate(self) -> Estimate | None:
        """Return the best guess, with a covariance that takes in every doubt."""
        estimate = self.tracker.estimate
        if estimate is None or (self.state is State.TRACKING and self._lag is _NO_LAG):
            return estimate
        if self.state is State.TRACKING:
            return Estimate(estimate.pose - self._lag, estimate.covariance + np.outer(self._lag, self._lag))
        if self.state is State.AMBIGUOUS and self._rivals is not None and len(self._rivals) > 1:
            doubt = self._rivals.moved_to(self._path).spread_about(estimate.pose)
        else:
            doubt = _LOST_SPREAD
        return estimate._replace(covariance=estimate.covariance + doubt)

    def set_map(self, grid: Grid) -> None:
        """Keep the pose. If it does not suit the new map, that will show like any other loss."""
        self._grid, self._rivals = grid, None
        self._proven = self._unbroken = False
        self._searcher.forget()

    def start_at(self, estimate: Estimate) -> None:
        """Trust a pose, for as long as the map agrees."""
        self._restart(State.TRACKING, seeking=False)
        self.tracker.start([estimate], rough=True)
        self._in_use = True

    def start_near(self, hint: Estimate) -> None:
        """Look near a pose at every heading, and go elsewhere only if that is clearly better."""
        self._restart(State.AMBIGUOUS, seeking=True)
        self.tracker.start([hint], rough=True)
        self._in_use = True
        self._hint = hint

    def start_anywhere(self) -> None:
        """Search the whole map. Any pose that there is stands in until then."""
        self._restart(State.UNLOCALIZED if self.tracker.estimate is None else State.AMBIGUOUS, seeking=True)

    def _restart(self, state: State, seeking: bool) -> None:
        self.state, self._seeking, self.health = state, seeking, Health()
        self._rivals = self._hint = None
        self._lag = _NO_LAG
        self._proven = self._unbroken = False
        self._searcher.forget()

    def observe(
        self, step: Array, plausible: bool, sensor: SensorModel[Any], observation: Any, source: Hashable, update: bool
    ) -> bool:
        """Take in the odometry step since the last observation, and this one. Say whether the belief changed."""
        tracker = self.tracker
        before, was = tracker.estimate, self.state
        step = tracker.vet(step, plausible, sensor, observation)
        filtering = update and not self._seeking and (before is not None or tracker.anywhere)
        rating = tracker.advance(step, sensor, observation, filtering)
        self._extend_path(step, before, rating)
        if rating is not None:
            self._check_health(rating, sensor.evidence(observation))
        elif (
            self.state is State.TRACKING and before is not None and before.covariance[:2, :2].trace() > _BLIND_VARIANCE
        ):
            self._lose("nothing has been in view for too long")
        if self.state is State.TRACKING and not self.health.doubtful:
            self._unbroken = self.health.known
            self._searcher.forget()
            return filtering
        view = View(self._path, sensor, observation)
        if self._searcher.note(view, source) and self._rivals is not None:
            self._follow(self._rivals.after(view))
            filtering = True
        if self._wants_search() and (
            was is State.LOST or self.state is not State.LOST
        ):  # Say lost before acting on it.
            self._search(view)
        found = self._searcher.collect(view)
        if found is not None:
            self._consider(found, view, rating)
        return filtering or found is not None or (update and tracker.estimate is not None)

    def _extend_path(self, step: Array, before: Estimate | None, rating: Rating | None) -> None:
        after = self.tracker.estimate
        if self._hint is not None:
            self._hint = self._hint._replace(pose=se2.compose(self._hint.pose, step))
        if before is not None and after is not None and rating is not None:
            corrected = se2.between(before.pose, after.pose)
            metres = se2.separation(corrected, step)[0]
            if (_SLEW < metres < 4 * before.covariance[:2, :2].trace() ** 0.5 and self._proven) or self._lag is not _NO_LAG:
                lag = (self._lag + after.pose - se2.compose(before.pose, step)) * (1, 1, 0)
                left = math.hypot(lag[0], lag[1]) - _SLEW
                self._lag = lag * (left / (left + _SLEW)) if 0 < left < 1 else _NO_LAG
            if metres < 0.3 and rating.fit > 0.5:
                step = corrected
        self._path = se2.compose(self._path, step)

    def _check_health(self, rating: Rating, evidence: float) -> None:
        health = self.health
        if health.good and evidence * (health.fit - rating.fit) > _SHOCK and self._hint is None:
            self._unbroken = False
            self._searcher.forget()
        health.add(rating, evidence)
        if health.good and not self._was_good:
            self._searcher.hurry()
        self._was_good = health.good or (self._was_good and not health.poor)
        if self.state is State.TRACKING:
            self._proven = self._proven or health.good
            if health.poor:
                self._lose(f"the fit is {health.fit:.2f}, and the map rules out {health.conflict:.0%} of the readings")
        self._proven = self._proven and (self._unbroken or not health.contradicted)

    def _wants_search(self) -> bool:
        if self._searcher.busy or not (self._seeking or self.tracker.estimate is not None):
            return False
        return self._searcher.rested

    def _search(self, view: View) -> None:
        known = [] if self.tracker.estimate is None else [self.tracker.estimate.pose]
        if self._rivals is not None:
            known.extend(self._rivals.moved_to(view.at).poses)
        regions: list[Region] = [None]
        if self._hint is not None:
            known.append(self._hint.pose)
            regions.insert(0, (self._hint.pose[0], self._hint.pose[1], _radius(self._hint)))
        elif self._unbroken:  # It may have slid along a corridor, but while it still half fits it is not elsewhere.
            regions = [(self._pose[0], self._pose[1], _SLIDE)] + regions * (self.state is State.LOST)
        self._searcher.begin(view, np.reshape(known, (-1, 3)), regions)

    def _consider(self, found: Places, view: View, rating: Rating | None) -> None:
        hint, self._hint = self._hint, None
        if hint is not None and self._take_hint(found, hint, view):
            return
        if self._unbroken and not self._seeking and len(nearby := found.near(self._pose, _SLIDE)):
            found = replace(found.only(nearby), crowded=False)
        if self._seeking or self._is_clearly_better(found, rating):
            self._unbroken = False
            self._seeking, self.state = True, State.AMBIGUOUS
            self._follow(found, fresh=True)
            if len(found) == 1 and not found.crowded and self._is_convincing(found):
                self._track(f"Found the robot at {events.place(found.poses[0])}, with a fit of {found.fit[0]:.2f}.")
        elif self.state is State.LOST and self.health.good and len(found.near(self._pose)):
            self._track(
                f"Tracking again: the fit is back at {self.health.fit:.2f}, and no other place is clearly better."
            )

    def _is_convincing(self, found: Places) -> bool:
        """A middling fit, as in a crowd, convinces only once it has held over a few metres."""
        return bool(found.fit[0] > _CONVINCING or (found.views > 6 and found.fit[0] > 0.4 and self.health.good))

    def _take_hint(self, found: Places, hint: Estimate, view: View) -> bool:
        """Settle on the place nearest the hint, of those that fit about as well as any."""
        metres, radians = se2.separation(found.poses, hint.pose)
        eligible = (metres < _radius(hint)) & (found.deficit < 0.05)
        if not eligible.any():
            self._report(Finding("initial_pose", "The initial pose was set aside: somewhere else fits better.", "info"))
            return False
        best = int(np.argmin(np.where(eligible, metres + 0.5 * radians + 30 * found.deficit, math.inf)))
        # Where the view says nothing, as along a corridor, the pose is no surer than the hint was.
        aligned = view.sensor.align(found.poses[best : best + 1], hint.covariance[np.newaxis], view.observation)
        covariance = hint.covariance if aligned is None else aligned.covariances[0]
        self.tracker.start([Estimate(found.poses[best], covariance)], rough=False)
        self.health = Health()
        if aligned is not None:
            self.health.add(aligned.rating(0), 1.0)
        offset = events.gap(hint.pose, found.poses[best])
        self._track(f"Found the robot {offset} from the initial pose, with a fit of {found.fit[best]:.2f}.")
        if self.health.poor:
            self.state = State.LOST
        return True

    def _is_clearly_better(self, found: Places, rating: Rating | None) -> bool:
        health = self.health
        mine = max(health.fit, rating.fit if rating else -1)
        if self._proven:  # A robot that drove into unmapped space is not lost because some mapped room looks the same.
            mine += max(health.unmapped, rating.unmapped if rating else 0)
        best = float(found.fit[0])
        margin, floor = (0.6 * CLEARLY_BETTER, 0.6) if health.contradicted else (CLEARLY_BETTER, _CONVINCING + 0.05)
        if best < max(mine + margin, floor) or len(found.near(self._pose, 0.2, 0.1)):
            return False
        if self._unbroken and not len(found.near(self._pose, _SLIDE)) and (best < 0.85 or found.views < 4):
            return False  # It has not been carried, so it takes much more to believe that it is far away.
        if len(found) > (1 if self.state is not State.LOST else _FEW if health.fit > 0 else math.inf):
            return False
        if self.state is not State.LOST:  # One view may mislead. If the next search agrees, the pose moves.
            self._lose(f"{events.place(found.poses[0])} fits {best:.2f}, and here only {mine:.2f}")
            return False
        if not self.recover:
            message = f"{events.place(found.poses[0])} fits {best:.2f} against {health.fit:.2f}, but recovery_enabled is false."
            self._report(Finding("better_place", message + " Give an initial pose to move there."))
        return self.recover

    def _follow(self, rivals: Places, fresh: bool = False) -> None:
        """Put the filter on the rivals, and follow the best. The one followed so far keeps the lead in a tie."""
        old, old_fit = self.tracker.estimate, self.health.fit
        same = np.empty(0, dtype=int) if old is None else rivals.near(old.pose)
        if len(same) and rivals.score[same[0]] > rivals.score[0] - 0.1 * min(1.0, rivals.views / 3):
            rivals = rivals.led_by(int(same[0]))
        else:
            self.health = Health()
            self.health.add(Rating(float(rivals.fit[0]), 0.0, 0.0), 1.0)
            if old is not None and self._in_use:
                evidence = f"the fit there is {rivals.fit[0]:.2f} against {old_fit:.2f}, and {len(rivals)} place(s) fit"
                self._report(events.jump(old.pose, rivals.poses[0], evidence))
        if not fresh and len(rivals) == 1 and len(self._rivals or ()) > 1 and rivals.fit[0] > 0.4:
            self._searcher.hurry()  # The last one standing may only be the least wrong. A new search will tell.
        if fresh and len(rivals) > 1:
            self._report(Finding("ambiguous", f"{len(rivals)} places fit. Drive on, or give an initial pose.", "info"))
        self._rivals = rivals
        self.tracker.start(rivals.estimates(), rough=False)

    def _lose(self, reason: str) -> None:
        self.state = State.LOST
        self._searcher.hurry()
        self._report(Finding("lost", f"Lost: {reason}."))

    def _track(self, message: str) -> None:
        self.state, self._seeking, self._rivals = State.TRACKING, False, None
        self._in_use, self._lag = True, _NO_LAG
        self._report(Finding("found", message, "info"))

    @property
    def _pose(self) -> Array:
        assert self.tracker.estimate is not None
        return self.tracker.estimate.pose


def _radius(hint: Estimate) -> float:
    return max(_HINT_RADIUS, 3 * math.sqrt(max(hint.covariance[0, 0], hint.covariance[1, 1])))
