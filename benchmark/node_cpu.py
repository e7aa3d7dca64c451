"""The live node's CPU against an rclpy node that only subscribes, and its latency from scan to transform."""

import argparse
import sys

import numpy as np

from benchmark.node_rig import TRACKING, laps, play, print_table, private_network, running

IDLE_NODE = """
import contextlib, rclpy
from nav_msgs.msg import Odometry
from sensor_msgs.msg import LaserScan
from tf2_msgs.msg import TFMessage
rclpy.init()
node = rclpy.create_node("idle")
node.create_subscription(LaserScan, "scan", lambda message: None, rclpy.qos.qos_profile_sensor_data)
node.create_subscription(Odometry, "odom", lambda message: None, 100)
node.create_subscription(TFMessage, "/tf", lambda message: None, 100)
with contextlib.suppress(KeyboardInterrupt):
    rclpy.spin(node)
"""


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30.0)
    seconds = parser.parse_args(argv).seconds
    drive = laps(seconds)
    with private_network():
        with running({}, command=(sys.executable, "-c", IDLE_NODE)) as robot:
            idle = play(robot, drive, seconds)
        with running(TRACKING) as robot:
            robot.change("configure", "activate")
            ours = play(robot, drive, seconds)
    median, worst = np.percentile(ours.latencies, [50, 99]) * 1e3
    print_table(
        "Live node: scans at 10 Hz, /tf and odom at 50 Hz, a viewer on the cloud",
        {
            "scans answered": f"{len(ours.latencies)} of {ours.scans}",
            "CPU, idle rclpy subscriber": f"{idle.cpu:.1%} of a core",
            "CPU, mcl_localizer": f"{ours.cpu:.1%} of a core",
            "ratio": f"{ours.cpu / idle.cpu:.2f}",
            "scan to transform": f"median {median:.1f} ms, 99th percentile {worst:.1f} ms",
            "of that, awaiting odometry": f"{-drive.sensors[0].offset % (1 / drive.odometry_rate) * 1e3:.1f} ms",
        },
    )


if __name__ == "__main__":
    main()
