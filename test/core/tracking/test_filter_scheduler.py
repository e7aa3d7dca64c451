"""When the filter is updated or reseeded, and with what."""

import pytest

from mcl_localizer.core.tracking.filter_scheduler import FilterScheduler
from support.stubs import Filter, Sonar, about, motion, place, pose, reading, step, variances


def seeded(variance=0.0, places=1):
    """A cloud at the origin, which stays as it is."""
    belief = Filter(place(variance=variance))
    (scheduler := FilterScheduler(belief)).reseed([belief.estimate] * places)
    return scheduler, belief


def test_a_new_cloud_is_a_little_wider_than_its_place():
    scheduler, belief = seeded(0.01)
    assert belief.starts[0][0].covariance == about(variances(0.0104, 0.0001))
    assert not scheduler.is_global and seeded(places=2)[0].is_global


def test_a_filter_without_a_cloud_is_not_updated():
    scheduler = FilterScheduler(Filter())
    assert scheduler.update(reading(update_due=True), motion(parked=True), place()) is None


def test_the_wheels_steps_add_up_until_an_update_is_due():
    scheduler, belief = seeded(0.25)
    assert scheduler.update(reading(), motion(step(1, variance=0.01), 7.0)) is None
    assert scheduler.pose == about((1, 0, 0)) and scheduler.error_bound(pose(4, 4)) == about(5.5)
    assert scheduler.update(reading(update_due=True), motion(step(2, variance=0.03))) is belief.estimate
    ((move, noise),) = belief.steps
    assert move == about((3, 0, 0)) and noise == about(variances(0.04)) and not scheduler.pose.any()


def test_after_a_spread_each_sensor_updates_once_as_soon_as_it_sees_something():
    scheduler, belief = seeded()
    scheduler.reseed([], "the map")
    sensor, sightings = Sonar(evidence=lambda weight: weight), [("a", 0), ("a", 0.1), ("a", 1), ("b", 1)]
    updates = [scheduler.update(reading(sensor, weight, source=name), motion()) for name, weight in sightings]
    assert [each is not None for each in updates] == [False, True, False, True]
    assert scheduler.is_global and belief.spreads == [("the map", [])]


@pytest.mark.parametrize(
    ("metres", "reliability", "reseeded"),
    [(0.09, 1.0, False), (0.11, 1.0, True), (0.31, 0.25, False), (0.34, 0.25, True)],
)
def test_a_cloud_covers_one_deviation_for_a_reliable_scan_and_up_to_four_otherwise(metres, reliability, reseeded):
    scheduler, belief = seeded(0.0075)  # With the unmodelled 0.05 m, its deviation is 0.1 m.
    scheduler.reseed_unless_covered(place(metres), reliability)
    assert scheduler.pose[0] == metres * reseeded
    assert belief.starts[-1][0].covariance[0, 0] == about(0.0029 if reseeded else 0.0079)


def test_a_global_cloud_is_kept():
    scheduler, _ = seeded(places=2)
    scheduler.reseed_unless_covered(place(9), 1.0)
    assert scheduler.is_global


@pytest.mark.parametrize(("filtered", "is_global"), [(place(0.4), False), (place(0.6), True), (place(share=0.5), True)])
def test_global_localization_ends_with_one_compact_cluster_at_the_pose(filtered, is_global):
    scheduler, _ = seeded(places=2)
    scheduler.check_convergence(filtered, pose())
    assert scheduler.is_global == is_global


def parked_updates(scheduler, count=12, sensor=None, uncertain=True, parked=True):
    pose = place(3, variance=0.01) if uncertain else None
    return sum(scheduler.update(reading(sensor), motion(parked=parked), pose) is not None for _ in range(count))


@pytest.mark.parametrize(
    ("cloud", "options", "count"),
    [
        ((0.023,), {}, 10),  # Over 0.15².
        ((0.022,), {}, 0),
        ((0.023, 2), {}, 0),
        ((0.023,), {"uncertain": False}, 0),
        ((0.023,), {"parked": False}, 0),
        ((0.023,), {"sensor": Sonar()}, 0),
    ],
)
def test_a_parked_robot_in_doubt_gets_ten_more_updates_of_a_wide_cloud(cloud, options, count):
    scheduler, _ = seeded(*cloud)
    scheduler.update(reading(update_due=True), motion())
    assert parked_updates(scheduler, **options) == count


@pytest.mark.parametrize(("variance", "count"), [(0.023, 10), (0.022, 0)])
def test_driving_blind_earns_them_too(variance, count):
    scheduler, _ = seeded(0.1)
    scheduler.update(reading(), motion(step(variance=variance)))
    assert parked_updates(scheduler) == count


def test_at_the_fifth_a_tenth_of_the_cloud_is_drawn_around_the_pose():
    scheduler, belief = seeded(0.1)
    scheduler.update(reading(update_due=True), motion())
    assert parked_updates(scheduler, 4) == 4 and len(belief.starts) == 1
    parked_updates(scheduler, 1)
    cloud, near = belief.starts[1]
    assert (cloud.covariance[0, 0], near.pose[0], near.covariance[0, 0], near.share) == about((0.1, 3, 0.0104, 0.1))
