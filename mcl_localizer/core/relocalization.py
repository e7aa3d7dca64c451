"""Finds rivals to the pose: by searching the map where a laser can, and otherwise by spreading the filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.background import submit
from mcl_localizer.core.decision import Decision
from mcl_localizer.core.hypotheses import Hypotheses
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.places import Past, Places, trace_back
from mcl_localizer.core.reading import Motion, Reading
from mcl_localizer.core.sensors.laser.scan import Scan, panorama
from mcl_localizer.core.tracker import Tracker
from mcl_localizer.core.views import MEMORY

_NEAR, _MOST_NEAR = 2.0, 40  # Metres around the pose that are searched for a slide, and the places taken from there.
_MATTERS = 1.5  # The log odds against a place nearby, at which it would still lower the confidence.
_FIRST_PAUSE = 1.0  # Metres between searches while the robot is not found, since one may miss it. They grow.
_PANORAMA = 60.0  # Units of evidence that a search is made with, if the recent views have that many.
_PATIENCE = 4.0  # A spread filter may take this many times the evidence that a search would need.
_NEARBY, _ANY_HEADING = gaussian.isotropic(0.4, 0.25), gaussian.isotropic(0.7, 3.0)
_PROPOSED = gaussian.isotropic(0.03, 0.015)


class _Search(NamedTuple):
    result: Future[Places]
    newest: Past  # The last view that it knows of.
    far: bool  # It is of the whole map.


class Relocalization:
    def __init__(
        self,
        hypotheses: Hypotheses,
        decision: Decision,
        tracker: Tracker,
        rng: np.random.Generator,
        executor: Executor | None,
        search: bool,
    ) -> None:
        self._hypotheses, self._decision, self._tracker = hypotheses, decision, tracker
        self._rng, self._executor, self._may_search = rng, executor, search
        self._grid: Grid | None = None
        self._search: _Search | None = None
        self._complete_at: Past | None = None  # The newest view when no place that fits could be missing.
        self.restart(asked=False)

    @property
    def waiting(self) -> bool:
        """Whether the whole map is being searched, or is about to be."""
        return self._asked or (self._search is not None and self._search.far)

    @property
    def confirmed(self) -> bool:
        """Whether no place that fits is missing from the hypotheses."""
        return bool(history := self._hypotheses.history) and history[-1] is self._complete_at

    def set_area(self, grid: Grid) -> None:
        self._grid = grid

    def restart(self, asked: bool) -> None:
        """Drop any search that is running. If one is `asked` for, it begins at the next observation."""
        if self._search is not None:
            self._search.result.cancel()
        self._search, self._asked, self._spread = None, asked, False
        self._pause, self._due = _FIRST_PAUSE, 0.0

    def find_rivals(self, reading: Reading, motion: Motion, filtered: Estimate | None) -> None:
        """Take the filter's estimate, if it is of another place than the pose, and search if a laser can."""
        hypotheses, tracker, searching = self._hypotheses, self._tracker, self._may_search and motion.watched
        if filtered is not None and (filtered.is_compact() or not tracker.exploring):
            hypotheses.propose(filtered, reading, motion.end, tracker.estimate, refined=searching)
        elif filtered is not None and not searching and not self._decision.in_use:
            tracker.guess(filtered)  # It is still one place of many.
            hypotheses.stand_in(filtered, motion.end)
        if not hypotheses.history:
            return
        if not searching:  # A filter that has gathered has ruled out every other place.
            gathered = not tracker.exploring or (filtered is not None and filtered.is_compact())
            self._complete_at = hypotheses.history[-1] if gathered else self._complete_at
        elif reading.is_scan:
            if self._search is None:
                self._search_if_due(reading, motion.end)
            if self._search is not None and self._search.result.done():
                self._collect(self._search)

    def _search_if_due(self, reading: Reading, at: Array) -> None:
        """Search where a place that has not been found could win by now, and before any place is believed."""
        hypotheses, decision = self._hypotheses, self._decision
        unsure, driven = not decision.believed or hypotheses.confidence < 0.5, hypotheses.history[-1].view.driven
        far = self._asked or hypotheses.unfound_far > hypotheses.total
        if far or (unsure and (driven > self._due or (not self.confirmed and decision.awaits_search()))):
            self._pause = min(1.5 * self._pause, MEMORY / 2) if unsure else _FIRST_PAUSE
            self._due, self._asked, far = driven + self._pause, False, True
        elif hypotheses.unfound_near < hypotheses.total - _MATTERS:
            return
        history, pose = list(hypotheses.history), self._tracker.predicted
        rng = np.random.default_rng(self._rng.integers(2**63))  # The work may run beside the filter.

        def work() -> Places:
            return trace_back(Places.of(at, _candidates(reading, at, history, pose, far, rng)), reading, history)

        hypotheses.searched(far)
        self._search = _Search(submit(self._executor, work), history[-1], far)

    def _collect(self, search: _Search) -> None:
        history, self._search = list(self._hypotheses.history), None
        known = [index for index, past in enumerate(history) if past is search.newest]
        if not known:  # The robot has been carried since.
            self._asked = self._asked or search.far
            return
        self._hypotheses.admit(search.result.result(), history[known[0] + 1 :])
        self._complete_at = history[-1] if search.far else self._complete_at

    def spread_if_due(self, reading: Reading, motion: Motion) -> None:
        """With no laser to search, spread the filter once the pose is likelier wrong than right, or if that failed."""
        hypotheses = self._hypotheses
        if (self._may_search and motion.watched) or self._grid is None:
            return
        self._spread = self._spread and hypotheses.confidence < 0.9
        failed = hypotheses.unfound_far > hypotheses.total + (_PATIENCE - 1) * hypotheses.log_count
        lost = bool(hypotheses.history) and hypotheses.probabilities.sum() < 0.5 and self._decision.may_move
        if (self._asked or (lost and (failed or not self._spread))) and reading.sensor.evidence(reading.observation):
            self._tracker.spread(self._grid, self._likely(reading))
            hypotheses.searched(far=True)
            self._asked, self._spread = False, True

    def _likely(self, reading: Reading) -> list[Estimate]:
        """Return where a spread should lean to: the pose, since the alarm may be false, and the sensor's proposals."""
        likely, pose, share = [], self._tracker.estimate, 0.0
        if pose is not None and self._decision.in_use:
            share = min(max(self._hypotheses.confidence, 0.1), 0.99)
            likely.append(Estimate(pose.pose, pose.covariance + _NEARBY, 0.7 * share))
            likely.append(Estimate(pose.pose, pose.covariance + _ANY_HEADING, 0.3 * share))
        poses = reading.sensor.propose(reading.observation, self._rng) if self._may_search else None
        if poses is None or not len(poses):
            return likely
        shares = np.ones(len(poses))
        if likely:  # Bad odometry is commoner than being carried.
            metres, radians = se2.separation(poses, likely[0].pose)
            shares += 300 * np.exp(-(metres**2) - radians**2)
        shares *= 0.8 * (1 - share) / shares.sum()
        return likely + [Estimate(pose, _PROPOSED, share) for pose, share in zip(poses, shares, strict=True)]


def _candidates(
    reading: Reading, at: Array, history: Sequence[Past], pose: Estimate | None, far: bool, rng: np.random.Generator
) -> Array:
    """Return poses at which the scan fits: near the pose, and if `far` where a tag allows and anywhere else."""
    sensor, scan, found = reading.sensor, reading.observation, [np.empty((0, 3))]
    if pose is not None:
        radius = max(_NEAR, 3 * math.sqrt(gaussian.widest(pose.covariance)))
        found.append(sensor.search(scan, rng, (pose.pose[0], pose.pose[1], radius))[:_MOST_NEAR])
    if far:
        views = [past.view for past in reversed(history)]
        tag = next((view for view in views if view.sensor.identifies), None)
        if tag is not None and (poses := tag.sensor.propose(tag.observation, rng)) is not None:
            poses = se2.compose(poses, se2.between(tag.at, at))
            found.append(poses[np.argsort(-sensor.log_likelihood(poses, scan))[:_MOST_NEAR]])
        views = [view for view in views if isinstance(view.observation, Scan)]
        views = views[: np.searchsorted(np.cumsum([view.evidence for view in views]), _PANORAMA)]
        found.append(sensor.search(panorama(scan, [(se2.between(at, v.at), v.observation) for v in views]), rng))
    return np.concatenate(found)
