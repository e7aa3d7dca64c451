"""Weights, resamplers and the KLD sample size."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from mcl_localizer.core.numerics.vector_math import extremes
from mcl_localizer.core.particles.resampling import effective_size, kld_size, low_variance, reweigh, roulette

seeds = st.integers(0, 2**32)
weight_sets = (
    st.lists(st.just(0.0) | st.floats(1e-12, 1), min_size=1, max_size=60)
    .filter(any)
    .map(lambda w: np.array(w) / sum(w))
)


@given(st.integers(1, 5000), seeds)
def test_low_variance_returns_an_equally_weighted_set_unchanged(count, seed):
    assert np.array_equal(low_variance(np.full(count, 1 / count), count, np.random.default_rng(seed)), np.arange(count))


@given(weight_sets, st.integers(1, 3000), seeds)
def test_low_variance_gives_the_floor_or_ceiling_of_n_times_w_copies(weights, count, seed):
    copies = np.bincount(low_variance(weights, count, np.random.default_rng(seed)), minlength=len(weights))
    assert copies.sum() == count
    assert ((np.floor(count * weights) <= copies) & (copies <= np.ceil(count * weights))).all()


@pytest.mark.parametrize(
    "resample, variance", [(low_variance, [0.21, 0, 0.25, 0.16]), (roulette, [0.291, 0, 2.475, 2.496])]
)
def test_resamplers_are_unbiased_and_have_their_textbook_variance(resample, variance):
    weights, rng = np.array([0.03, 0.0, 0.45, 0.52]), np.random.default_rng(0)
    copies = np.array([np.bincount(resample(weights, 10, rng), minlength=4) for _ in range(5000)])
    assert copies.mean(axis=0) == pytest.approx(10 * weights, abs=0.06)
    assert copies.var(axis=0) == pytest.approx(variance, rel=0.1)


@given(st.lists(st.floats(-30, 0), min_size=1, max_size=40), st.floats(-1e6, 1e6))
def test_reweighing_is_bayes_rule_at_any_scale(logs, shift):
    prior = np.arange(1.0, len(logs) + 1) / sum(range(len(logs) + 1))
    weights = prior.copy()
    log_mean = reweigh(weights, np.array(logs) + shift)
    assert weights == pytest.approx(special.softmax(np.log(prior) + logs), rel=1e-4)
    assert log_mean - shift == pytest.approx(special.logsumexp(logs, b=prior), abs=1e-4)


@pytest.mark.parametrize("value", [-math.inf, math.nan])
def test_an_impossible_observation_leaves_the_weights_unchanged(value):
    weights = np.array([0.25, 0.75])
    reweigh(weights, np.full(2, value))
    assert weights.tolist() == [0.25, 0.75]


def test_effective_sample_size_matches_its_formula():
    assert effective_size(np.full(8, 1 / 8)) == pytest.approx(8)
    assert effective_size(np.array([0.5, 0.25, 0.25, 0.0])) == pytest.approx(8 / 3)


@pytest.mark.parametrize("bins", [10, 50, 1000])
@pytest.mark.parametrize("quantile", [0.99, 2.33])
def test_the_kld_size_is_the_chi_square_bound(bins, quantile):
    bound = stats.chi2.ppf(stats.norm.cdf(quantile), bins - 1) / (2 * 0.01)
    assert kld_size(bins, 0.01, quantile) == pytest.approx(bound, rel=0.005)


@given(arrays(float, st.integers(1, 40)))
def test_the_extremes_are_numpy_s_even_with_nan_and_infinity(values):
    assert np.array_equal(extremes(values), (values.min(), values.max()), equal_nan=True)
