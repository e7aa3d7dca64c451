"""The node's memory over an hour's worth of messages, played as fast as it answers."""

import argparse
import tempfile
import time
from types import SimpleNamespace

import numpy as np
import psutil
from sensor_msgs.msg import PointCloud2

from benchmark.node_rig import TRACKING, Player, laps, print_table, private_network, running
from mcl_localizer.offline.simulator import Lidar, Route, messages, office
from support.ros_robot import AT_START, office_map, to_ros
from support.simulated import office_drive

SAMPLE_COUNT = 6  # Chosen: memory readings during the run.


def after_compiling():
    """Start twice with one cache, which is empty the first time."""
    rows = {}
    with private_network(), tempfile.TemporaryDirectory() as cache:
        for name in ("empty cache", "full cache"):
            with running(TRACKING, environment={"NUMBA_CACHE_DIR": cache}) as robot:
                robot.listen("tf")
                robot.change("configure", "activate")
                player = Player(robot, laps(12))
                player.start()
                assert player.tracks(player.play(100)[-10:])
                kernels = "compiled" if "Compiling" in robot.localizer.log else "loaded"
                rows[name] = f"{megabytes(robot):.1f} MB, {kernels}"
    print_table("The node's memory after 100 scans.", rows)


def megabytes(robot):
    return psutil.Process(robot.localizer.process.pid).memory_info().rss / 2**20


def early_clouds(minutes):
    """Send a parked robot's clouds at 10 Hz of simulated time, each before its transform."""
    drive = office_drive(Route(office.START).park(0.15), sensors=[Lidar(columns=1080)])
    first = {record.topic: record.message for record in drive.records()}
    cloud, rows = to_ros(first["/points"], PointCloud2()), {}
    with private_network(), running({**TRACKING, "cloud_topic": "points", "use_sim_time": True}) as robot:
        robot.listen("tf")
        robot.change("configure", "activate")
        robot.advertise("points", PointCloud2, 5)
        robot.connect("tf", "tf_static", "points", "clock")
        robot.send("tf_static", first["/tf_static"])
        for count in range(1, round(minutes * 600) + 1):
            stamp = drive.stamp(count / 10)
            robot.send("clock", SimpleNamespace(clock=to_ros(messages.header(stamp, "lidar"), cloud.header).stamp))
            cloud.data[-1] = count % 256
            robot.send("points", cloud)
            robot.let_node_finish()
            link = messages.transform(stamp, "odom", "base_footprint", (0,) * 6)
            robot.send("tf", messages.tf(stamp, [link]).message)
            if robot.until(lambda stamp=stamp: stamp + messages.SECOND in robot.corrections, 1.0):
                robot.heard["tf"].clear()
            if count == 600 or count % round(minutes * 600 / SAMPLE_COUNT) == 0:
                rows[f"after {count / 600:g} min"] = f"{megabytes(robot):.1f} MB, {len(robot.corrections)} answered"
    print_table(f"The node's memory, with clouds of {len(cloud.data) / 1e3:.0f} kB that wait for TF.", rows)


def cycles(count):
    """Configure, track and clean up, on a map of 4,000 x 4,000 cells."""
    cells, rows = np.full((4000, 4000), -1, np.int8), {}
    cells[: office.HEIGHT, : office.WIDTH] = office.cells()
    with private_network(), running(AT_START) as robot:
        robot.listen("tf")
        robot.send("map", office_map(cells))
        robot.change("configure", "activate")
        player = Player(robot, office_drive(Route(office.START).park(600)))
        for cycle in range(1, count + 1):
            player.start()
            assert player.tracks(player.play(5))
            rows[f"cycle {cycle}"] = f"{megabytes(robot):.1f} MB"
            robot.change("deactivate")
            robot.clean_up()
            robot.change("configure", "activate")
            robot.connect("scan", "tf")
    print_table("The node's memory while it tracks, after each cleanup and configure.", rows)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60.0)
    parser.add_argument("--cold", action="store_true", help="instead, compare a start that compiles with the next")
    parser.add_argument("--early-clouds", action="store_true", help="send clouds, each before its transform")
    parser.add_argument("--cycles", type=int, help="instead, clean up and configure this often, on a large map")
    arguments = parser.parse_args(argv)
    if arguments.cold:
        after_compiling()
    elif arguments.cycles:
        cycles(arguments.cycles)
    else:
        (early_clouds if arguments.early_clouds else scans)(arguments.minutes)


def scans(minutes):
    rows = {}
    with private_network(), running(TRACKING) as robot:
        robot.listen("tf")
        robot.change("configure", "activate")
        player, process = Player(robot, laps(minutes * 60 + 10)), psutil.Process(robot.localizer.process.pid)
        player.start()
        for part in range(1, SAMPLE_COUNT + 1):
            started = time.monotonic()
            tracks = player.tracks(player.play(round(minutes * 600 / SAMPLE_COUNT))[-10:])
            rows[f"after {minutes * part / SAMPLE_COUNT:g} min"] = (
                f"{process.memory_info().rss / 2**20:.1f} MB, {process.num_threads()} threads, "
                f"{'tracking' if tracks else 'NOT tracking'}; played in {time.monotonic() - started:.0f} s"
            )
            robot.heard.clear()
            robot.corrections.clear()
    print_table(__doc__, rows)


if __name__ == "__main__":
    main()
