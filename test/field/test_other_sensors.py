"""Sonar, landmarks and the ceiling: alone and beside a laser, from a cold start, and after a kidnapping."""

import math

import numpy as np
import pytest

from mcl_localizer.core.maps.features import FeatureMaps, Landmarks
from mcl_localizer.offline.simulator import (
    CeilingSensor,
    Detector,
    Drive,
    Lamps,
    Laser,
    Route,
    SonarRing,
    messages,
    office,
)
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, merged, short_route
from support.worlds import aisles, twin_rooms

RING = SonarRing()
SONAR = {"sonar_topics": RING.topics, "spread_particles": 40_000}


def trial_with_feature_maps(drive, feature_maps, start=None, grid=None, **settings):
    trial = Trial(drive, start, grid, **{"spread_particles": 30_000, **settings})
    trial.pipeline.set_feature_maps(feature_maps)
    return trial


def kidnapping_drive(sensor, before=3.0, after=8.0):
    route = Route((4.0, 2.2, 0.0)).move(before, forward=0.7).carry((4.0, 11.5, 0.0)).move(after, forward=0.7)
    return office_drive(route, sensors=[sensor], odometry_rate=20.0)


def assert_tracking_and_near(trial, since, until=math.inf, metres=0.3):
    assert set(trial.states(since, until)) == {"tracking"}, trial.findings
    assert trial.errors(since, until)[0].max() < metres


def test_sonar_finds_the_robot_from_a_cold_start_and_after_a_kidnapping():
    trial = Trial(kidnapping_drive(RING, 7.0, 11.0), start=None, **SONAR).play()
    assert set(trial.states(until=2.0)) == {"ambiguous"} and not trial.during(until=2.0)[-1].publishable
    assert_tracking_and_near(trial, 6.5, 7.0)
    assert "tracking" not in trial.states(9.0, 10.5)
    assert_tracking_and_near(trial, 17.0)


def test_without_recovery_a_kidnapped_robot_is_lost_and_its_pose_does_not_jump():
    trial = Trial(kidnapping_drive(RING, after=5.0), recovery_enabled=False, **SONAR).play()
    assert trial.states()[-1] == "lost" and trial.largest_step() < 2.0


def in_a_twin_room():
    return Drive(twin_rooms(), Route((11.0, 1.5, 0.0)).move(9, forward=0.7, turn=0.7), [RING], odometry_rate=20.0)


def test_sonar_stays_ambiguous_between_twin_rooms_until_a_click_decides():
    drive = in_a_twin_room()
    assert set(Trial(drive, None, drawn_grid(twin_rooms()), **SONAR).play().states()) == {"ambiguous"}
    click = messages.initial_pose(drive.stamp(0.1), drive.route.start + (0.4, 0.3, 0.3))
    trial = Trial(drive, None, drawn_grid(twin_rooms()), **SONAR).play(merged(drive.records(), click))
    assert_tracking_and_near(trial, 8.0)


def test_sonar_takes_over_from_a_laser_that_dies():
    drive = office_drive(short_route(), sensors=[Laser(), RING])
    records = [record for record in drive.records() if record.topic != "/scan" or record.time < drive.stamp(2)]
    trial = Trial(drive, start=None, **SONAR).play(records)
    assert_tracking_and_near(trial, 0.5, 2.0, metres=0.05)
    assert_tracking_and_near(trial, 2.0, metres=0.2)


@pytest.mark.parametrize(("tagged", "bearing_only"), [(True, False), (True, True), (False, False)])
def test_landmarks_need_no_map_to_start_or_recover(tagged, bearing_only):
    landmarks = office.landmarks(tagged)
    drive = kidnapping_drive(Detector(landmarks, field_of_view=math.tau, outliers=0.05), 5.0, 7.0)
    trial = trial_with_feature_maps(
        drive, FeatureMaps(landmarks), landmark_bearing_only=bearing_only, landmark_max_range=6.0
    ).play()
    assert_tracking_and_near(trial, 4.0, 5.0)
    assert_tracking_and_near(trial, 11.5)


def test_a_parked_robot_is_found_by_tags_and_again_after_a_kidnapping():
    route = Route(office.START).park(3).carry((9.0, 11.5, 1.0)).park(4)
    drive = office_drive(route, sensors=[Detector(office.landmarks(), field_of_view=math.tau, outliers=0.0)])
    trial = trial_with_feature_maps(drive, FeatureMaps(office.landmarks())).play()
    assert_tracking_and_near(trial, 2.0, 3.0)
    assert_tracking_and_near(trial, 6.0)


def test_one_tag_alone_never_places_the_robot():
    tag = Landmarks(np.array([(11.0, 2.5)]), ("tag",))
    route = Route((11.0, 1.5, 0.0)).move(20, forward=0.5, turn=0.5)
    trial = trial_with_feature_maps(
        Drive(twin_rooms(), route, [Detector(tag, field_of_view=math.tau)]), FeatureMaps(tag)
    ).play()
    assert set(trial.states()) == {"ambiguous"}


def test_with_no_tag_in_view_dead_reckoning_continues_and_tracking_ends():
    drive = Drive(aisles(), Route((2.0, 7.0, 0.0)).move(20, forward=0.7), [], odometry_rate=20.0)
    trial = trial_with_feature_maps(drive, FeatureMaps(office.landmarks()), start="true").play()
    assert np.diff([result.stamp for result in trial.results]).max() < 0.5e9
    assert all(result.odometry_only and result.map_to_odom is not None for result in trial.results)
    assert_tracking_and_near(trial, 0.0, 3.0)
    assert "tracking" not in trial.states(since=12.0)


@pytest.mark.parametrize("start", [None, (13.0, 10.0, 0.0)], ids=["cold start", "wrong aisle"])
def test_one_tag_tells_the_lasers_identical_aisles_apart(start):
    tag = Landmarks(np.array([(18.0, 8.0)]), ("tag",))
    sensors = [Laser(range_max=8.0), Detector(tag, reach=3.5, outliers=0.0)]  # It comes into view after 3.2 s.
    drive = Drive(aisles(), Route((13.0, 7.0, 0.0)).move(8, forward=0.5), sensors)
    trial = trial_with_feature_maps(drive, FeatureMaps(tag), start, drawn_grid(aisles())).play()
    assert set(trial.states(until=3.0)) == {"tracking" if start else "ambiguous"}
    assert_tracking_and_near(trial, 6.0 if start else 3.8)


def test_a_moved_tag_does_not_disturb_laser_tracking():
    tag = Landmarks(np.array([(11.0, 2.6)]), ("tag",))
    drive = office_drive(short_route(), sensors=[Laser(), Detector(tag, reach=8.0)])
    trial = trial_with_feature_maps(
        drive, FeatureMaps(tag._replace(places=tag.places + (-1.5, 2.0))), "true", "office"
    ).play()
    assert_tracking_and_near(trial, 0.0, metres=0.05)


def test_the_ceiling_places_the_robot_and_keeps_it_when_the_lights_dim():
    lamps = Lamps(twin_rooms())
    sensor = CeilingSensor(lamps, gain=lambda seconds: 1.0 if seconds < 24 else 0.4)
    drive = Drive(twin_rooms(), Route((3.0, 0.8, 0.0)).move(30, forward=0.7, turn=0.4), [sensor], odometry_rate=20.0)
    assert_tracking_and_near(trial_with_feature_maps(drive, FeatureMaps(ceiling=lamps.draw())).play(), 22.0)
