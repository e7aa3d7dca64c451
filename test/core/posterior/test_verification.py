"""The log odds V that the pose is right by its own fit. They start at log 9 = 2.197225."""

import math

import pytest

from mcl_localizer.core.posterior.verification import Ratings, Verification
from support.stubs import about


def scanned(readings, agreement, ratings=(0.0, 0.05), accepted=False, found=False):
    verification = Verification()
    if found:
        verification.restart(found=True)
    verification.update(readings, agreement, Ratings(*ratings), accepted)
    return verification


def verified():
    return scanned(100, 1.0, accepted=True)


def log_odds(verification, posterior_probability=0.5):
    probability = verification.probability(posterior_probability)
    return math.log(probability / (1 - probability))


def test_without_scans_nothing_speaks_against_a_pose():
    assert Verification().probability(0.5) == 1 and not Verification().is_verified


@pytest.mark.parametrize(
    ("readings", "agreement", "expected"),
    [
        (0, 0.0, 2.197225),
        (8, 0.83, 3.197225),  # + 0.25 × 8 × 2 (0.83 - 0.58)
        (8, 0.0, 1.197225),  # The score stops at -0.5.
        (100, 1.0, 7.0),
        (100, 0.0, -4.0),
    ],
)
def test_a_given_pose_is_tested_by_its_agreement(readings, agreement, expected):
    assert log_odds(scanned(readings, agreement)) == about(expected)


@pytest.mark.parametrize(
    ("readings", "conflict", "expected"),
    [(30, 0.0, 3.022225), (80, 0.0, 6.597225), (80, 0.025, 4.397225), (80, 0.3, 2.197225)],
)
def test_a_wide_view_without_conflict_may_be_cluttered(readings, conflict, expected):
    # + 0.25 n × 2 × 0.11, times n / 60 up to 1, times 1 - conflict / 0.05
    assert log_odds(scanned(readings, 0.58, (0.0, conflict))) == about(expected)


@pytest.mark.parametrize(("ratings", "expected"), [((0.83, 0.05), 2.997225), ((0.95, 0.0), 4.037225), ((), 1.537225)])
def test_a_found_pose_is_tested_by_its_fit(ratings, expected):
    # + 0.25 × 8 (0.83 - 2 × 0.05 - 0.33), + 0.25 × 8 (0.95 - 0.33 + 3 × 0.1), and + 0.25 × 8 (0 - 0.33)
    assert log_odds(scanned(8, 1.0, ratings, found=True)) == about(expected)


@pytest.mark.parametrize(("readings", "expected"), [(12, 1.697225), (24, -0.802775)])
def test_a_given_pose_that_has_failed_is_tested_by_its_fit(readings, expected):
    verification = scanned(readings, 0.0)  # log 9 - 1.5, or log 9 - 3
    verification.update(8, 0.83, Ratings(0.43, 0.05), False)  # Worth 1 by its agreement, and 0 by its fit.
    assert log_odds(verification) == about(expected)


@pytest.mark.parametrize(("readings", "expected"), [(12, 0.697225), (24, -0.00277542)])
def test_a_good_fit_counts_for_a_given_pose_only_once_it_has_failed(readings, expected):
    verification = scanned(readings, 0.0)  # log 9 - 1.5, or log 9 - 3
    verification.update(8, 0.58, Ratings(0.83, 0.05), False)  # Worth 0 by its agreement, and 0.8 by its fit.
    assert log_odds(verification) == about(expected)


def test_a_good_agreement_does_not_bring_it_back():
    (verification := scanned(100, 0.0)).update(400, 0.83, Ratings(0.43, 0.05), False)  # Worth 0 by its fit.
    assert log_odds(verification) == about(-4.0)


@pytest.mark.parametrize(("is_matched", "expected"), [(True, False), (False, True)])
def test_a_fall_of_the_fit_may_take_two_keyframes_while_scan_odometry_does_not_match(is_matched, expected):
    verification = scanned(10, 0.9, (0.95, 0.0))
    verification.update(10, 0.6, Ratings(0.5, 0.2), True, is_matched)  # 0.5 is remembered, or 0.95 - 0.15.
    assert verification.has_fallen(Ratings(0.19, 0.3)) == expected
    assert not verification.has_fallen(Ratings(0.21, 0.3)) and not verification.has_fallen(Ratings(-0.5, 0.09))


@pytest.mark.parametrize(
    ("readings", "options", "expected"),
    [(24, {"replaces": True}, -0.802775), (24, {}, 2.197225), (12, {"replaces": True}, 2.197225)],
)
def test_only_a_deficit_passes_to_the_pose_that_replaces_it(readings, options, expected):
    (verification := scanned(readings, 0.0)).restart(found=True, **options)
    verification.update(0, 0.0, Ratings(), False)
    assert log_odds(verification) == about(expected)


def test_a_verified_pose_survives_a_poor_fit_and_passes_no_deficit_on():
    (verification := verified()).update(100, 0.0, Ratings(), True)
    assert verification.probability(0.5) == 1
    verification.restart(found=True, replaces=True)
    verification.update(0, 0.0, Ratings(), False)
    assert log_odds(verification) == about(2.197225) and verification.max_distant_log_odds == math.inf


@pytest.mark.parametrize(
    ("readings", "accepted", "expected"), [(23, True, True), (22, True, False), (23, False, False)]
)
def test_an_accepted_pose_is_verified_at_seven(readings, accepted, expected):
    assert scanned(readings, 1.0, accepted=accepted).is_verified == expected  # 4.803 / 0.21 = 22.9 readings


@pytest.mark.parametrize(("posterior", "expected"), [(1 - math.exp(-17), -2.0), (1.0, 8.631021)])
def test_posterior_log_odds_beyond_fifteen_make_up_for_a_poor_fit(posterior, expected):
    assert log_odds(scanned(100, 0.0), posterior) == about(expected)  # -4 + 17 - 15, and -4 + log 1e12 - 15


@pytest.mark.parametrize(
    ("breaks", "odds"),
    [
        ([], 1e-4),  # 1e-7 / 1e-3
        ([0.002, 0.002], 4.0001),
        ([0.004], math.inf),
    ],
)
def test_a_distant_place_may_weigh_as_much_as_a_break_is_likelier_than_a_twin(breaks, odds):
    verification = verified()
    for each in breaks:
        verification.note_break(each)
    assert math.exp(verification.max_distant_log_odds) == about(odds)


def test_beams_through_walls_lift_the_limit_at_once_from_a_pose_that_is_not_verified():
    (verification := scanned(10, 0.6)).note_conflict(Ratings(mean_conflict=0.21))
    assert verification.max_distant_log_odds == math.inf


@pytest.mark.parametrize(("readings", "conflict", "odds"), [(57, 0.19, 1e-4), (55, 0.21, 40), (57, 0.21, math.inf)])
def test_they_put_a_verified_pose_in_doubt_and_refute_it_only_if_they_last(readings, conflict, odds):
    (verification := verified()).update(readings, 1.0, Ratings(0.0, 0.2, conflict), True)  # 7 / 0.125 = 56 readings
    verification.note_conflict(Ratings(mean_conflict=conflict))
    assert math.exp(verification.max_distant_log_odds) == about(odds)


@pytest.mark.parametrize(("readings", "odds"), [(23, 40), (24, 1e-4)])
def test_the_limit_must_then_be_earned_again(readings, odds):
    (verification := verified()).update(40, 1.0, Ratings(0.0, 0.2, 0.3), True)
    verification.note_conflict(Ratings(mean_conflict=0.3))
    verification.update(readings, 1.0, Ratings(conflict=0.05), True)  # 5 / 0.21 = 23.8 readings
    assert math.exp(verification.max_distant_log_odds) == about(odds)


@pytest.mark.parametrize(
    ("reachable", "agreement", "expected"),
    [(False, 0.33, 1.197225), (True, 0.33, 2.097225), (True, 0.83, 3.197225)],
)
def test_beams_into_unknown_space_do_not_count_against_a_reachable_given_pose(reachable, agreement, expected):
    verification = Verification()
    verification.restart(found=False, reachable=reachable)
    verification.update(8, agreement, Ratings(0.0, 0.05, unmapped=0.9), False)
    assert log_odds(verification) == about(expected)


@pytest.mark.parametrize(("fit", "expected"), [(0.84, 3.197225), (0.86, 2.197225)])
def test_a_pose_that_had_a_good_fit_is_verified_anew_by_its_fit(fit, expected):
    (verification := scanned(100, 1.0, (fit, 0.0), accepted=True)).revoke()
    verification.update(8, 0.83, Ratings(0.43, 0.05), False)  # Worth 1 by its agreement, and 0 by its fit.
    assert log_odds(verification) == about(expected)


def test_a_break_takes_nothing_from_a_pose_that_is_not_verified():
    (verification := scanned(0, 0.0)).note_break(0.5)
    assert log_odds(verification) == about(2.197225)


def test_a_pose_that_the_robot_may_have_left_starts_again_from_nine_to_one():
    (verification := verified()).revoke()
    assert not verification.is_verified and log_odds(verification) == about(2.197225)
    (verification := scanned(100, 0.0)).revoke()
    assert log_odds(verification) == about(-4)


def test_a_given_pose_that_fits_limits_a_twin_to_40_times_its_weight_until_it_fails():
    verification = scanned(10, 0.6)
    assert verification.max_distant_log_odds == about(math.log(40))  # 0.04 / 0.001
    verification.update(100, 0.0, Ratings(), accepted=False)
    assert verification.max_distant_log_odds == math.inf
    assert scanned(10, 0.6, (0.9, 0.0), found=True).max_distant_log_odds == math.inf
