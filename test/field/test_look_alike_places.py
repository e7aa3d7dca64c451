"""Perceptual aliasing: among identical aisles or rooms, the state must stay `ambiguous`."""

import math

import numpy as np
import pytest

from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box, messages
from mcl_localizer.offline.simulator.odometry import Drift
from support.trial import Trial, drawn_grid, merged
from support.worlds import aisles, twin_rooms


def test_a_robot_stays_in_its_aisle_while_its_covariance_grows_along_it():
    drive = Drive(aisles(), Route((1.5, 7.0, 0.0)).move(66, forward=0.5), [Laser(range_max=8.0, rate=5.0)])
    trial = Trial(drive, grid=drawn_grid(aisles())).play()
    assert np.abs(trial.poses()[:, 1] - 7.0).max() < 0.1
    assert trial.largest_step() < 0.3
    assert "lost" not in trial.states()
    entering, deep = trial.posed(6)[0], trial.posed(44)[0]
    assert deep.covariance[0, 0] > 4 * entering.covariance[0, 0]
    assert deep.covariance[0, 0] > 10 * deep.covariance[1, 1]
    assert abs(deep.pose[0] - trial.truth(44)[0, 0]) < 3 * math.sqrt(deep.covariance[0, 0])
    trial.assert_tracks(since=62.0)


def test_the_end_of_an_aisle_corrects_odometry_drift_without_a_jump():
    route, laser = Route((11.0, 7.0, 0.0)).move(47, forward=0.5), Laser(range_max=8.0, rate=5.0)
    trial = Trial(Drive(aisles(), route, [laser], odometry_error=Drift(0.04), seed=1), grid=drawn_grid(aisles())).play()
    assert trial.errors()[0].max() > 0.4 and trial.errors()[0][-1] < 0.05
    assert trial.largest_step() < 0.3


def test_a_cold_start_in_identical_aisles_stays_ambiguous():
    drive = Drive(aisles(), Route((13.0, 7.0, 0.0)).move(10, forward=0.5), [Laser(range_max=8.0)])
    trial = Trial(drive, start=None, grid=drawn_grid(aisles())).play()
    assert set(trial.states()) == {"ambiguous"}
    assert not any(result.publishable for result in trial.results)
    assert min(np.trace(result.covariance[:2, :2]) for result in trial.posed()) > 1.0


def in_second_twin(seconds=5.0):
    return Drive(twin_rooms(), Route((11.0, 1.5, 0.0)).move(seconds, forward=0.5, turn=0.5))


def test_twin_rooms_stay_ambiguous_however_long_the_robot_drives():
    trial = Trial(in_second_twin(40.0), start=None, grid=drawn_grid(twin_rooms())).play()
    assert set(trial.states()) == {"ambiguous"}
    assert min(result.covariance[0, 0] for result in trial.posed()) > 1.0


def test_an_empty_rectangle_stays_ambiguous_between_its_two_headings():
    room = World(box(0, 0, 8, 5))
    drive = Drive(room, Route((2.0, 1.5, 0.0)).move(10, forward=0.5, turn=0.5))
    assert set(Trial(drive, start=None, grid=drawn_grid(room)).play().states()) == {"ambiguous"}


@pytest.mark.parametrize("shift", [0.0, -8.0], ids=["in the true room", "in its twin"])
def test_an_initial_pose_selects_one_of_two_identical_rooms(shift):
    drive = in_second_twin()
    click = messages.initial_pose(drive.stamp(1), drive.truth([drive.stamp(1)])[0] + (shift + 0.6, 0.5, 2.0))
    trial = Trial(drive, start=None, grid=drawn_grid(twin_rooms())).play(merged(drive.records(), click))
    assert np.abs((trial.poses(2.5) - trial.truth(2.5))[:, :2] - (shift, 0.0)).max() < 0.1
    assert set(trial.states(2.5)) == {"tracking"}


def test_a_kidnapping_into_one_of_two_identical_rooms_stays_ambiguous():
    world = World(
        box(0, 0, 15, 12), [*twin_rooms().obstacles, box(0, 5, 15, 5.5), box(3, 8, 5, 9), box(11, 10, 15, 12)]
    )
    route = Route((7.0, 8.0, 0.0)).move(2, forward=0.5).carry((11.0, 1.5, 0.0)).move(10, forward=0.5, turn=0.5)
    trial = Trial(Drive(world, route), grid=drawn_grid(world)).play()
    assert set(trial.states(since=4.0)) == {"ambiguous"}


@pytest.mark.parametrize("shift", [0.0, 0.6], ids=["to the same spot", "to a spot that a slip could explain"])
def test_a_kidnapping_to_a_room_with_other_furniture_is_detected_within_a_metre(shift):
    others = [box(9.6, 0, 12.4, 0.7), box(10.4, 4.3, 11.6, 5)]
    world = World(box(0, 0, 15, 5), [*twin_rooms().obstacles, *others])
    route = Route((1.5, 2.3, 0.0)).move(3, forward=0.5).carry((11.0 + shift, 2.3, 0.0)).move(4, forward=0.5)
    trial = Trial(Drive(world, route), grid=drawn_grid(world)).play()
    trial.assert_tracks(until=3.0)
    trial.assert_tracks(since=5.0)
