"""Lasers and drivers that send unusual scans."""

import math

import numpy as np
import pytest

from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, edited, merged, short_drive, short_route


def play_scans(change, **settings):
    drive, records = short_drive()
    return Trial(drive, **settings).play(edited(records, "/scan", change))


def test_a_clean_drive_tracks_without_a_warning():
    drive, records = short_drive()
    trial = Trial(drive).play(records)
    trial.assert_tracks(metres=0.03, share=1.0)
    assert [result.stamp for result in trial.results] == [stamp_of(r.message) for r in records if r.topic == "/scan"]
    assert trial.complaints() == []


def test_blind_scans_do_not_track():
    """The other tests mean something only because odometry alone fails on this drive."""
    trial = play_scans(lambda scan, _: scan.ranges.fill(np.nan))
    with pytest.raises(AssertionError):
        trial.assert_tracks()


ALL_ZERO = dict.fromkeys(["angle_min", "angle_max", "angle_increment", "scan_time", "range_min", "range_max"], 0.0)


@pytest.mark.parametrize(
    "fields",
    [
        {**ALL_ZERO, "ranges": np.zeros(360, dtype=np.float32)},
        {"range_max": -1.0},
        {"range_max": math.nan},
        {"angle_increment": math.nan},
        {"angle_min": math.inf},
        {"ranges": np.empty(0, dtype=np.float32)},
    ],
    ids=["all zero", "range_max -1", "range_max NaN", "increment NaN", "angle_min inf", "no ranges"],
)
def test_unusable_scans_are_skipped_with_a_throttled_reason(fields):
    trial = play_scans(lambda scan, number: vars(scan).update(fields if number % 10 == 5 else {}))
    trial.assert_tracks(share=0.85)
    assert all(result.update_ms is None for result in trial.results[5::10])
    assert 1 <= len(trial.complaints()) <= 3


def test_an_infinite_range_max_falls_back_to_the_parameter():
    trial = play_scans(lambda scan, _: setattr(scan, "range_max", math.inf), laser_max_range=5.0)
    trial.assert_tracks()
    assert max(np.hypot(*result.observation.points.T).max() for result in trial.results) < 5.2


@pytest.mark.parametrize("time_increment", [math.nan, math.inf, -1e9, 1.0])
def test_an_invalid_time_increment_does_not_break_tracking(time_increment):
    play_scans(lambda scan, _: setattr(scan, "time_increment", time_increment)).assert_tracks()


@pytest.mark.parametrize("range_min", [0.1, 0.0])
def test_every_way_of_saying_no_echo_gives_the_same_poses(range_min):
    def poses(value):
        def blank(scan, number):
            scan.range_min = range_min
            scan.ranges[np.random.default_rng(number).random(360) < 0.4] = value

        trial = play_scans(blank)
        trial.assert_tracks()
        return trial.poses()

    zero, *others = (poses(value) for value in (0.0, np.nan, np.inf, -np.inf))
    assert all(np.array_equal(zero, other) for other in others)


@pytest.mark.parametrize("no_echo", [2.5, 0.0], ids=["just under range_max", "zero"])
def test_a_short_laser_s_beams_without_an_echo_are_no_surface_and_no_fault(no_echo):
    drive = office_drive(short_route(), sensors=[Laser(range_max=2.5, no_echo=no_echo)], odometry_rate=10)
    trial = Trial(drive).play()
    trial.assert_tracks()
    trial.pipeline.examiner.report_new_findings()
    assert min(result.fit for result in trial.results) > 0.8 and not trial.complaints()
    assert trial.said("enough remain")


@pytest.mark.parametrize("angle_max", [-math.pi, 2 * math.pi], ids=["consistent", "above angle_min"])
def test_a_clockwise_laser_tracks(angle_max):
    drive = office_drive(short_route(), sensors=[Laser(field_of_view=-math.tau)])
    records = edited(drive.records(), "/scan", lambda scan, _: setattr(scan, "angle_max", angle_max))
    Trial(drive).play(records).assert_tracks()


@pytest.mark.parametrize(
    "mount",
    [
        (0.2, 0.1, 0.3, math.pi, 0, 0),
        (-0.2, 0, 0.3, 0, 0, math.pi),
        (0.2, 0, 0.3, 0, math.pi, 0.4),
        (0, 0, 2, 0, -0.25, 0),
    ],
    ids=["upside down", "backwards", "flipped by pitch and turned", "tilted"],
)
def test_the_full_3d_laser_mount_is_applied(mount):
    drive = office_drive(short_route(), sensors=[Laser(mount=mount, field_of_view=math.radians(240))])
    Trial(drive).play().assert_tracks(metres=0.04)


def test_the_beam_count_may_vary_and_the_ends_may_coincide():
    laser = Laser(rate=3.0)
    drive = office_drive(short_route(), sensors=[laser])

    def resample(scan, number):
        angles = np.linspace(-math.pi, math.pi, 1961 + number * 7 % 11)
        scan.angle_max, scan.angle_increment = math.pi, angles[1] - angles[0]
        scan.ranges = laser.measure(drive.world, drive.truth([stamp_of(scan)]), angles).astype(np.float32)

    trial = Trial(drive).play(edited(drive.records(), "/scan", resample))
    trial.assert_tracks(share=1.0)
    assert trial.errors()[1].max() < math.radians(0.3)  # a stale angle table would turn the scan by up to 1 degree
    assert trial.complaints() == []


def test_two_lasers_on_one_topic_both_count_though_out_of_order():
    front = Laser(mount=(0.2, 0, 0.3, 0, 0, 0), field_of_view=math.pi, beams=180, frame="front")
    rear = Laser(
        mount=(-0.2, 0, 0.3, 0, 0, math.pi), field_of_view=math.pi, beams=180, frame="rear", rate=15.0, offset=0.02
    )
    drive = office_drive(short_route(), sensors=[front, rear])
    rng = np.random.default_rng(0)
    records = merged(
        record._replace(time=record.time + int(rng.integers(30_000_000))) if record.topic == "/scan" else record
        for record in drive.records()
    )
    scans = [record.message for record in records if record.topic == "/scan"]
    assert [stamp_of(scan) for scan in scans] != sorted(stamp_of(scan) for scan in scans)

    both = Trial(drive).play(records)
    one = Trial(office_drive(short_route(), sensors=[front])).play()
    both.assert_tracks(share=1.0)
    assert len(both.results) == len(scans)
    looked_ahead = [r.observation.points[:, 0].mean() > 0 for r in both.results if r.update_ms is not None]
    assert 0.3 < np.mean(looked_ahead) < 0.7
    assert np.median(both.errors()[0]) <= np.median(one.errors()[0]) + 0.002
    assert both.complaints() == []


def test_a_scan_with_few_valid_beams_tracks():
    drive = office_drive(short_route(), sensors=[Laser(beams=723)])

    def blank(scan, number):
        scan.ranges[np.random.default_rng(number).permutation(723)[283:]] = np.nan

    Trial(drive).play(edited(drive.records(), "/scan", blank)).assert_tracks()


@pytest.mark.parametrize("model", ["likelihood_field", "beam"])
def test_fewer_beams_than_max_beams_track(model):
    drive = office_drive(short_route(), sensors=[Laser(beams=20)])
    Trial(drive, max_beams=60, laser_model_type=model).play().assert_tracks()


def test_max_beams_of_one_does_not_hang():
    drive, records = short_drive()
    trial = Trial(drive, max_beams=1).play(records)
    assert len(trial.poses()) == len(trial.results) and np.isfinite(trial.poses()).all()


def test_one_good_scan_in_three_converges_with_rare_resampling():
    def blank(scan, number):
        if number % 3:
            scan.ranges.fill(np.inf)

    drive, records = short_drive()
    trial = Trial(drive, start=None, resample_interval=3)
    trial.pipeline.start_at(drive.route.start + (0.3, -0.2, 0.1), np.diag([0.25, 0.25, 0.07]))
    trial.play(edited(records, "/scan", blank)).assert_tracks(since=5.0, share=0.3)
    poses, weights = trial.pipeline.cloud()
    centre = weights @ poses[:, :2]
    assert math.dist(centre, drive.route.end[:2]) < 0.4
    assert weights @ ((poses[:, :2] - centre) ** 2).sum(axis=1) < 0.2**2


def test_a_scan_in_an_unknown_frame_keeps_its_order_and_the_pose_at_its_stamp():
    def stray(scan, number):
        if number == 20:
            scan.header.frame_id = "stray"

    trial = play_scans(stray)
    stamps = [result.stamp for result in trial.results]
    assert stamps == sorted(stamps)
    trial.assert_tracks(share=1.0)
    assert trial.said("Dropped", "'stray'")


@pytest.mark.parametrize("factor", [0.96, 1.04])
def test_ranges_that_are_out_of_scale_are_corrected_and_reported(factor):
    hall = World(box(0, 0, 20, 14))
    drive = Drive(hall, Route((6.0, 5.0, 0.0)).visit([(14.0, 5.0), (14.0, 9.0)], speed=1.0), [Laser(range_max=20.0)])
    records = edited(list(drive.records()), "/scan", lambda scan, _: np.multiply(scan.ranges, factor, out=scan.ranges))
    trial = Trial(drive, grid=drawn_grid(hall, 0.05)).play(records)
    assert trial.errors()[0][-50:].max() < 0.05 and set(trial.states()[-50:]) == {"tracking"}
    assert trial.said(f"multiplied by {2 - factor:.2f}")
