"""Scan-to-map matching: robust Gauss-Newton on the distance map, with a Gaussian prior on the pose.

A point at distance d from the nearest wall has the Geman-McClure weight 1 / (1 + d² / 2 scale²)². The scale shrinks
with each iteration. Poses and covariances are in the map frame, and points in the robot's frame.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, uint32

from mcl_localizer.core.maps.distance import SCALE, DistanceMap
from mcl_localizer.core.maps.mask import Mask, look_up
from mcl_localizer.core.numerics.gaussian import Estimate, discount_weakest, invert_into
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import wrapped
from mcl_localizer.core.sensors.laser.surfaces import interpolate_distances, pose_in_table
from mcl_localizer.kernels.jit import kernel, subroutine

MIN_BEAMS = 8  # Chosen: fewer fit anywhere, so they neither correct the pose nor confirm it.
_TRACKING_SCALE_M = 0.1  # Chosen: the most that a tracked pose's position uncertainty adds to the initial robust scale.
_MAX_SCALE_M = 0.4  # Chosen: the largest initial robust scale, for a rough pose.
_FINAL_SCALE_M = 0.06  # Chosen: the robust scale of the last iterations, unless a cell is larger.
_MAX_ITERATIONS = 12  # Chosen.
_INDEPENDENT_WALLS = 2.5  # Chosen: beams on one wall share the map's error, so a scan has this many samples of it.
_MIN_MAP_ERROR_CELLS = 0.03  # Chosen: the least standard deviation of that shared error.
# Noise in the normals gives spurious information along a corridor. This much is removed from the weakest direction.
_DEGENERACY_FLOOR_BEAMS = 0.3  # Chosen.
_NORMAL_NOISE_FACTOR = 1.0  # Chosen: on the information from the scan's normals that the map's gradients do not share.
_DEGENERACY_FLOOR_SHARE = 0.005  # Chosen: of the total information about position.
_SURFACE_OFFSET_SIGMA_CELLS = 0.5  # Derived: a surface lies between the centre of its cell and the edge.
_QUANTIZATION_SIGMA_CELLS = 0.18  # Chosen: position error from the map's resolution, which no number of beams removes.
_FULL_WEIGHT_INLIER_SHARE = 0.7  # Chosen: with fewer inliers some are chance matches, and the scan is weighted down.
_RELIABILITY_EXPONENT = 6  # Chosen: its weight is (inlier share / required share) to this power.
_INCOMPLETE_MAP_FACTOR = 0.5  # Chosen: scales the required share while no beam passes through a wall.
_STALE_MAP_CONFLICT = 0.1  # Chosen: the share of beams through walls at which the full share is required again.
_MASK_PASSES = 2  # Chosen: the most times that the points outside the mask are selected for one pose.
_MAX_CHANGED_SHARE = 0.1  # Chosen: of those points. If more cross the mask's edge, they are selected again.


def refine_all(
    distance_map: DistanceMap,
    mask: Mask | None,
    poses: Array,
    covariances: Array,
    features: Array,
    conflict: float = 1.0,
) -> tuple[Array, Array]:
    """Refine each of (n, 3) rough poses, with its covariance as the prior. Return the poses and their covariances.

    `conflict` is the share of recent beams that have passed through walls.
    """
    poses = np.array(poses, dtype=float, order="C")
    covariances = np.array(covariances, dtype=float, order="C")
    _refine_in_place(distance_map, mask, features, poses, covariances, conflict, _MAX_SCALE_M)
    return poses, covariances


def refine(
    distance_map: DistanceMap, mask: Mask | None, estimate: Estimate, features: Array, conflict: float
) -> Estimate:
    """Refine one tracked pose."""
    pose, covariance = estimate.pose.copy(), estimate.covariance.copy()
    _refine_in_place(
        distance_map, mask, features, pose[np.newaxis], covariance[np.newaxis], conflict, _TRACKING_SCALE_M
    )
    return Estimate(pose, covariance, estimate.share)


def _refine_in_place(
    distance_map: DistanceMap,
    mask: Mask | None,
    features: Array,
    poses: Array,
    covariances: Array,
    conflict: float,
    max_scale: float,
) -> None:
    squared, frame, inliers = distance_map.squared, distance_map.frame, _required_inliers(conflict)
    if mask is None:
        _refine(squared, frame, features, poses, covariances, inliers, max_scale)
    else:
        _refine_unmasked(mask.table, mask.frame, squared, frame, features, poses, covariances, inliers, max_scale)


def _required_inliers(conflict: float) -> float:
    """Return the inlier share needed for full weight. It is lower on a map that is incomplete but not contradicted."""
    return _FULL_WEIGHT_INLIER_SHARE * (
        _INCOMPLETE_MAP_FACTOR + (1 - _INCOMPLETE_MAP_FACTOR) * min(conflict / _STALE_MAP_CONFLICT, 1.0)
    )


@kernel
def _refine_unmasked(
    mask: Array,
    mask_frame: Array,
    squared: Array,
    frame: Array,
    features: Array,
    poses: Array,
    covariances: Array,
    required_inliers: float,
    max_position_scale: float,
) -> None:
    """As `_refine`, by the points outside the mask. They are fixed while it iterates, so hiding one gains nothing."""
    count = features.shape[1]
    hidden, hidden_after = np.empty(count, np.bool_), np.empty(count, np.bool_)
    for n in range(len(poses)):
        prior_pose, prior_covariance = poses[n].copy(), covariances[n].copy()
        look_up(mask, mask_frame, poses[n], features, hidden_after)
        for _ in range(_MASK_PASSES):
            hidden, hidden_after = hidden_after, hidden
            kept = unmasked_columns(features, hidden)
            if kept.shape[1] < MIN_BEAMS:
                break
            for i in range(3):
                poses[n, i] = prior_pose[i]
                for j in range(3):
                    covariances[n, i, j] = prior_covariance[i, j]
            _refine(
                squared, frame, kept, poses[n : n + 1], covariances[n : n + 1], required_inliers, max_position_scale
            )
            look_up(mask, mask_frame, poses[n], features, hidden_after)
            changed = 0
            for k in range(count):
                changed += hidden[k] != hidden_after[k]
            if changed <= _MAX_CHANGED_SHARE * kept.shape[1]:
                break


@kernel
def unmasked_columns(features: Array, hidden: Array) -> Array:
    """Return the columns that are not hidden."""
    columns, count = np.empty(len(hidden) + 1, np.int64), 0
    for k in range(len(hidden)):
        columns[count] = k
        count += not hidden[k]
    kept = np.empty((len(features), count), float32)
    for row in range(len(features)):
        for k in range(count):
            kept[row, k] = features[row, columns[k]]
    return kept


@kernel
def _refine(
    squared: Array,
    frame: Array,
    features: Array,
    poses: Array,
    covariances: Array,
    required_inliers: float,
    max_position_scale: float,
) -> None:
    """Replace each pose and covariance by its posterior, in place. `squared` and `frame` are the distance map's."""
    count, cell = features.shape[1], 1 / frame[SCALE]
    final_scale = max(_FINAL_SCALE_M, cell)
    index, work = np.empty(count, uint32), np.empty((6, count), float32)
    prior_information, system = np.empty((3, 3)), np.empty((4, 3))
    information, gradient = system[:3], system[3]
    for n in range(len(poses)):
        pose, covariance = poses[n], covariances[n]
        prior_pose = (pose[0], pose[1], pose[2])
        invert_into(covariance, prior_information)
        # Start with a scale as wide as the prior, so that a rough pose converges before outliers are rejected.
        scale = min(
            math.sqrt(min(covariance[0, 0] + covariance[1, 1], max_position_scale**2) + 9 * covariance[2, 2]),
            _MAX_SCALE_M,
        )
        for _ in range(_MAX_ITERATIONS):
            scale = max(scale, final_scale)
            table_pose = pose_in_table(frame, pose[0], pose[1], pose[2])
            interpolate_distances(squared, features, table_pose, index, work)
            sums = _sum_terms(features, work, table_pose[2] * cell, table_pose[3] * cell, cell, scale)
            beam_information, inliers = _beam_information(work[0], work[3], cell)
            scan_reliability = min(inliers / required_inliers, 1.0) ** _RELIABILITY_EXPONENT
            # Far from the walls, gradients and normals differ for want of convergence, and not by noise.
            noise_factor = _NORMAL_NOISE_FACTOR * (scale == final_scale)
            _normal_equations(sums, pose[2], scan_reliability * beam_information, noise_factor, cell, system)
            for i in range(3):
                for j in range(3):
                    information[i, j] += prior_information[i, j]
                    gradient[i] += prior_information[i, j] * (pose[j] - prior_pose[j])
            invert_into(information, covariance)
            step_size = 0.0
            for i in range(3):
                step = covariance[i, 0] * gradient[0] + covariance[i, 1] * gradient[1] + covariance[i, 2] * gradient[2]
                pose[i] -= step
                step_size += abs(step) * (3 if i == 2 else 1)
            if scale == final_scale and step_size < 0.03 * cell:
                break
            scale *= 0.6
        pose[2] = wrapped(pose[2])
        covariance[0, 0] += scan_reliability * (_QUANTIZATION_SIGMA_CELLS * cell) ** 2
        covariance[1, 1] += scan_reliability * (_QUANTIZATION_SIGMA_CELLS * cell) ** 2


@subroutine
def _sum_terms(features: Array, work: Array, cos: float, sin: float, cell: float, scale: float) -> tuple:
    """Return the sums of JᵀWJ and JᵀWd, over x, y and yaw (t) in the robot's frame and the surface offset (b).

    `xy` is the entry of JᵀWJ for x and y, `gx` that of JᵀWd for x, and so on. `exy` is the part of `xy` from
    the difference between the scan's normals and the map's gradients. `work` has each point's distance and
    gradient. Its rows 0 and 3 are overwritten with the signed distance in metres and the robust weight.
    """
    x, y, nx, ny = features[0], features[1], features[2], features[3]
    distances, gradient_column, gradient_row, weights = work[0], work[1], work[2], work[3]
    c = float32(cos)
    s = float32(sin)
    cell_m = float32(cell)
    inverse_scale = float32(0.5 / scale**2)
    xx = xy = xt = yy = yt = tt = gx = gy = gt = bx = by = bt = bb = gb = exx = exy = eyy = ext = eyt = ett = float32(0)
    for k in range(len(x)):
        distance = distances[k] * cell_m
        dx = c * gradient_column[k] + s * gradient_row[k]
        dy = c * gradient_row[k] - s * gradient_column[k]
        # Project the gradient onto the surface normal, if there is one: a rasterized wall is jagged.
        normal_part = nx[k] * dx + ny[k] * dy
        no_normal = float32(1) - nx[k] * nx[k] - ny[k] * ny[k]
        ex, ey = dx, dy
        dx, dy = nx[k] * normal_part + no_normal * dx, ny[k] * normal_part + no_normal * dy
        ex, ey = dx - ex, dy - ey
        side = float32(1) if dx * x[k] + dy * y[k] > 0 else float32(-1)
        dt, db = x[k] * dy - y[k] * dx, side * np.abs(normal_part)
        denominator = float32(1) + inverse_scale * distance * distance
        w = float32(1) / (denominator * denominator)
        xx, xy, xt, bx = xx + w * dx * dx, xy + w * dx * dy, xt + w * dx * dt, bx + w * dx * db
        yy, yt, by = yy + w * dy * dy, yt + w * dy * dt, by + w * dy * db
        tt, bt, bb = tt + w * dt * dt, bt + w * dt * db, bb + w * db * db
        exx, exy, eyy = exx + w * dx * ex, exy + w * (dx * ey + dy * ex), eyy + w * dy * ey
        et = x[k] * ey - y[k] * ex
        ext, eyt, ett = ext + w * (dx * et + dt * ex), eyt + w * (dy * et + dt * ey), ett + w * dt * et
        weighted = w * distance
        gx = gx + weighted * dx
        gy = gy + weighted * dy
        gt = gt + weighted * dt
        gb = gb + weighted * db
        distances[k], weights[k] = side * distance, w
    return xx, xy, xt, yy, yt, tt, gx, gy, gt, bx, by, bt, bb, gb, exx, exy / 2, eyy, ext / 2, eyt / 2, ett


@subroutine
def _beam_information(errors: Array, weights: Array, cell: float) -> tuple[float, float]:
    """Return the inverse variance of one beam in 1/m², and the inlier share.

    Independent noise averages out over the beams, but map error does not. The covariance of neighbouring residuals
    estimates the latter.
    """
    total = pairs = squares = products = float32(1e-12)
    for k in range(len(errors) - 1):
        pair = weights[k] * weights[k + 1]
        total = total + weights[k]
        squares = squares + weights[k] * errors[k] * errors[k]
        pairs, products = pairs + pair, products + pair * errors[k] * errors[k + 1]
    variance = (
        float(squares / total)
        + max(float(products / pairs), (_MIN_MAP_ERROR_CELLS * cell) ** 2) * len(errors) / _INDEPENDENT_WALLS
    )
    return 1 / variance, float(total) / max(len(errors) - 1, 1)


@subroutine
def _normal_equations(sums: tuple, yaw: float, weight: float, noise_factor: float, cell: float, system: Array) -> None:
    """Write the information matrix to rows 0 to 2 of `system` and the gradient to row 3, in the map frame."""
    xx, xy, xt, yy, yt, tt, gx, gy, gt, bx, by, bt, bb, gb, exx, exy, eyy, ext, eyt, ett = sums
    degeneracy_floor = _DEGENERACY_FLOOR_SHARE * (xx + yy) + _DEGENERACY_FLOOR_BEAMS
    # Surfaces lie at cell centres on a SLAM map, and at cell edges on a floor plan. Ignoring that would bias the pose
    # toward the nearest wall, so the offset b is a fourth unknown, marginalized here by the Schur complement.
    inverse = 1 / (bb + 1 / (weight * (_SURFACE_OFFSET_SIGMA_CELLS * cell) ** 2))
    u, v, w = bx * inverse, by * inverse, bt * inverse
    xx = xx - u * bx
    xy = xy - u * by
    xt = xt - u * bt
    yy = yy - v * by
    yt = yt - v * bt
    tt = tt - w * bt
    gx, gy, gt = gx - u * gb, gy - v * gb, gt - w * gb
    cos, sin = math.cos(yaw), math.sin(yaw)
    xx, xy, yy = _rotated(xx, xy, yy, cos, sin)
    xt, yt, gx, gy = cos * xt - sin * yt, sin * xt + cos * yt, cos * gx - sin * gy, sin * gx + cos * gy
    for i, row in enumerate(((xx, xy, xt), (xy, yy, yt), (xt, yt, float(tt)), (gx, gy, float(gt)))):
        for j in range(3):
            system[i, j] = weight * row[j]
    scale = weight * noise_factor
    noise = _rotated(scale * exx, scale * exy, scale * eyy, cos, sin)
    turn_noise = scale * (cos * ext - sin * eyt), scale * (sin * ext + cos * eyt), scale * ett
    discount_weakest(system, weight * degeneracy_floor, noise + turn_noise)


@subroutine
def _rotated(xx: float, xy: float, yy: float, cos: float, sin: float) -> tuple[float, float, float]:
    return (
        cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy,
        cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy,
        sin * sin * xx + 2 * cos * sin * xy + cos * cos * yy,
    )
