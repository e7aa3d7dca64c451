"""Global localization, and recovery from kidnapping."""

import math

import numpy as np
import pytest

from mcl_localizer.offline.simulator import Drive, Laser, Route, World, disc, office
from support.simulated import office_drive
from support.trial import Trial


def kidnapping_drive(then):
    """After 3 s, the robot is moved 6 m and turned by 90 degrees."""
    route = Route((3.2, 2.2, 0.0)).move(3, forward=0.5).carry((9.0, 6.4, math.pi / 2))
    return office_drive(then(route))


def driving_on(route):
    return route.visit([(9.5, 7.0), (13.0, 6.8)])


@pytest.mark.parametrize("field_of_view", [math.tau, math.pi], ids=["360 degrees", "180 degrees"])
def test_a_cold_start_is_right_from_the_first_scan(field_of_view):
    tour = Route(office.START).visit(office.TOUR)
    for pose in tour.poses(np.linspace(0, tour.duration, 8)):
        drive = office_drive(Route(pose).move(1.0, forward=0.3), sensors=[Laser(field_of_view=field_of_view)])
        Trial(drive, start=None).play().assert_tracks(share=1.0)


def test_nothing_is_announced_before_the_first_tracking_and_everything_after():
    trial = Trial(kidnapping_drive(driving_on), start=None).play()
    first = trial.states().index("tracking")
    assert [result.publishable for result in trial.results] == [number >= first for number in range(len(trial.results))]
    assert all(result.map_to_odom for result in trial.results[first:])


@pytest.mark.parametrize("then", [driving_on, lambda route: route.park(6)], ids=["drives on", "stays parked"])
def test_a_kidnapped_robot_reports_lost_then_recovers_and_logs_the_jump(then):
    trial = Trial(kidnapping_drive(then)).play()
    trial.assert_tracks(until=3.0)
    assert "lost" in trial.states(3.0, 5.0)
    trial.assert_tracks(since=5.0)  # within a metre of driving
    is_tracking = np.array([result.state == "tracking" for result in trial.posed()])
    assert np.sum(is_tracking & (trial.errors()[0] > 0.5)) <= 5
    assert trial.said("jumped", " m ", "fit")


def test_with_recovery_off_being_lost_is_only_reported():
    trial = Trial(kidnapping_drive(driving_on), recovery_enabled=False).play()
    assert set(trial.states(since=5.0)) == {"lost"}
    assert trial.errors(since=3.1)[0].min() > 3.0
    assert trial.said("lost")


def test_the_relocalize_service_searches_even_with_recovery_off():
    drive = kidnapping_drive(driving_on)
    trial = Trial(drive, recovery_enabled=False)
    records = list(drive.records())
    trial.feed(record for record in records if record.time < drive.stamp(6))
    trial.pipeline.relocalize()
    trial.play(record for record in records if record.time >= drive.stamp(6)).assert_tracks(since=7.0)


def test_a_wrong_initial_pose_is_detected_and_corrected():
    trial = Trial(office_drive(Route(office.START).move(4, forward=0.5)), start=(14.0, 4.0, 1.0)).play()
    assert trial.said("jumped", "from (14.")
    assert "tracking" not in [r.state for r, error in zip(trial.posed(), trial.errors()[0], strict=True) if error > 0.5]
    trial.assert_tracks(since=2.0)


def test_on_the_map_of_another_building_the_state_is_never_tracking():
    hall = World(disc(8, 7, 6.5), [disc(8, 7, 1.0), disc(4, 9, 0.7)])
    drive = Drive(hall, Route((8.0, 4.0, 0.0)).move(8, forward=0.5, turn=1 / 6))
    trial = Trial(drive, start=None).play()
    assert "tracking" not in trial.states()
    assert not any(result.publishable for result in trial.results)
