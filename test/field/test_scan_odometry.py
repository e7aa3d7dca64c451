"""Neither moving obstacles nor faulty wheel odometry may drag the pose away."""

from itertools import accumulate

import numpy as np
import pytest

from mcl_localizer.core.numerics.se2 import between, compose
from mcl_localizer.offline.simulator import Drift, Drive, Laser, Route, World, box, office
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, short_drive
from support.worlds import corridor, with_things


def faulty_odometry(since, until, report):
    """Odometry whose forward speed is `report(true speed)` between these seconds."""

    def odometry(wheels, rng):
        steps, poses = between(wheels[:-1], wheels[1:]), [wheels[0]]
        steps[50 * since : 50 * until, 0] = report(50 * steps[50 * since : 50 * until, 0]) / 50
        for step in steps:
            poses.append(compose(poses[-1], step))
        return Drift()(np.array(poses), rng)

    return odometry


def in_corridor(route, shapes_at=None, mapped=(), field_of_view=2 * np.pi, **options):
    drive = Drive(corridor(), route, [Laser(field_of_view=field_of_view)], **options)
    trial = Trial(drive, grid=drawn_grid(World(corridor().outline, mapped)))
    return trial.play(shapes_at and with_things(drive, shapes_at))


def assert_follows(trial, metres=0.25):
    assert trial.errors()[0].max() < metres, trial.findings
    assert np.mean(np.array(trial.states()) == "tracking") > 0.9


def test_wheels_that_spin_in_a_corridor():
    route = Route((9.0, 1.1, 0.0)).move(8, forward=0.5).park(6).move(4, forward=0.5)
    assert_follows(in_corridor(route, odometry_error=faulty_odometry(8, 14, lambda speed: speed + 0.3)))


def test_a_robot_that_is_pushed_along_a_corridor():
    route = Route((9.0, 1.1, 0.0)).move(16, forward=0.5)
    assert_follows(in_corridor(route, odometry_error=faulty_odometry(6, 13, np.zeros_like)), metres=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_wheel_odometry_that_hangs_at_speed_before_a_narrow_laser(seed):
    route, hanging = Route((9.0, 1.1, 0.0)).move(12, forward=0.7), faulty_odometry(4, 9, np.zeros_like)
    assert_follows(in_corridor(route, field_of_view=1.5, odometry_error=hanging, seed=seed))


def test_a_fast_laser_gives_the_heading_at_every_scan_if_the_wheels_miss_the_turns():
    def late_by_300_ms(wheels, _):
        steps = between(wheels[:-1], wheels[1:])
        steps[:, 2] = np.roll(steps[:, 2], 15)
        return np.array(list(accumulate(steps, compose, initial=wheels[0])))

    route = Route(office.START).move(1, forward=0.5)
    for turn in (1.0, -1.0) * 4:
        route = route.move(0.5, forward=0.5, turn=turn)
    drive = office_drive(route.move(1, forward=0.5), sensors=[Laser(rate=40.0)], odometry_error=late_by_300_ms)
    assert np.quantile(Trial(drive).play().errors()[1], 0.9) < 0.02


def test_a_robot_that_is_pushed_through_a_room():
    route = Route(office.START).move(7, forward=0.5)
    assert_follows(Trial(office_drive(route, odometry_error=faulty_odometry(1, 6, np.zeros_like))).play(), metres=0.1)


def test_wheels_that_report_reversing_as_advancing():
    route = Route(office.START).move(4, forward=0.4).park(1).move(3, forward=-0.4).park(1).move(3, forward=0.4)
    assert_follows(Trial(office_drive(route, odometry_error=faulty_odometry(0, 12, np.abs))).play())


@pytest.mark.parametrize("on_the_map", [False, True])
def test_a_pallet_that_is_hauled_away_from_a_parked_robot(on_the_map):
    def pallet(seconds, _=None):
        x = 13 + np.clip(0.2 * (seconds - 6), 0, 1.5)
        return [box(x, 0.5, x + 1, 1.7)]

    route = Route((10.0, 1.1, 0.0)).move(4.5, forward=0.5).park(10)
    assert_follows(in_corridor(route, pallet, pallet(0) * on_the_map, field_of_view=4.7), metres=0.1)


def test_carts_that_keep_pace_ahead_and_behind():
    def carts(_, pose):
        return [box(pose[0] + ahead, 0.45, pose[0] + ahead + 1, 1.75) for ahead in (1.2, -2.2)]

    assert_follows(in_corridor(Route((8.0, 1.1, 0.0)).move(20, forward=0.5), carts))


def test_the_robot_s_own_parts_in_view():
    def trailer(_, pose):
        return [
            compose(pose, np.c_[shape, np.zeros(4)])[:, :2]
            for shape in (box(-1.6, -0.45, -0.6, 0.45), box(0.4, 0.2, 0.45, 0.25))
        ]

    drive = office_drive(sensors=[Laser(range_max=3.5)])
    assert_follows(Trial(drive).play(with_things(drive, trailer)))


def test_in_unmapped_space_scan_odometry_drifts_less_than_wheel_odometry():
    empty = drawn_grid(World(box(-3, -3, 22, 13), office.FURNITURE[:2]), 0.1)
    drive = office_drive(Route(office.START).visit(office.TOUR[:3], speed=0.8), odometry_error=Drift(0.06))
    with_scan_odometry, wheel_odometry_only = (
        Trial(drive, grid=empty, scan_odometry=on).play().errors()[0][-1] for on in (True, False)
    )
    assert with_scan_odometry < 0.3 and with_scan_odometry < wheel_odometry_only / 3


def test_without_scan_odometry_a_good_map_is_tracked_as_well():
    drive, records = short_drive()
    Trial(drive, scan_odometry=False).play(records).assert_tracks()


def test_a_cart_that_the_robot_follows_does_not_hold_the_pose_back():
    def cart(_, pose):
        return [box(max(pose[0], 11) + 0.7, 0.5, max(pose[0], 11) + 3.5, 1.7)]

    route = Route((8.0, 1.1, 0.0)).move(4, forward=0.75).park(2).move(16, forward=0.75)
    assert in_corridor(route, cart, field_of_view=4.7).errors()[0].max() < 0.4


def test_a_round_hall_does_not_hold_the_pose_back():
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    hall = World(6 * np.c_[np.cos(angles), np.sin(angles)], [box(5.3, -0.3, 5.9, 0.3)])
    route = Route((4.5, 0.0, np.pi / 2)).move(25, forward=0.9, turn=0.2)
    trial = Trial(Drive(hall, route, [Laser(field_of_view=4.7, range_max=6, rate=5)]), grid=drawn_grid(hall)).play()
    assert trial.errors()[0].max() < 0.5


def test_a_parked_robot_stays_where_its_scans_say_while_the_gyro_drifts():
    def drifting(wheels, _):
        return wheels + np.outer(np.arange(len(wheels)), (0, 0, 0.001))

    drive = office_drive(
        Route(office.START).park(60), sensors=[Laser(rate=3.0)], odometry_error=drifting, odometry_rate=5
    )
    Trial(drive).play().assert_tracks()


def test_without_wheel_odometry_a_start_at_speed_is_followed():
    drive = office_drive(Route((1.0, 6.7, 0.0)).move(3, forward=5.0))
    assert Trial(drive, odom_source="laser").play().errors()[0].max() < 0.15


@pytest.mark.parametrize(
    "bad_settings", [{"w_min": 1000.0}, {"alpha_matrix": [50.0] * 9, "learn_odometry": False}], ids=["w_min", "alphas"]
)
def test_the_filter_s_parameters_act_on_the_pose(bad_settings):
    route = Route(office.START).visit(office.TOUR[:4], speed=1.0)
    drive = office_drive(route, sensors=[Laser(rate=5.0, range_max=3.5)], odometry_error=Drift(0.06), odometry_rate=10)
    alone = {"scan_odometry": False, "recovery_enabled": False}
    good, bad = (Trial(drive, **alone, **settings).play().errors()[0].max() for settings in ({}, bad_settings))
    assert good < 0.2 and bad > 0.5
