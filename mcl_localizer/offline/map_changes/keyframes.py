"""Keyframes of a drive, and which of their poses a backward pass confirms.

A filter uses only past scans, so it can report tracking while it slides along a corridor. The drive is therefore
scan-matched again backwards from its end, and a pose is confirmed only where both directions agree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan, subsample
from mcl_localizer.pipeline.base.results import Result

_SPACING_M_OR_RAD = 0.1  # Chosen: between keyframes.
_MAX_KEYFRAMES = 50_000  # Chosen: bounds memory. Beyond it, the spacing doubles.
_MAX_BEAMS = 720  # Chosen: stored of each scan.
_MAX_COORDINATE_MM = 32_000  # Derived: fits in an int16.
# Chosen: sigmas in m and rad, for the forward and the backward pose.
_PRIORS = np.array([gaussian.isotropic(0.1, 0.04)] * 2)
_AGREEMENT_M = 0.2  # Chosen: the forward and the backward pose agree within this distance,
_AGREEMENT_RAD = 0.05  # Chosen: and within this angle.
_REFINE_FIT_GAIN = 0.02  # Chosen: the gain in fit for which the refined pose replaces the tracked one.
_RESTART_FIT_GAIN = 0.15  # Chosen: the gain in fit for which a match from an offset replaces the backward pose.
# Chosen: 0.5 m in eight directions.
_RESTART_OFFSETS = np.array([(0.5 * np.cos(angle), 0.5 * np.sin(angle), 0.0) for angle in np.arange(8) * np.pi / 4])
_MAX_CONFLICT = 0.05  # Chosen: the share of beams through walls, above which those offsets are tried.
# Chosen: the forward pose's summed advantage in fit at which the backward pass restarts from it.
_CUSUM_THRESHOLD = 1.0
_CUSUM_SLACK = 0.05  # Chosen: subtracted from each scan's advantage in fit.
_MIN_WALL_SHARE = 0.3  # Chosen: with less of a scan on or through mapped walls, the map does not constrain its pose.
_DROPPED_AT_END = 20  # Chosen: keyframes dropped from the last segment, if the run does not end in tracking.
_MIN_CONSTRAINED = 10  # Chosen: constrained keyframes that a segment needs.
_MAX_GAP_KEYFRAMES = 20  # Chosen: so many unconfirmed ones in a row do not end a segment.


class _StoredScan(NamedTuple):
    pose: Array  # As tracked, in the map frame.
    odometry: Array
    tracking: bool
    origin: tuple[float, float]  # The laser's position in the robot's frame.
    points_mm: Array  # Beam ends in the robot's frame.
    reflectors: Array  # Sightings, in metres in the robot's frame.


class Keyframe(NamedTuple):
    pose: Array  # In the map frame, possibly refined.
    stored: _StoredScan
    constrained: bool = True  # By the map's walls.

    @property
    def scan(self) -> Scan:
        return Scan(self.stored.points_mm / 1000, self.stored.origin)


class KeyframeLog:
    """Stores a scan of each laser at even intervals of motion."""

    def __init__(self) -> None:
        self._stored: list[_StoredScan] = []
        self._last: dict[tuple[float, float], Array] = {}  # The pose of each laser's last keyframe, by its origin.
        self._spacing = _SPACING_M_OR_RAD
        self._ends_tracking = False

    def add(self, result: Result) -> None:
        scan, pose = result.observation, result.pose
        if pose is None or result.odometry is None or not isinstance(scan, Scan) or not len(scan.points):
            return
        self._ends_tracking = result.state == "tracking"
        if (last := self._last.get(scan.origin)) is not None and max(se2.separation(last, pose)) < self._spacing:
            return
        if len(self._last) > 16:  # A mount that moves makes ever new origins.
            self._last.clear()
        self._last[scan.origin] = pose
        points = np.rint(1000 * subsample(scan.points, _MAX_BEAMS))
        points = points[np.abs(points).max(axis=1) < _MAX_COORDINATE_MM].astype(np.int16)
        self._stored.append(
            _StoredScan(pose, result.odometry, self._ends_tracking, scan.origin, points, scan.reflectors)
        )
        if len(self._stored) > _MAX_KEYFRAMES:
            self._stored = self._stored[::2]
            self._spacing = 2 * self._spacing

    def all(self) -> list[Keyframe]:
        return [Keyframe(stored.pose, stored) for stored in self._stored]

    def tracked_path(self) -> list[Array]:
        """Return the (n, 2) positions of each segment that was tracked, confirmed or not."""
        segments = _segments([Keyframe(stored.pose, stored) if stored.tracking else None for stored in self._stored])
        return [np.array([keyframe.pose[:2] for keyframe in segment]) for segment in segments]

    def confirmed_segments(self, laser: LaserModel) -> list[list[Keyframe]]:
        """Return the segments of confirmed keyframes, with each pose refined where that improves its scan's fit."""
        keyframes: list[Keyframe | None] = []
        later: Keyframe | None = None
        forward_advantage = 0.0
        for stored in reversed(self._stored):
            predicted = (
                se2.compose(later.pose, se2.between(later.stored.odometry, stored.odometry)) if later else stored.pose
            )
            scan = Keyframe(stored.pose, stored).scan
            aligned, unrefined = (
                laser.align(np.array([stored.pose, predicted]), scale * _PRIORS, scan) for scale in (1, 0)
            )
            if aligned is None or unrefined is None:
                later = Keyframe(predicted, stored)
                continue
            pose = aligned.poses[0] if aligned.fit[0] > unrefined.fit[0] + _REFINE_FIT_GAIN else stored.pose
            backward_pose, backward_fit = aligned.poses[1], aligned.fit[1]
            # Beams through walls may be a pose error, so match from nearby poses too.
            if aligned.conflict[0] > _MAX_CONFLICT:
                shifted = laser.align(stored.pose + _RESTART_OFFSETS, _PRIORS[[0] * len(_RESTART_OFFSETS)], scan)
                if shifted is not None and shifted.fit.max() > max(aligned.fit) + _RESTART_FIT_GAIN:
                    backward_pose = shifted.poses[shifted.fit.argmax()]
                    backward_fit = shifted.fit.max()
            metres, radians = se2.separation(pose, backward_pose)
            agreed = metres < _AGREEMENT_M and radians < _AGREEMENT_RAD
            # After a kidnapping or wheel slip the backward pose is the wrong one. A CUSUM test on the fits detects it.
            forward_advantage = (
                0.0 if agreed else max(forward_advantage + aligned.fit[0] - backward_fit - _CUSUM_SLACK, 0.0)
            )
            later = Keyframe(pose if forward_advantage > _CUSUM_THRESHOLD else backward_pose, stored)
            on_walls = aligned.fit[0] + aligned.conflict[0] > _MIN_WALL_SHARE
            keyframes.append(Keyframe(pose, stored, on_walls) if agreed and stored.tracking else None)
        keyframes.reverse()
        segments = _segments(keyframes, _MAX_GAP_KEYFRAMES)
        if segments and not self._ends_tracking:
            del segments[-1][-_DROPPED_AT_END:]
        confirmed = {
            id(keyframe)
            for segment in segments
            if sum(keyframe.constrained for keyframe in segment) >= _MIN_CONSTRAINED
            for keyframe in segment
        }
        # Now split at short gaps too: a straight line across one is not where the robot drove.
        return _segments([keyframe if id(keyframe) in confirmed else None for keyframe in keyframes])


def _segments(keyframes: list[Keyframe | None], max_gap: int = 0) -> list[list[Keyframe]]:
    """Split at each pose jump, and at each gap (None) unless it is short and the odometry explains it."""
    segments: list[list[Keyframe]] = []
    gap = 0
    for keyframe in keyframes:
        if keyframe is None:
            gap += 1
            continue
        if not segments or gap > max_gap or _jumps(segments[-1][-1], keyframe, gap > 0):
            segments.append([])
        segments[-1].append(keyframe)
        gap = 0
    return segments


def _jumps(before: Keyframe, keyframe: Keyframe, over_gap: bool) -> bool:
    expected = se2.compose(before.pose, se2.between(before.stored.odometry, keyframe.stored.odometry))
    unexplained = over_gap and se2.separation(expected, keyframe.pose)[0] > _AGREEMENT_M
    return unexplained or se2.separation(before.pose, keyframe.pose)[0] > 2.0
