"""The two tracks, with a filter and a laser whose answers are given. A new track's variance is 0.02² = 0.0004."""

import numpy as np
import pytest

from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.tracking.tracker import Tracker
from support.stubs import Filter, Laser, Sonar, Tag, about, motion, place, pose, reading, step, variances


class Started(Tracker):
    def __init__(self, variance=0.0, **attributes):
        self.belief = Filter()
        super().__init__(self.belief)
        self.start(place(variance=variance))
        vars(self).update(attributes)

    def go(self, wheels=0.0, scans=None, log_ratio=0.0, sensor=None, filtered=None, **fields):
        """The filter is updated if its estimate is given. Scans are reliable unless `inlier_weight` says otherwise."""
        self.belief.estimate = filtered or self.belief.estimate
        seen = reading(sensor, log_ratio, update_due=filtered is not None)
        self.other_place = self.update(seen, motion(wheels, scans, **{"inlier_weight": 1.0, **fields}))
        return self

    @property
    def x(self):
        return self.estimate.pose[0]

    @property
    def variance(self):
        return self.estimate.covariance[0, 0]


def halving(kind=Laser):
    """A sensor that halves the covariance."""
    return kind(refine=lambda prior, *_: Estimate(prior.pose, prior.covariance / 2))


def test_without_a_pose_only_the_filter_runs():
    tracker = Tracker(belief := Filter(place(3)))
    assert not (tracker.is_settled or tracker.tracks_agree or tracker.wheels_refuted or tracker.filter_updated)
    assert tracker.wrong_track_probability == 0
    tracker.reseed_filter([], "the map")
    assert tracker.update(reading(), motion()) is belief.estimate and tracker.estimate is None
    assert tracker.filter_updated and tracker.filter_is_global


def test_tracks_that_agree_follow_the_wheels():
    tracker = Started(0.01).go(step(1, variance=0.02), step(1.03, variance=0.02), log_ratio=9.0)
    assert (tracker.x, tracker.variance, tracker.predicted.pose[0]) == about((1, 0.0304, 1.03))
    assert tracker.tracks_agree and tracker.is_settled and not (tracker.wheels_refuted or tracker.filter_updated)


def test_the_map_selects_between_tracks_that_are_over_4_cm_apart():
    assert Started().go(1.0, 1.05, log_ratio=1.0).x == about(1.05)


@pytest.mark.parametrize(("log_ratio", "x", "clouds"), [(9.0, 1.0, 2), (-9.0, 2.0, 1)])
def test_a_final_selection_puts_both_tracks_and_the_filter_on_one_place(log_ratio, x, clouds):
    tracker = Started().go(2.0, 1.0, log_ratio)
    assert tracker.x == x and tracker.tracks_agree and tracker.wheels_refuted == (log_ratio > 0)
    assert len(tracker.belief.starts) == clouds and tracker.prefers_scan_odometry == (log_ratio > 0)
    assert tracker.go().x == x and not tracker.wheels_refuted
    tracker.reset()
    assert tracker.prefers_scan_odometry


@pytest.mark.parametrize(("attributes", "fields"), [({"use_scan_track": False}, {}), ({}, {"has_recent_scan": False})])
def test_without_scan_odometry_there_is_one_track(attributes, fields):
    tracker = Started(**attributes).go(2.0, 1.0, 9.0, **fields)
    assert tracker.x == 2 and tracker.tracks_agree and tracker.prefers_scan_odometry == (not attributes)


@pytest.mark.parametrize(
    ("options", "x"), [({}, 0.03), ({"sensor": Tag()}, 0.0), ({"sensor": Tag(), "has_recent_scan": False}, 0.03)]
)
def test_the_filter_track_takes_the_filter_s_estimate_from_the_best_sensor(options, x):
    tracker = Started().go(filtered=place(0.03, variance=0.01), **options)
    assert (tracker.x, tracker.variance) == about((x, 0.0104 if x else 0.0004)) and tracker.other_place is None


@pytest.mark.parametrize(("x", "other"), [(1.4, False), (1.6, True)])
def test_a_filter_that_is_over_one_and_a_half_metres_off_has_found_another_place(x, other):
    tracker = Started(use_scan_track=False).go(filtered=place(x))
    assert (tracker.other_place is not None, tracker.x, len(tracker.belief.starts)) == (
        other,
        x * (not other),
        1 + other,
    )


def test_a_global_filter_does_not_move_the_pose():
    (tracker := Started()).reseed_filter([place(), place(9)])
    assert tracker.go(filtered=place(0.03)).other_place is not None and tracker.x == 0 and not tracker.filter_is_global


@pytest.mark.parametrize(
    ("filtered", "scans", "x"), [(1.6, 1.0, 1.0), (1.4, 1.0, 1.4), (1.6, 0.71, 0.71), (1.6, 0.69, 1.6)]
)
def test_a_filter_track_that_jumps_from_the_scan_track_does_not_take_the_pose_along(filtered, scans, x):
    # The wheels are too noisy to show a slip, and with no inliers the log odds are the scan's 0.3 × 1.
    assert Started().go(step(1, variance=9.0), scans, 1.0, filtered=place(filtered), inlier_weight=0.0).x == about(x)


def test_a_parked_robot_s_scans_refine_the_same_prior_but_for_the_third():
    tracker = Started(0.9996)
    assert [tracker.go(sensor=halving()).variance for _ in range(7)] == about([0.5] * 3 + [0.25] * 4)
    tracker.go(sensor=halving(), filtered=place(variance=0.9996))
    assert [tracker.go(sensor=halving()).variance for _ in range(3)] == about([0.5, 0.5, 0.25])


def test_each_of_another_sensor_s_observations_is_committed():
    tracker = Started(0.9996)
    assert [tracker.go(sensor=halving(Tag)).variance for _ in range(2)] == about([0.5, 0.25])


@pytest.mark.parametrize(
    ("moved", "variance"),
    [
        (step(0.24), 0.5),
        (step(0.26), 0.25),
        (step(0.1, variance=0.03), 0.53),  # 0.1 + 0.03 / 0.25 is under 0.25.
        (step(0.1, variance=0.04), 0.27),
    ],
)
def test_the_scan_track_commits_a_scan_once_the_robot_may_have_moved_by_25_cm(moved, variance):
    tracker = Started(0.9996).go(sensor=halving()).go(moved, sensor=halving())
    assert tracker.go().predicted.covariance[0, 0] == about(variance)


def test_while_the_filter_is_global_the_filter_track_commits_as_the_scan_track_does():
    (tracker := Started(0.9996)).reseed_filter([place(), place(9)])
    assert [tracker.go(metres, sensor=halving()).variance for metres in (0, 0, 0.3, 0)] == about(
        [0.5, 0.25, 0.25, 0.125]
    )


def test_a_scan_track_that_is_apart_is_refined_by_every_scan():
    tracker = Started(0.9996).go(sensor=halving()).go(0.02, 0.1, 2.0, sensor=halving())
    assert (tracker.x, tracker.variance) == about((0.1, 0.25))


@pytest.mark.parametrize(
    ("scans", "tolerance", "probability"),
    [
        (step(3.29), 0.5, 0.0),
        (step(3.42), 0.5, 0.125),  # Less the track's 0.02 m, the gap is halfway from 0.3 m to 0.5 m.
        (step(4.0), 0.5, 0.25),
        (step(9.0, variance=1.9596), 4.7, 0.125),  # Less 1.4 m.
        (step(4.92), 2.0, 0.125),
        (step(4.0), 2.0, 0.0),
    ],
)
def test_the_other_track_s_probability_counts_as_far_as_it_is_beyond_the_tolerance(scans, tolerance, probability):
    # The wheels say 3 m, too noisily to show a slip, so the prior is 1.5.
    (tracker := Started(tolerance_m=tolerance)).set_tracks(place(variance=0.0004))
    tracker.fit.value = 1.0
    tracker.go(step(3.0, variance=1e4), scans, -1.5 - np.log(3))
    assert tracker.wrong_track_probability == about(probability) and tracker.tracks_agree == (scans.move[0] < 3.3)
    assert tracker.other_track_covariance()[0, 0] == about(0.25 * (scans.move[0] - 3) ** 2)


def test_a_selected_scan_track_is_not_excused_by_its_width():
    tracker = Started().go(3.0, step(4.0, variance=4.0), 5.0)  # Log odds of 5 - 1.
    assert tracker.x == 4 and tracker.wrong_track_probability == about(0.0179862)


def test_that_probability_falls_by_at_most_a_fifth_a_scan():
    tracker = Started().go(3.0, 4.0, 1.0)
    assert tracker.wrong_track_probability == about(0.5)
    assert tracker.go(sensor=Tag()).wrong_track_probability == about(0.5)
    assert tracker.go(log_ratio=-2.0).wrong_track_probability == about(0.4)


@pytest.mark.parametrize(
    ("options", "probability"),
    [
        ({"inlier_weight": 0.75}, 0.153127),  # σ = 0.7 × 0.25 × 2 m, and the tail beyond 0.5 / σ = 1.42857.
        ({"inlier_weight": 1.0}, 0.0),
        ({"inlier_weight": 0.0, "sensor": Sonar(), "has_recent_scan": False}, 0.0),
    ],
)
def test_an_unreliable_scan_cannot_make_the_pose_surer_than_the_cloud(options, probability):
    assert Started(4.0).go(**options).wrong_track_probability == about(probability)


def test_a_global_cloud_says_nothing_about_the_pose_s_accuracy():
    (tracker := Started()).reseed_filter([place(variance=4.0), place(9)])
    assert tracker.go(inlier_weight=0.0).wrong_track_probability == 0


@pytest.mark.parametrize(
    ("options", "published"),
    [
        ({"sensor": Sonar(), "has_recent_scan": False}, 0.0004),
        ({"sensor": Sonar()}, 0.9975),
        ({"sensor": Sonar(), "has_recent_scan": False, "log_ratio": None}, 0.9975),
        ({"sensor": Sonar(refines=True), "has_recent_scan": False}, 0.9975),
        ({"sensor": halving(), "wheels": step(yaw=0.3)}, 0.4975),
    ],
)
def test_the_drift_bound_outlasts_a_narrowed_cloud_unless_only_the_filter_can_use_the_sensor(options, published):
    tracker = Started(0.9996).go(filtered=place())
    assert tracker.go(**options).published.covariance[0, 0] == about(published)


def test_the_published_covariance_has_the_scale_s_error():
    (tracker := Started()).update(reading(), motion(step(4, variance=0.01)), scale_sigma=0.1)
    assert tracker.published.covariance[0, 0] == about(0.1679)  # 0.0004 + 0.01 + 0.4² - 0.0025
    assert Started().go(step(4, variance=0.01)).published.covariance[0, 0] == about(0.0104)


def test_a_scan_s_large_correction_is_published_in_steps():
    tracker = Started(0.04, use_scan_track=False).go().go(1.0, filtered=place(1.4))
    assert (tracker.x, tracker.published.pose[0]) == about((1.4, 1.15)) and not tracker.is_settled


def test_a_parked_robot_s_wide_cloud_is_updated_only_while_it_is_not_tracking():
    tracker = Started().go(filtered=place(variance=0.1))
    assert not tracker.go(parked=True).filter_updated
    tracker.update(reading(), motion(parked=True), tracking=False)
    assert tracker.filter_updated


@pytest.mark.parametrize(
    ("conflict", "options", "searched"),
    [
        (0.11, {"inlier_weight": 0.31}, True),
        (0.09, {}, False),
        (0.11, {"inlier_weight": 0.29}, False),
        (0.11, {"wheels": 0.1}, False),
        (0.11, {"wheels": 0.0, "scans": 0.28}, False),
        (0.11, {"scans": 2.0}, False),
    ],
)
def test_beams_through_walls_start_a_local_search_while_driving(conflict, options, searched):
    tracker = Started().go()
    tracker.fit.conflict = conflict
    tracker.go(**{"wheels": 1.0, "sensor": Laser(local_search=lambda *_: place(7)), **options})
    assert (tracker.go().predicted.pose[0] == 7) == searched


def test_a_relocated_track_begins_at_log_odds_of_minus_three():
    tracker = Started().go(1.0, sensor=Laser(local_search=lambda *_: place(7)))
    assert tracker.go().wrong_track_probability == about(0.0474259) and tracker.x == 1


def test_new_tracks_forget_the_selection():
    (tracker := Started().go(3.0, 4.0, 5.0)).set_tracks(Estimate(pose(9), variances(0.1)))
    assert tracker.published.pose[0] == 9 and not tracker.other_track_covariance().any()


def test_short_steps_add_up_to_the_next_commit():
    tracker = Started(0.9996).go(sensor=halving()).go(0.15, sensor=halving()).go(0.15, sensor=halving())
    assert tracker.go().predicted.covariance[0, 0] == about(0.25)


def test_another_sensor_s_correction_is_published_at_once():
    tracker = Started(0.04).go().go(sensor=Sonar(), filtered=place(0.4), has_recent_scan=False)
    assert tracker.published.pose[0] == about(0.4)


@pytest.mark.parametrize(
    ("share", "scans", "log_ratio", "x"),
    [  # Each ratio cancels the prior of 1.11, 0.14 or 1.5, but for the third.
        (0.4, step(1.1), -1.11, 1.1),
        (0.6, step(1.1), -1.11, 1.0),  # The filter has enough of the scan.
        (0.4, step(1.1), -1.71, 1.0),  # The map speaks against the scan track.
        (0.4, step(1.1, variance=0.03), -0.14, 1.0),  # 0.0304 is over twice 0.0104.
        (0.4, step(1.25), -1.5, 1.0),  # Two deviations are 2 √(0.0104 + 0.0025) = 0.227.
    ],
)
def test_a_narrow_scan_track_stands_in_for_a_filter_whose_beams_are_mostly_masked(share, scans, log_ratio, x):
    sensor = Laser(observed_shares=lambda poses, _: np.full(len(poses), share))
    (tracker := Started()).fit.value = 1.0
    assert tracker.go(step(1, variance=0.01), scans, log_ratio, sensor).x == about(x)


@pytest.mark.parametrize(("first_gap", "log_ratio", "x"), [(0.1, 1.0, 5.0), (0.4, 3.0, 1.4)])
def test_a_scan_track_selected_for_a_small_difference_is_not_kept_for_a_sudden_large_one(first_gap, log_ratio, x):
    tracker = Started().go(1.0, 1.0 + first_gap, log_ratio)
    assert tracker.x == about(1.0 + first_gap)
    assert tracker.go(4.0, 0.0, log_ratio=-1.0).x == about(x)
