"""The weights of the pose, other places and "off the map", on a map of 100 places.

A given pose weighs 1, and "off the map" 0.04 × 0.05 = 0.002. One reading multiplies a weight by 1.43 if it agrees, and
by 0.355 if not: see test_emission.py.
"""

import math

import numpy as np
import pytest

from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.posterior.verification import Ratings
from mcl_localizer.core.sensors.base import Alignment
from support.stubs import Laser, Sonar, Tag, about, hypotheses, keyframe, place, pose, reading, variances


class Posterior(PlacePosterior):
    def __init__(self, given=True):
        super().__init__()
        self.set_area(100 * 0.5**2 / 36)
        if given:
            self.start(pose(), place(variance=0.01), variances(0.03, 0.02))

    def take(self, *arguments, predicted=None, ratings=(), accepted=True, **fields):
        self.update(keyframe(*arguments, **fields), None, predicted, Ratings(*ratings), accepted)
        return self

    def find(self, poses, weights):
        self.add_search_result(hypotheses(poses, np.log(weights)), self.history[-1])
        return self

    @property
    def weights(self):
        return np.exp(self.hypotheses.log_weights)

    @property
    def elsewhere(self):
        return math.exp(self.total_log_weight) - self.weights.sum()

    @property
    def entry(self):
        return math.exp(self.history[-1].entry_log_weight)

    @property
    def bound(self):
        return math.exp(self.unseen_log_weight_bound)


@pytest.fixture
def posterior():
    """A given pose, after a first keyframe that was worth nothing, and a search."""
    (posterior := Posterior().take()).begin_search()
    return posterior


def test_a_given_pose_is_500_times_as_likely_as_off_the_map():
    posterior = Posterior()
    assert posterior.summary.probability == about(1 / 1.002) and posterior.elsewhere == about(0.002)
    assert posterior.bound == 0 and not posterior.search_requested and not posterior.is_complete


def test_without_a_pose_the_places_share_a_weight_of_one_against_a_hundredth():
    posterior = Posterior(given=False).take(readings=10)
    assert (posterior.elsewhere, posterior.entry) == about((0.01, 0.01))
    assert posterior.unseen_log_weight_bound == about(-1.31250)  # log 0.01 + 3.29267, the expected gain.


def test_a_pose_without_an_error_is_only_a_placeholder():
    (posterior := Posterior(given=False)).start(pose(), place(3), search=True)
    assert posterior.hypotheses.log_weights == about([-40.60517]) and posterior.search_requested  # log 0.01 - 36
    posterior.begin_search()
    assert not posterior.search_requested


def test_a_new_map_keeps_only_the_pose(posterior):
    posterior.find([9], [1.0]).set_area(0.0)
    assert posterior.weights == about([1]) and not posterior.history and posterior.log_place_count == 0


@pytest.mark.parametrize(
    ("agreement", "readings", "log_odds"),
    [(1.0, 1, 1.25), (0.7, 4, 2.0), (0.4, 4, 0.0), (1.0, 7, 8.0)],  # n ((a - 0.6) / 0.4 + 0.25), from 0 to 8
)
def test_the_first_keyframe_speaks_for_a_given_pose_by_more_than_its_likelihood(agreement, readings, log_odds):
    posterior = Posterior().take(agreement, readings)
    assert posterior.elsewhere / 0.002 == about(math.exp(-log_odds))


def test_places_beside_a_given_pose_enter_at_the_first_keyframe_only():
    posterior = Posterior().take(predicted=place(2))
    near = posterior.history[-1].entry_near
    assert near.pose[0] == 2 and near.covariance == about(variances(0.04, 0.02))
    assert (posterior.bound, posterior.entry) == about((0.3, 0.0004))  # 0.04 / 100
    assert posterior.take(predicted=place(2)).history[-1].entry_near is None
    assert posterior.entry == about(1e-6)  # 0.002 × 0.05 / 100


@pytest.mark.parametrize(
    ("agreement", "weight", "elsewhere"),
    [(1.0, 1.43, 0.002), (0.0, 0.355, 0.00180323)],  # 0.002 × 0.355^0.1, since the map is invalid at 0.1.
)
def test_off_the_map_shares_the_pose_s_loss_as_far_as_the_map_is_invalid(posterior, agreement, weight, elsewhere):
    posterior.take(agreement, 1)
    assert (*posterior.weights, posterior.elsewhere) == about((weight, elsewhere))
    assert posterior.summary.on_map_probability == about(weight / (weight + elsewhere))


def test_a_keyframe_that_says_nothing_only_moves_the_places(posterior):
    posterior.take(None, 5, x=2.0, kidnap_probability=0.5)
    assert posterior.weights == about([1]) and posterior.hypotheses.poses[0, 0] == 2 and len(posterior.history) == 1


def test_the_published_place_takes_the_tracker_s_pose(posterior):
    posterior.find([9], [1.0]).move_to(pose(1), place(1.5, variance=0.2))
    assert posterior.hypotheses.poses[:, 0] == about([1.5, 10]) and posterior.hypotheses.covariances[0, 0, 0] == 0.2


def test_a_kidnapping_moves_its_share_off_the_map_and_to_places_that_await_a_search(posterior):
    posterior.take(kidnap_probability=0.25)
    # Of 0.25 × 1.002, a share of √0.05 leaves the map: (0.002 + 0.0560135) × 0.75^0.1 = 0.0563683. 0.1944865 awaits.
    assert (*posterior.weights, posterior.elsewhere) == about((0.75, 0.2508548))
    assert (posterior.entry, posterior.bound) == about((0.0501, 0.0501 * 0.75**0.4))  # 0.2505 / 0.05 / 100
    assert posterior.find([9], [1.0]).elsewhere == about(0.0563683)


def test_without_scans_all_of_a_kidnapping_is_off_the_map_and_a_bad_map_is_unlikely(posterior):
    posterior.take(sensor=Sonar(), kidnap_probability=0.25, has_recent_scan=False)
    assert posterior.find([9], [1.0]).elsewhere == about(0.2525)
    assert posterior.history[-1].validity_prior * 0.7061 == about([0.0001, 0.006, 0.3, 0.4])


@pytest.mark.parametrize(("displacement", "kept"), [(0.0009, 2), (0.0011, 1)])
def test_a_break_in_the_view_discards_the_stored_keyframes(posterior, displacement, kept):
    assert len(posterior.take(kidnap_probability=0.002, displacement_probability=displacement).history) == kept


def test_keyframes_are_stored_for_25_m_and_400_at_most(posterior):
    assert [len(posterior.take(path_m=path_m).history) for path_m in (1.0, 24.9, 25.1, 27.0)] == [2, 3, 3, 3]
    assert posterior.history.maxlen == 400


@pytest.mark.parametrize(("probability", "searched"), [(0.002, False), (0.04, True)])
def test_after_a_gap_ten_places_near_the_pose_share_the_chance_of_a_displacement(posterior, probability, searched):
    near = (
        posterior.take(predicted=place(2, variance=0.001), displacement_probability=probability).history[-1].entry_near
    )
    assert near.pose[0] == 2 and near.covariance == about(variances(1.001, 0.25))
    assert math.exp(near.share) == about(0.1002 * probability) and posterior.search_requested == searched


def test_a_displacement_does_not_favour_the_pose_over_an_equal_twin(posterior):
    record = posterior.find([9], [1.0]).take(predicted=place(), displacement_probability=0.04).history[-1]
    assert math.exp(record.entry_log_weight - record.entry_near.share) == about(0.4995)  # 1 / 2.002


def test_a_very_uncertain_pose_may_be_further_off_than_it_says(posterior):
    near = posterior.take(predicted=place(2, variance=0.25)).history[-1].entry_near
    assert posterior.elsewhere == about(0.00300887)  # 0.002 + 1.002 × 0.01 × 0.317311², the tail beyond one deviation.
    assert (near.pose[0], near.covariance[0, 0], near.share) == (0, 0.25, 0)


@pytest.mark.parametrize(("variance", "enters"), [(0.09, False), (0.095, True)])
def test_places_near_the_pose_enter_once_a_tenth_of_it_is_beyond_the_tolerance(posterior, variance, enters):
    near = posterior.take(predicted=place(variance=variance)).history[-1].entry_near
    assert (near is not None) == enters  # 0.5 m is 1.645 deviations at a variance of 0.0924.


def test_the_bound_gains_no_more_than_the_pose_as_far_as_the_map_is_perfect_there(posterior):
    # The expected gain from one reading is 0. The pose's is log 0.355, and its top validity 0.02 / 0.355.
    assert posterior.take(0.0, 1).unseen_log_weight_bound == about(-13.873856)  # log 1e-6 - 0.058346
    assert posterior.stale_map_probability(keyframe()) == about(0.281690)  # 0.1 / 0.355
    assert posterior.stale_map_probability(keyframe(sensor=Sonar())) == 0


def test_the_map_s_validity_and_the_odds_of_being_off_it_are_learnt(posterior):
    posterior.take(0.0, 1).take()
    # At a rate of 0.005 / 1.002, towards 0.9 (0.281690, 0.366197, 0.295775, 0.056338) + 0.025.
    assert posterior.history[-1].validity_prior == about([0.1008908, 0.2007713, 0.2999561, 0.3983818])
    # The odds become 0.05 + 0.0499002 (0.281690 - 0.05) = 0.0615614, and the total weight is 0.356803.
    assert posterior.take(kidnap_probability=0.5).entry == about(0.0289795)  # 0.5 × 0.356803 / 0.0615614 / 100


def test_one_keyframe_moves_the_learnt_validity_halfway_at_most(posterior):
    posterior.take(0.0, 200).take()
    assert posterior.history[-1].validity_prior == about([0.5125, 0.1125, 0.1625, 0.2125])  # Towards (0.925, 0.025, …).


def test_found_places_are_sorted_and_those_18_behind_the_best_are_dropped(posterior):
    posterior.find([3, 6, 9, 9.1], [math.exp(-16.1), math.exp(-15.9), 1.0, math.exp(2)])
    assert posterior.hypotheses.poses[:, 0] == about([0, 9.1, 6]) and posterior.is_complete
    assert not posterior.take().is_complete


def test_a_search_s_places_are_weighed_by_the_keyframes_that_came_meanwhile():
    newest = (posterior := Posterior().take().take(0.0, 0)).history[-1]
    posterior.take(1.0, 1, x=1.0).take(None, 1, x=2.0)
    posterior.add_search_result(hypotheses([9, 20], [math.log(2), -math.inf]), newest)
    assert posterior.hypotheses.poses[:, 0] == about([2, 11, 22])
    assert posterior.weights / 1.43 == about([1, 2, 1e-6])


def test_a_search_from_before_a_kidnapping_is_repeated(posterior):
    newest = posterior.history[-1]
    posterior.take(kidnap_probability=0.5).add_search_result(hypotheses([9], [0]), newest)
    assert posterior.search_requested and len(posterior.hypotheses) == 1 and not posterior.is_complete


@pytest.mark.parametrize(
    ("estimate", "scans_refine", "xs"),
    [
        (place(9.4, yaw=0.4), False, [0, 9.4]),
        (place(9.4), True, [0, 9, 9.4]),
        (place(9.6), False, [0, 9, 9.6]),
        (place(9.4, yaw=0.6), False, [0, 9, 9.4]),
        (place(0.4), False, [0, 9, 0.4]),
    ],
)
def test_the_filter_s_estimate_replaces_a_rival_at_its_place_unless_scans_refine(posterior, estimate, scans_refine, xs):
    posterior.find([9], [1.0]).add_filter_estimate(estimate, reading(Sonar()), pose(), None, scans_refine)
    assert posterior.hypotheses.poses[:, 0] == about(xs)


def test_publishing_another_place_keeps_the_weights(posterior):
    assert posterior.find([9], [2.998]).publish(1).pose[0] == 9 and posterior.summary.probability == about(0.7495)
    assert [each.share for each in posterior.estimates()] == about([2.998 / 3.998, 1 / 3.998])


@pytest.mark.parametrize(("in_use", "variance"), [(True, 2.9985), (False, 3.0)])
def test_other_places_and_off_the_map_widen_the_covariance(posterior, in_use, variance):
    assert posterior.added_covariance(in_use) * 501 == about(variances(1, 0.25))
    added = posterior.find([2], [2.998]).added_covariance(in_use)
    assert (added[0, 0], added[1, 1]) == about((variance, 0.0005))  # 0.0005 + 2² × 2.998 / 4, or / 3.998


def test_a_start_lasts_five_keyframes():
    posterior = Posterior()
    assert [posterior.take().summary.is_starting for _ in range(6)] == [True] * 5 + [False]


@pytest.mark.parametrize(
    ("fields", "rival", "limited"),
    [
        ({}, 0.5, True),
        ({"accepted": False}, 0.5, False),
        ({"sensor": Sonar()}, 0.5, False),
        ({"ratings": (0, 0, 0.3)}, 0.5, False),
        ({}, 2.0, False),  # The pose was likelier wrong than right.
    ],
)
def test_a_twin_is_limited_to_a_ten_thousandth_of_a_verified_pose(posterior, fields, rival, limited):
    own, twin = posterior.find([9], [rival]).take(1.0, 30, **fields).weights
    assert twin / own == about(1e-4 if limited else rival)


@pytest.mark.parametrize(
    ("inliers", "ratings", "verified"),
    [(0.44, (0.29, 0.11), False), (0.44, (0.31, 0.11), True), (0.44, (0.29, 0.09), True), (0.46, (0, 0.5), True)],
)
def test_a_fit_that_falls_by_0_6_at_an_unmatched_scan_ends_the_verification(posterior, inliers, ratings, verified):
    posterior.take(1.0, 30, ratings=(0.9,)).take(0.8, 1, ratings=ratings, min_inlier_ratio=inliers)
    assert posterior.verification.is_verified == verified
    assert math.exp(posterior.verification.max_distant_log_odds) == about(1e-4 if verified else 40)


@pytest.mark.parametrize(("readings", "accepted", "counted"), [(30, True, 1.0), (30, False, 4.0), (1, True, 4.0)])
def test_beams_into_unknown_space_at_a_verified_pose_count_for_no_place(posterior, readings, accepted, counted):
    posterior.take(1.0, readings).take(0.8, 4, ratings=(0.5, 0, 0, 0.5), accepted=accepted)
    assert posterior.history[-1].keyframe.effective_readings == counted  # 4 × 0.5²


@pytest.mark.parametrize(("inliers", "fit", "verified"), [(0.4, 0.14, False), (0.4, 0.16, True), (0.5, 0.14, True)])
def test_over_two_unmatched_scans_it_must_fall_by_0_75(posterior, inliers, fit, verified):
    posterior.take(1.0, 30, ratings=(0.9,)).take(0.8, 1, ratings=(0.5, 0.2), min_inlier_ratio=inliers)
    assert posterior.take(0.8, 1, ratings=(fit, 0.2), min_inlier_ratio=0.4).verification.is_verified == verified


@pytest.mark.parametrize(
    ("fields", "log_odds"),
    [
        ({"sensor": Tag(), "agreement": 0.5}, math.inf),
        ({"sensor": Tag(), "agreement": 0.7}, -9.21034),  # log 1e-4
        ({"sensor": Sonar(), "agreement": 0.5}, -9.21034),
        ({"kidnap_probability": 0.0015, "displacement_probability": 0.0005}, 0.693197),  # log 2.0001
    ],
)
def test_a_break_or_a_tag_that_contradicts_the_pose_lifts_that_limit(posterior, fields, log_odds):
    assert posterior.take(1.0, 30).take(**fields).verification.max_distant_log_odds == about(log_odds)


@pytest.mark.parametrize(("variance", "odds"), [(0.24, 1e-4), (0.26, 40)])
def test_a_step_with_a_deviation_over_half_a_metre_makes_the_pose_as_doubtful_as_a_given_one(posterior, variance, odds):
    verification = posterior.take(1.0, 30).take(noise=variances(variance)).verification
    assert math.exp(verification.max_distant_log_odds) == about(odds) and verification.is_verified == (odds < 1)


@pytest.mark.parametrize(("readings", "probability"), [(20, 0.936863), (100, 0.975808)])
def test_a_found_pose_is_verified_by_the_stored_readings_up_to_sixty(readings, probability):
    posterior = Posterior().take(0.6, 7).take(0.6, readings, path_m=30.0)
    posterior.take(0.6, 9, Sonar(), path_m=30.0, has_recent_scan=False).verify_found_pose(Ratings(0.43), replaces=False)
    assert posterior.verified_probability == about(probability)  # Odds of 9 exp(0.25 × 0.1 n).


def test_a_found_pose_is_not_verified_by_the_scan_that_selected_it(posterior):
    posterior.take(1.0, 60, Laser()).verify_found_pose(Ratings(1.0), replaces=True)
    assert not posterior.verification.is_verified


def test_without_a_pose_the_heaviest_place_that_is_found_is_published():
    posterior = Posterior(given=False).take().find([3, 6, 9], [1.0, 3.0, 2.0])
    assert posterior.hypotheses.poses[:, 0] == about([6, 9, 3])


def test_the_bound_s_expected_gain_is_cut_towards_the_pose_s(posterior):
    # Ten readings at 0.8: the terms are 0.1, 0.452361, 0.654715 and 0.0506524, whose sum is 1.257728.
    # log 1e-6 + 3.29267 + 0.0506524 / 1.257728 × (log 1.257728 - 3.29267)
    assert posterior.take(0.8, 10).unseen_log_weight_bound == about(-10.64621)


def test_each_other_place_adds_to_the_covariance(posterior):
    added = posterior.find([2, (0, 4)], [1.998, 1.0]).added_covariance(in_use=True)
    assert (added[0, 0], added[1, 1]) == about((1.9985, 4.0005))  # 0.0005 + (2² × 1.998, 4² × 1) / 4


@pytest.mark.parametrize(("agreement", "share", "factor"), [(1.0, 0.5, 1.43), (0.0, 0.5, 0.355), (0.0, 0.0, 1.0)])
def test_masked_readings_are_missing_data(posterior, agreement, share, factor):
    """Half of two readings is one."""
    posterior.take(agreement, 2, Laser(observed_shares=lambda poses, _: np.full(len(poses), share)))
    assert posterior.weights == about([factor])


@pytest.mark.parametrize(
    ("fit", "rival_fit", "rival_weight", "kept"),
    [(0.9, 0.54, 0.5, False), (0.9, 0.56, 0.5, True), (0.84, 0.0, 0.5, True), (0.9, 0.0, 3.0, True)],
)
def test_a_likeliest_place_that_fits_well_drops_a_rival_that_fits_worse_by_0_35(fit, rival_fit, rival_weight, kept):
    posterior = Posterior().take(1.0).find([9], [rival_weight])
    fits, zeros = np.array([fit, rival_fit]), np.zeros(2)
    sensor = Laser(align=lambda poses, covariances, _: Alignment(poses, covariances, fits, zeros, zeros))
    posterior.drop_misfits(reading(sensor), pose(), None, fit)
    assert len(posterior.hypotheses) == 1 + kept and (posterior.summary.probability < 0.7) == kept
