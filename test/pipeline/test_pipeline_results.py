"""From messages to results: gating, map->odom, odometry sources, seeds and live changes."""

import copy
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mcl_localizer.offline.simulator import Drift, Route, messages, office
from support.simulated import office_drive
from support.trial import Trial, edited, parameters, short_drive, without


def updates(results):
    return [result for result in results if result.update_ms is not None]


def test_one_seed_gives_one_result():
    drive, records = short_drive()
    first, again, other = (Trial(drive, start=None, random_seed=seed).play(records) for seed in (5, 5, 6))
    assert np.array_equal(first.poses(), again.poses())
    assert np.array_equal(first.pipeline.cloud()[0], again.pipeline.cloud()[0])
    assert not np.array_equal(first.pipeline.cloud()[0], other.pipeline.cloud()[0])


@pytest.mark.parametrize(
    "settings",
    [
        {"laser_model_type": "beam"},
        {"laser_model_type": "likelihood_field_prob", "do_beamskip": True},
        {"laser_model_type": "classic"},
        {"alpha1": 0.2, "alpha2": 0.2, "alpha3": 0.2, "alpha4": 0.2},
        {"recovery_alpha_slow": 0.001, "recovery_alpha_fast": 0.1},
        {"alpha_matrix": [0.02, 0, 0.01, 0.01, 0.02, 0.01, 0.01, 0, 0.02]},
        {"w_min": 0.2},
    ],
    ids=lambda settings: str(next(iter(settings.items()))),
)
def test_each_model_tracks_and_changes_the_filter(settings):
    drive, records = short_drive()
    trial, default = Trial(drive, **settings).play(records), Trial(drive).play(records)
    trial.assert_tracks(share=1.0)
    if not settings.keys() & {"recovery_alpha_slow", "do_beamskip"}:  # these do nothing while all is well
        assert not np.array_equal(trial.pipeline.cloud()[0], default.pipeline.cloud()[0])


@pytest.mark.parametrize(
    "velocity, expected", [({"forward": 0.3}, 1 + 49 // 9), ({"turn": 0.3}, 1 + 49 // 7), ({}, 1)], ids=str
)
def test_the_filter_updates_on_the_first_scan_and_then_after_enough_motion(velocity, expected):
    drive = office_drive(Route((2.0, 2.2, 0.7)).move(5, **velocity), odometry_error=Drift(0.0))
    trial = Trial(drive, update_min_d=0.25, update_min_a=0.2).play()
    assert len(updates(trial.results)) == expected
    assert all(result.map_to_odom for result in trial.results)


def matrix(translation, quaternion):
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = Rotation.from_quat(quaternion).as_matrix(), translation
    return result


def test_map_to_odom_compensates_the_full_3d_odometry():
    placement = (3.0, -2.0, 0.4, 0.05, -0.08, 1.0)

    def tilt(tf, _):
        tf.transforms[0].transform = messages.transform(0, "", "", placement).transform

    drive = office_drive(Route((4.0, 3.0, 0.5)).park(1))
    trial = Trial(drive).play(edited(without(drive.records(), "/odom"), "/tf", tilt))
    odom_to_base = matrix(placement[:3], Rotation.from_euler("xyz", placement[3:]).as_quat())
    for result in trial.results:
        x, y, yaw = result.pose
        expected = matrix((x, y, 0), Rotation.from_euler("z", yaw).as_quat())
        assert matrix(*result.map_to_odom) @ odom_to_base == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("source, unused", [("auto", "/odom"), ("auto", "/tf"), ("tf", ""), ("topic", "")])
def test_odometry_is_interpolated_to_the_scan_from_either_source(source, unused):
    drive = office_drive(Route(office.START).move(3, forward=0.5, turn=0.5), odometry_error=Drift(0.0))
    trial = Trial(drive, odom_source=source).play(without(drive.records(), unused))
    trial.assert_tracks(share=1.0)
    seconds = np.array([result.stamp - drive.start_stamp for result in trial.results]) / 1e9
    assert np.array([r.odometry for r in trial.results]) == pytest.approx(drive.route.wheel_poses(seconds), abs=1e-4)


@pytest.mark.parametrize("source, unused", [("tf", "/tf"), ("topic", "/odom")])
def test_a_named_odometry_source_is_never_overridden(source, unused):
    drive, records = short_drive()
    trial = Trial(drive, odom_source=source).play(without(records, unused))
    assert not updates(trial.results)
    assert trial.said("odom")


def test_leading_slashes_change_nothing():
    def slash(message, _):
        for stamped in getattr(message, "transforms", [message]):
            stamped.header.frame_id = "/" + stamped.header.frame_id
            if hasattr(stamped, "child_frame_id"):
                stamped.child_frame_id = "/" + stamped.child_frame_id

    drive, records = short_drive()
    slashed = Trial(drive, base_frame_id="/base_footprint").play(edited(records, "/scan /tf /tf_static /odom", slash))
    assert np.array_equal(slashed.poses(), Trial(drive).play(records).poses())


def test_a_missing_mount_is_named_and_can_be_given():
    drive, records = short_drive()
    records = without(records, "/tf_static")
    assert Trial(drive).play(records).said("laser", "laser_mount")
    Trial(drive, laser_mount=list(drive.sensors[0].mount)).play(records).assert_tracks(metres=0.03, share=1.0)


def test_input_messages_are_not_modified():
    drive, records = short_drive()
    scans = [record.message for record in records if record.topic == "/scan"]
    before = copy.deepcopy(scans)
    Trial(drive, laser_max_range=3.0).play(records)
    assert all(np.array_equal(scan.ranges, old.ranges) for scan, old in zip(scans, before, strict=True))


@pytest.mark.parametrize(
    "change",
    [{"min_particles": 100, "max_particles": 200}, {"laser_model_type": "beam"}, {"laser_likelihood_max_dist": 1.0}],
    ids=str,
)
def test_a_live_change_applies_with_no_jump(change):
    drive, records = short_drive()
    trial = Trial(drive).feed(records[: len(records) // 2])
    trial.pipeline.set_parameters(parameters(**change))
    trial.play(records[len(records) // 2 :]).assert_tracks(metres=0.03, share=1.0)
    assert set(trial.states(1.0)) == {"tracking"}
    assert trial.results[-1].particles <= change.get("max_particles", math.inf)
