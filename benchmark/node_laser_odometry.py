"""With odom_source laser at 5 Hz, in real time: the speed on `odom`, and look-ups of map→base at "now"."""

import argparse
import time

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message

from benchmark.node_rig import SETTLING_NS, TRACKING, laps, print_table, private_network, running
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Laser
from mcl_localizer.offline.simulator.messages import SECOND
from mcl_localizer.ros.decode import decode
from support.ros_robot import HEARD, SENT, to_ros

LOOKUP_TIMEOUT_NS = SECOND // 10  # The default transform_tolerance of Nav2's controller.


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30.0)
    seconds = parser.parse_args(argv).seconds
    heard, speeds = {"odom": [], "base_footprint": []}, []

    def on_tf(data):
        for link in decode(data, HEARD["tf"][0]).transforms:
            heard[link.child_frame_id].append((time.time_ns(), stamp_of(link)))

    with private_network(), running({**TRACKING, "odom_source": "laser"}) as robot:
        robot.node.create_subscription(HEARD["tf"][0], "tf", on_tf, 400, raw=True)
        robot.node.create_subscription(Odometry, "odom", speeds.append, 100)
        robot.change("configure", "activate")
        robot.connect("tf_static", "scan")
        drive = laps(seconds, sensors=[Laser(rate=5.0, sweep=0.2)], start_stamp=time.time_ns() + 3 * SECOND)
        begin, end = drive.start_stamp + SETTLING_NS, drive.start_stamp + SETTLING_NS + round(seconds * SECOND)
        for at, topic, _, message in drive.records():
            if at > end + SECOND // 2:
                break
            if topic in ("/tf_static", "/scan"):
                data = serialize_message(to_ros(message, SENT[topic[1:]][0]()))
                robot.idle((at - time.time_ns()) / SECOND)
                robot.send(topic[1:], data)

    # As in tf2, a look-up succeeds once each link has a transform that is stamped no earlier than the time asked for.
    asked = np.arange(begin, end, SECOND // 97)
    failed = np.zeros(len(asked), bool)
    for arrivals, stamps in (np.array(rows).T for rows in heard.values()):
        failed |= np.maximum.accumulate(stamps)[np.searchsorted(arrivals, asked + LOOKUP_TIMEOUT_NS) - 1] < asked
    speeds = [message for message in speeds if begin <= stamp_of(message) < end]
    if not speeds:
        raise SystemExit(f"Nothing came on odom. {failed.mean():.1%} of look-ups failed.")
    stamps = np.array([stamp_of(message) for message in speeds])
    truth = np.hypot(*(drive.truth(stamps + SECOND // 100) - drive.truth(stamps))[:, :2].T) * 100
    errors = np.abs([message.twist.twist.linear.x for message in speeds] / truth - 1)
    rows = {
        "odom": f"{len(speeds) / seconds:.0f} Hz",
        "its speed's error": f"median {np.median(errors):.1%}, within 10 % for {np.mean(errors < 0.1):.0%} of the time",
        "look-ups that fail": f"{failed.mean():.1%} of {len(asked)}, with a timeout of {LOOKUP_TIMEOUT_NS / SECOND} s",
    }
    print_table(__doc__, rows)


if __name__ == "__main__":
    main()
