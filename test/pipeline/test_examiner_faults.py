"""Diagnostics under faults, including their own: they never change a pose."""

import numpy as np
import pytest

from mcl_localizer.messages.rotations import yaw_of
from mcl_localizer.offline.simulator import messages
from mcl_localizer.pipeline.diagnostics.examiner import LaserChecks
from mcl_localizer.pipeline.diagnostics.mounts import MountCheck
from mcl_localizer.pipeline.diagnostics.tree import TreeCheck
from support.trial import Trial, edited, merged, short_drive


@pytest.mark.parametrize(
    ("part", "method"),
    [(TreeCheck, "add"), (MountCheck, "add"), (MountCheck, "findings"), (LaserChecks, "findings")],
    ids=str,
)
def test_a_bug_is_reported_once_and_changes_no_pose(monkeypatch, part, method):
    drive, records = short_drive()
    expected = Trial(drive).play(records[:300]).poses()
    monkeypatch.setattr(part, method, lambda *_: 1 / 0)
    trial = Trial(drive).play(records[:300])
    trial.pipeline.examiner.findings()
    assert np.array_equal(trial.poses(), expected)
    assert len(trial.said("bug", "ZeroDivisionError")) == 1


def test_mounts_are_tried_on_a_drive_in_which_the_laser_was_covered():
    drive, records = short_drive()
    trial = Trial(drive).play(edited(records, "/scan", lambda scan, n: 80 <= n < 92 and scan.ranges.fill(0.3)))
    assert not trial.said("bug")
    assert not [finding for finding in trial.pipeline.examiner.findings() if finding.code == "mount_wrong"]


@pytest.mark.parametrize("every", [1, 3])
def test_a_second_publisher_of_the_odometry_is_named(every):
    def drifted(record):
        link = record.message.transforms[0].transform
        x, y, yaw = link.translation.x, link.translation.y, yaw_of(tuple(vars(link.rotation).values()))
        stamp = record.time + 10**7
        return messages.tf(stamp, [messages.transform(stamp, "odom", "base_footprint", (1.05 * x, y, 0, 0, 0, yaw))])

    drive, records = short_drive()
    others = [drifted(record) for record in records if record.topic == "/tf"][::every]
    assert Trial(drive).play(merged(records, *others)).said("odom -> base_footprint", "two nodes")
