"""Initial poses that are malformed, early, misplaced or rough."""

import math

import numpy as np
import pytest

from mcl_localizer.core.numerics.se2 import separation
from mcl_localizer.offline.simulator import Laser, Route, messages, office
from support.simulated import office_drive
from support.trial import Trial, merged, office_cells, short_drive

ELSEWHERE = (14.0, 4.0, 1.0)


def click_at(seconds, pose, **options):
    return messages.initial_pose(short_drive()[0].stamp(seconds), pose, **options)


@pytest.mark.parametrize(
    "fault, word",
    [
        (lambda pose: pose.covariance.put(0, math.nan), "variance"),
        (lambda pose: pose.covariance.put(7, 1e300), "variance"),
        (lambda pose: pose.covariance.put(35, -1.0), "variance"),
        (lambda pose: vars(pose.pose.orientation).update(z=0.0, w=0.0), "quaternion"),
        (lambda pose: setattr(pose.pose.position, "x", math.nan), "pose"),
    ],
    ids=["variance NaN", "variance 1e300", "variance -1", "zero quaternion", "x NaN"],
)
def test_a_malformed_pose_is_refused_and_the_estimate_stays(fault, word):
    drive, records = short_drive()
    click = click_at(3, ELSEWHERE)
    fault(click.message.pose)
    trial = Trial(drive, initial_pose_mode="trust").play(merged(records, click))
    trial.assert_tracks(share=1.0)
    assert len(trial.complaints()) == 1 and word in trial.complaints()[0].message


def test_a_pose_with_zero_covariance_tracks():
    drive, records = short_drive()
    click = click_at(0, drive.route.start + (0.05, -0.05, 0.02), variances=(0, 0, 0))
    trial = Trial(drive, start=None, start_without_pose=False).play([click, *records])
    trial.assert_tracks(since=0.5)
    assert len(np.unique(trial.pipeline.cloud()[0], axis=0)) > 20


@pytest.mark.parametrize("by_topic", [False, True], ids=["by parameter", "by topic"])
def test_an_early_pose_is_held_until_odometry_and_map_come(by_topic):
    drive = office_drive(Route((4.5, 2.2, 0.3)).park(5).move(3, forward=0.3))
    trial = Trial(drive, start=None if by_topic else "true", grid=None, start_without_pose=False)
    if by_topic:
        trial.feed([click_at(0, drive.route.start)])
    records = merged(
        (r for r in drive.records() if r.topic not in ("/tf", "/odom") or r.time >= drive.stamp(2)),
        messages.occupancy_grid(drive.stamp(4), office_cells(), office.RESOLUTION, office.ORIGIN),
    )
    trial.feed(record for record in records if record.time < drive.stamp(4))
    assert not any(result.publishable and result.pose is not None for result in trial.results)
    assert "map" in trial.pipeline.waiting_for()
    trial.play(record for record in records if record.time >= drive.stamp(4)).assert_tracks(since=4.1, share=1.0)
    assert all(result.publishable for result in trial.during(4.1))


def test_a_pose_far_off_the_map_gets_one_warning():
    drive, records = short_drive()
    trial = Trial(drive).play(merged(records, click_at(3, (500.0, -300.0, 0.0))))
    assert [finding.level for finding in trial.complaints()] == ["warning"]
    trial.assert_tracks(since=5.0)


def test_a_pose_in_another_frame_is_refused_naming_both():
    drive, records = short_drive()
    trial = Trial(drive, initial_pose_mode="trust").play(merged(records, click_at(3, ELSEWHERE, frame="robot1/map")))
    trial.assert_tracks(share=1.0)
    (finding,) = trial.said("robot1/map")
    assert "map" in finding.message.replace("robot1/map", "")


def test_a_leading_slash_on_the_frame_is_tolerated():
    drive, records = short_drive()
    trial = Trial(drive, start=None, start_without_pose=False)
    trial.play([click_at(0, drive.route.start, frame="/map"), *records]).assert_tracks(share=1.0)


@pytest.mark.parametrize("mode", ["trust", "search"])
def test_a_parked_robot_refines_a_rough_pose_and_then_keeps_its_pose_and_covariance(mode):
    # A slow laser keeps ten minutes affordable.
    drive = office_drive(Route((4.0, 3.0, 0.5)).park(620), sensors=[Laser(rate=1.0, beams=180)], odometry_rate=2.0)
    trial = Trial(drive, start=None, initial_pose_mode=mode)
    trial.feed([click_at(0, drive.route.start + (0.28, -0.28, math.radians(8)))])
    for record in drive.records():
        if record.topic == "/scan" and record.time < drive.stamp(20):
            trial.pipeline.request_update()
        trial.feed([record])

    trial.assert_tracks(since=20.0)
    assert sum(result.update_ms is not None for result in trial.during(0, 20)) == 20
    distances, angles = separation(trial.poses(20), trial.poses(20)[0])
    assert distances.max() < 0.01 and angles.max() < math.radians(0.2)
    first, last = trial.posed(20)[0], trial.posed()[-1]
    assert np.all(np.diag(last.covariance) > 0.5 * np.diag(first.covariance))
    error = last.pose - drive.route.end
    assert error @ np.linalg.solve(last.covariance, error) < 11.3  # chi-square, 99 %
