"""One step of the hidden Markov model.

With a chance of 0.6, one reading's likelihood ratio at the four validities is (1, 1.23333, 1.43333, 1.63333) if it
agrees, and (1, 0.65, 0.35, 0.05) if not. Their prior is (0.1, 0.2, 0.3, 0.4).
"""

import numpy as np
import pytest

from mcl_localizer.core.posterior.emission import VALIDITY_PRIOR, forward_step, max_expected_gain
from support.stubs import about


def stepped(agreements, readings=1.0, validity=(0.1, 0.2, 0.3, 0.4), kidnap=0.0, entry=1e-9):
    """The weights and validities of places that each weighed 3."""
    count = len(agreements)
    log_weights, validities = np.full(count, np.log(3)), np.tile(np.array(validity, float), (count, 1))
    entries = np.full(count, np.log(entry))
    forward_step(
        log_weights, validities, np.array(agreements), entries, VALIDITY_PRIOR, readings, 0.6, kidnap, np.empty(0)
    )
    return np.exp(log_weights), validities


@pytest.mark.parametrize(
    ("agreement", "readings", "terms", "total"),
    [
        (1.0, 1.0, (0.1, 0.246667, 0.43, 0.653333), 1.43),  # Prior times ratio.
        (0.0, 1.0, (0.1, 0.13, 0.105, 0.02), 0.355),
        (0.5, 2.0, (0.1, 0.160333, 0.1505, 0.0326667), 0.4435),  # Prior times both ratios.
        (1.0, 0.0, (0.1, 0.2, 0.3, 0.4), 1.0),
    ],
)
def test_the_weight_takes_the_likelihood_and_the_validity_follows_bayes_rule(agreement, readings, terms, total):
    (weight,), (validity,) = stepped([agreement], readings)
    assert weight == about(3 * total) and total * validity == about(terms)


def test_an_invalid_map_proves_only_as_much_as_its_validity_may_have_changed():
    # r = 1 - exp(-0.02) = 0.0198013, and (1 - r) + 0.4435 r = 0.988981.
    assert stepped([0.5], 2.0, validity=(1, 0, 0, 0))[0] == about([3 * 0.988981])


def test_a_kidnapping_takes_its_share_of_the_weight_and_redraws_the_validity():
    # 0.75 (0.75 + 0.25 × 1.43)
    assert stepped([1.0], validity=(1, 0, 0, 0), kidnap=0.25)[0] == about([3 * 0.830625])


def test_a_place_starts_anew_from_an_entry_weight_above_its_own():
    assert stepped([1.0], validity=(1, 0, 0, 0), kidnap=0.25, entry=4.0)[0] == about([4 * 1.43])


def test_each_agreement_is_raised_by_a_hundredth_up_to_the_best():
    # Two agreeing readings: 0.1 + 0.304222 + 0.616333 + 1.067111. The last place counts as 0.5.
    assert stepped([0.995, 1.0, 0.49], 2.0)[0] / 3 == about([2.087667, 2.087667, 0.4435])


def test_many_readings_do_not_overflow():
    log_weights, validities = np.zeros(1), np.array([[0.1, 0.2, 0.3, 0.4]])
    forward_step(log_weights, validities, np.ones(1), np.zeros(1), VALIDITY_PRIOR, 2000.0, 0.6, 0.0, np.empty(0))
    assert log_weights == about([980.3295])  # 2000 log 1.63333 + log 0.4


@pytest.mark.parametrize(
    ("prior", "readings", "gain"),
    [
        ((0.1, 0.2, 0.3, 0.4), 10.0, 3.29267),  # 10 (0.98 log 1.63333 + 0.02 log 0.05) + log 0.4
        ((1e-9, 1.0, 1e-9, 1e-9), 10.0, 0.431896),  # 10 (0.74 log 1.23333 + 0.26 log 0.65)
        ((0.1, 0.2, 0.3, 0.4), 1.0, 0.0),  # 0.42 + log 0.4 is negative.
    ],
)
def test_the_most_that_an_unseen_place_can_expect_to_gain(prior, readings, gain):
    assert max_expected_gain(np.array(prior), readings, 0.6) == about(gain)
