"""Finds rivals to the pose by searching the map with a laser, within a budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from enum import Enum, auto

import numpy as np

from mcl_localizer.core.base.background import submit
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.posterior.hypotheses import KeyframeRecord, PoseHypotheses, trace_back
from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.sensors.laser.scan import Scan, panorama
from mcl_localizer.core.sensors.reading import Reading

_BUDGET, _REFILL = 4.0, 12.0  # Searches that may follow each other at once, and the seconds that earn another.
_PAUSE = 1.5  # Metres between searches while the robot is not found, since one may miss it.
_NEAR, _MOST_NEAR = 2.0, 40  # Metres around the pose that are searched more closely, and the places taken from there.
_PANORAMA = 60.0  # Units of evidence that a search is made with, if the recent views have that many.


class Need(Enum):
    NONE = auto()  # The pose is believed, and likelier right than wrong.
    LOOK = auto()  # It is not.
    CONFIRM = auto()  # A place will be believed, unless a search finds one as good.


class SearchScheduler:
    def __init__(self, rng: np.random.Generator, executor: Executor | None) -> None:
        self._rng, self._executor = rng, executor
        self._running: tuple[Future[PoseHypotheses], KeyframeRecord] | None = (
            None  # With the last view that it knows of.
        )
        self.reset()

    @property
    def running(self) -> bool:
        return self._running is not None

    def reset(self) -> None:
        if self._running is not None:
            self._running[0].cancel()
        self._running, self._budget, self._next = None, _BUDGET, 0.0

    def update(self, reading: Reading, at: Array, hypotheses: PlacePosterior, need: Need) -> None:
        """Begin a search if one is due, and add the places of one that has ended to the hypotheses."""
        self._budget = min(self._budget + abs(reading.seconds) / _REFILL, _BUDGET)
        if not (reading.is_scan and hypotheses.history):
            return
        if self._running is None and self._is_due(hypotheses, need):
            history, rng = list(hypotheses.history), np.random.default_rng(self._rng.integers(2**63))
            self._budget, self._next = max(self._budget - 1, 0.0), history[-1].view.driven + _PAUSE
            near = hypotheses.places.only(np.arange(min(len(hypotheses.places), 1)))
            hypotheses.note_search()

            def work() -> PoseHypotheses:
                return trace_back(PoseHypotheses.of(at, _candidates(reading, at, history, near, rng)), reading, history)

            self._running = submit(self._executor, work), history[-1]
        if self._running is not None and self._running[0].done():
            (found, newest), self._running = self._running, None
            hypotheses.take_search(found.result(), newest)

    def _is_due(self, hypotheses: PlacePosterior, need: Need) -> bool:
        """The less a search is needed, the more of the budget it must leave for those that matter."""
        if hypotheses.awaits_search:
            return True
        if need is Need.CONFIRM and not hypotheses.complete:
            return self._budget >= 1
        could_win = hypotheses.unfound > hypotheses.total
        if need is Need.NONE:
            return could_win and self._budget >= _BUDGET
        return (could_win or hypotheses.history[-1].view.driven > self._next) and self._budget >= 2


def _candidates(
    reading: Reading, at: Array, history: Sequence[KeyframeRecord], near: PoseHypotheses, rng: np.random.Generator
) -> Array:
    """Return poses at which the scan fits: near the pose, where a tag allows, and anywhere else."""
    sensor, scan, found = reading.sensor, reading.observation, []
    for (x, y, _), covariance in zip(near.poses, near.covariances, strict=True):
        radius = max(_NEAR, 3 * math.sqrt(gaussian.max_position_variance(covariance)))
        found.append(sensor.search(scan, rng, (x, y, radius))[:_MOST_NEAR])
    views = [past.view for past in reversed(history)]
    tag = next((view for view in views if view.sensor.identifies), None)
    if tag is not None and (poses := tag.sensor.propose(tag.observation, rng)) is not None:
        poses = se2.compose(poses, se2.between(tag.at, at))
        found.append(poses[np.argsort(-sensor.log_likelihood(poses, scan))[:_MOST_NEAR]])
    views = [view for view in views if isinstance(view.observation, Scan)]
    views = views[: np.searchsorted(np.cumsum([view.evidence for view in views]), _PANORAMA)]
    found.append(sensor.search(panorama(scan, [(se2.between(at, view.at), view.observation) for view in views]), rng))
    return np.concatenate(found)
