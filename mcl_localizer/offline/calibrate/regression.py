"""Fits variances that are linear in their coefficients, by maximum likelihood."""

from __future__ import annotations

import itertools

import numpy as np

from mcl_localizer.core.numerics.se2 import Array

_ITERATIONS = 15  # Chosen: of reweighted least squares.
_MIN_VARIANCE = 1e-10  # Chosen: avoids division by zero.


def fit_variances(features: Array, squares: Array, known: Array) -> tuple[Array, Array]:
    """Return coefficients >= 0 such that each square's expectation is `features` @ them + `known`, and their errors."""
    expected = np.full(len(squares), squares.mean() + _MIN_VARIANCE)
    for _ in range(_ITERATIONS):  # A square's own spread is proportional to its expectation, so weigh by the last fit.
        weighted = features / expected[:, np.newaxis]
        coefficients = _non_negative(weighted, (squares - known) / expected)
        expected = (expected + features @ coefficients + known + 0.02 * squares.mean() + _MIN_VARIANCE) / 2
    information = weighted.T @ weighted / 2
    return coefficients, np.sqrt(np.diag(np.linalg.pinv(information)))


def _non_negative(matrix: Array, target: Array) -> Array:
    """Non-negative least squares. With so few columns, every active set can be tried."""
    count = matrix.shape[1]
    gram, moments = matrix.T @ matrix, matrix.T @ target
    best = np.zeros(count)
    best_gain = 0.0
    for size in range(1, count + 1):
        for free in map(list, itertools.combinations(range(count), size)):
            solution = np.linalg.lstsq(gram[np.ix_(free, free)], moments[free], rcond=None)[0]
            if (solution >= 0).all() and (gain := float(solution @ moments[free])) > best_gain:
                best = np.zeros(count)
                best_gain = gain
                best[free] = solution
    return best


def fit_means(features: Array, values: Array, variances: Array) -> tuple[Array, Array]:
    """Return the coefficients of weighted least squares, and their standard errors."""
    weighted = features / variances[:, np.newaxis]
    covariance = np.linalg.pinv(weighted.T @ features)
    return covariance @ (weighted.T @ values), np.sqrt(np.diag(covariance))
