"""The diagnostics that run in the pipeline, and whose findings the node logs."""

import functools
import math
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcl_localizer.core.maps.grid import FREE, UNKNOWN, Grid
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.messages.rigid import IDENTITY
from mcl_localizer.messages.rotations import yaw_of
from mcl_localizer.offline.simulator import Laser, Route, World, disc, messages, office
from mcl_localizer.pipeline.diagnostics import mounts
from mcl_localizer.pipeline.diagnostics.beams import BeamStatistics
from mcl_localizer.pipeline.diagnostics.body import SelfReturnCheck
from mcl_localizer.pipeline.diagnostics.odometry import scale_findings
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, edited, merged, office_cells, parameters

LEVEL_MOUNT = (0.15, 0.0, 0.3, 0.0, 0.0, 0.0)


@functools.cache
def recorded(mount=LEVEL_MOUNT):
    """14 s and 11 m, round two corners."""
    route = Route((5.0, 2.2, 0.0)).visit(office.SOUTH_LOOP[:3], speed=0.9)
    drive = office_drive(route, sensors=[Laser(mount=mount, beams=180)], odometry_rate=10)
    return drive, tuple(record for record in drive.records() if record.topic != "/odom")


def problems(trial):
    return {f.code: f.message for f in [*trial.findings, *trial.pipeline.examiner.findings()] if f.level != "info"}


def played(topic="", change=None, grid=None, **settings):
    drive, records = recorded()
    return Trial(drive, grid=grid, **settings).play(edited(records, topic, change))


@pytest.fixture
def long_trials(monkeypatch):
    """Have mounts tried whatever the fit, and on segments that are long enough to hold a turn."""
    monkeypatch.setattr(mounts, "_POOR_FIT", 2.0)
    monkeypatch.setattr(mounts, "_SCANS_PER_SEGMENT", 16)


def restamp(message, seconds):
    stamp = stamp_of(message) + round(seconds * 1e9)
    message.header = messages.header(stamp, message.header.frame_id)


def test_a_healthy_robot_has_no_warning_and_runs_no_mount_trial(monkeypatch):
    trials = []
    monkeypatch.setattr(mounts, "score_variants", lambda *arguments: trials.append(arguments))
    trial = played(grid="office")
    assert problems(trial) == {} and trials == []
    assert len(trial.said("scan rate", "10.0 Hz")) == 1


@pytest.mark.parametrize(
    ("seconds", "words"), [(0.8, "0.80 s ahead"), (-2, "2.00 s behind"), (-3e7, "347 days behind")]
)
def test_a_clock_offset_is_logged_with_its_size(seconds, words):
    trial = played("/scan", lambda scan, _: restamp(scan, seconds))
    trial.pipeline.examiner.report_new_findings()
    assert len(trial.said("clock", f"scan is {words}")) == 1


@pytest.mark.parametrize(
    ("keep", "code", "words"),
    [(lambda n: n % 10 == 0, "scan_rate", "1.0 Hz"), (lambda n: not 30 < n < 70, "scan_gaps", "4.0 s")],
)
def test_slow_or_interrupted_scans(keep, code, words):
    drive, records = recorded()
    dropped = {id(r) for n, r in enumerate(r for r in records if r.topic == "/scan") if not keep(n)}
    found = problems(Trial(drive, grid=None).play(record for record in records if id(record) not in dropped))
    assert list(found) == [code] and words in found[code]


@pytest.mark.parametrize(
    ("value", "words"), [(np.nan, "NaN"), (0, "zero or negative"), (0.05, "below range_min"), (np.inf, "infinite")]
)
def test_invalid_beams_are_named_and_warned_of_when_many(value, words):
    few = played("/scan", lambda scan, _: scan.ranges[:18].fill(value))
    assert problems(few) == {} and few.said("invalid", words)
    assert f"80% {words}" in problems(played("/scan", lambda scan, _: scan.ranges[:144].fill(value)))["invalid_beams"]


@pytest.mark.parametrize("no_return", [0, np.nan, np.inf])
def test_a_laser_is_healthy_however_it_encodes_no_return(no_return):
    def keep(every):
        return lambda scan, _: np.putmask(scan.ranges, np.arange(180) % every > 0, no_return)

    assert problems(played("/scan", keep(2))) == {}
    sparse = played("/scan", keep(5), "office")  # So few would be a warning, if the robot did not localize with them.
    assert problems(sparse) == {} and sparse.said("80%", "enough remain")


def test_a_covered_laser_is_a_fault_even_with_a_start_pose():
    assert (
        "Nothing is left" in problems(played("/scan", lambda scan, _: scan.ranges.fill(0), "office"))["invalid_beams"]
    )


def test_beams_cut_off_by_a_parameter_name_it():
    assert "laser_max_range" in problems(played(laser_max_range=1.5))["invalid_beams"]


@given(st.lists(st.floats(width=32), max_size=12), st.lists(st.floats(width=32), min_size=5, max_size=5))
def test_any_scan_can_be_examined(ranges, numbers):
    names = ("angle_min", "angle_max", "angle_increment", "range_min", "range_max")
    scan, beams = SimpleNamespace(ranges=ranges, **dict(zip(names, numbers, strict=True))), BeamStatistics("scan")
    beams.add(scan, None, parameters())
    SelfReturnCheck("scan").add(beams.ranges(scan, IDENTITY, parameters()))
    findings = [getattr(each, "finding", each) for each in beams.findings(False)]
    shares = [int(share) for finding in findings for share in re.findall(r"(-?\d+)%", finding.message)]
    assert all(0 <= share <= 100 for share in shares)


def test_the_advised_min_range_removes_returns_from_the_robot():
    def occlude(scan, _):
        scan.ranges[40:46] = 0.22

    assert "laser_min_range to 0.25" in problems(played("/scan", occlude))["scan_sees_robot"]
    assert problems(played("/scan", occlude, laser_min_range=0.25)) == {}


@pytest.mark.parametrize("grid", [None, "office"])
def test_an_odometry_jump_is_found_with_or_without_a_map(grid):
    def jump(message, number):
        message.transforms[0].transform.translation.x += 8.0 * (number > 50)

    assert "odometry_jump" in problems(played("/tf", jump, grid))


def test_odometry_that_reports_reversing_as_forward():
    route = Route((2.5, 2.2, 0.0)).move(6, forward=0.5).move(5, forward=-0.5)
    drive = office_drive(route, odometry_rate=10, odometry_error=lambda odometry, _: unsigned(odometry))

    def unsigned(odometry):
        return np.cumsum(np.abs(np.diff(odometry, axis=0, prepend=0)), axis=0)

    assert "odometry_reversed" in problems(Trial(drive).play())


def test_odometry_with_the_wrong_wheel_radius():
    def scale(message, _):
        message.transforms[0].transform.translation.x *= 1.2
        message.transforms[0].transform.translation.y *= 1.2

    assert re.search(r"are 1\.2\d times", problems(played("/tf", scale, "office"))["odometry_scale"])


def test_a_carry_does_not_put_the_odometry_out_of_scale():
    ratios = [1.02] * 20 + [40.0, 25.0]
    assert list(scale_findings("odometry_turn_scale", ratios, "on the map")) == []
    (finding,) = scale_findings("odometry_turn_scale", [1.3 * ratio for ratio in ratios], "on the map")
    assert "1.33 times" in finding.message


def test_a_heading_from_a_compass_names_both_causes_and_offers_no_mount():
    route = Route((5.0, 2.2, 0.0)).visit(office.SOUTH_LOOP[:3], speed=0.9)
    drive = office_drive(route, odometry_rate=10, odometry_error=lambda odometry, _: odometry + (0, 0, 0.5))
    found = problems(Trial(drive).play())
    assert "compass" in found["odometry_heading_offset"] and "laser is turned" in found["odometry_heading_offset"]
    assert not {"mount_wrong", "mount_turned"} & set(found)


@pytest.mark.parametrize("factor", [0.9, 1.12, 2.0])
def test_a_wrong_increment_is_measured_without_a_map(factor):
    def narrow(scan, _):
        scan.angle_min, scan.angle_increment = scan.angle_min / factor, scan.angle_increment / factor

    found = problems(played("/scan", narrow))
    assert list(found) == ["scan_increment"]
    assert float(re.search(r"(\S+) times", found["scan_increment"])[1]) == pytest.approx(factor, rel=0.015)


def test_corrupt_scans_are_named():
    def tear(scan, number):
        if number % 9 == 4:
            scan.ranges[:] = scan.ranges[np.arange(180) * 140 // 180]

    assert list(problems(played("/scan", tear))) == ["scans_torn"]


def test_two_publishers_of_the_odometry_silence_their_symptoms():
    def alternate(message, number):
        message.transforms[0].transform.translation.x += 0.012 * number * (number % 2)

    assert list(problems(played("/tf", alternate, "office"))) == ["other_odometry"]


def test_another_localizer_is_distinguished_from_our_own_transform():
    drive, records = recorded()
    trial = Trial(drive)
    for record in records:
        trial.feed([record])
        if record.topic == "/tf" and trial.results and (own := trial.results[-1].map_to_odom):
            link = messages.transform(record.time, "map", "odom", (*own.translation, 0, 0, yaw_of(own.rotation)))
            trial.feed([messages.tf(record.time, [link])])
    assert problems(trial) == {}
    other = [messages.tf(r.time, [messages.transform(r.time, "map", "odom", LEVEL_MOUNT)]) for r in records[::4]]
    assert Trial(drive).play(merged(records, *other)[:100]).said("another localizer", "map -> odom")  # Within 4 s.
    assert problems(Trial(drive, tf_broadcast=False).play(merged(records, *other))) == {}


@pytest.mark.parametrize(
    ("parent", "child", "codes"),
    [
        ("base_footprint", "laser", ["static_transforms_disagree"]),
        ("chassis", "laser", ["frame_two_parents", "static_transforms_disagree"]),
        ("base_footprint", "bumper", []),
    ],
)
def test_conflicting_transforms_are_warnings_only_in_the_lasers_chain(parent, child, codes):
    drive, records = recorded()
    conflicting = [messages.transform(0, parent, child, (x, 0, 0, 0, 0, 0)) for x in (1, 2)]
    trial = Trial(drive, grid=None).play([messages.tf(0, conflicting, "/tf_static"), *records])
    assert list(problems(trial)) == codes


def test_a_map_topic_whose_unknown_space_is_free():
    drive, _ = recorded()
    for unknown, warned in ((UNKNOWN, False), (FREE, True)):
        cells = np.where(office_cells() == UNKNOWN, unknown, office_cells()).astype(np.int8)
        trial = Trial(drive, grid=None).play([messages.occupancy_grid(0, cells, office.RESOLUTION, office.ORIGIN)])
        assert bool(trial.said("free_thresh")) == warned


@pytest.mark.parametrize(("roll", "yaw"), [(math.pi, 0.0), (0.0, math.pi / 2), (math.pi, math.pi), (0.0, -0.9)])
def test_the_mount_trial_finds_the_true_mount(long_trials, roll, yaw):
    drive, records = recorded((0.15, 0.0, 0.3, roll, 0.0, yaw))
    trial = Trial(drive, laser_mount=LEVEL_MOUNT).play(records)
    advice = re.search(r"laser_mount to \[(.*?)\]", problems(trial)["mount_wrong"])
    *place, found_roll, _, found_yaw = map(float, advice[1].split(","))
    assert place == [0.15, 0, 0.3] and found_roll == pytest.approx(roll, abs=0.01)
    assert abs(math.remainder(found_yaw - yaw, math.tau)) < 0.1


def test_a_mount_yaw_error_is_logged_though_the_scans_fit():
    drive, records = recorded((0.15, 0.0, 0.3, 0.0, 0.0, 0.35))
    (finding,) = Trial(drive, laser_mount=LEVEL_MOUNT).play(records).said("laser is turned")
    assert float(re.search(r"Add (\S+) rad", finding.message)[1]) == pytest.approx(0.35, abs=0.06)


def test_a_mirrored_map_is_named_too_while_the_drive_cannot_tell_it_from_a_flipped_laser():
    trial = played(grid=Grid(office_cells()[::-1].copy(), office.RESOLUTION, office.ORIGIN), start=None)
    assert "a mirrored map explains that as well" in problems(trial)["mount_wrong"]


def test_a_mirrored_map(long_trials):
    trial = played(grid=Grid(office_cells()[::-1].copy(), office.RESOLUTION, office.ORIGIN), start=None)
    assert "map_mirrored" in problems(trial)


@pytest.mark.parametrize(("roll", "yaw", "code"), [(math.pi, math.pi, "odometry_mirrored"), (0.0, 0.9, "map_mirrored")])
def test_a_mirrored_map_and_a_wrong_mount_at_once(long_trials, roll, yaw, code):
    drive, records = recorded((0.15, 0.0, 0.3, roll, 0.0, yaw))
    mirrored = Grid(office_cells()[::-1].copy(), office.RESOLUTION, office.ORIGIN)
    trial = Trial(drive, start=None, grid=mirrored, laser_mount=LEVEL_MOUNT).play(records)
    (finding,) = [finding for finding in trial.pipeline.examiner.findings() if finding.level != "info"]
    *_, found_roll, _, found_yaw = map(float, re.search(r"laser_mount to \[(.*?)\]", finding.message)[1].split(","))
    assert finding.code == code and (found_roll, found_yaw) == pytest.approx((roll, yaw), abs=0.1)


def hall():
    return drawn_grid(World(disc(8, 7, 6.5), [disc(8, 7, 1.0)]), 0.1)


def test_a_wrong_map_is_logged_automatically_and_mount_trials_change_no_pose(monkeypatch):
    trial = played(grid=hall(), start=None)
    assert len(trial.said("fit nowhere")) == 1
    monkeypatch.setattr(mounts, "score_variants", lambda *_: None)
    np.testing.assert_array_equal(played(grid=hall(), start=None).poses(), trial.poses())


def test_mount_trials_run_on_the_executor(monkeypatch):
    threads = []
    monkeypatch.setattr(mounts, "score_variants", lambda *_: threads.append(threading.current_thread().name))
    drive, records = recorded()
    with ThreadPoolExecutor(1, "background") as executor:
        trial = Trial(drive, grid=hall(), start=(5.0, 5.0, 0.0), executor=executor)
        executor.submit(int).result()  # The map is ready.
        trial.play(records)
    assert threads and all(name.startswith("background") for name in threads)


@pytest.mark.parametrize(
    ("degrees", "laser_yaw", "wanted"),
    [(50, 0.0, {"odometry_crabbing"}), (25, 0.0, {"odometry_crabbing"}), (0, 0.5, {"mount_wrong", "mount_turned"})],
)
def test_a_growing_course_error_is_crabbing_and_a_constant_one_is_the_mount(degrees, laser_yaw, wanted):
    def gyro(odometry, rng):
        return odometry + np.outer(np.linspace(0, math.radians(degrees), len(odometry)), (0, 0, 1))

    route = Route(office.START).visit(office.SOUTH_LOOP, speed=0.9)
    drive = office_drive(route, sensors=[Laser(beams=180, rate=5)], odometry_error=gyro, odometry_rate=5)
    trial = Trial(drive, grid="office", laser_mount=[*LEVEL_MOUNT[:5], laser_yaw]).play(drive.records())
    reported = {finding.code for finding in trial.pipeline.examiner.findings()} & {
        "odometry_crabbing",
        "mount_wrong",
        "mount_turned",
    }
    assert reported and reported <= wanted
