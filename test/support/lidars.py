"""A simulated lidar's clouds, as other drivers and programs would send them."""

import math
from types import SimpleNamespace

import numpy as np

from mcl_localizer.messages import clouds, rigid
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import quaternion_of
from mcl_localizer.offline.bags.records import CLOUD, SCAN
from mcl_localizer.offline.simulator import messages


def each_cloud(records, change):
    return [change(record) if record.type == CLOUD else record for record in records]


def as_scan(record):
    """The cloud of a lidar with one level ring, as a LaserScan."""
    ranges = np.linalg.norm(clouds.coordinates(record.message), axis=0)
    count = len(ranges)
    scan = SimpleNamespace(header=record.message.header, angle_min=0.0, angle_increment=-math.tau / count)
    vars(scan).update(angle_max=scan.angle_increment * (count - 1), time_increment=0.1 / count, scan_time=0.1)
    vars(scan).update(range_min=0.05, range_max=30.0, ranges=ranges, intensities=np.empty(0, np.float32))
    return record._replace(topic="/scan", type=SCAN, message=scan)


def without_times(record):
    cloud = SimpleNamespace(**{**vars(record.message), "fields": record.message.fields[:3]})
    return record._replace(message=cloud)


def registered(drive, record, odometry_at, frame="odom"):
    """Each point moved into the odometry's frame by the pose of its own time. The times stay, as Velodyne's do."""
    lidar, stamp = drive.sensors[0], stamp_of(record.message)
    times = clouds.point_times(record.message)
    seconds = (stamp - drive.start_stamp) / 1e9 + times  # As Velodyne counts.
    mount = Transform(lidar.mount[:3], quaternion_of(*lidar.mount[3:]))
    x, y, z = rigid.matrix(mount.rotation) @ clouds.coordinates(record.message) + np.c_[list(mount.translation)]
    places = odometry_at(seconds)
    ends = (x + 1j * y) * np.exp(1j * places[:, 2]) + places[:, 0] + 1j * places[:, 1]
    points = np.zeros((1, len(x)), [("x", "<f8"), ("y", "<f8"), ("z", "<f8"), ("time", "<f8")])
    points["x"], points["y"], points["z"], points["time"] = ends.real, ends.imag, z, times
    return record._replace(message=messages.point_cloud(stamp, frame, points))


def livox_points(cloud, point_type):
    """The points of a cloud in Livox's layout, as instances of CustomPoint."""
    offsets = np.maximum(clouds.point_times(cloud) - stamp_of(cloud), 0).astype(int).tolist()
    return [
        point_type(offset_time=offset, x=x, y=y, z=z, reflectivity=255, tag=16, line=3)
        for offset, (x, y, z) in zip(offsets, clouds.coordinates(cloud).T.tolist(), strict=True)
    ]
