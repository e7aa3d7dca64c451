"""A laser that dies and goes on publishing, odometry that stops, and whether the robot may drive."""

import math

import numpy as np
import pytest

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.numerics.se2 import compose, invert, separation
from mcl_localizer.offline.simulator import Detector, Drive, Laser, Route, SonarRing, World, box, messages, office
from mcl_localizer.offline.simulator.messages import SECOND
from support.simulated import office_drive
from support.tf_listener import pose_in_tf
from support.trial import Trial, drawn_grid, edited, merged, office_cells, short_drive, without

HALL = World(box(0, 0, 30, 20), [box(4, 0, 5, 0.7), box(0, 3, 0.9, 4)])


def unsafe_times(trial, records):
    """Play, and return the seconds at which a record left the robot not safe to drive."""
    times = []
    for record in records:
        if not trial.feed([record]).pipeline.safety.is_safe(record.time):
            times.append((record.time - trial.drive.start_stamp) / 1e9)
    return np.array(times)


def assert_halted_only(times, since, until):
    halted = times[times > 0.5]
    assert since <= halted.min() < since + 2 and until - 0.1 < halted.max() < until + 1
    assert np.diff(halted).max() < 0.11


def keep_three_beams(scan):
    scan.ranges[3:] = 0.0


LASER_FAILURES = {
    "zeros": lambda scan: scan.ranges.fill(0.0),
    "no echo": lambda scan: scan.ranges.fill(math.inf),
    "NaN": lambda scan: scan.ranges.fill(math.nan),
    "covered": lambda scan: scan.ranges.fill(0.2),
    "three stray echoes": keep_three_beams,
}


@pytest.mark.parametrize("failure", LASER_FAILURES)
def test_a_dead_laser_among_walls_gives_lost_within_2_s_and_recovers(failure):
    drive, records = short_drive()
    trial = Trial(drive)
    times = unsafe_times(
        trial, edited(records, "/scan", lambda scan, n: 30 <= n < 60 and LASER_FAILURES[failure](scan))
    )
    assert_halted_only(times, 3, 6)
    assert {(result.state, result.confidence) for result in trial.during(5, 6)} == {("lost", 0.0)}
    assert trial.said("dead or covered")
    trial.assert_tracks(since=7)


def test_a_drive_with_no_echo_at_all_is_never_tracked():
    drive, records = short_drive()
    trial = Trial(drive).play(edited(records, "/scan", lambda scan, _: scan.ranges.fill(0.0)))
    assert set(trial.states()) == {"lost"} and len(trial.poses()) == len(trial.results)
    assert "dead or covered" in trial.pipeline.waiting_for()


def test_a_hung_driver_that_repeats_its_last_scan_is_unsafe():
    drive, records = short_drive()
    last = [record for record in records if record.topic == "/scan"][30].message
    hung = [r._replace(message=last) if r.topic == "/scan" and r.time > drive.stamp(3) else r for r in records]
    assert_halted_only(unsafe_times(Trial(drive), hung), 3, drive.route.duration)


@pytest.mark.parametrize("tolerance", [0.2, 1.0, 3.0])
def test_an_odometry_outage_is_unsafe_within_2_s_and_recovers(tolerance):
    drive, records = short_drive()
    kept = [r for r in records if r.topic == "/scan" or not drive.stamp(2) < r.time < drive.stamp(7)]
    trial = Trial(drive, transform_tolerance=tolerance)
    early = unsafe_times(trial, [record for record in kept if record.time < drive.stamp(3.9)])
    assert "odom" in trial.pipeline.waiting_for()
    late = unsafe_times(trial, [record for record in kept if record.time >= drive.stamp(3.9)])
    assert_halted_only(np.concatenate([early, late]), 2, 7)


def test_odometry_that_stops_only_on_tf_is_not_safe_either():
    drive, records = short_drive()
    kept = [r for r in records if r.topic != "/tf" or not drive.stamp(2) < r.time < drive.stamp(7)]
    assert_halted_only(unsafe_times(Trial(drive), kept), 2, 7)
    assert unsafe_times(Trial(drive), without(records, "/tf")).max() < 0.5


@pytest.mark.parametrize(
    ("laser", "true_range", "route"),
    [
        (Laser(range_max=3.5, no_echo=0.0), 3.5, Route((2.0, 2.0, 0.7)).move(8, 0.8)),
        (Laser(range_max=25.0), 4.5, Route((2.0, 2.0, 0.7)).move(10, 0.8)),
        (
            Laser(range_max=5.0, field_of_view=1.5, no_echo=math.nan),
            5.0,
            Route((2.5, 2.0, -2.2)).move(2.9, turn=1.0).park(4),
        ),
    ],
    ids=["a short laser", "a laser that claims more range than it has", "walls only behind a narrow laser"],
)
def test_wheel_odometry_keeps_the_robot_safe_in_an_open_hall(laser, true_range, route):
    def limit_range(scan, _):
        scan.ranges[scan.ranges > true_range] = laser.no_echo

    drive = Drive(HALL, route, [laser], odometry_rate=10)
    trial = Trial(drive, grid=drawn_grid(HALL, 0.1), tracking_tolerance=0.7)  # Deviations reach 0.27 m on each axis.
    times = unsafe_times(trial, edited(drive.records(), "/scan", limit_range))
    assert not any(len(result.observation.points) for result in trial.results[-20:])
    assert times.max() < 0.5 and not trial.said("dead or covered")


def test_one_dead_laser_of_two_does_not_halt_the_robot():
    drive = short_drive()[0]
    drive = Drive(drive.world, drive.route, [Laser(), Laser(frame="rear", topic="/rear", offset=0.06)])
    records = edited(drive.records(), "/rear", lambda scan, number: number > 10 and scan.ranges.fill(0.0))
    assert unsafe_times(Trial(drive), records).max() < 0.5


@pytest.mark.parametrize("tolerance", [0.2, 1.0, 3.0])
def test_after_a_jump_the_lock_opens_only_once_tf_has_the_new_pose(tolerance):
    route = Route(office.START).move(4, 0.5).carry((13.4, 3.6, -1.57)).visit(office.TOUR[5:8])
    drive = office_drive(route, odometry_rate=10)
    trial, corrections, odometry, errors = Trial(drive, transform_tolerance=tolerance), {}, {}, []
    for record in drive.records():
        for result in trial.feed([record]).results[len(odometry) :]:
            odometry[result.stamp] = result.odometry
            corrections[result.stamp + round(tolerance * SECOND)] = compose(result.pose, invert(result.odometry))
        if trial.said("jumped") and trial.pipeline.safety.is_safe(record.time):
            errors.append(separation(pose_in_tf(corrections, odometry), drive.truth([max(odometry)])[0])[0])
    assert len(errors) > 10 and max(errors) < 0.4


@pytest.mark.parametrize("source", ["auto", "laser"])
@pytest.mark.parametrize("topic", ["/scan", "/tf"])
@pytest.mark.parametrize("seconds", [-3600, 5, 3600])
def test_one_stray_stamp_halts_nothing_and_is_never_published(source, topic, seconds):
    def restamp(message, number):
        stamped = getattr(message, "transforms", [message])[0]
        stamped.header.stamp.sec += seconds * (number == 40)

    drive, records = short_drive()
    trial = Trial(drive, odom_source=source)
    assert unsafe_times(trial, edited(records, topic, restamp)).max() < 0.5
    assert all(0 <= result.stamp - drive.start_stamp < 20 * SECOND for result in trial.results if result.map_to_odom)
    assert (np.diff([result.stamp for result in trial.results if result.map_to_odom]) > 0).all()


def test_a_repeated_scan_has_a_result_but_does_not_reach_the_filter():
    drive, records = short_drive()
    doubled = Trial(drive).play(merged(records, *[record for record in records if record.topic == "/scan"]))
    plain = Trial(drive).play(records)
    assert len(doubled.results) == 2 * len(plain.results)
    assert np.array_equal(doubled.poses()[::2], plain.poses()) and np.array_equal(doubled.poses()[1::2], plain.poses())


@pytest.mark.parametrize("cure", ["map", "pose"])
def test_a_refused_map_is_missing_until_a_good_one_or_a_pose_on_the_old_one(cure):
    drive, records = short_drive()
    bad = messages.occupancy_grid(drive.stamp(2), np.zeros((9, 9), np.int8), 0.1, (0, 0, 0))
    elsewhere = messages.initial_pose(drive.stamp(3), (100.0, 0.0, 0.0), (0, 0, 0))
    cures = {
        "map": messages.occupancy_grid(drive.stamp(6), office_cells(), office.RESOLUTION, office.ORIGIN),
        "pose": messages.initial_pose(drive.stamp(6), drive.truth([drive.stamp(6)])[0], (0, 0, 0)),
    }
    assert_halted_only(unsafe_times(Trial(drive), merged(records, bad, elsewhere, cures[cure])), 2, 6)


def test_a_clock_that_stands_with_its_stamps_while_the_robot_drives_is_no_pause():
    def hold(message, _):
        for stamped in getattr(message, "transforms", [message]):
            stamped.header.stamp = messages.header(drive.stamp(2), "").stamp

    drive, records = short_drive()
    trial = Trial(drive).feed(record for record in records if record.time <= drive.stamp(2))
    assert trial.pipeline.safety.is_safe(drive.stamp(2))
    later = [r._replace(time=drive.stamp(2)) for r in records if drive.stamp(2) < r.time < drive.stamp(5)]
    trial.feed(edited(without(later, "/scan"), "/tf /odom", hold))
    assert "the clock, which stands" in trial.pipeline.waiting_for(drive.stamp(2))


@pytest.mark.parametrize("has_laser", [False, True])
def test_only_a_robot_without_other_sensors_may_drive_on_between_landmarks(has_laser):
    def is_sensor(record):
        links = getattr(record.message, "transforms", [])
        return record.topic == "/scan" or any(link.header.frame_id != "odom" for link in links)

    sensors = [Detector(office.landmarks(), field_of_view=6.3), *[Laser()] * has_laser]
    drive = office_drive(Route(office.START).move(4, 0.3).park(5), sensors=sensors, odometry_rate=10)
    trial = Trial(drive, grid="office" if has_laser else None)
    trial.pipeline.set_feature_maps(FeatureMaps(landmarks=office.landmarks()))
    times = unsafe_times(trial, [r for r in drive.records() if r.time < drive.stamp(3) or not is_sensor(r)])
    assert trial.results[-1].state == "tracking"
    assert times[times > 2].min() < 5 if has_laser else times.max() < 2


def test_scans_go_on_giving_poses_while_the_clock_stands():
    drive, records = short_drive()
    trial = Trial(drive).feed(record._replace(time=min(record.time, drive.stamp(2))) for record in records)
    assert all(result.map_to_odom for result in trial.results[5:])
    assert not trial.pipeline.safety.is_safe(drive.stamp(2))


def test_without_wheels_a_working_sonar_does_not_stand_in_for_the_laser():
    drive = office_drive(Route(office.START).move(5, 0.3), sensors=[Laser(), SonarRing()])
    trial = Trial(drive, odom_source="laser")
    times = unsafe_times(trial, [r for r in drive.records() if r.topic != "/scan" or r.time < drive.stamp(2)])
    assert 3 < times[times > 2].min() < 3.6 and "a scan on scan" in trial.pipeline.waiting_for(drive.stamp(5))
    assert not any(result.map_to_odom for result in trial.results if result.stamp > drive.stamp(3.6))


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_without_wheels_repeated_ranges_halt_the_robot_only_if_the_laser_has_noise(noise):
    def freeze(scan, number):
        kept.append(scan.ranges)
        scan.ranges = kept[min(number, 40)] if number < 70 else scan.ranges

    route, kept = Route(office.START).park(1).move(2, 0.3).park(6), []
    drive = office_drive(route, sensors=[Laser(noise=noise)])
    times = unsafe_times(Trial(drive, odom_source="laser"), edited(drive.records(), "/scan", freeze))
    if noise:
        assert_halted_only(times, 4, 7)
    else:
        assert times.max() < 0.5


def test_scans_that_begin_to_lag_do_not_take_the_filter_back_in_time():
    drive, records = short_drive()
    scans = [record for record in records if record.topic == "/scan"]
    late = [scan._replace(time=scan.time + 3 * SECOND) for scan in scans[20:-30]]
    trial = Trial(drive).play(merged(without(records, "/scan"), *scans[:50], *late))
    stamps = [result.stamp for result in trial.results if result.map_to_odom]
    assert (np.diff(stamps) > 0).all() and stamps[-1] > drive.stamp(6)
