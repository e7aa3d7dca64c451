"""A new map and a pose on it, which come on two topics in either order."""

import numpy as np
import pytest

from mcl_localizer.offline.simulator import Drive, Laser, Route, messages
from support.any_order import LOBBY, LateExecutor
from support.trial import Trial, drawn_grid, merged
from support.worlds import twin_rooms

START = (2.0, 1.2, 0.0)  # In the lower floor's map frame.
ARRIVAL = (10.5, 2.0, 0.0)  # In the upper floor's map frame.


def map_at(stamp, world):
    grid = drawn_grid(world, 0.1)
    return messages.occupancy_grid(stamp, grid.cells, grid.resolution, grid.origin)


@pytest.mark.parametrize("variances", [(0, 0, 0), (0.25, 0.25, 0.07)], ids=["exact", "a hint"])
@pytest.mark.parametrize("delay", [-2.0, -0.1, 0.0, 0.1], ids="the pose {} s after the map".format)
def test_the_pose_is_taken_on_the_new_map_though_that_is_slow_and_the_robot_drives_off(delay, variances):
    route = Route(START).park(1).carry(ARRIVAL).park(0.5).move(6, 0.5)
    below, above = (Drive(world, route, [Laser(beams=120)], odometry_rate=10) for world in (LOBBY, twin_rooms()))
    records = [r for r in below.records() if r.time < below.stamp(1)]
    records += [r for r in above.records() if r.time >= above.stamp(1)]
    pose = messages.initial_pose(0, ARRIVAL, variances)._replace(time=above.stamp(1.2))
    executor = LateExecutor()
    trial = Trial(above, grid=drawn_grid(LOBBY, 0.1), executor=executor)
    for record in merged(records, map_at(above.stamp(1.2 - delay), twin_rooms()), pose):
        executor.delay = 30 if record.topic == "/map" else 0  # A second.
        trial.feed([record])
        executor.tick()
        assert not (trial.pipeline.maps.is_changing and trial.pipeline.safety.is_safe(record.time))
    assert trial.errors(since=5)[0].max() < 0.1


def test_the_same_pose_on_the_next_floor_is_no_repeat():
    drive = Drive(twin_rooms(), Route(ARRIVAL).park(3), [Laser(beams=120)], odometry_rate=10)
    pose = messages.initial_pose(0, ARRIVAL, (0, 0, 0))
    events = [pose._replace(time=drive.stamp(0)), map_at(drive.stamp(1), twin_rooms())]
    trial = Trial(drive, start=None, grid=drawn_grid(twin_rooms()))
    trial.play(merged(drive.records(), *events, pose._replace(time=drive.stamp(2))))
    assert len(trial.said("Starting at")) == 3


def test_a_pose_that_ends_a_pause_in_the_scans_is_still_taken_on_the_next_map():
    drive = Drive(LOBBY, Route(START).park(8), [Laser(beams=120, rate=4)], odometry_rate=4)
    records = [r for r in drive.records() if r.topic != "/scan" or not drive.stamp(0.5) < r.time < drive.stamp(7)]
    pose = messages.initial_pose(drive.stamp(6.9), START, (0, 0, 0))
    trial = Trial(drive, start=None, grid=drawn_grid(LOBBY))
    assert len(trial.play(merged(records, pose, map_at(drive.stamp(7.4), LOBBY))).said("Starting at")) == 2


def test_an_old_pose_is_not_taken_again_on_a_new_map():
    drive = Drive(LOBBY, Route(START).park(8), [Laser(beams=120, rate=4)], odometry_rate=4)
    trial = Trial(drive, grid=drawn_grid(LOBBY)).play(merged(drive.records(), map_at(drive.stamp(6), LOBBY)))
    assert len(trial.said("Using a map")) == 2 and len(trial.said("Starting at")) == 1


@pytest.mark.parametrize("source", ["auto", "laser"])
def test_a_push_before_the_pose_does_not_move_it(source):
    route = Route(START).park(1).carry(np.add(START, (0.3, 0.1, 0.4))).park(1)
    drive = Drive(LOBBY, route, [Laser(beams=120)], odometry_rate=50)
    pose = messages.initial_pose(0, route.end, (0, 0, 0))._replace(time=drive.stamp(1))
    trial = Trial(drive, grid=drawn_grid(LOBBY), odom_source=source, recovery_enabled=False)
    assert trial.play(merged(drive.records(), pose)).errors(since=1)[0].max() < 0.05


def test_a_pose_keeps_up_with_a_robot_that_drives_before_the_first_map():
    drive = Drive(twin_rooms(), Route(ARRIVAL).move(4, 0.5), [Laser(beams=120)], odometry_rate=10)
    trial = Trial(drive, grid=None, recovery_enabled=False)
    trial.play(merged(drive.records(), map_at(drive.stamp(3), twin_rooms()))).assert_tracks(since=3.2)
