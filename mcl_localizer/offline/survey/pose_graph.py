"""Fits a path, the wheels' systematic errors and the landmarks together, by robust Gauss-Newton.

The poses form a chain, so their part of the normal equations is block tridiagonal. It is eliminated, which leaves a
small dense system over the wheels' errors and the landmarks, whose inverse is their covariance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array

# Chosen: priors on the errors of the distance's scale, the turn's scale, veering in rad/m, and crabbing in rad.
_WHEEL_SIGMAS = np.array([0.05, 0.05, 0.03, 0.03])
_STEP_SIGMAS = np.array([0.02, 0.015, 0.02])  # Chosen: metres and radians, after one metre or radian.
_MIN_STEP = 0.01  # Chosen: metres plus radians. A shorter step has the noise of this one.
_ROBUST_SIGMAS = 3.0  # Chosen: the scale of the Cauchy loss.
_DAMPING = 1e-4  # Chosen: information, in 1/m², that keeps an unobserved direction finite.
_MAX_ITERATIONS = 12  # Chosen.
_CONVERGED_M = 1e-3  # Chosen.
_WHEELS = len(_WHEEL_SIGMAS)


class Anchors(NamedTuple):
    """What the map says of each pose."""

    poses: Array  # (n, 3).
    information: Array  # (n, 3, 3). It is zero along a direction that the map does not pin.


class Sightings(NamedTuple):
    nodes: Array  # The number of each sighting's pose.
    points: Array  # (n, 2) in the robot's frame.
    sigmas: Array  # Metres.
    landmarks: Array  # The number of each sighting's landmark.

    def where(self, chosen: Array) -> Sightings:
        """Return the chosen sightings, with their landmarks numbered anew from 0."""
        numbers = np.unique(self.landmarks[chosen], return_inverse=True)[1]
        return Sightings(self.nodes[chosen], self.points[chosen], self.sigmas[chosen], numbers)

    def in_map(self, poses: Array) -> Array:
        return se2.compose(poses[self.nodes], np.column_stack([self.points, np.zeros(len(self.points))]))[:, :2]


class Fit(NamedTuple):
    poses: Array
    places: Array  # (m, 2): of the landmarks.
    covariances: Array  # (m, 2, 2), with the uncertainty of the path and of the wheels in them.
    scale: float  # True distance for each metre of odometry.
    scale_sigma: float


def fit(poses: Array, steps: Array, anchors: Anchors, sightings: Sightings) -> Fit:
    """Start from (n, 3) `poses`. `steps` is the odometry from each to the next, in its own frame."""
    poses, wheels = poses.copy(), np.zeros(_WHEELS)
    counts = np.bincount(sightings.landmarks)
    places = np.zeros((len(counts), 2))
    np.add.at(places, sightings.landmarks, sightings.in_map(poses) / counts[sightings.landmarks, np.newaxis])
    for iteration in range(_MAX_ITERATIONS):
        system = _NormalEquations(len(poses), len(places))
        # At first the start's own errors would look like outliers.
        robust_scale = _ROBUST_SIGMAS * max(4 ** (2 - iteration), 1)
        system.add_steps(poses, steps, wheels, robust_scale)
        system.add_anchors(poses, anchors, robust_scale)
        system.add_sightings(poses, places, sightings, robust_scale)
        pose_change, change, covariance = system.solve()
        poses -= pose_change
        wheels -= change[:_WHEELS]
        places -= change[_WHEELS:].reshape(-1, 2)
        if robust_scale == _ROBUST_SIGMAS and np.abs(pose_change).max() < _CONVERGED_M:
            break
    poses[:, 2] = se2.wrap(poses[:, 2])
    index = _WHEELS + np.arange(2 * len(places)).reshape(-1, 2)
    blocks = covariance[index[:, :, np.newaxis], index[:, np.newaxis, :]]
    return Fit(poses, places, blocks, 1 + wheels[0], float(np.sqrt(covariance[0, 0])))


def _cauchy(squares: Array, scale: float) -> Array:
    return 1 / (1 + squares / scale**2)


def _product(left: Array, right: Array) -> Array:
    return left.transpose(0, 2, 1) @ right


class _NormalEquations:
    """The last column of `_border` and of `_corner` is the gradient."""

    def __init__(self, poses: int, landmarks: int) -> None:
        size = _WHEELS + 2 * landmarks
        self._diagonal = np.tile(_DAMPING * np.eye(3), (poses, 1, 1))
        self._upper = np.zeros((poses - 1, 3, 3))
        self._border = np.zeros((poses, 3, size + 1))
        self._corner = _DAMPING * np.eye(size, size + 1)

    def add_steps(self, poses: Array, steps: Array, wheels: Array, robust_scale: float) -> None:
        made = se2.between(poses[:-1], poses[1:])
        forward, left, turn = steps.T
        zero, one = np.zeros(len(steps)), np.ones(len(steps))
        by_wheels = -np.array([[forward, zero, zero, zero], [left, zero, zero, forward], [zero, turn, forward, zero]])
        by_wheels = by_wheels.transpose(2, 0, 1)
        errors = made - steps + by_wheels @ wheels
        errors[:, 2] = se2.wrap(errors[:, 2])
        cos, sin = np.cos(poses[:-1, 2]), np.sin(poses[:-1, 2])
        by_end = np.array([[cos, sin, zero], [-sin, cos, zero], [zero, zero, one]]).transpose(2, 0, 1)
        by_start = -by_end
        by_start[:, 0, 2], by_start[:, 1, 2] = made[:, 1], -made[:, 0]
        sizes = np.maximum(np.hypot(forward, left) + np.abs(turn), _MIN_STEP)
        whitening = 1 / (_STEP_SIGMAS * np.sqrt(sizes)[:, np.newaxis])
        whitening *= np.sqrt(_cauchy(np.sum((whitening * errors) ** 2, axis=1), robust_scale))[:, np.newaxis]
        rest = np.concatenate([by_wheels, errors[:, :, np.newaxis]], axis=2)
        by_start, by_end, rest = (whitening[:, :, np.newaxis] * each for each in (by_start, by_end, rest))
        columns = [*range(_WHEELS), -1]
        for nodes, jacobian in ((slice(None, -1), by_start), (slice(1, None), by_end)):
            self._diagonal[nodes] += _product(jacobian, jacobian)
            self._border[nodes, :, columns] += _product(jacobian, rest)
        self._upper += _product(by_start, by_end)
        prior = np.column_stack([np.eye(_WHEELS), wheels]) / _WHEEL_SIGMAS[:, np.newaxis] ** 2
        self._corner[:_WHEELS, columns] += _product(rest[:, :, :_WHEELS], rest).sum(axis=0) + prior

    def add_anchors(self, poses: Array, anchors: Anchors, robust_scale: float) -> None:
        errors = poses - anchors.poses
        errors[:, 2] = se2.wrap(errors[:, 2])
        pulls = np.einsum("nij,nj->ni", anchors.information, errors)
        weights = _cauchy(np.sum(errors * pulls, axis=1), robust_scale)
        self._diagonal += weights[:, np.newaxis, np.newaxis] * anchors.information
        self._border[:, :, -1] += weights[:, np.newaxis] * pulls

    def add_sightings(self, poses: Array, places: Array, sightings: Sightings, robust_scale: float) -> None:
        nodes, seen = sightings.nodes, sightings.in_map(poses)
        errors, arms = places[sightings.landmarks] - seen, seen - poses[nodes, :2]
        weights = _cauchy(np.sum(errors**2, axis=1) / sightings.sigmas**2, robust_scale) / sightings.sigmas**2
        for axis, by_yaw in enumerate((arms[:, 1], -arms[:, 0])):
            by_pose = np.zeros((len(nodes), 3))
            by_pose[:, axis], by_pose[:, 2] = -1.0, by_yaw
            weighted = weights[:, np.newaxis] * by_pose
            columns = _WHEELS + 2 * sightings.landmarks + axis
            np.add.at(self._diagonal, nodes, weighted[:, :, np.newaxis] * by_pose[:, np.newaxis, :])
            np.add.at(self._border, (nodes[:, np.newaxis], np.arange(3), columns[:, np.newaxis]), weighted)
            np.add.at(self._border[:, :, -1], nodes, weighted * errors[:, axis, np.newaxis])
            np.add.at(self._corner, (columns, columns), weights)
            np.add.at(self._corner[:, -1], columns, weights * errors[:, axis])

    def solve(self) -> tuple[Array, Array, Array]:
        """Return what to subtract from the poses and from the other unknowns, and the covariance of the latter."""
        diagonal, upper, solved = self._diagonal, self._upper, self._border.copy()
        gains = np.empty_like(upper)
        for node in range(len(diagonal)):
            inverse = np.linalg.inv(diagonal[node])
            solved[node] = inverse @ solved[node]
            if node < len(upper):
                gains[node] = inverse @ upper[node]
                diagonal[node + 1] -= upper[node].T @ gains[node]
                solved[node + 1] -= upper[node].T @ solved[node]
        for node in reversed(range(len(upper))):
            solved[node] -= gains[node] @ solved[node + 1]
        width = solved.shape[2]
        reduced = self._corner - self._border.reshape(-1, width)[:, :-1].T @ solved.reshape(-1, width)
        covariance = np.linalg.inv(reduced[:, :-1])
        change = covariance @ reduced[:, -1]
        return solved[:, :, -1] - solved[:, :, :-1] @ change, change, covariance
