"""Replay intel_lab, from MCL_DATA, rewritten with each oddity that real robots and maps have.

Each must keep a median error of at most 5 cm, and be lost for at most 1 % of the reference poses.
"""

import argparse
import contextlib
import io
import math
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml
from PIL import Image
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from mcl_localizer.cli.main import main as command
from mcl_localizer.core.numerics import se2
from mcl_localizer.messages.rotations import quaternion_of, yaw_of
from mcl_localizer.offline.bags.records import ODOMETRY, SCAN, TRANSFORMS, Record
from mcl_localizer.offline.replay.trajectory import compare, read_tum

START_POSE = (0.682, -0.100, -0.939)  # The first reference pose of intel_lab: x, y and yaw in the map frame.
MAX_MEDIAN_ERROR_M = 0.05  # Chosen: one map cell.
MAX_LOST_SHARE = 0.01  # Chosen.
OLD_MAP_FRAME = (-21.2, -14.9, 1.56)  # Chosen: the pose of the old map frame in the rotated one.


def scans(records):
    """Yield each record, and its message if that is a scan."""
    for record in records:
        yield record, record.message if record.type == SCAN else None


def odometry_of(record):
    """Return the (position, orientation) of each odometry sample in a record."""
    if record.type == ODOMETRY:
        return [(record.message.pose.pose.position, record.message.pose.pose.orientation)]
    if record.topic == "/tf":
        return [(link.transform.translation, link.transform.rotation) for link in record.message.transforms]
    return []


def no_echo_values(records, _):
    """40 % of the beams, and those that met nothing, read 0, NaN, +inf or -inf."""
    rng = np.random.default_rng(0)
    for record, scan in scans(records):
        if scan:
            blank = (rng.random(len(scan.ranges)) < 0.4) | (scan.ranges >= scan.range_max)
            values = rng.choice([0, np.nan, np.inf, -np.inf], len(blank))
            scan.ranges, scan.range_min = np.where(blank, values, scan.ranges).astype(np.float32), 0.0
        yield record


def reversed_beam_order(records, _):
    for record, scan in scans(records):
        if scan:
            last = scan.angle_min + scan.angle_increment * (len(scan.ranges) - 1)
            scan.angle_min, scan.angle_max, scan.angle_increment = last, scan.angle_min, -scan.angle_increment
            scan.ranges = scan.ranges[::-1].copy()
        yield record


def upside_down_laser(records, _):
    for record, scan in scans(records):
        if scan:
            last = scan.angle_min + scan.angle_increment * (len(scan.ranges) - 1)
            scan.angle_min, scan.angle_max, scan.ranges = -last, -scan.angle_min, scan.ranges[::-1].copy()
        if record.topic == "/tf_static":
            for link in record.message.transforms:
                turn = link.transform.rotation
                turn.x, turn.y, turn.z, turn.w = quaternion_of(math.pi, 0, yaw_of((turn.x, turn.y, turn.z, turn.w)))
        yield record


def odometry_reset(records, middle):
    """Halfway, the odometry starts again from (0, 0, 0)."""
    origin = None
    for record in records:
        for position, turn in odometry_of(record) if record.time >= middle else ():
            pose = (position.x, position.y, yaw_of((turn.x, turn.y, turn.z, turn.w)))
            origin = origin or pose
            position.x, position.y, yaw = se2.between(origin, pose).tolist()
            turn.x, turn.y, turn.z, turn.w = quaternion_of(0, 0, yaw)
        yield record


def garbage_odometry(records, _):
    """About one sample in 200 is absurd, NaN, or merely far off."""
    rng = np.random.default_rng(0)
    for record in records:
        for position, _turn in odometry_of(record):
            if rng.random() < 0.005:
                position.x = float(rng.choice([1e256, math.nan, position.x + 1000]))
        yield record


def leading_slashes(records, _):
    for record in records:
        for item in record.message.transforms if record.type == TRANSFORMS else [record.message]:
            item.header.frame_id = "/" + item.header.frame_id
            if record.type != SCAN:
                item.child_frame_id = "/" + item.child_frame_id
        yield record


def no_odometry_tf(records, _):
    return (record for record in records if record.topic != "/tf")


def rotated_map_origin(description, _):
    description["origin"] = se2.compose(OLD_MAP_FRAME, description["origin"]).tolist()
    return OLD_MAP_FRAME


def unknown_saved_as_free(description, folder):
    with Image.open(description["image"]) as image:
        levels = np.array(image.convert("L"))
    Image.fromarray(np.where(levels > 100, 254, levels).astype(np.uint8)).save(folder / "free.png")
    description["image"] = str(folder / "free.png")
    return (0.0, 0.0, 0.0)


BAG_ODDITIES = [no_echo_values, reversed_beam_order, upside_down_laser, odometry_reset, garbage_odometry]
BAG_ODDITIES += [leading_slashes, no_odometry_tf]
MAP_ODDITIES = [rotated_map_origin, unknown_saved_as_free]
ODDITIES = {"unchanged": None} | {oddity.__name__: oddity for oddity in BAG_ODDITIES + MAP_ODDITIES}


def rewrite(source, target, oddity):
    store, connections = get_typestore(Stores.ROS2_HUMBLE), {}
    with AnyReader([source]) as reader, Writer(target, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        # Our own reader leaves out the fields that the pipeline does not use.
        records = (
            Record(time, link.topic, link.msgtype, reader.deserialize(data, link.msgtype))
            for link, time, data in reader.messages()
        )
        for time, topic, kind, message in oddity(records, (reader.start_time + reader.end_time) // 2):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(connections[topic], time, store.serialize_cdr(message, kind))
    return target


def measure(run, oddity, folder):
    """Return the errors of a replay with the oddity, or None if it was refused."""
    description = yaml.safe_load((run / "map.yaml").read_text())
    description["image"] = str(run / description["image"])
    frame = oddity(description, folder) if oddity in MAP_ODDITIES else (0.0, 0.0, 0.0)
    (folder / "map.yaml").write_text(yaml.safe_dump(description))
    bag = rewrite(run / "bag", folder / "bag", oddity) if oddity in BAG_ODDITIES else run / "bag"
    words = ["replay", bag, "--map", folder / "map.yaml", "--output", folder / "poses.tum"]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(stderr := io.StringIO()):
        code = command([*map(str, words), "--initial-pose", *map(str, se2.compose(frame, START_POSE))])
    if code:
        print(stderr.getvalue(), file=sys.stderr)
        return None
    reference = read_tum(run / "reference.tum")
    reference[:, 1:] = se2.compose(frame, reference[:, 1:])
    return compare(read_tum(folder / "poses.tum"), reference)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ODDITIES, default=list(ODDITIES), metavar="ODDITY")
    names = parser.parse_args(argv).only
    run = Path(os.environ.get("MCL_DATA", "")).resolve() / "runs" / "intel_lab"
    if not run.is_dir():
        parser.error("set MCL_DATA to the folder that holds runs/intel_lab")
    print("| Oddity | Median | 95th percentile | Lost | Target |\n|---|---|---|---|---|")
    missed = False
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            errors = measure(run, ODDITIES[name], Path(folder))
        met = errors is not None and errors.median_metres <= MAX_MEDIAN_ERROR_M and errors.lost_share <= MAX_LOST_SHARE
        missed |= not met
        figures = "refused | |"
        if errors is not None:
            figures = f"{errors.median_metres:.3f} m | {errors.p95_metres:.3f} m | {errors.lost_share:.1%}"
        print(f"| {name.replace('_', ' ')} | {figures} | {'met' if met else 'MISSED'} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
