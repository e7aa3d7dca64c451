"""Odometry that is broken, restarts, or describes unusual motion."""

import dataclasses
import math

import numpy as np
import pytest

from mcl_localizer.core.numerics.se2 import between
from mcl_localizer.offline.simulator import Drift, Drive, Laser, MatrixNoise, Route, World, box
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, edited, short_drive, short_route, without
from support.worlds import aisles

SOURCES = pytest.mark.parametrize("unused", ["/odom", "/tf"], ids=["from TF", "from the topic"])
MODELS = pytest.mark.parametrize("settings", [{}, {"robot_model_type": "differential"}], ids=["matrix", "differential"])


def position(message):
    return message.transforms[0].transform.translation if hasattr(message, "transforms") else message.pose.pose.position


def restarting_at(sample):
    def error(wheels, rng):
        poses = Drift()(wheels, rng)
        poses[sample:] = between(poses[sample], poses[sample:])
        return poses

    return error


@SOURCES
@pytest.mark.parametrize("value", [1e256, math.nan, 500.0])
def test_a_garbage_sample_is_rejected_and_reported(unused, value):
    def corrupt(message, number):
        if number in (150, 301):  # the samples just before one scan, and just after another
            position(message).x = value

    drive, records = short_drive()
    trial = Trial(drive).play(edited(without(records, unused), "/tf /odom", corrupt))
    trial.assert_tracks()
    assert trial.complaints()


@SOURCES
@pytest.mark.parametrize("sample", [150, 401, 403], ids=["after 1.5 m", "during a scan", "between scans"])
def test_a_restart_from_zero_is_not_taken_for_motion(unused, sample):
    drive = office_drive(short_route(), odometry_error=restarting_at(sample))
    trial = Trial(drive).play(without(drive.records(), unused))
    assert trial.errors()[0].max() < 0.2
    trial.assert_tracks(since=9.0)
    assert trial.complaints()


def test_an_odometry_reset_near_its_origin_is_detected_where_the_scan_is_degenerate():
    drive = Drive(aisles(), Route((13.0, 7.0, 0.0)).move(3, forward=0.5), [Laser(range_max=8.0)], restarting_at(45))
    assert Trial(drive, grid=drawn_grid(aisles())).play().errors()[0].max() < 0.2


def test_while_odometry_is_silent_a_stale_pose_is_not_called_tracking():
    drive, records = short_drive()
    outage = range(drive.stamp(2), drive.stamp(6))
    trial = Trial(drive).play(r for r in records if r.topic == "/scan" or r.time not in outage)
    off = [result for result, error in zip(trial.posed(), trial.errors()[0], strict=True) if error > 0.6]
    assert "tracking" not in [result.state for result in off]
    assert trial.complaints()
    trial.assert_tracks(since=6.5)


@MODELS
def test_creeping_backwards_while_turning_has_the_right_sign(settings):
    trial = Trial(office_drive(Route((4.0, 3.0, 0.0)).move(12, forward=-0.02, turn=0.1)), **settings).play()
    trial.assert_tracks()
    poses, weights = trial.pipeline.cloud()
    assert between(trial.poses()[0], trial.poses()[-1])[0] < -0.15
    assert math.dist(weights @ poses[:, :2], trial.drive.route.end[:2]) < 0.1


@MODELS
def test_ten_turns_on_the_spot_do_not_wander(settings):
    drive = office_drive(Route((4.0, 3.0, 0.0)).move(10 * math.tau / 3.0, turn=3.0))
    Trial(drive, **settings).play().assert_tracks()


@MODELS
def test_reversing_spreads_the_cloud_as_advancing_does(settings):
    def spread(yaw, forward):
        trial = Trial(office_drive(Route((7.5, 6.8, yaw)).move(10, forward=forward)), **settings).play()
        trial.assert_tracks()
        poses, weights = trial.pipeline.cloud()
        return math.sqrt(np.trace(np.cov(poses[:, :2].T, aweights=weights)))

    assert spread(math.pi, -0.5) == pytest.approx(spread(0.0, 0.5), rel=0.35)


def test_the_omni_model_follows_a_turn_and_a_strafe():
    route = Route((4.0, 2.2, 0.0)).move(1.571, turn=1.0).move(8, left=-0.5)
    Trial(office_drive(route), robot_model_type="nav2_amcl::OmniMotionModel").play().assert_tracks()


@pytest.mark.parametrize(
    "error",
    [Drift(0.25), MatrixNoise([0.05, 0, 0, 0.02, 0, 0, 0.05, 0, 0.1])],
    ids=["25 % drift", "much slip"],
)
def test_odometry_worse_than_claimed_gets_a_warning_and_no_jump(error):
    drive = dataclasses.replace(office_drive(), odometry_error=error)
    trial = Trial(drive, alpha_matrix=[1e-4, 0, 1e-5, 1e-5, 1e-4, 1e-5, 1e-5, 0, 1e-4]).play()
    assert trial.errors()[0].max() < 0.3
    assert trial.largest_step() < 0.3
    assert np.mean([state == "tracking" for state in trial.states()]) > 0.9
    assert [finding.level for finding in trial.said("odometry", "noise")][:1] == ["warning"]


def worst_error_after_pillars(route, share):
    """The last 25 m are bare, so wheel odometry alone would be 1.5 m off."""
    world = World(box(0, 0, 60, 3), [box(x, 0, x + 0.4, 0.5) for x in (2, 5, 7, 11, 14, 16, 19)])
    lasers = [Laser(range_max=4.0, rate=5.0)]
    drive = Drive(world, route, lasers, lambda wheels, _: wheels * (1 + share, 1, 1), odometry_rate=10.0)
    return Trial(drive, grid=drawn_grid(world)).play().errors()[0].max()


@pytest.mark.parametrize("share", [-0.06, 0.06])
def test_a_scale_error_learnt_among_pillars_does_not_add_up_along_a_bare_corridor(share):
    assert worst_error_after_pillars(Route((1.0, 1.5, 0.0)).move(48, forward=1.0), share) < 0.3


def test_frequent_stops_do_not_bias_the_learnt_scale():
    route = Route((1.0, 1.5, 0.0))
    for _ in range(5):
        route = route.move(4, forward=1.0).park(20)
    assert worst_error_after_pillars(route.move(28, forward=1.0), 0.06) < 0.3
