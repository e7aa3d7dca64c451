"""From a PointCloud2 of any layout to a planar scan, and a robot that localizes with one."""

import contextlib
import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcl_localizer.cli.main import main
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.sensors.laser.slicing import deskew
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import clouds, rigid
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import quaternion_of
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.trajectory import read_tum
from mcl_localizer.offline.simulator import Laser, Lidar, Route, messages, office
from mcl_localizer.pipeline.adapters.base import MessageContext
from mcl_localizer.pipeline.adapters.cloud import CloudAdapter
from mcl_localizer.pipeline.tf.frames import Frames
from support.lidars import each_cloud, registered
from support.simulated import OFFICE_MAP, office_drive
from support.trial import Trial, edited, parameters, without

LEVEL_MOUNT = Transform((0.0, 0.0, 0.5), quaternion_of(0, 0, 0))
STAMP = 1_700_000_000 * 10**9


def cloud(rows, kind="<f4", padding=0, names="xyz"):
    size = np.dtype(kind).itemsize
    offsets = [padding + size * number for number in range(len(names))][::-1]
    layout = {"names": list(names), "formats": [kind] * len(names), "offsets": offsets}
    points = np.zeros((1, len(rows)), {**layout, "itemsize": 2 * padding + size * len(names)})
    for name, column in zip(names, np.reshape(rows, (-1, len(names))).T, strict=True):
        points[name] = column
    return messages.point_cloud(STAMP, "lidar", points)


def sliced(message, mount, settings):
    """The surfaces, as offsets from the sensor."""
    scan = CloudAdapter().read(message, MessageContext(STAMP, np.zeros(3), mount, Frames(settings, print), settings))
    return scan.points - scan.origin


@given(
    st.lists(st.tuples(*[st.integers(-100, 100)] * 3), max_size=6),
    st.sampled_from(["<f4", ">f4", "<f8", ">f8", "i1", "<i2", ">i4"]),
    st.integers(0, 5),
    st.integers(0, 7),
)
def test_offsets_types_byte_order_and_padding(rows, kind, padding, row_padding):
    message = cloud(rows * 2, kind, padding)
    message.height, message.width = 2, len(rows)
    message.data = np.pad(message.data.reshape(2, -1), ((0, 0), (0, row_padding)), constant_values=255).ravel()
    message.row_step = len(message.data) // 2
    assert clouds.coordinates(message).T.tolist() == [list(row) for row in rows * 2]


@given(st.lists(st.integers(0, 40), min_size=6, max_size=6), st.binary(max_size=200))
def test_any_cloud_is_sliced_or_refused(numbers, data):
    message = cloud([(1, 2, 3, 4)], names="xyzt")
    field = message.fields[numbers[0] % 4]
    message.width, message.point_step, message.row_step, field.offset, field.datatype = numbers[1:]
    message.data, message.width = np.frombuffer(data, np.uint8), message.width % 8
    with contextlib.suppress(LocalizerError):
        assert np.isfinite(sliced(message, LEVEL_MOUNT, parameters())).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"width": 2001, "height": 2000}, "limit of 4,000,000"),
        ({"width": 2}, "too few"),
        ({"fields": []}, "no field x"),
    ],
)
def test_malformed_clouds_are_refused(change, cause):
    vars(message := cloud([(1, 2, 3)])).update(change)
    with pytest.raises(LocalizerError, match=cause):
        sliced(message, LEVEL_MOUNT, parameters())


@given(st.tuples(*[st.floats(-3.2, 3.2)] * 3), st.floats(0.1, 3), st.integers(0, 99))
def test_the_slice_has_the_nearest_points_in_the_band_sorted_by_bearing_for_any_mount(angles, height, seed):
    rng, mount = np.random.default_rng(seed), Transform((0.3, -0.2, height), quaternion_of(*angles))
    bearings = np.linspace(-3.1, 3.1, 90) + rng.uniform(-0.01, 0.01, 90)
    walls = np.column_stack([np.cos(bearings), np.sin(bearings)]) * rng.uniform(1, 20, (90, 1))
    # Floor and ceiling in front of each wall, and something behind it.
    layers = [(walls, 0.21), (walls * 0.5, 0.19), (walls * 0.5, 1.51), (walls * 1.2, 1.0)]
    level = np.vstack([np.column_stack([places, np.full(90, z - height)]) for places, z in layers])
    rows = np.vstack([level @ rigid.matrix(mount.rotation), [(0, 0, 0), (np.nan, 1, 0), (np.inf, 0, 0)]])
    points = sliced(cloud(rng.permutation(rows)), mount, parameters())
    assert points == pytest.approx(walls, abs=1e-4)


def test_noise_does_not_bring_a_wall_nearer_and_the_range_limits_hold():
    rng = np.random.default_rng(0)
    bearings = np.repeat(np.linspace(-3, 3, 200), 16)
    ranges = np.where(np.arange(3200) % 16, rng.normal(3.0, 0.02, 3200), 0.3)
    message = cloud(np.column_stack([ranges * np.cos(bearings), ranges * np.sin(bearings), np.zeros(3200)]))
    assert np.hypot(*sliced(message, LEVEL_MOUNT, parameters(laser_min_range=0.4)).T).mean() == pytest.approx(
        3, abs=0.003
    )
    assert not len(sliced(message, LEVEL_MOUNT, parameters(laser_min_range=0.4, laser_max_range=2.5)))


@pytest.mark.parametrize("stamp", [STAMP, 3 * 10**9])
def test_point_times_in_seconds_or_nanoseconds_from_the_stamp_or_the_epoch(stamp):
    seconds = np.array([0, 0.1])
    for times in (seconds, seconds * 1e9, seconds + stamp / 1e9, seconds * 1e9 + stamp):
        assert clouds.seconds_after(stamp, *times) == pytest.approx(seconds, abs=1e-6)
    for useless in (seconds * 0, seconds * np.nan, seconds + 5000, seconds * 1e3):
        assert clouds.seconds_after(stamp, *useless) is None


def test_points_with_no_return_do_not_affect_the_time_span():
    times, points = STAMP / 1e9 + np.linspace(0, 0.1, 3000), np.ones((3, 3000), np.float32)
    times[::3], points[:, ::6], points[:, 3::6] = 0.0, 0.0, np.nan
    assert clouds.time_span_of(STAMP, points, times).seconds == pytest.approx((0, 0.1), abs=1e-3)


@given(st.integers(0, 99))
def test_each_valid_point_is_transformed_by_the_pose_at_its_time(seed):
    rng = np.random.default_rng(seed)
    points, motion = rng.normal(size=(3, 50)).astype(np.float32), rng.normal(size=(3, 3, 4)).astype(np.float32)
    shares = rng.random(50)
    expected = np.einsum("kn,kij,jn->in", shares ** np.c_[0:3], motion, np.vstack([points, np.ones(50)]))
    points[:, 7] = expected[:, 7] = 0
    deskew(points, 1.7e9 + 2 * shares, motion, 1.7e9, 1.7e9 + 2)
    assert points == pytest.approx(expected, abs=1e-4)


@given(st.tuples(st.floats(-3, 3), st.floats(-1.5, 1.5), st.floats(-3, 3)))
def test_tilt_and_heading_make_up_a_rotation(angles):
    whole = Transform((1.0, 2.0, 0.0), quaternion_of(*angles))
    assert rigid.affine(rigid.compose(rigid.planar(rigid.flatten(whole)), rigid.tilt(whole))) == pytest.approx(
        rigid.affine(whole), abs=1e-9
    )
    assert rigid.flatten(whole)[2] == pytest.approx(angles[2])


def swerving():
    return Route((4.0, 2.2, 0.0)).move(1.5, forward=1.0, turn=0.3).move(2, forward=0.3, turn=-1.5).move(1, forward=-0.6)


@functools.cache
def recorded(**lidar):
    drive = office_drive(swerving(), sensors=[Lidar(**{"columns": 360, **lidar})])
    return drive, tuple(drive.records())


def played(lidar, **settings):
    drive, records = recorded(**lidar)
    return Trial(drive, **settings).play(records)


def problems(trial):
    return {f.code: f.message for f in trial.pipeline.examiner.findings() if f.level != "info"}


@functools.cache
def planar_error():
    return np.median(Trial(office_drive(swerving(), sensors=[Laser(noise=0.02, sweep=0.0997)])).play().errors()[0])


@pytest.mark.parametrize(
    "lidar",
    [{"driver": "velodyne"}, {"driver": "ouster"}, {"driver": "livox", "mount": (0.2, 0.1, 1.7, math.pi, 0.2, 1.0)}],
    ids=lambda lidar: lidar["driver"],
)
def test_a_lidar_is_as_accurate_as_a_planar_laser_if_it_is_deskewed(lidar):
    trial = played(lidar)
    trial.assert_tracks(metres=0.03)
    assert np.median(trial.errors()[0]) < planar_error() + 0.002
    assert np.median(trial.errors()[1]) < 0.003 < np.median(played(lidar, deskew=False).errors()[1]) / 3
    assert problems(trial) == {} and not trial.complaints()


def test_a_band_that_holds_the_floor_or_nothing_is_named():
    steep = {"opening": math.radians(60)}
    assert "level surface 0.00 m" in problems(played(steep, grid=None, cloud_min_height=-0.1))["cloud_sees_floor"]
    assert problems(played(steep, grid=None)) == {}
    found = problems(played(steep, cloud_min_height=3, cloud_max_height=4))
    assert list(found) == ["invalid_beams"] and "to 2.4" in found["invalid_beams"]


def test_a_lidar_that_sees_the_robot():
    def mast(message, _):
        message.data = message.data.copy()
        message.data[:12] = np.array([-0.22, 0.0, 0.0], "<f4").view(np.uint8)

    drive = office_drive(Route((5.0, 2.2, 0.0)).visit(office.SOUTH_LOOP[:2], 1.0), sensors=[Lidar(columns=90, rate=5)])
    trial = Trial(drive, grid=None).play(edited(drive.records(), "/points", mast))
    assert "laser_min_range to 0.25" in problems(trial)["scan_sees_robot"]


def test_replay_and_check_find_the_cloud_unless_there_are_scans(tmp_path, capfd):
    drive, records = recorded(driver="ouster")
    words = [str(write_bag(tmp_path / "bag", records)), "--map", str(OFFICE_MAP), "-p", "scan_topic:=scan"]
    assert main(["replay", *words, "--output", str(tmp_path / "poses.tum")]) == 0
    poses = read_tum(tmp_path / "poses.tum")
    assert np.abs(poses[:, 1:3] - drive.route.poses(poses[:, 0] - STAMP / 1e9)[:, :2]).max() < 0.03
    assert main(["check", *words]) == 0
    assert "give the node cloud_topic: /points" in capfd.readouterr().out
    both = office_drive(Route(office.START).park(0.5), sensors=[Laser(), Lidar(columns=360)])
    words[0] = str(write_bag(tmp_path / "both", both.records()))
    for settings, used in (
        ([], [1, 0]),
        (["cloud_topic:=points"], [0, 1]),
        (["cloud_topic:=points", "scan_topics:=[scan]"], [1, 1]),
    ):
        assert main(["replay", *words, *(word for setting in settings for word in ("-p", setting))]) == 0
        said = capfd.readouterr().err
        assert [said.count("scans from /scan"), said.count("clouds from /points")] == used


ODOMETRY_START = (4e5, -300.0, 2.0)  # Far from the origin, where float32 coordinates would lose precision.


def in_odometry_frame(frame="odom", **frames):
    sensors = [Lidar(columns=360)]
    drive = office_drive(
        swerving(), sensors=sensors, odometry_error=lambda poses, _: se2.compose(ODOMETRY_START, poses), **frames
    )

    def odometry_at(seconds):
        return se2.compose(ODOMETRY_START, drive.route.wheel_poses(seconds))

    return drive, each_cloud(drive.records(), lambda record: registered(drive, record, odometry_at, frame))


@pytest.mark.parametrize(
    ("frame", "unused"), [("odom", "/odom"), ("odom", "/tf"), ("start", "/odom"), ("start", "/tf")]
)
def test_a_cloud_in_the_odometrys_frame_fits_as_in_the_sensors(frame, unused):
    drive, records = in_odometry_frame(frame)
    records[0].message.transforms.append(messages.transform(STAMP, "odom", "start", (0, 0, 0, 0, 0, 0)))
    trial = Trial(drive).play(without(records, unused))
    trial.assert_tracks(metres=0.03)
    fits = [np.median([result.fit for result in each.results]) for each in (trial, Trial(drive).play())]
    assert fits[0] == pytest.approx(fits[1], abs=0.01) and problems(trial) == {} and not trial.complaints()


@pytest.mark.parametrize(
    ("moving", "fixed", "frame", "stays"),
    [
        ("odom base", "base lidar", "lidar", False),
        ("odom body", "body base", "body", False),
        ("odom footprint base", "footprint lidar", "lidar", False),
        ("odom base, odom link", "link lidar", "lidar", False),
        ("odom base", "base lidar", "unknown", False),
        ("start base", "odom start", "start", True),
        ("odom base", "earth odom", "earth", True),
    ],
)
def test_which_frames_are_world_fixed(moving, fixed, frame, stays):
    frames = Frames(parameters(base_frame_id="base"), print)
    for chains, stamp in ((fixed, 0), (moving, 1), (moving, 2)):
        pairs = [pair for chain in chains.split(",") for pair in itertools.pairwise(chain.split())]
        links = [messages.transform(stamp, *pair, (stamp, 0, 0, 0, 0, 0)) for pair in pairs]
        frames.add_transforms(messages.tf(stamp, links).message, static=not stamp)
    assert frames.is_world_fixed(frame) == stays


def test_replay_finds_the_frames_of_a_lidar_inertial_odometry(tmp_path, capfd):
    drive, records = in_odometry_frame("camera_init", odom_frame="camera_init", base_frame="body")
    bag = write_bag(tmp_path / "bag", without(without(records, "/odom"), "/tf_static"))
    assert main(["check", str(bag), "-v", "--map", str(OFFICE_MAP), "--initial-pose", "4", "2.2", "0"]) == 0
    said = " ".join(capfd.readouterr().out.split())
    assert "camera_init -> body" in said and "laser_timing do not apply" in said and "observations: tracking" in said


def restamped(records, topics, seconds):
    def change(message, _):
        for stamped in getattr(message, "transforms", [message]):
            stamped.header.stamp.sec += seconds

    return edited(records, topics, change)


@pytest.mark.parametrize("seconds", [300 - STAMP // 10**9, -(10**8), 37], ids=["since power-on", "years ago", "TAI"])
def test_a_lidars_own_clock_is_named_with_each_drivers_setting(tmp_path, capfd, seconds):
    drive, records = recorded(driver="ouster")
    records = list(restamped(records, "/points", seconds))
    assert main(["check", str(write_bag(tmp_path / "bag", records)), "--map", str(OFFICE_MAP)]) > 0
    live = Trial(drive).play(records)
    live.pipeline.examiner.report_new_findings()
    for said in (" ".join(capfd.readouterr().out.split()), " ".join(finding.message for finding in live.findings)):
        assert all(
            word in said for word in ("own clock", "TIME_FROM_ROS_TIME", "use_timestamp_type", "use_lidar_clock")
        )
        assert "chrony" not in said and "use_sim_time" not in said


def test_the_lidar_is_not_blamed_for_the_odometrys_clock():
    drive, records = recorded(driver="ouster")
    trial = Trial(drive).play(restamped(records, "/tf /odom", -(10**6)))
    assert trial.said("use_sim_time") and not trial.said("own clock")


def test_gaps_between_large_clouds_are_attributed_to_their_size():
    drive = office_drive(Route(office.START).park(0.15), sensors=[Lidar(driver="ouster")])
    (cloud,) = (record for record in drive.records() if record.topic == "/points")
    trial = Trial(drive, grid=None)
    for seconds in (0, 1, 2, 6, 7):
        trial.play(restamped([cloud], "/points", seconds))
    said = problems(trial)
    assert all("1.4 MB" in said[code] and "best effort" in said[code] for code in ("scan_gaps", "scan_rate"))
