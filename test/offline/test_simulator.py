"""The simulator is the other tests' truth, so it is checked against hand calculations."""

import math

import numpy as np
import pytest
import yaml
from PIL import Image

from mcl_localizer.core.numerics.se2 import between
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import (
    DifferentialNoise,
    Drift,
    Drive,
    Laser,
    MatrixNoise,
    Route,
    World,
    box,
    office,
)
from support.simulated import OFFICE_MAP, office_drive

ROOM = World(box(0, 0, 10, 6), [box(7, 2, 8, 4)])


def first_scan(route, **laser):
    drive = Drive(ROOM, route, [Laser(noise=0.0, offset=0.0, **laser)])
    return next(record.message for record in drive.records() if record.topic == "/scan")


def test_rays_end_on_the_nearest_surface():
    ranges = ROOM.cast(np.array([3.0, 3.0]), np.radians([0, 90, 180, 45, -135]))
    assert ranges == pytest.approx([4, 3, 3, 3 * 2**0.5, 3 * 2**0.5])


@pytest.mark.parametrize(
    "mount, behind_right_ahead_left",
    [
        ((0.5, 0, 0.3, 0, 0, 0), [2.5, 1, 7.5, 5]),
        ((0, 0, 0.3, math.pi, 0, 0), [2, 5, 8, 1]),
        ((0, 0, 0.3, 0, 0, math.pi), [8, 5, 2, 1]),
        ((0, 0, 0.3, 0, 0.1, 0), [2 / math.cos(0.1), 1, 0.3 / math.sin(0.1), 5]),
    ],
    ids=["ahead", "upside down", "backwards", "tilted at the floor"],
)
def test_the_mount_places_the_beams(mount, behind_right_ahead_left):
    scan = first_scan(Route((2, 1, 0)).park(1), mount=mount, beams=4)
    assert scan.ranges == pytest.approx(behind_right_ahead_left)


def test_each_beam_leaves_from_where_the_robot_then_is():
    scan = first_scan(Route((2, 1, 0)).move(1, forward=1.0), mount=(0,) * 6, beams=4, sweep=0.3)
    assert scan.time_increment == pytest.approx(0.1)
    assert scan.ranges == pytest.approx([2, 1, 7.8, 5])


def test_a_held_velocity_draws_an_exact_circle():
    route = Route((1, 0, math.pi / 2)).move(math.tau, forward=1.0, turn=1.0)
    times = np.linspace(0, 6, 13)
    assert route.poses(times)[:, :2] == pytest.approx(np.column_stack((np.cos(times), np.sin(times))))


def test_wheel_odometry_does_not_register_a_kidnapping():
    route = Route((1, 1, 0)).move(2, forward=0.5).carry((5, 5, math.pi / 2)).move(2, left=0.5)
    assert route.poses(np.array([4.0]))[0] == pytest.approx([4, 5, math.pi / 2])
    assert route.wheel_poses(np.array([4.0]))[0] == pytest.approx([1, 1, 0])


@pytest.mark.parametrize(
    "error, variance",
    [
        (MatrixNoise([0.004, 0, 0, 0, 0, 0, 0, 0, 0]), 0.004 * 0.25),
        (DifferentialNoise([0, 0, 0.04, 0]), 0.04 * 0.25**2),
    ],
)
def test_known_noise_has_its_stated_variance(error, variance):
    wheels = Route((0, 0, 0)).move(1000, forward=0.5).wheel_poses(np.arange(50_001) / 50)
    poses = error(wheels, np.random.default_rng(1))[::25]
    assert between(poses[:-1], poses[1:])[:, 0].var() == pytest.approx(variance, rel=0.1)


def test_drift_is_two_percent():
    wheels = Route((0, 0, 0)).move(400, forward=0.5).wheel_poses(np.arange(20_001) / 50)
    poses = Drift()(wheels, np.random.default_rng(1))
    assert between(poses[:-1], poses[1:])[:, 0].sum() == pytest.approx(204, abs=0.5)


def test_messages_arrive_in_order_and_follow_the_seed():
    def ranges(seed):
        records = list(office_drive(Route(office.START).move(1, 0.5), sensors=[Laser(sweep=0.05)], seed=seed).records())
        assert [record.time for record in records] == sorted(record.time for record in records)
        assert {record.topic for record in records} == {"/tf_static", "/tf", "/odom", "/scan"}
        scans = [record for record in records if record.topic == "/scan"]
        assert all(record.time - stamp_of(record.message) == 50_000_000 for record in scans)
        return np.array([record.message.ranges for record in scans])

    assert np.array_equal(ranges(1), ranges(1))
    assert not np.array_equal(ranges(1), ranges(2))


@pytest.mark.parametrize("waypoints", [office.TOUR, office.SOUTH_LOOP])
def test_the_office_routes_keep_clear_of_walls(waypoints):
    route, world = Route(office.START).visit(waypoints), office.world()
    bearings = np.linspace(0, math.tau, 24)
    assert min(world.cast(pose[:2], bearings).min() for pose in route.poses(np.arange(0, route.duration, 0.3))) > 0.3


def test_the_shipped_map_is_the_floor_plan():
    description = yaml.safe_load(OFFICE_MAP.read_text())
    assert (description["resolution"], tuple(description["origin"])) == (office.RESOLUTION, office.ORIGIN)
    grey = np.asarray(Image.open(OFFICE_MAP.with_name(description["image"])))[::-1]
    assert np.array_equal(np.select([grey == 254, grey == 0], [0, 100], -1), office.cells())
