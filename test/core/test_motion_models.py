"""The samplers against their formulas."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcl_localizer.core.motion.differential import DifferentialMotion
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.motion.omni import OmniMotion
from mcl_localizer.core.numerics.se2 import between, compose, separation, wrap
from mcl_localizer.core.numerics.vector_math import normals
from mcl_localizer.errors import LocalizerError

START = (3.0, -2.0, 2.9)
MATRIX = np.array([[0.010, 0.002, 0.003], [0.004, 0.020, 0.006], [0.007, 0.001, 0.030]])
MODELS = [MatrixMotion(MATRIX), DifferentialMotion(0.01, 0.02, 0.03, 0.04), OmniMotion(0.01, 0.02, 0.03, 0.04, 0.05)]
EACH_MODEL = pytest.mark.parametrize("model", MODELS, ids=["matrix", "differential", "omni"])


def sampled_steps(model, *steps):
    """Return the final poses of 40,000 particles, in the frame of their common start."""
    poses, rng = np.tile(START, (40_000, 1)), np.random.default_rng(0)
    for step in steps:
        poses = model.sample(poses, step, rng)
    return between(START, poses)


def test_the_noise_is_independent_and_normal():
    rng = np.random.default_rng(0)
    noise = np.vstack([normals(rng, 100_001), normals(rng, 100_001)]).astype(float)
    assert all(stats.kstest(row, "norm").pvalue > 0.001 for row in noise)
    for series in (noise, noise**2, np.vstack([noise[0, 1:], noise[0, :-1]])):
        assert np.corrcoef(series) == pytest.approx(np.eye(len(series)), abs=0.015)


@pytest.mark.parametrize("step", [(0.5, 0, 0), (0, -0.5, 0), (0, 0, -0.5), (-0.4, 0.2, 0.6)], ids=str)
def test_matrix_variances_are_the_matrix_times_the_absolute_step(step):
    steps = sampled_steps(MatrixMotion(MATRIX.ravel()), step)
    assert steps.mean(axis=0) == pytest.approx(step, abs=0.003)
    assert steps.var(axis=0) == pytest.approx(MATRIX @ np.abs(step), rel=0.03)
    assert np.corrcoef(steps.T) == pytest.approx(np.eye(3), abs=0.02)


def test_matrix_spread_does_not_depend_on_the_update_rate():
    model = MatrixMotion([0.01, 0, 0, 0.004, 0, 0, 0, 0, 0])
    assert sampled_steps(model, *[(0.1, 0, 0)] * 10).var(axis=0)[:2] == pytest.approx([0.01, 0.004], rel=0.03)


@pytest.mark.parametrize("direction", [1, -1], ids=["forwards", "backwards"])
def test_differential_variances_follow_the_textbook(direction):
    (a1, a2, a3, a4), (first, travel, second) = (0.01, 0.02, 0.003, 0.04), (0.3, 0.8 * direction, -0.5)
    step = (travel * math.cos(first), travel * math.sin(first), first + second)
    x, y, yaw = sampled_steps(DifferentialMotion(a1, a2, a3, a4), step).T
    bearing = np.arctan2(direction * y, direction * x)
    parts = np.array([bearing, direction * np.hypot(x, y), wrap(yaw - bearing)])
    assert parts.mean(axis=1) == pytest.approx([first, travel, second], abs=0.003)
    expected = [
        a1 * first**2 + a2 * travel**2,
        a3 * travel**2 + a4 * (first**2 + second**2),
        a1 * second**2 + a2 * travel**2,
    ]
    assert parts.var(axis=1) == pytest.approx(expected, rel=0.03)


def test_sideways_jitter_while_turning_in_place_adds_no_rotation_noise():
    steps = sampled_steps(DifferentialMotion(0.2, 0, 0, 0), (0.0, 0.001, 0.3))
    assert steps[:, 2].var() == pytest.approx(0.2 * 0.3**2, rel=0.03)


@pytest.mark.parametrize(
    "alpha, when_turning, when_strafing",
    [
        (1, (0, 0, 1), (0, 0, 0)),
        (2, (0, 0, 0), (0, 0, 1)),
        (3, (0, 0, 0), (0, 1, 0)),
        (4, (1, 1, 0), (0, 0, 0)),
        (5, (0, 0, 0), (1, 0, 0)),
    ],
)
def test_each_omni_alpha_widens_only_its_own_axes(alpha, when_turning, when_strafing):
    model = OmniMotion(*(0.1 * np.eye(5)[alpha - 1]))
    for step, widened in [((0, 0, 0.5), when_turning), ((0, 0.5, 0), when_strafing)]:
        steps = sampled_steps(model, step)
        assert steps.mean(axis=0) == pytest.approx(step, abs=0.003)
        assert steps.var(axis=0) == pytest.approx(0.1 * 0.5**2 * np.array(widened), rel=0.03, abs=1e-9)


@EACH_MODEL
def test_the_stated_covariance_is_that_of_the_samples(model):
    step = (-0.4, 0.1, 0.3)
    assert np.cov(sampled_steps(model, step).T) == pytest.approx(model.covariance(step), rel=0.05, abs=2e-4)


@EACH_MODEL
def test_standing_still_adds_no_noise(model):
    assert np.abs(sampled_steps(model, (0, 0, 0))).max() < 1e-12


@given(
    st.tuples(st.floats(-5e6, 5e6), st.floats(-5e6, 5e6), st.floats(-10, 10)),
    st.tuples(st.floats(-2, 2), st.floats(-2, 2), st.floats(-3.2, 3.2)),
)
def test_without_noise_every_model_composes_the_step(pose, step):
    for model in (MatrixMotion([0] * 9), DifferentialMotion(0, 0, 0, 0), OmniMotion(0, 0, 0, 0, 0)):
        (moved,) = model.sample(np.array([pose]), step, np.random.default_rng(0))
        assert max(separation(moved, compose(pose, step))) < 1e-5
        assert abs(moved[2]) <= math.pi + 1e-12


@pytest.mark.parametrize("values", [[0.1, 0.2], [0.1] * 8 + [-1], [0.1] * 8 + [math.nan]])
def test_a_bad_matrix_is_refused(values):
    with pytest.raises(LocalizerError, match="alpha_matrix"):
        MatrixMotion(values)
