"""The public Localizer, on simulated drives."""

import logging
import math

import numpy as np
import pytest

from mcl_localizer import Grid, Localizer, LocalizerError, Scan, between, compose, load_map
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.bags.records import SCAN
from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.offline.simulator import Laser, office
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.base.results import Result
from support.simulated import OFFICE_MAP, office_drive

MOUNT = (0.15, -0.05, 0.4)
GRID = load_map(OFFICE_MAP)
DRIVE = office_drive(sensors=[Laser(mount=(*MOUNT[:2], 0.3, 0, 0, MOUNT[2]), range_max=6.0, rate=5.0)])


@pytest.fixture(scope="module")
def records():
    records = list(DRIVE.records())
    for message in messages(records):  # As some drivers do, report no echo as a reading just under the limit.
        message.ranges[np.isposinf(message.ranges)] = 5.95
    return records


def messages(records):
    return [record.message for record in records if record.type == SCAN]


def scan_of(message, mount=MOUNT):
    layout = message.angle_min, message.angle_increment, message.range_min, message.range_max
    return Scan.from_ranges(message.ranges, *layout, mount=mount)


def replayed(records, start=None, grid=GRID, **settings):
    parameters, _ = read_settings({"random_seed": 1, "deskew": False, **settings})
    return [event for event in Replay(parameters, grid, start).run(records) if isinstance(event, Result)]


@pytest.fixture(scope="module")
def inputs(records):
    pairs = zip(replayed(records), messages(records), strict=True)
    return [(result.stamp / 1e9, result.odometry, scan_of(message)) for result, message in pairs]


@pytest.fixture(scope="module")
def truth(records):
    return DRIVE.truth([stamp_of(message) for message in messages(records)])


def run(inputs, start=None, grid=GRID, **parameters):
    localizer = Localizer(grid, random_seed=1, **parameters)
    if start is not None:
        localizer.start(start)
    return [localizer.update(*arguments) for arguments in inputs]


def poses(results):
    return np.array([result.pose for result in results])


def errors(results, truth):
    return np.hypot(*(poses(results) - truth)[:, :2].T)


@pytest.mark.parametrize(
    ("start", "settings"),
    [
        (None, {}),
        (office.START, {}),
        (None, {"set_initial_pose": True, "initial_pose": list(office.START), "alpha1": 0.1}),
        (None, {"laser_min_range": 1.0, "laser_max_range": 4.0, "laser_model_type": "beam", "max_particles": 500}),
        (office.START, {"odom_source": "laser"}),
        (office.START, {"filter_type": "grid"}),
    ],
)
def test_it_gives_what_replay_gives(start, settings, records, inputs, truth):
    ours, theirs = run(inputs, start, **settings), replayed(records, start, **settings)
    assert [result.state for result in ours] == [result.state for result in theirs]
    for name in ("pose", "covariance", "fit", "confidence"):  # An epoch stamp as a float is good to 0.2 microseconds.
        np.testing.assert_allclose(*([getattr(r, name) for r in results] for results in (ours, theirs)), atol=1e-6)
    assert ours[-1].state == "tracking" and errors(ours, truth)[-1] < 0.1


def test_a_map_of_probabilities_reads_as_in_replay(records, inputs):
    graded = Grid(np.select([GRID.cells == 0, GRID.cells == 100], [10, 80], -1), GRID.resolution, GRID.origin)
    np.testing.assert_allclose(poses(run(inputs, grid=graded)), poses(replayed(records, grid=graded)), atol=1e-6)


def test_laser_mount_takes_the_place_of_a_scans_own(records, inputs):
    centred = [(*row[:2], scan_of(message, (0, 0, 0))) for row, message in zip(inputs, messages(records), strict=True)]
    mounted = run(centred, laser_mount=np.array([*MOUNT[:2], 0, 0, 0, MOUNT[2]]))
    np.testing.assert_allclose(poses(mounted), poses(run(inputs)), atol=1e-6)


def test_a_scan_of_points_obeys_the_range_limits_too(inputs):
    plain = [(*row[:2], Scan(row[2].points, row[2].origin, 6.0)) for row in inputs]
    limits = {"laser_min_range": 1.0, "laser_max_range": 4.0}
    np.testing.assert_allclose(poses(run(plain, **limits)), poses(run(inputs, **limits)), atol=1e-6)


def test_a_mount_is_a_pose_or_a_matrix():
    (x, y, yaw), ranges = MOUNT, [1.0, 2.0, math.nan]
    matrix = [[math.cos(yaw), -math.sin(yaw), x], [math.sin(yaw), math.cos(yaw), y]]
    expected = compose(MOUNT, [(1, 0, 0), (0, 2, 0)])[:, :2]
    for mount in (MOUNT, matrix, np.array(matrix), [*matrix, [0, 0, 1]]):
        scan = Scan.from_ranges(ranges, 0, math.pi / 2, mount=mount)
        assert scan.points == pytest.approx(expected) and scan.origin == (x, y)


def test_the_caller_may_overwrite_all_that_goes_in_or_comes_out(inputs):
    grid, start, odometry = Grid(GRID.cells.copy(), GRID.resolution, GRID.origin), np.array(office.START), np.zeros(3)
    localizer, seen = Localizer(grid, random_seed=1), []
    localizer.start(start)
    grid.cells[:], start[:] = 0, math.nan
    for seconds, odometry[:], scan in inputs:
        result = localizer.update(seconds, odometry, scan)
        seen.append(result.pose.copy())
        for array in (odometry, result.pose, result.covariance, *localizer.cloud()):
            array[:] = math.nan
    assert np.array_equal(seen, poses(run(inputs, office.START)))


def test_a_refusal_changes_nothing(inputs):
    localizer, results = Localizer(GRID, random_seed=1), []
    for seconds, odometry, scan in inputs[:30]:
        for bad in ((math.nan, odometry, scan), (seconds + 5, (0, math.inf, 0), scan), (seconds + 5, (9, 9, 0), None)):
            with pytest.raises(LocalizerError):
                localizer.update(*bad)
        for bad in (((1e4, 0, 0),), (office.START, -np.eye(3))):
            with pytest.raises(LocalizerError):
                localizer.start(*bad)
        results.append(localizer.update(seconds, odometry, scan))
    assert np.array_equal(poses(results), poses(run(inputs[:30])))


ELSEWHERE = (30.0, -20.0, 2.0)
DISTURBANCES = {
    "no odometry": lambda n, seconds, odometry, scan: (seconds, None, scan),
    "odometry now and then": lambda n, seconds, odometry, scan: (seconds, odometry if n % 7 < 4 else None, scan),
    "odometry returns with a new origin": lambda n, seconds, odometry, scan: (
        seconds,
        odometry if n < 40 else None if n < 45 else compose(ELSEWHERE, odometry),
        scan,
    ),
    "the clock jumps back": lambda n, seconds, *rest: (seconds - 1000 * (n > 40), *rest),
    "the clock stands": lambda n, seconds, *rest: (0, *rest),
    "clock and odometry restart": lambda n, seconds, odometry, scan: (
        (seconds, odometry, scan) if n < 40 else (n / 5, between(ELSEWHERE, odometry), scan)
    ),
    "empty scans": lambda n, seconds, odometry, scan: (seconds, odometry, Scan([]) if 40 < n < 46 else scan),
}


@pytest.mark.parametrize("upset", DISTURBANCES)
def test_it_tracks_through_a_disturbance(upset, inputs, truth):
    results = run([DISTURBANCES[upset](n, *row) for n, row in enumerate(inputs)], office.START)
    assert errors(results, truth).max() < 0.2 and results[-1].state == "tracking"


def test_there_is_no_pose_until_a_scan_shows_one(inputs, caplog):
    localizer, (seconds, odometry, scan) = Localizer(GRID, random_seed=1), inputs[0]
    assert localizer.update(seconds, odometry, Scan.from_ranges([], 0, 0.1))[:3] == (None, None, "unlocalized")
    assert len(localizer.cloud()[0]) == 0 and "no valid range" in caplog.text
    assert localizer.update(seconds, odometry, scan).pose == pytest.approx(office.START, abs=0.1)


def test_without_start_without_pose_it_waits_until_asked_to_search(inputs):
    localizer = Localizer(GRID, random_seed=1, start_without_pose=False)
    assert localizer.update(*inputs[0]).pose is None
    localizer.relocalize()
    assert localizer.update(*inputs[1]).pose == pytest.approx(office.START, abs=0.2)


def test_a_pose_with_a_covariance_is_a_hint(inputs, caplog):
    localizer = Localizer(GRID, random_seed=1)
    localizer.start(np.add(office.START, (0.4, -0.3, 1.5)), np.diag([0.25, 0.25, 0.07]))
    with caplog.at_level(logging.INFO, "mcl_localizer"):
        assert localizer.update(*inputs[0]).pose == pytest.approx(office.START, abs=0.1)
    assert "Searching near" in caplog.text


def test_a_parameter_without_effect_is_reported(caplog):
    Localizer(GRID, z_short=0.2)
    assert "z_short has no effect" in caplog.text


@pytest.mark.parametrize("first_map_only", [False, True])
def test_a_new_map_keeps_the_pose_and_is_what_scans_are_matched_to(inputs, truth, first_map_only):
    localizer, half = Localizer(GRID, random_seed=1, first_map_only=first_map_only), len(inputs) // 4
    localizer.start(truth[0])
    for arguments in inputs[:half]:
        localizer.update(*arguments)
    with pytest.raises(LocalizerError, match="no occupied cell"):
        Localizer(GRID).set_map(Grid([[0]], 1.0))
    localizer.set_map(Grid(GRID.cells, GRID.resolution, np.add(GRID.origin, (0.1, 0, 0))))
    results = [localizer.update(*arguments) for arguments in inputs[half : 2 * half]]
    shift = results[-1].pose - truth[2 * half - 1]
    assert results[-1].state == "tracking" and shift[:2] == pytest.approx((0 if first_map_only else 0.1, 0), abs=0.04)
