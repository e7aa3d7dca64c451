"""Bags of Livox's own message, and of packets that no driver has decoded."""

import functools
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from mcl_localizer.cli.main import main
from mcl_localizer.messages import clouds, livox
from mcl_localizer.offline.bags.records import CLOUD, TRANSFORMS
from mcl_localizer.offline.replay.trajectory import read_tum
from mcl_localizer.offline.simulator import Lidar, Route, messages
from support.lidars import livox_points
from support.simulated import OFFICE_MAP, office_drive

PACKAGES = {True: "livox_ros_driver", False: "livox_ros_driver2"}


@functools.cache
def store_of(ros1):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    for path in (Path(__file__).parents[1] / "support/interfaces/livox_ros_driver2/msg").iterdir():
        store.register(get_types_from_msg(path.read_text(), f"{PACKAGES[ros1]}/msg/{path.stem}"))
    if ros1:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS))
    return store


def encoded(message, kind, ros1):
    """Return a message's type and bytes. A cloud becomes Livox's."""
    store = store_of(ros1)
    if kind == CLOUD:
        points = livox_points(message, store.types[f"{PACKAGES[ros1]}/msg/CustomPoint"])
        fields = {"timebase": 1, "point_num": len(points), "lidar_id": 7, "rsvd": np.zeros(3, np.uint8)}
        kind, message = (
            f"{PACKAGES[ros1]}/msg/CustomMsg",
            messages.Message(header=message.header, points=points, **fields),
        )
    for stamped in getattr(message, "transforms", [message]):
        stamped.header.seq = 9
    return kind, bytes((store.serialize_ros1 if ros1 else store.serialize_cdr)(message, kind))


@given(st.text("abc_", max_size=9), st.lists(st.tuples(*[st.integers(0, 999)] * 4), max_size=4), st.booleans())
def test_the_readers_agree_with_rosbags_and_refuse_what_is_cut_short(frame, rows, ros1):
    cloud = messages.point_cloud(0, frame, np.array([rows], [(name, "<f4") for name in "xyzt"]))
    data, read = encoded(cloud, CLOUD, ros1)[1], livox.from_ros1 if ros1 else livox.from_cdr
    message = read(data)
    assert message.header.frame_id == frame
    assert np.vstack([clouds.coordinates(message), clouds.point_times(message)]).T.tolist() == list(map(list, rows))
    with pytest.raises((ValueError, struct.error)):
        read(data[:-2])


@pytest.mark.parametrize("ros1", [False, True], ids=["ROS 2", "ROS 1"])
def test_replay_finds_and_deskews_livox_clouds(tmp_path, capfd, ros1):
    drive = office_drive(
        Route((4.0, 2.2, 0.0)).move(1.5, 0.8, turn=1.0), sensors=[Lidar(driver="livox", rings=4, columns=180)]
    )
    path, connections = tmp_path / ("drive.bag" if ros1 else "drive"), {}
    with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=8) as writer:
        for time, topic, kind, message in drive.records():
            kind, data = encoded(message, kind, ros1)
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store_of(ros1))
            writer.write(connections[topic], time, data)
    words = [str(path), "--map", str(OFFICE_MAP), "--initial-pose", "4", "2.2", "0"]
    assert main(["replay", *words, "--output", str(tmp_path / "poses.tum")]) == 0
    poses = read_tum(tmp_path / "poses.tum")
    assert len(poses) == 14 and "clouds from /points" in capfd.readouterr().err
    assert np.abs(poses[:, 1:4] - drive.route.poses(poses[:, 0] - drive.start_stamp / 1e9)).max() < 0.03


@pytest.mark.parametrize("named", [[], ["-p", "cloud_topic:=/packets"]])
@pytest.mark.parametrize(
    ("kind", "step"),
    [
        ("velodyne_msgs/msg/VelodyneScan", "velodyne_transform_node"),
        ("ouster_sensor_msgs/msg/PacketMsg", "replay.launch"),
    ],
)
def test_raw_packets_are_refused_with_the_step_that_decodes_them(tmp_path, capfd, kind, step, named):
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg("uint8[] buf", kind))
    with rosbag2.Writer(tmp_path / "bag", version=8) as writer:
        writer.write(writer.add_connection("/packets", kind, typestore=store), 1, b"\0\1\0\0\0\0\0\0")
    assert main(["replay", str(tmp_path / "bag"), "--map", str(OFFICE_MAP), *named]) == 2
    assert "/packets holds raw" in (said := capfd.readouterr().err) and step in said
