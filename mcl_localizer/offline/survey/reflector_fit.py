"""The reflectors that one drive saw stand still, with their covariances.

Along a bare corridor the replay's pose drifts, so it only serves as the start of a fit. Sightings are first linked by
odometry, and those tracks are merged once the fitted path has brought the tracks of one reflector together.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.laser.sightings import sighting_sigma
from mcl_localizer.offline.map_changes.keyframes import Keyframe
from mcl_localizer.offline.survey import pose_graph
from mcl_localizer.offline.survey.lattice import Lattice
from mcl_localizer.offline.survey.pose_graph import Anchors, Fit, Sightings

SAME_REFLECTOR_M = 0.2  # Chosen: a laser does not tell nearer ones apart.
_NODE_SPACING_M_OR_RAD = 0.15  # Chosen.
_MAX_NODES = 3000  # Chosen: bounds memory. A longer drive is fitted in sections.
_MIN_NODES = 5  # Chosen: of a section.
_MAX_DRIFT_SHARE = 0.1  # Chosen: of the distance or angle driven, by which odometry can be off.
_JUMP_M_OR_RAD = 0.5  # Chosen: a correction that exceeds the possible drift by this is a kidnapping.
_PRIOR_SIGMAS = np.array([0.15, 0.15, 0.05])  # Chosen: metres and radians, for matching a scan with the map.
_START_COVARIANCE = gaussian.isotropic(0.25, 0.1)  # Chosen: of a tracked first pose that its scan does not pin.
_SEARCH_OFFSETS_M = np.array([-1.5, -1.0, -0.5, 0.5, 1.0, 1.5])  # Chosen: tried along a direction that is not pinned.
_MIN_FIT_GAIN = 0.02  # Chosen: by which such a match must be better.
_MIN_FIT = 0.3  # Chosen: a scan that fits worse is no anchor.
_MAX_ANCHOR_SIGMAS = 0.5  # Chosen: of the prior's. A direction that is known worse is not pinned.
_MAP_CORRELATION_M = 2.0  # Chosen: scans this near each other share the map's error, and count as one.
_TRACK_GATE_M = 0.15  # Chosen: two sightings of one reflector lie this near, but for the drift between them.
_MAX_UNSEEN_M = 2.0  # Chosen: of driving, after which a track ends.
_MIN_SIGHTINGS = 5  # Chosen: of a track.
_MIN_BASELINE_M = 1.0  # Chosen: seen from nearer viewpoints, a thing may move or be a glint without showing it.
_MAX_SCATTER_SIGMAS = 2.5  # Chosen: three quarters of a fixed reflector's sightings lie within this.
_ROUNDS = 3  # Chosen: of fitting, matching with the map and merging.
_SURE_RANGE_M = 3.0  # Chosen: a beam that reaches a place from this near would have shown a reflector there.


class DriveReflectors(NamedTuple):
    places: Array  # (n, 2) in the map frame.
    covariances: Array  # (n, 2, 2).
    viewed: Array  # The lattice's squares that beams reached from nearby.
    scale: tuple[float, float] | None  # True metres for each metre of odometry, and its standard deviation.


def fit_reflectors(keyframes: Sequence[Keyframe], laser: LaserModel, lattice: Lattice) -> DriveReflectors:
    """`laser` is the model of the map. A reflector that several sections saw is returned once for each."""
    places, covariances, viewed = [np.empty((0, 2))], [np.empty((0, 2, 2))], np.zeros(lattice.size, bool)
    scales = []
    for section in _sections(_thinned(keyframes)):
        fit = _fit_section(section, laser)
        places.append(fit.places)
        covariances.append(fit.covariances)
        scales.append((fit.scale_sigma, fit.scale))
        for pose, keyframe in zip(fit.poses, section, strict=True):
            viewed[lattice.squares(se2.transform(pose, _reached(keyframe)))] = True
    scale = min(scales)[::-1] if scales else None
    return DriveReflectors(np.concatenate(places), np.concatenate(covariances), np.flatnonzero(viewed), scale)


def _reached(keyframe: Keyframe) -> Array:
    """Return points on the near parts of the beams, in the robot's frame."""
    scan = keyframe.scan
    beams = scan.points[::4] - scan.origin
    beams *= np.minimum(1, _SURE_RANGE_M / np.maximum(np.hypot(*beams.T), 1e-9))[:, np.newaxis]
    return (np.linspace(0.2, 1, 9)[:, np.newaxis, np.newaxis] * beams).reshape(-1, 2) + scan.origin


def _thinned(keyframes: Sequence[Keyframe]) -> list[Keyframe]:
    kept = []
    last: dict[tuple[float, float], Array] = {}  # By the laser's origin.
    for keyframe in keyframes:
        before = last.get(keyframe.stored.origin)
        if before is None or max(se2.separation(before, keyframe.pose)) >= _NODE_SPACING_M_OR_RAD:
            last[keyframe.stored.origin] = keyframe.pose
            kept.append(keyframe)
    return kept


def _sections(keyframes: list[Keyframe]) -> Iterator[list[Keyframe]]:
    """Split where the odometry does not explain the path. Poses in doubt on either side of that are left out."""
    pieces: list[list[Keyframe]] = [[]]
    drift = 0.0  # Metres that may have built up since the pose was tracked.
    for before, keyframe in zip(keyframes, keyframes[1:], strict=False):
        step = se2.between(before.stored.odometry, keyframe.stored.odometry)
        metres, radians = se2.separation(se2.compose(before.pose, step), keyframe.pose)
        # A large correction is applied in steps, so the allowance outlasts the return to tracking.
        drift = drift / 2 if before.stored.tracking else drift + _MAX_DRIFT_SHARE * math.hypot(step[0], step[1])
        if metres > _JUMP_M_OR_RAD + drift or radians > _JUMP_M_OR_RAD:
            while pieces[-1] and not pieces[-1][-1].stored.tracking:
                pieces[-1].pop()
            pieces.append([])
        if pieces[-1] or keyframe.stored.tracking:
            pieces[-1].append(keyframe)
    for piece in pieces:
        while len(piece) >= _MIN_NODES:
            tracked = [number for number, keyframe in enumerate(piece[:_MAX_NODES]) if keyframe.stored.tracking]
            # End a section where the map pins the pose, so that both it and the next are anchored there.
            can_cut = len(piece) > _MAX_NODES and tracked and tracked[-1] > _MAX_NODES // 2
            end = tracked[-1] if can_cut else _MAX_NODES
            yield piece[:end]
            piece = piece[end:]


def _fit_section(keyframes: list[Keyframe], laser: LaserModel) -> Fit:
    poses = np.array([keyframe.pose for keyframe in keyframes])
    odometry = np.array([keyframe.stored.odometry for keyframe in keyframes])
    steps = se2.between(odometry[:-1], odometry[1:])
    sightings = _tracks(keyframes, steps)
    for number in range(_ROUNDS):
        anchors = _anchors(keyframes, poses, steps, laser, is_first=number == 0)
        fit = pose_graph.fit(poses, steps, anchors, sightings)
        poses = fit.poses
        sightings = _merged(sightings.where(_is_fixed(sightings, fit)[sightings.landmarks]), poses)
    fit = pose_graph.fit(poses, steps, anchors, sightings)
    kept = _is_fixed(sightings, fit)
    return fit._replace(places=fit.places[kept], covariances=fit.covariances[kept])


def _anchors(keyframes: list[Keyframe], poses: Array, steps: Array, laser: LaserModel, is_first: bool) -> Anchors:
    """Match each scan with the map. At first, a pose that was not tracked may be anywhere along its weakest axis."""
    anchors = Anchors(poses.copy(), np.zeros((len(poses), 3, 3)))
    shares = np.minimum(np.append(np.hypot(steps[:, 0], steps[:, 1]) + np.abs(steps[:, 2]), 0) / _MAP_CORRELATION_M, 1)
    for node, keyframe in enumerate(keyframes):
        if (match := _match(laser, poses[node, np.newaxis], keyframe.scan)) is None:
            continue
        if is_first and not keyframe.stored.tracking:
            match.gains[-1] = 0.0
        elif not is_first and not match.gains[-1]:  # The wall that would pin it may be beyond the matcher's reach.
            starts = match.pose + np.outer(_SEARCH_OFFSETS_M / _PRIOR_SIGMAS[0], match.axes[:, -1] * _PRIOR_SIGMAS)
            other = _match(laser, starts, keyframe.scan)
            match = other if other and other.gains[-1] and other.fit > match.fit + _MIN_FIT_GAIN else match
        anchors.poses[node] = match.pose
        axes = match.axes / _PRIOR_SIGMAS[:, np.newaxis]
        anchors.information[node] = shares[node] * (axes * match.gains) @ axes.T
    if keyframes[0].stored.tracking and np.linalg.matrix_rank(anchors.information[0]) < 3:
        anchors.poses[0], anchors.information[0] = keyframes[0].pose, np.linalg.inv(_START_COVARIANCE)
    return anchors


class _Match(NamedTuple):
    pose: Array
    fit: float
    axes: Array  # As columns, the best known first, in units of the prior's standard deviations.
    gains: Array  # The scan's information along each, in those units. It is zero where the pose is not pinned.


def _match(laser: LaserModel, starts: Array, scan: Scan) -> _Match | None:
    """Return the best match from (n, 3) poses, unless that is poor."""
    aligned = laser.align(starts, np.tile(np.diag(_PRIOR_SIGMAS**2), (len(starts), 1, 1)), scan)
    if aligned is None or aligned.fit[best := aligned.fit.argmax()] < _MIN_FIT:
        return None
    variances, axes = np.linalg.eigh(aligned.covariances[best] / np.outer(_PRIOR_SIGMAS, _PRIOR_SIGMAS))
    gains = np.where(variances < _MAX_ANCHOR_SIGMAS**2, 1 / variances - 1, 0.0)
    return _Match(aligned.poses[best], aligned.fit[best], axes, gains)


def _tracks(keyframes: list[Keyframe], steps: Array) -> Sightings:
    """Link each sighting with the last one of the same reflector, which odometry carries along."""
    rows = []
    numbers, points, gates, unseen = np.empty(0, int), np.empty((0, 2)), np.empty(0), np.empty(0)
    count = 0
    for node, (keyframe, step) in enumerate(zip(keyframes, np.vstack([np.zeros(3), steps]), strict=True)):
        metres = math.hypot(step[0], step[1])
        points, unseen = se2.transform(se2.invert(step), points), unseen + metres
        gates = gates + _MAX_DRIFT_SHARE * (metres + abs(step[2]) * np.hypot(*points.T))
        alive = unseen < _MAX_UNSEEN_M
        numbers, points, gates, unseen = numbers[alive], points[alive], gates[alive], unseen[alive]
        for point in keyframe.stored.reflectors:
            distances = np.hypot(*(points - point).T)
            distances[distances > gates] = np.inf
            if np.isfinite(distances).any():
                track = int(distances.argmin())
            else:
                track, numbers, count = len(numbers), np.append(numbers, count), count + 1
                points, gates, unseen = np.vstack([points, point]), np.append(gates, 0.0), np.append(unseen, 0.0)
            points[track], gates[track], unseen[track] = point, _TRACK_GATE_M, 0.0
            rows.append((node, *point, sighting_sigma(math.dist(point, keyframe.stored.origin)), numbers[track]))
    table = np.array(rows).reshape(-1, 5)
    sightings = Sightings(table[:, 0].astype(int), table[:, 1:3], table[:, 3], table[:, 4].astype(int))
    return sightings.where(np.bincount(sightings.landmarks)[sightings.landmarks] >= _MIN_SIGHTINGS)


def _is_fixed(sightings: Sightings, fit: Fit) -> Array:
    """Say of each landmark whether it stayed in place, as seen from viewpoints far enough apart."""
    scatter = np.hypot(*(sightings.in_map(fit.poses) - fit.places[sightings.landmarks]).T) / sightings.sigmas
    is_fixed = np.zeros(len(fit.places), bool)
    for number in range(len(fit.places)):
        own = sightings.landmarks == number
        viewpoints = fit.poses[sightings.nodes[own & (scatter < _MAX_SCATTER_SIGMAS)], :2]
        is_fixed[number] = len(viewpoints) >= 0.75 * own.sum() and (
            np.hypot(*np.ptp(viewpoints, axis=0)) >= _MIN_BASELINE_M
        )
    return is_fixed


def _merged(sightings: Sightings, poses: Array) -> Sightings:
    """Give the tracks that lie at one place the same number."""
    seen = sightings.in_map(poses)
    numbers = np.arange(sightings.landmarks.max(initial=-1) + 1)
    places = np.array([np.median(seen[sightings.landmarks == number], axis=0) for number in numbers])
    for number, place in enumerate(places):
        numbers[number] = numbers[(np.hypot(*(places - place).T) < SAME_REFLECTOR_M).argmax()]
    return sightings._replace(landmarks=numbers[sightings.landmarks]).where(np.ones(len(seen), bool))
