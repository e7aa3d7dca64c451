"""Tests whether the scans would fit the map better at another scale, or as a mirror image.

Scaling or mirroring the scans is equivalent to doing the inverse to the map, and needs no new distance map.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import FREE, Grid
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan, panorama
from mcl_localizer.offline.check.samples import Keyframe
from mcl_localizer.pipeline.diagnostics.trials import CANDIDATES, track_candidates

_NEAR_SCALES = 1.025 ** np.arange(-8, 9)  # Chosen: as far as matching from the replay's poses reaches.
_POSE_COVARIANCE = gaussian.isotropic(0.3, 0.05)[np.newaxis]  # Chosen: of a pose on a map that is out of scale.
_MIN_SCALE_ERROR = 0.04  # Chosen: a map from SLAM is bent by nearly this much.
_MIN_FIT_GAIN = 0.04  # Chosen: for a scale to be worth a replay.
_PEAK_DEPTH = 0.04  # Chosen: the scales whose fit is this near the best are averaged.
_MAX_SEGMENTS = 4  # Chosen: each takes a search of the whole map.
_SEARCHED_AREA_M2 = 6000.0  # Chosen: for each hypothesis, over all of its segments.


class Placement(NamedTuple):
    """Segments of the drive, each where it fits the map best."""

    score: float  # The mean fit, discounted where scan matching disagreed with the odometry.
    fit: float
    keyframes: list[Keyframe]


def scale_at_poses(model: LaserModel, keyframes: Sequence[Keyframe], around: float = 1.0) -> float | None:
    """Return the map's size over the place's, if it is clearly not 1. The keyframes' poses suit the scale `around`."""
    posed = [(frame.pose, frame.scan) for frame in keyframes if frame.pose is not None and model.pins(frame.scan)]
    scales, fits = around * _NEAR_SCALES, np.zeros(len(_NEAR_SCALES))
    for pose, scan in posed:
        for number, scale in enumerate(scales):
            aligned = model.align(pose[np.newaxis], _POSE_COVARIANCE, _transformed(scan, scale, False), conflict=0.0)
            fits[number] += 0.0 if aligned is None else max(aligned.fit[0], 0.0) / len(posed)
    if fits.max() < np.interp(1.0, scales, fits, left=0.0, right=0.0) + _MIN_FIT_GAIN:
        return None
    scale = float(np.average(scales, weights=np.maximum(fits - fits.max() + _PEAK_DEPTH, 0.0)))
    return scale if abs(scale - 1) > _MIN_SCALE_ERROR else None


def place_anywhere(
    model: LaserModel, segments: Sequence[Sequence[Keyframe]], scale: float = 1.0, mirrored: bool = False
) -> Placement:
    """Search the map for each segment, as if the map were `scale` times too large."""
    rng, score, fit, keyframes = np.random.default_rng(0), 0.0, 0.0, []
    factors = (scale, -scale, -1.0) if mirrored else (scale, scale, 1.0)
    for segment in segments:
        path = np.array([frame.odometry for frame in segment]) * factors
        scans = [_transformed(frame.scan, scale, mirrored) for frame in segment]
        merged = panorama(scans[0], list(zip(se2.between(path[0], path[1:]), scans[1:], strict=True)))
        if len(poses := model.search(merged, rng)):
            steps = se2.between(np.vstack([path[:1], path[:-1]]), path)
            tracked, poses = track_candidates(model, poses[:CANDIDATES], steps, scans)
            score += tracked.score / len(segments)
            fit += tracked.fit / len(segments)
            keyframes += [frame._replace(pose=pose) for frame, pose in zip(segment, poses, strict=True)]
    return Placement(score, fit, keyframes)


def affordable(segments: list[list[Keyframe]], grid: Grid) -> list[list[Keyframe]]:
    """Return fewer segments for a larger map, since the time of a search grows with its free area."""
    area = np.count_nonzero(grid.cells == FREE) * grid.resolution**2
    count = int(np.clip(_SEARCHED_AREA_M2 / area, 1, _MAX_SEGMENTS))
    return (
        [segments[(2 * n + 1) * len(segments) // (2 * count)] for n in range(count)]
        if len(segments) > count
        else segments
    )


def _transformed(scan: Scan, scale: float, mirrored: bool) -> Scan:
    factors = scale, -scale if mirrored else scale
    return Scan(
        scan.points * factors, (scan.origin[0] * factors[0], scan.origin[1] * factors[1]), scan.max_range * scale
    )
