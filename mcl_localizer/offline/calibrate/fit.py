"""Splits the odometry's errors into systematic drift, noise, and the path's own noise."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.motion.differential import DifferentialMotion
from mcl_localizer.core.motion.omni import OmniMotion
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.calibrate.regression import fit_means, fit_variances
from mcl_localizer.offline.calibrate.steps import Steps
from mcl_localizer.parameters import Parameters

FORWARD, LEFT, TURN = range(3)
FEWEST_STEPS, LEAST_METRES, LEAST_RADIANS = 30, 5.0, math.pi
_OUTLIER = 5.0  # Standard deviations.
_LEAST_ALPHA = 1e-5
_DRIFT_METRES = 3.0  # How far a robot may have to go before the scans correct it.
_BLOCK, _STRETCH = 6, 16  # Steps.
# By the axis of the error, and that of the motion which causes it.
_DRIFT_NAMES = {
    (FORWARD, FORWARD): "distance",
    (TURN, TURN): "turn",
    (TURN, FORWARD): "heading",
    (LEFT, FORWARD): "crab",
    (LEFT, TURN): "mount_x",
    (FORWARD, TURN): "mount_y",
}
_DRIFT_ALPHAS = {"turn": 0, "heading": 1, "distance": 2, "mount_x": 3, "mount_y": 3, "crab": 4}
_STEPS_A_METRE = 4  # Or a radian. Drift adds up over them, where noise would partly cancel.


class Drift(NamedTuple):
    value: float
    error: float

    @property
    def significant(self) -> bool:
        return abs(self.value) > 3 * self.error


@dataclass
class Calibration:
    """Terms that the drive cannot tell keep their given values. `measured` says which of the matrix's it could."""

    matrix: Array
    alphas: Array
    omni: bool  # Whether `alphas` are for the omni model, or else the differential one.
    steps: int
    metres: float
    radians: float
    upsets: int
    outliers: int = 0
    blind: list[int] = field(default_factory=list)  # Axes along which the scans said too little.
    drifts: dict[str, Drift] = field(default_factory=dict)
    measured: Array = field(default_factory=lambda: np.zeros((3, 3), bool))
    errors: Array = field(default_factory=lambda: np.zeros((3, 3)))

    @property
    def too_short(self) -> bool:
        return self.steps < FEWEST_STEPS or self.metres < LEAST_METRES

    @property
    def too_straight(self) -> bool:
        return self.radians < LEAST_RADIANS

    def settings(self, model: str) -> dict[str, object]:
        """Return the parameters for the matrix model if that is `model`, or else for AMCL's."""
        if model == "matrix":
            return {"robot_model_type": model, "alpha_matrix": self.matrix.ravel().tolist()}
        alphas = {f"alpha{number}": value for number, value in enumerate(self.alphas.tolist(), 1)}
        return {"robot_model_type": "omni" if self.omni else "differential", **alphas}


class _Axis(NamedTuple):
    """The steps that count along one axis."""

    rows: Array
    squares: Array  # Of the errors, less the drift.
    noise: Array  # The variance that the path itself adds.
    build_up: float  # The variance per metre that single steps do not show.


def noise_of(parameters: Parameters) -> tuple[Array, Array]:
    """Return the matrix, and alpha1 to alpha5."""
    alphas = [getattr(parameters, f"alpha{number}") for number in range(1, 6)]
    return np.reshape(parameters.alpha_matrix, (3, 3)).astype(float), np.array(alphas)


# No doubt raises a value beyond these. On a drive in circles, the error of each term alone has no bound.
_USUAL_MATRIX, _USUAL_ALPHAS = noise_of(Parameters())


def _vague(steps: Steps, axis: int) -> float:
    """Return the variance beyond which a step is mostly the prior. A coarse map fixes no pose better than its cells."""
    return 0.03**2 if axis == TURN else min(max(steps.cell, 0.05), 0.12) ** 2


def calibrate(steps: Steps, parameters: Parameters) -> Calibration:
    path = steps.path
    turns = np.abs(path[:, TURN])
    result = Calibration(
        *noise_of(parameters),
        parameters.robot_model_type == "omni",
        len(path),
        float(np.hypot(path[:, 0], path[:, 1]).sum()),
        float(turns[turns > 0.05].sum()),  # Less may be the path's jitter.
        steps.upsets,
    )
    if result.too_short:
        return result
    # An arc moves sideways too, but only a robot that strafes can show what that costs.
    sideways = np.abs(path[:, LEFT] - path[:, FORWARD] * np.tan(path[:, TURN] / 2))
    result.omni |= (strafes := bool(sideways[sideways > 0.1].sum() > max(LEAST_METRES / 2, 0.1 * result.metres)))
    axes, outliers = {}, np.zeros(len(path), bool)
    for axis in (FORWARD, LEFT, TURN):
        usable = steps.start_variance[:, axis] + steps.end_variance[:, axis] < _vague(steps, axis)
        amounts = np.abs(path[usable]).sum(axis=0)
        told = (amounts[FORWARD] > LEAST_METRES / 2, strafes, not result.too_straight and amounts[TURN] > 2)
        if usable.sum() < 0.6 * FEWEST_STEPS or not any(told):
            result.blind.append(axis)
            continue
        axes[axis] = _fit_axis(steps, axis, usable, np.flatnonzero(told), result)
        outliers |= usable & ~axes[axis].rows
    result.outliers = int(outliers.sum())
    if not strafes:  # If it ever is pushed sideways, that is taken to be like driving.
        for axis, twin in ((FORWARD, LEFT), (LEFT, FORWARD), (TURN, TURN)):
            if result.measured[twin, FORWARD]:
                result.matrix[axis, LEFT] = result.matrix[twin, FORWARD]
    _fit_alphas(path, axes, result)
    # The alphas too must cover what builds up over many steps.
    for axis, number, share in ((FORWARD, 2, 1.0), (TURN, 1, 1.0 if result.omni else 0.5)):
        if axis in axes:
            result.alphas[number] += share * _STEPS_A_METRE * axes[axis].build_up
    if steps.upsets:  # The worst errors are the ones that could not be measured.
        result.matrix = np.maximum(result.matrix, _USUAL_MATRIX)
        result.alphas = np.maximum(result.alphas, _USUAL_ALPHAS)
    return result


def _fit_axis(steps: Steps, axis: int, usable: Array, columns: Array, result: Calibration) -> _Axis:
    """Fit one row of the matrix. Sizes come from the path, since the odometry's include the very error."""
    errors, sizes = steps.errors[:, axis], np.abs(steps.path[:, columns])
    causes = steps.path[:, columns]
    typical = np.quantile(np.abs(errors[usable]), 0.8) / 1.28 + 1e-4
    variances = np.full(len(errors), (2 * typical) ** 2)
    residuals = errors - np.median(errors[usable])
    for _ in range(4):
        rows = usable & (residuals**2 < _OUTLIER**2 * np.maximum(variances, typical**2))
        drift, drift_errors = fit_means(*(_in_blocks(values[rows]) for values in (causes, errors, variances)))
        residuals = errors - causes @ drift
        noise = _path_noise(steps, axis, residuals, rows, variances)
        alphas, alpha_errors = fit_variances(sizes[rows], residuals[rows] ** 2, noise[rows])
        variances = sizes @ alphas + noise + 1e-8
    for at, column in enumerate(columns.tolist()):
        found = Drift(float(drift[at]), float(drift_errors[at]))
        if (axis, column) in _DRIFT_NAMES:
            result.drifts[_DRIFT_NAMES[axis, column]] = found
        # No term is certainly zero. And the filter does not correct drift, so the noise must cover it.
        reach = _DRIFT_METRES if column == FORWARD else 1.0
        least = max(
            min(alpha_errors[at], _USUAL_MATRIX[axis, column]), found.significant * reach * found.value**2, _LEAST_ALPHA
        )
        result.matrix[axis, column], result.errors[axis, column] = max(alphas[at], least), alpha_errors[at]
        result.measured[axis, column] = True
    build_up = _build_up(steps, axis, residuals, variances - noise) if FORWARD in columns else 0.0
    result.matrix[axis, FORWARD] += build_up
    return _Axis(rows, residuals[rows] ** 2, noise[rows], build_up)


def _build_up(steps: Steps, axis: int, residuals: Array, variances: Array) -> float:
    """Return the variance per metre that shows only over several metres, if there clearly is any.

    Floors and loads change slowly, wheels slip now and then, and maps are warped. The filter must allow for all that.
    """
    sharp = np.flatnonzero(steps.end_variance[:, axis] < _vague(steps, axis) / 2)
    starts, ends = sharp[:-_STRETCH], sharp[_STRETCH:]
    lengths = np.abs(steps.path[:, FORWARD])
    error, expected, metres, breaks = (
        total[ends] - total[starts] for total in map(np.cumsum, (residuals, variances, lengths, ~steps.follows))
    )
    expected += steps.end_variance[starts, axis] + steps.end_variance[ends, axis]
    whole = breaks == 0
    if whole.sum() < _STRETCH or metres[whole].sum() == 0:
        return 0.0
    excess = float((error[whole] ** 2 - expected[whole]).sum())
    clear = excess > 3 * math.sqrt(2 * _STRETCH * (expected[whole] ** 2).sum())
    return excess / metres[whole].sum() if clear else 0.0


def _in_blocks(values: Array) -> Array:
    """Sum neighbours. Jitter in the path or the stamps, which single steps would pass off as drift, then cancels."""
    return np.add.reduceat(values, np.arange(0, len(values), _BLOCK))


def _path_noise(steps: Steps, axis: int, residuals: Array, rows: Array, variances: Array) -> Array:
    """Return the variance that the fits at a step's ends add to it.

    A fit's covariance is cautious, and much of its error is the map's, which neighbours share. What matters can be
    measured: a pose that is off lengthens one step and shortens the next, which the wheels' noise does not.
    """
    second = np.flatnonzero(rows[1:] & rows[:-1] & steps.follows[1:]) + 1
    shared = steps.end_variance[second - 1, axis]
    weights = shared / (variances[second - 1] * variances[second])
    share = -(weights @ (residuals[second - 1] * residuals[second])) / (weights @ shared) if len(second) else 0.0
    return np.clip(share, 0.0, 1.0) * (steps.start_variance[:, axis] + steps.end_variance[:, axis])


def _fit_alphas(path: Array, axes: dict[int, _Axis], result: Calibration) -> None:
    """Each model's variance is linear in its alphas, so the model itself gives the features."""
    path = path.copy()
    path[np.hypot(path[:, 0], path[:, 1]) < 0.03, :2] = 0  # Its direction is the path's jitter.
    bearings = np.arctan2(path[:, 1], path[:, 0]) if result.omni else np.zeros(len(path))
    turning = not result.too_straight
    # The differential model has no sideways slip, so that axis tells only alpha5.
    for axis, wanted in ((TURN, [0, 1]), (FORWARD, [2, 3]), (LEFT, [4])):
        if axis not in axes:
            continue
        rows, squares, noise, _ = axes[axis]
        units = [
            OmniMotion(*unit) if result.omni or axis == LEFT else DifferentialMotion(*unit[:4]) for unit in np.eye(5)
        ]
        features = np.array([[unit.covariance(step)[axis, axis] for unit in units] for step in path[rows]])
        free = [number for number in wanted if turning or number not in (0, 3)]
        # While strafing, the axes of the robot and of its travel differ, and so do the alphas that they show.
        ahead = (np.abs(np.sin(bearings[rows])) < 0.5) | (axis == TURN)
        if ahead.sum() < 0.6 * FEWEST_STEPS:
            continue
        known = noise + (features[:, 3] * result.alphas[3] if axis == LEFT and turning and FORWARD in axes else 0)
        values, errors = fit_variances(features[ahead][:, free], squares[ahead], known[ahead])
        result.alphas[free] = np.maximum(np.maximum(values, np.minimum(errors, _USUAL_ALPHAS[free])), _LEAST_ALPHA)
    for name, drift in result.drifts.items():
        if drift.significant:
            number = _DRIFT_ALPHAS[name]
            result.alphas[number] = max(result.alphas[number], _STEPS_A_METRE * drift.value**2)
