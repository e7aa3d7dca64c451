"""Fit a scan to the distance map with robust Gauss-Newton steps."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, uint32

from mcl_localizer.core.maps.distance import SCALE, DistanceMap
from mcl_localizer.core.numerics.gaussian import Estimate, discount_weakest, invert_into
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import wrapped
from mcl_localizer.core.sensors.base import Alignment
from mcl_localizer.core.sensors.laser.rating import agree, rate
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.laser.surfaces import look_up, place_in
from mcl_localizer.kernels.jit import kernel, subroutine

_POLISH, _DRAW_IN = (
    0.1,
    0.4,
)  # The most metres from which a wall attracts a beam: of a tracked pose, and of a rough one.
_STEPS = 12
_OUTLIER = 0.06  # Metres from a wall at which a beam starts to lose its weight.
_WALLS = 2.5  # Beams on one wall share the map's error there, so a scan is worth only about this many readings.
_LEAST_SHARED = 0.03  # Cells of that error, on the best of maps.
_FAKE = 0.3, 0.005  # Beams, and a share of all, that noise in the normals fakes along a wall.
_OFFSET = 0.5  # Cells by which a surface may stand before the centres of its cells.
_ROUNDING = 0.18  # Cells of error that no number of beams removes: the map is made of cells.
# Where less than this share of the scan lies on walls, some of that is by chance. Trust falls as this power of it.
_INLIERS, _DISTRUST = 0.7, 6
_INCOMPLETE, _CONTRADICTED = 0.5, 0.1  # That share shrinks by this factor, unless so many beams pass through walls.


def align(walls: DistanceMap, poses: Array, covariances: Array, scan: Scan, conflict: float) -> Alignment:
    """Refine each of (n, 3) poses, with its covariance as the prior, and rate the scan there.

    `conflict` is the share of recent beams that have passed through walls.
    """
    poses, covariances = np.array(poses, dtype=float, order="C"), np.array(covariances, dtype=float, order="C")
    features = scan.features
    _refine(walls.squared, walls.frame, features, poses, covariances, _enough_inliers(conflict), _DRAW_IN)
    rates = rate(walls, features[:, scan.surfels.shape[1] :].copy(), scan.origin, poses)
    return Alignment(poses, covariances, rates[0], rates[1], rates[2])


def refine(walls: DistanceMap, estimate: Estimate, scan: Scan, conflict: float) -> Estimate:
    """`align` for one pose, without the rating."""
    pose, covariance = estimate.pose.copy(), estimate.covariance.copy()
    _refine(
        walls.squared,
        walls.frame,
        scan.features,
        pose[np.newaxis],
        covariance[np.newaxis],
        _enough_inliers(conflict),
        _POLISH,
    )
    return Estimate(pose, covariance, estimate.share)


def _enough_inliers(conflict: float) -> float:
    """A map that no beam contradicts is merely incomplete. Then less of a scan need lie on it, to be trusted."""
    return _INLIERS * (_INCOMPLETE + (1 - _INCOMPLETE) * min(conflict / _CONTRADICTED, 1.0))


def agreement(
    walls: DistanceMap, poses: Array, covariances: Array, surfels: Array, origin: tuple[float, float]
) -> tuple[Array, Array, Array]:
    """Refine as `align` does. Return poses, covariances and the share of the surfels that speaks for each."""
    poses, covariances = np.array(poses, dtype=float, order="C"), np.array(covariances, dtype=float, order="C")
    _refine(walls.squared, walls.frame, surfels, poses, covariances, _INLIERS, _DRAW_IN)
    return poses, covariances, agree(walls, surfels, origin, poses).mean(axis=1)


@kernel
def _refine(
    squared: Array, frame: Array, features: Array, poses: Array, covariances: Array, enough: float, widest: float
) -> None:
    count, cell = features.shape[1], 1 / frame[SCALE]
    finest = max(_OUTLIER, cell)
    index, work = np.empty(count, uint32), np.empty((6, count), float32)
    prior, system = np.empty((3, 3)), np.empty((4, 3))
    information, gradient = system[:3], system[3]
    for n in range(len(poses)):
        pose, covariance = poses[n], covariances[n]
        start = (pose[0], pose[1], pose[2])
        invert_into(covariance, prior)
        # Begin as tolerant as the prior is wide, so that a rough pose is drawn in before outliers are shut out.
        scale = min(math.sqrt(min(covariance[0, 0] + covariance[1, 1], widest**2) + 9 * covariance[2, 2]), _DRAW_IN)
        for _ in range(_STEPS):
            scale = max(scale, finest)
            place = place_in(frame, pose[0], pose[1], pose[2])
            look_up(squared, features, place, index, work)
            sums = _sum_terms(features, work, place[2] * cell, place[3] * cell, cell, scale)
            information_each, inliers = _information(work[0], work[3], cell)
            trust = min(inliers / enough, 1.0) ** _DISTRUST
            _normal_equations(sums, pose[2], trust * information_each, cell, system)
            for i in range(3):
                for j in range(3):
                    information[i, j] += prior[i, j]
                    gradient[i] += prior[i, j] * (pose[j] - start[j])
            invert_into(information, covariance)
            moved = 0.0
            for i in range(3):
                step = covariance[i, 0] * gradient[0] + covariance[i, 1] * gradient[1] + covariance[i, 2] * gradient[2]
                pose[i] -= step
                moved += abs(step) * (3 if i == 2 else 1)
            if scale == finest and moved < 0.03 * cell:
                break
            scale *= 0.6
        pose[2] = wrapped(pose[2])
        covariance[0, 0] += trust * (_ROUNDING * cell) ** 2
        covariance[1, 1] += trust * (_ROUNDING * cell) ** 2


@subroutine
def _sum_terms(features: Array, work: Array, cos: float, sin: float, cell: float, scale: float) -> tuple:
    """Return the sums of weighted least squares over x, y and turn in the robot's frame, and the surfaces' offset b.

    Leave each beam's signed distance and its weight in rows 0 and 3 of `work`.
    """
    x, y, nx, ny = features[0], features[1], features[2], features[3]
    distances, along, up, weights = work[0], work[1], work[2], work[3]
    c, s, metres, softness = float32(cos), float32(sin), float32(cell), float32(0.5 / scale**2)
    xx = xy = xt = yy = yt = tt = gx = gy = gt = bx = by = bt = bb = gb = float32(0)
    for k in range(len(x)):
        distance, dx, dy = distances[k] * metres, c * along[k] + s * up[k], c * up[k] - s * along[k]
        # A straight wall pushes only across itself, however jagged its cells are.
        across, free = nx[k] * dx + ny[k] * dy, float32(1) - nx[k] * nx[k] - ny[k] * ny[k]
        dx, dy = nx[k] * across + free * dx, ny[k] * across + free * dy
        side = float32(1) if dx * x[k] + dy * y[k] > 0 else float32(-1)
        dt, db = x[k] * dy - y[k] * dx, side * np.abs(across)
        spread = float32(1) + softness * distance * distance
        w = float32(1) / (spread * spread)
        xx, xy, xt, bx = xx + w * dx * dx, xy + w * dx * dy, xt + w * dx * dt, bx + w * dx * db
        yy, yt, by = yy + w * dy * dy, yt + w * dy * dt, by + w * dy * db
        tt, bt, bb = tt + w * dt * dt, bt + w * dt * db, bb + w * db * db
        pull = w * distance
        gx, gy, gt, gb = gx + pull * dx, gy + pull * dy, gt + pull * dt, gb + pull * db
        distances[k], weights[k] = side * distance, w
    return xx, xy, xt, yy, yt, tt, gx, gy, gt, bx, by, bt, bb, gb


@subroutine
def _information(errors: Array, weights: Array, cell: float) -> tuple[float, float]:
    """Return the information in one beam, and the share on walls. Noise averages out; shared errors do not."""
    total = pairs = own = shared = float32(1e-12)
    for k in range(len(errors) - 1):
        pair = weights[k] * weights[k + 1]
        total, own = total + weights[k], own + weights[k] * errors[k] * errors[k]
        pairs, shared = pairs + pair, shared + pair * errors[k] * errors[k + 1]
    variance = float(own / total) + max(float(shared / pairs), (_LEAST_SHARED * cell) ** 2) * len(errors) / _WALLS
    return 1 / variance, float(total) / max(len(errors) - 1, 1)


@subroutine
def _normal_equations(sums: tuple, yaw: float, weight: float, cell: float, system: Array) -> None:
    """Turn the sums into information about the pose, in the map's frame."""
    xx, xy, xt, yy, yt, tt, gx, gy, gt, bx, by, bt, bb, gb = sums
    fake = _FAKE[1] * (xx + yy) + _FAKE[0]
    # Surfaces lie at their cells' centres on a map from SLAM, and half a cell before them on a floor plan. Ignoring
    # that would pull the pose toward the nearest wall, so it is an unknown, and is eliminated here.
    inverse = 1 / (bb + 1 / (weight * (_OFFSET * cell) ** 2))
    u, v, w = bx * inverse, by * inverse, bt * inverse
    xx, xy, xt, yy, yt, tt = xx - u * bx, xy - u * by, xt - u * bt, yy - v * by, yt - v * bt, tt - w * bt
    gx, gy, gt = gx - u * gb, gy - v * gb, gt - w * gb
    cos, sin = math.cos(yaw), math.sin(yaw)
    xx, xy, yy = (
        cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy,
        cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy,
        sin * sin * xx + 2 * cos * sin * xy + cos * cos * yy,
    )
    xt, yt, gx, gy = cos * xt - sin * yt, sin * xt + cos * yt, cos * gx - sin * gy, sin * gx + cos * gy
    for i, row in enumerate(((xx, xy, xt), (xy, yy, yt), (xt, yt, float(tt)), (gx, gy, float(gt)))):
        for j in range(3):
            system[i, j] = weight * row[j]
    discount_weakest(system, weight * fake)
