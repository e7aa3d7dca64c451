"""Global localization with a laser: when to search the map for other places, within a budget of searches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base.background import submit
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.posterior.hypotheses import KeyframeRecord, PoseHypotheses
from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.posterior.trace_back import trace_back
from mcl_localizer.core.sensors.laser.scan import Scan, panorama
from mcl_localizer.core.sensors.reading import Reading

_MAX_BUDGET = 4.0  # Searches that may follow each other at once. Chosen.
_REFILL_S = 12.0  # Adds one search to the budget. Chosen.
_RETRY_M = 1.5  # Path between searches while the robot is not found, since one may miss it. Chosen.
_LOCAL_RADIUS_M = 2.0  # Around the pose, where the search is finer. Chosen.
_MAX_LOCAL_POSES = 40  # Taken from there, and from a tag. Chosen.
_PANORAMA_READINGS = 60.0  # Effective readings of the recent keyframes that are merged into the scan. Chosen.


class SearchNeed(Enum):
    NONE = auto()  # The pose is accepted, and likelier right than wrong.
    FIND = auto()  # It is not.
    CONFIRM = auto()  # A place is about to be accepted, unless a search finds one as good.


class _RunningSearch(NamedTuple):
    result: Future[PoseHypotheses]
    newest: KeyframeRecord  # The last keyframe that it uses.


class SearchScheduler:
    def __init__(self, rng: np.random.Generator, executor: Executor | None) -> None:
        self._rng = rng
        self._executor = executor
        self._running: _RunningSearch | None = None
        self.reset()

    @property
    def is_running(self) -> bool:
        return self._running is not None

    def reset(self) -> None:
        if self._running is not None:
            self._running.result.cancel()
        self._running = None
        self._budget = _MAX_BUDGET
        self._retry_path_m = 0.0

    def update(self, reading: Reading, odometry: Array, posterior: PlacePosterior, need: SearchNeed) -> None:
        """Begin a search if one is due, and add the places of one that has ended to the posterior."""
        self._budget = min(self._budget + abs(reading.seconds) / _REFILL_S, _MAX_BUDGET)
        if not (reading.is_scan and posterior.history):
            return
        if self._running is None and self._is_due(posterior, need):
            self._begin(reading, odometry, posterior)
        if self._running is not None and self._running.result.done():
            (found, newest), self._running = self._running, None
            posterior.add_search_result(found.result(), newest)

    def _is_due(self, posterior: PlacePosterior, need: SearchNeed) -> bool:
        """The less a search is needed, the more of the budget it must leave for those that matter."""
        if posterior.search_requested:
            return True
        if need is SearchNeed.CONFIRM and not posterior.is_complete:
            return self._budget >= 1
        unseen_could_win = posterior.unseen_log_weight_bound > posterior.total_log_weight
        if need is SearchNeed.NONE:
            return unseen_could_win and self._budget >= _MAX_BUDGET
        return (unseen_could_win or posterior.history[-1].keyframe.path_m > self._retry_path_m) and self._budget >= 2

    def _begin(self, reading: Reading, odometry: Array, posterior: PlacePosterior) -> None:
        history, near = list(posterior.history), posterior.hypotheses.only_published()
        rng = np.random.default_rng(self._rng.integers(2**63))
        self._budget = max(self._budget - 1, 0.0)
        self._retry_path_m = history[-1].keyframe.path_m + _RETRY_M
        posterior.begin_search()

        def search() -> PoseHypotheses:
            poses = _candidates(reading, odometry, history, near, rng)
            return trace_back(PoseHypotheses.of(odometry, poses), reading, history)

        self._running = _RunningSearch(submit(self._executor, search), history[-1])


def _candidates(
    reading: Reading, odometry: Array, history: Sequence[KeyframeRecord], near: PoseHypotheses, rng: np.random.Generator
) -> Array:
    """Return poses at which the scan fits: near the pose, where a tag allows, and anywhere else."""
    sensor, scan, found = reading.sensor, reading.observation, []
    for (x, y, _), covariance in zip(near.poses, near.covariances, strict=True):
        radius = max(_LOCAL_RADIUS_M, 3 * math.sqrt(gaussian.max_position_variance(covariance)))
        found.append(sensor.search(scan, rng, (x, y, radius))[:_MAX_LOCAL_POSES])
    keyframes = [record.keyframe for record in reversed(history)]
    tag = next((keyframe for keyframe in keyframes if keyframe.sensor.identifies), None)
    if tag is not None and (poses := tag.sensor.propose(tag.observation, rng)) is not None:
        poses = se2.compose(poses, se2.between(tag.odometry, odometry))
        found.append(poses[np.argsort(-sensor.log_likelihood(poses, scan))[:_MAX_LOCAL_POSES]])
    scans = [keyframe for keyframe in keyframes if isinstance(keyframe.observation, Scan)]
    scans = scans[: np.searchsorted(np.cumsum([each.effective_readings for each in scans]), _PANORAMA_READINGS)]
    earlier = [(se2.between(odometry, each.odometry), each.observation) for each in scans]
    found.append(sensor.search(panorama(scan, earlier), rng))
    return np.concatenate(found)
