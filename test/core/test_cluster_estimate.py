"""The pose estimate from clusters of particles, and covariance propagation."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import between, compose, separation, wrap
from mcl_localizer.core.particles.clusters import summarize


def gaussian_cluster(centre, count, seed=0):
    poses = np.random.default_rng(seed).normal(centre, (0.1, 0.05, 0.04), (count, 3))
    poses[:, 2] = wrap(poses[:, 2])
    return poses


def uniform_weights(poses):
    return np.full(len(poses), 1 / len(poses))


@given(st.tuples(st.floats(-5e6, 5e6), st.floats(-5e6, 5e6), st.floats(-math.pi, math.pi)))
def test_one_cluster_has_the_weighted_mean_and_covariance(centre):
    poses, weights = gaussian_cluster(centre, 400), np.random.default_rng(1).uniform(1, 3, 400)
    weights /= weights.sum()
    offsets = poses - centre
    offsets[:, 2] = wrap(offsets[:, 2])
    estimate, _ = summarize(poses, weights)
    assert max(separation(estimate.pose, centre + weights @ offsets)) < 1e-4
    assert np.allclose(estimate.covariance, np.cov(offsets.T, aweights=weights, bias=True), atol=1e-6)
    assert estimate.share == pytest.approx(1)


@pytest.mark.parametrize("other", [(6, 1, 0.5), (1, 1, 2.5)], ids=["elsewhere", "another heading"])
def test_the_heaviest_cluster_wins_and_not_the_largest(other):
    poses = np.vstack([gaussian_cluster(other, 900), gaussian_cluster((1, 1, 0.5), 100)])
    estimate, _ = summarize(poses, np.repeat([0.4 / 900, 0.6 / 100], [900, 100]))
    assert estimate.pose == pytest.approx([1, 1, 0.5], abs=0.03)
    assert estimate.share == pytest.approx(0.6)


def test_a_cluster_is_not_split_at_pi():
    poses = np.vstack([gaussian_cluster((5, 5, 0), 400), gaussian_cluster((1, 1, math.pi), 600)])
    estimate, _ = summarize(poses, uniform_weights(poses))
    assert max(separation(estimate.pose, (1, 1, math.pi))) < 0.02
    assert estimate.share == pytest.approx(0.6)
    assert estimate.covariance[2, 2] == pytest.approx(0.04**2, rel=0.2)


def test_bins_are_half_a_metre_by_ten_degrees():
    poses = np.random.default_rng(0).uniform((-2, -1, -0.5), (2, 1, 0.5), (300, 3))
    bins = np.floor(poses / (0.5, 0.5, math.radians(10)))
    assert summarize(poses, uniform_weights(poses))[1] == len(np.unique(bins, axis=0))


def test_prediction_matches_sampling():
    rng, pose, step = np.random.default_rng(0), np.array([1.0, 2.0, 1.0]), np.array([2.0, 0.5, 0.3])
    before, noise = np.diag([0.004, 0.001, 0.002]), np.diag([0.003, 0.0005, 0.001])
    moved = compose(rng.multivariate_normal(pose, before, 50_000), rng.multivariate_normal(step, noise, 50_000))
    poses, covariances = gaussian.predict(pose[None], before[None], step, noise)
    assert between(pose, poses[0]) == pytest.approx(step)
    assert covariances[0] == pytest.approx(np.cov(moved.T), abs=2e-4)
