"""The log odds for the scan track. Each scan here is its own log-likelihood ratio. log 99 = 4.595."""

import math

import pytest

from mcl_localizer.core.tracking.track_selector import TrackSelector, track_distance
from support.stubs import about, motion, place, pose, reading, step


class Selector(TrackSelector):
    def go(self, wheels, scans=None, **fields):
        self.move(motion(wheels, scans, **fields))
        return self

    def see(self, log_ratio=0.0, gap=0.0, reliability=1.0, fit=1.0, variance=1e12):
        """By default the scan track is so wide that no gap speaks against the filter track."""
        tracks = place(gap), place(variance=variance)
        self.is_final = self.update(reading(observation=log_ratio), *tracks, reliability, fit)
        return self


def agreed():
    """The odometries agree, so the prior is 0."""
    return Selector().go(0.1)


def slipped():
    """One odometry has surely failed, so the prior is -1."""
    return Selector().go(3.0, 0.0)


def test_tracks_are_compared_at_a_point_two_metres_away():
    assert track_distance(pose(1, 2, 0.1), pose(1.3, 2.4, 0.7)) == about(1.3)  # √(0.3² + 0.4² + 1.2²)


@pytest.mark.parametrize(("reliability", "log_odds"), [(0.0, 0.6), (0.2, 1.0), (0.9, 2.0)])
def test_a_scan_counts_by_its_reliability_plus_0_3(reliability, log_odds):
    assert agreed().see(2.0, reliability=reliability).log_odds == about(log_odds)


@pytest.mark.parametrize(
    ("gap", "reliability", "prior"),
    [(0.0, 1, 0), (0.075, 1, 0.25), (0.1875, 1, 1.125), (9.0, 1, 1.5), (9.0, 0.5, 0.75)],
)
def test_while_the_odometries_agree_a_filter_track_that_leaves_them_is_doubted(gap, reliability, prior):
    # √(1 + z²) - 1, at a deviation of 0.1 m.
    assert agreed().see(gap=gap, reliability=reliability, variance=0.0075).log_odds == about(prior)
    assert slipped().see(gap=gap, reliability=reliability, variance=0.0075).log_odds == about(-1)


@pytest.mark.parametrize(("fit", "reliability", "prior"), [(-0.5, 1, 3), (0.2, 1, 1), (0, 0.5, 1.5), (0.3, 1, 0)])
def test_so_is_one_whose_map_has_nothing_of_the_scan(fit, reliability, prior):
    assert agreed().see(reliability=reliability, fit=fit).log_odds == about(prior)
    assert slipped().see(reliability=reliability, fit=fit).log_odds == about(-1)


@pytest.mark.parametrize(
    ("scans", "prior"),
    [(step(0.7), -0.632121), (step(1, 0.15), -0.0605869)],  # exp(-(z / 3)⁴) - 1, at 3 and 1.5 deviations of 0.1 m.
)
def test_a_slip_of_three_deviations_probably_is_a_failure(scans, prior):
    assert Selector().go(step(1, variance=0.0075), scans).see().log_odds == about(prior)


def test_a_slip_fades_over_a_metre_but_a_failure_is_remembered():
    selector = (
        Selector().go(step(1, variance=0.03), 0.4).go(math.log(2))
    )  # Halved, it is 0.3 m, at a variance of 0.0075.
    assert selector.see().log_odds == about(-0.632121) and selector.go(10.0).see().log_odds == about(-0.632121)


@pytest.mark.parametrize(("wheels", "prior"), [(0.009, -10), (0.011, -1)])
def test_wheels_that_stood_still_are_believed(wheels, prior):
    assert Selector().go(wheels, 1.0).see().log_odds == about(prior)


@pytest.mark.parametrize(("scans", "gap", "prior"), [(0.04, 0.24, -10), (0.04, 0.26, 1.5), (0.06, 0.26, -10)])
def test_but_not_a_filter_that_wanders_while_the_scans_stand_still_too(scans, gap, prior):
    assert Selector().go(0.0, scans).see(gap=gap, variance=0.0).log_odds == pytest.approx(prior, abs=0.05)


@pytest.mark.parametrize(
    ("log_ratio", "wheels", "scans", "past"), [(2.0, 0.6, 1.5, 1.0), (-2.0, 0.6, 1.5, -0.4), (0.5, 0.0, 9.0, 0.5)]
)
def test_a_view_is_counted_as_the_track_that_it_favours_advances_by_three_metres(log_ratio, wheels, scans, past):
    assert Selector().go(3.0, 1.0).see(log_ratio).go(wheels, scans).see(0.25).log_odds == about(-1 + past + 0.25)


def test_going_back_and_forth_counts_no_view_again():
    assert Selector().go(3.0).see(2.0).go(-1.0).go(1.0).see().log_odds == about(0)


@pytest.mark.parametrize(("gap", "threshold"), [(0.2, 0.6), (0.9, 1.0), (1.2, 3.6), (3.0, 4.595)])
def test_a_switch_to_the_scan_track_needs_three_for_each_metre(gap, threshold):
    assert not agreed().see(threshold - 0.01, gap).scan_track_selected
    assert agreed().see(threshold + 0.01, gap).scan_track_selected


@pytest.mark.parametrize(("gap", "threshold"), [(0.4, 0.0), (1.0, -1.5), (5.0, -4.595)])
def test_a_switch_back_needs_three_for_each_metre_beyond_a_half(gap, threshold):
    assert agreed().see(1.0).see(threshold + 0.01, gap).scan_track_selected
    assert not agreed().see(1.0).see(threshold - 0.01, gap).scan_track_selected


@pytest.mark.parametrize(
    ("wheels", "log_ratio", "gap", "final"),
    [
        (0.1, 1.5, 0.6, False),  # The prior is 3.
        (0.1, 1.7, 0.6, True),
        (0.1, 2.2, 0.4, False),
        (0.1, 2.4, 0.4, True),
        (0.1, -7.5, 0.4, False),
        (0.1, -7.7, 0.4, True),
        (0.0, -2.2, 0.6, False),  # The prior is -10.
        (0.0, -2.4, 0.6, True),
    ],
)
def test_a_selection_is_final_at_99_to_1_with_half_from_the_map_unless_the_filter_is_far_off(
    wheels, log_ratio, gap, final
):
    selector = Selector().go(2 * wheels, -0.2)  # Unsigned encoders, or wheels that stand still.
    assert selector.see(log_ratio, gap).is_final == final


@pytest.mark.parametrize(("decisions", "prior"), [([9.0], -0.25), ([-9.0], -1.75), ([9.0, 9.0], 0.125)])
def test_each_decision_moves_the_prior_halfway_to_three_and_that_fades_over_50_m(decisions, prior):
    selector = slipped()
    for log_ratio in decisions:
        selector.see(log_ratio)
    selector.restart()
    assert selector.go(50 * math.log(2), 0.0).see().log_odds == about(prior)  # -1 + (1.5, -1.5 or 2.25) / 2


def test_a_decision_without_a_failure_teaches_nothing():
    (selector := agreed().see(9.0)).restart()
    assert selector.go(3.0, 0.0).see().log_odds == about(-1)


@pytest.mark.parametrize(
    ("decision", "log_ratio", "preferred"),
    [(0.0, -0.9, True), (0.0, -1.1, False), (9.0, -1.1, False), (-9.0, 0.4, False), (-9.0, 0.6, True)],
)
def test_dead_reckoning_uses_the_scans_until_the_map_has_spoken_against_them(decision, log_ratio, preferred):
    (selector := slipped().see(decision)).restart()
    assert selector.see(log_ratio).prefers_scan_odometry == preferred


def test_passed_views_speak_against_the_scans_too_but_a_selected_scan_track_is_always_used():
    assert not agreed().see(-1.2).go(3.0).see().prefers_scan_odometry
    assert agreed().see(1.0).see(-2.0, gap=5.0).prefers_scan_odometry


@pytest.mark.parametrize(
    ("steps", "unsigned"),
    [
        ([(0.06, -0.06)] * 2, True),
        ([(0.045, -0.045)] * 2, False),
        ([(0.2, -0.11)], True),
        ([(0.2, -0.09)], False),
        ([(0.2, -0.31)], False),
        ([(-0.2, 0.2)], False),
        ([(0.15, -0.15), (1.0, 1.0)], True),
        ([(0.06, -0.06), (0.03, 0.03), (0.06, -0.06)], False),
        ([(0.02, 0.02)] * 9 + [(0.12, -0.12)], True),  # The means are 0.07 and -0.05.
        ([(0.06, 0.06)] * 9 + [(0.12, -0.12)], False),  # 0.09 and -0.03.
    ],
)
def test_ten_centimetres_of_wheels_that_mirror_the_scans_show_unsigned_encoders(steps, unsigned):
    selector = Selector()
    for each in steps:
        selector.go(*each)
    assert (selector.see().log_odds == 3) == unsigned


@pytest.mark.parametrize(("slowed", "unsigned"), [(True, True), (False, False)])
def test_a_robot_cannot_have_reversed_unless_it_has_slowed_down(slowed, unsigned):
    (selector := Selector().go(1.0, may_reverse=False)).restart()
    selector.go(0.01, may_reverse=slowed)
    for _ in range(8):
        selector.go(0.1, -0.1, may_reverse=False)
    assert (selector.see().log_odds == 3) == unsigned


@pytest.mark.parametrize(
    ("decision", "metres", "prior"),
    [(9.0, 0.11, 4.496704), (9.0, 0.09, 0.497302), (-9.0, 0.11, -2.496704), (-9.0, 0.5, 1.514925)],
)
def test_scans_that_were_wrong_before_show_that_later(decision, metres, prior):
    # 1.1 exp(-1.5) < 1 leaves -1 - 1.5 exp(-0.11 / 50), and 5 exp(-1.5) > 1 gives 3 - 1.5 exp(-0.5 / 50).
    (selector := Selector().go(step(0, 3), 0.0).see(decision)).restart()
    assert selector.go(metres, -metres).see().log_odds == about(prior)


@pytest.mark.parametrize("log_odds", [math.log(3), -math.log(3)])
def test_the_other_track_is_right_with_the_remaining_probability(log_odds):
    assert agreed().see(log_odds).wrong_track_probability == about(0.25)


@pytest.mark.parametrize(
    ("metres", "reliability", "log_odds", "wrong"),  # The last is 1 / (1 + exp(0, 1.75 / 4 or 4)).
    [(0.0, 1, 1.0, 0.5), (0.375, 1, 1.75, 0.392337), (0.4875, 0.7, 1.75, 0.392337), (2.0, 1, 4.0, 0.0179862)],
)
def test_a_relocated_track_must_prove_itself_over_3_m_or_half_that_by_reliable_scans(
    metres, reliability, log_odds, wrong
):
    (selector := Selector()).restart(relocated=True)
    selector.go(0.0, metres).see(4.0, reliability=reliability)
    assert (selector.log_odds, selector.wrong_track_probability) == about((log_odds, wrong))


@pytest.mark.parametrize(("metres", "final"), [(0.0, False), (0.5, False), (1.5, True)])
def test_no_single_view_decides_for_a_relocated_track(metres, final):
    (selector := Selector()).restart(relocated=True)
    assert selector.go(0.0, metres).see(9.0, gap=0.6).is_final == final


@pytest.mark.parametrize(("turn", "prior"), [(0.35, -5.5), (-0.35, -5.5), (0.8, -1)])
def test_still_wheels_are_believed_less_as_the_scans_turn_by_up_to_0_7_rad(turn, prior):
    assert Selector().go(0.0, step(1.0, yaw=turn)).see().log_odds == about(prior)
