"""Splits the odometry's errors into systematic drift, random noise, and the noise of the scan-matched path."""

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

FORWARD, LEFT, TURN = range(3)  # The axes of a step, in the robot's frame at its start.
MIN_STEPS = 30  # Chosen: the least that a fit needs.
MIN_DISTANCE_M = 5.0  # Chosen: the least that a fit needs.
MIN_ROTATION_RAD = math.pi  # Chosen: the least that a fit of the turning terms needs.
_OUTLIER_SIGMAS = 5.0  # Chosen: a larger residual is a fault, and is left out.
_MIN_ALPHA = 1e-5  # Chosen: keeps every noise term above zero.
_DRIFT_HORIZON_M = 3.0  # Chosen: how far a robot may have to go before the scans correct it.
_BLOCK_STEPS = 6  # Chosen: steps that are summed before drift is fitted.
_WINDOW_STEPS = 16  # Chosen: steps over which correlated errors are measured.
# By the axis of the error, and that of the motion which causes it.
_DRIFT_NAMES = {
    (FORWARD, FORWARD): "distance",
    (TURN, TURN): "turn",
    (TURN, FORWARD): "heading",
    (LEFT, FORWARD): "crab",
    (LEFT, TURN): "mount_x",
    (FORWARD, TURN): "mount_y",
}
# The alpha that must cover each drift, as an index from 0.
_DRIFT_ALPHAS = {"turn": 0, "heading": 1, "distance": 2, "mount_x": 3, "mount_y": 3, "crab": 4}
_STEPS_PER_M = 4  # Derived: a step is 0.25 m or rad. Drift adds up linearly over steps, unlike noise.


class Drift(NamedTuple):
    """A systematic error per metre or radian of motion, and its standard error."""

    value: float
    error: float

    @property
    def significant(self) -> bool:
        return abs(self.value) > 3 * self.error


@dataclass
class Calibration:
    """Terms that the drive leaves unobservable keep their given values. `measured` marks the matrix's fitted ones."""

    matrix: Array
    alphas: Array
    omni: bool  # Whether `alphas` are for the omni model, or else the differential one.
    steps: int
    metres: float
    radians: float
    tracking_failures: int  # How often the pose was lost or jumped.
    outliers: int = 0
    unobservable_axes: list[int] = field(default_factory=list)  # Those that the scans constrain too little.
    drifts: dict[str, Drift] = field(default_factory=dict)
    measured: Array = field(default_factory=lambda: np.zeros((3, 3), bool))
    errors: Array = field(default_factory=lambda: np.zeros((3, 3)))  # The matrix's standard errors.

    @property
    def too_short(self) -> bool:
        return self.steps < MIN_STEPS or self.metres < MIN_DISTANCE_M

    @property
    def too_straight(self) -> bool:
        return self.radians < MIN_ROTATION_RAD

    def settings(self, model: str) -> dict[str, object]:
        """Return the parameters for the matrix model if that is `model`, or else for AMCL's."""
        if model == "matrix":
            return {"robot_model_type": model, "alpha_matrix": self.matrix.ravel().tolist()}
        alphas = {f"alpha{number}": value for number, value in enumerate(self.alphas.tolist(), 1)}
        return {"robot_model_type": "omni" if self.omni else "differential", **alphas}


class _AxisFit(NamedTuple):
    """The fit along one axis."""

    rows: Array  # The mask of the steps that are inliers.
    squares: Array  # Their squared residuals, after the drift is removed.
    noise: Array  # The variance that scan matching adds to each.
    correlated_variance: float  # Per metre: the part that single steps do not show.


def noise_of(parameters: Parameters) -> tuple[Array, Array]:
    """Return the matrix, and alpha1 to alpha5."""
    alphas = [getattr(parameters, f"alpha{number}") for number in range(1, 6)]
    return np.reshape(parameters.alpha_matrix, (3, 3)).astype(float), np.array(alphas)


# A term is raised to its standard error, but not beyond these: on a drive in circles that error has no bound.
_DEFAULT_MATRIX, _DEFAULT_ALPHAS = noise_of(Parameters())


def _max_step_variance(steps: Steps, axis: int) -> float:
    """Return the variance (m² or rad²) above which a step is mostly the prior. It grows with the map's cell size."""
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
        steps.tracking_failures,
    )
    if result.too_short:
        return result
    # An arc moves sideways too, but only a robot that strafes shows the noise of sideways motion.
    sideways = np.abs(path[:, LEFT] - path[:, FORWARD] * np.tan(path[:, TURN] / 2))
    strafes = bool(sideways[sideways > 0.1].sum() > max(MIN_DISTANCE_M / 2, 0.1 * result.metres))
    result.omni |= strafes
    axes = {}
    outliers = np.zeros(len(path), bool)
    for axis in (FORWARD, LEFT, TURN):
        usable = steps.start_variance[:, axis] + steps.end_variance[:, axis] < _max_step_variance(steps, axis)
        amounts = np.abs(path[usable]).sum(axis=0)
        excited = (amounts[FORWARD] > MIN_DISTANCE_M / 2, strafes, not result.too_straight and amounts[TURN] > 2)
        if usable.sum() < 0.6 * MIN_STEPS or not any(excited):
            result.unobservable_axes.append(axis)
            continue
        axes[axis] = _fit_axis(steps, axis, usable, np.flatnonzero(excited), result)
        outliers |= usable & ~axes[axis].rows
    result.outliers = int(outliers.sum())
    if not strafes:  # Assume that sideways motion is as noisy as forward motion.
        for axis, source_axis in ((FORWARD, LEFT), (LEFT, FORWARD), (TURN, TURN)):
            if result.measured[source_axis, FORWARD]:
                result.matrix[axis, LEFT] = result.matrix[source_axis, FORWARD]
    _fit_alphas(path, axes, result)
    # The alphas too must cover the errors that are correlated over many steps.
    for axis, number, share in ((FORWARD, 2, 1.0), (TURN, 1, 1.0 if result.omni else 0.5)):
        if axis in axes:
            result.alphas[number] += share * _STEPS_PER_M * axes[axis].correlated_variance
    if steps.tracking_failures:  # The worst errors are the ones that could not be measured.
        result.matrix = np.maximum(result.matrix, _DEFAULT_MATRIX)
        result.alphas = np.maximum(result.alphas, _DEFAULT_ALPHAS)
    return result


def _fit_axis(steps: Steps, axis: int, usable: Array, columns: Array, result: Calibration) -> _AxisFit:
    """Fit one row of the matrix. The regressors come from the path, since the odometry contains the error itself."""
    errors = steps.errors[:, axis]
    sizes = np.abs(steps.path[:, columns])
    causes = steps.path[:, columns]
    typical = np.quantile(np.abs(errors[usable]), 0.8) / 1.28 + 1e-4  # A robust sigma: 80% lie within 1.28 sigma.
    variances = np.full(len(errors), (2 * typical) ** 2)
    residuals = errors - np.median(errors[usable])
    for _ in range(4):
        rows = usable & (residuals**2 < _OUTLIER_SIGMAS**2 * np.maximum(variances, typical**2))
        drift, drift_errors = fit_means(*(_in_blocks(values[rows]) for values in (causes, errors, variances)))
        residuals = errors - causes @ drift
        noise = _path_noise(steps, axis, residuals, rows, variances)
        alphas, alpha_errors = fit_variances(sizes[rows], residuals[rows] ** 2, noise[rows])
        variances = sizes @ alphas + noise + 1e-8
    for at, column in enumerate(columns.tolist()):
        found = Drift(float(drift[at]), float(drift_errors[at]))
        if (axis, column) in _DRIFT_NAMES:
            result.drifts[_DRIFT_NAMES[axis, column]] = found
        # The floor covers the term's standard error, and the drift, which the filter does not correct.
        horizon = _DRIFT_HORIZON_M if column == FORWARD else 1.0
        floor = max(
            min(alpha_errors[at], _DEFAULT_MATRIX[axis, column]),
            found.significant * horizon * found.value**2,
            _MIN_ALPHA,
        )
        result.matrix[axis, column] = max(alphas[at], floor)
        result.errors[axis, column] = alpha_errors[at]
        result.measured[axis, column] = True
    correlated_variance = _correlated_variance(steps, axis, residuals, variances - noise) if FORWARD in columns else 0.0
    result.matrix[axis, FORWARD] += correlated_variance
    return _AxisFit(rows, residuals[rows] ** 2, noise[rows], correlated_variance)


def _correlated_variance(steps: Steps, axis: int, residuals: Array, variances: Array) -> float:
    """Return the variance per metre that shows only over several metres, if there clearly is any.

    Floors and loads change slowly, wheels slip now and then, and maps are warped. The filter must allow for all that.
    """
    precise = np.flatnonzero(steps.end_variance[:, axis] < _max_step_variance(steps, axis) / 2)
    starts, ends = precise[:-_WINDOW_STEPS], precise[_WINDOW_STEPS:]
    lengths = np.abs(steps.path[:, FORWARD])
    error, expected, metres, breaks = (
        total[ends] - total[starts] for total in map(np.cumsum, (residuals, variances, lengths, ~steps.follows))
    )
    expected += steps.end_variance[starts, axis] + steps.end_variance[ends, axis]
    unbroken = breaks == 0
    if unbroken.sum() < _WINDOW_STEPS or metres[unbroken].sum() == 0:
        return 0.0
    excess = float((error[unbroken] ** 2 - expected[unbroken]).sum())
    significant = excess > 3 * math.sqrt(2 * _WINDOW_STEPS * (expected[unbroken] ** 2).sum())
    return excess / metres[unbroken].sum() if significant else 0.0


def _in_blocks(values: Array) -> Array:
    """Sum neighbours. Jitter in the path or the stamps, which single steps would pass off as drift, then cancels."""
    return np.add.reduceat(values, np.arange(0, len(values), _BLOCK_STEPS))


def _path_noise(steps: Steps, axis: int, residuals: Array, rows: Array, variances: Array) -> Array:
    """Return the variance that the scan matches at a step's two ends add to it.

    A match's covariance is conservative, and neighbours share the map's error. So it is scaled by the residuals' lag-1
    autocovariance: a pose error lengthens one step and shortens the next, which odometry noise does not.
    """
    second = np.flatnonzero(rows[1:] & rows[:-1] & steps.follows[1:]) + 1
    shared = steps.end_variance[second - 1, axis]
    weights = shared / (variances[second - 1] * variances[second])
    share = -(weights @ (residuals[second - 1] * residuals[second])) / (weights @ shared) if len(second) else 0.0
    return np.clip(share, 0.0, 1.0) * (steps.start_variance[:, axis] + steps.end_variance[:, axis])


def _fit_alphas(path: Array, axes: dict[int, _AxisFit], result: Calibration) -> None:
    """Each model's variance is linear in its alphas, so the model itself gives the features."""
    path = path.copy()
    path[np.hypot(path[:, 0], path[:, 1]) < 0.03, :2] = 0  # Its direction is the path's jitter.
    bearings = np.arctan2(path[:, 1], path[:, 0]) if result.omni else np.zeros(len(path))
    turning = not result.too_straight
    # The differential model has no sideways slip, so that axis determines only alpha5.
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
        if ahead.sum() < 0.6 * MIN_STEPS:
            continue
        known = noise + (features[:, 3] * result.alphas[3] if axis == LEFT and turning and FORWARD in axes else 0)
        values, errors = fit_variances(features[ahead][:, free], squares[ahead], known[ahead])
        result.alphas[free] = np.maximum(np.maximum(values, np.minimum(errors, _DEFAULT_ALPHAS[free])), _MIN_ALPHA)
    for name, drift in result.drifts.items():
        if drift.significant:
            number = _DRIFT_ALPHAS[name]
            result.alphas[number] = max(result.alphas[number], _STEPS_PER_M * drift.value**2)
