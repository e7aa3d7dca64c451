"""What the node's benchmarks share: a node process, and a drive played to it in real time."""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import psutil
from rclpy.serialization import serialize_message

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Route, messages, office
from mcl_localizer.offline.simulator.messages import SECOND
from mcl_localizer.ros.decode import decode
from support.ros_network import NodeProcess, new_namespace, private_network
from support.ros_robot import AT_START, HEARD, SENT, Player, Robot, office_map, to_ros
from support.simulated import OFFICE_MAP, office_drive

__all__ = ["TRACKING", "Player", "laps", "office_map", "play", "print_table", "private_network", "running"]

TRACKING = {**AT_START, "map_file": str(OFFICE_MAP)}
SETTLING_NS = 2 * SECOND  # Chosen: the start of each drive is left out of every figure.


@contextmanager
def running(parameters, **options):
    """Start a node, and yield the Robot that talks to it."""
    with tempfile.TemporaryDirectory() as folder:
        namespace = new_namespace()
        robot = Robot(namespace, NodeProcess(folder, namespace, parameters, **options))
        try:
            yield robot
        finally:
            robot.localizer.stop()
            robot.close()


def laps(seconds, **options):
    """A drive of at least this length, round and round the office's southern rooms."""
    route = Route(office.START)
    while route.duration < seconds + 3:
        route.visit(office.SOUTH_LOOP)
    return office_drive(route, **options)


def play(robot, drive, seconds, clock_rate=0):
    """Publish a drive at its own pace with a viewer on the cloud. Return the process's CPU share and the latencies."""
    end = drive.start_stamp + SETTLING_NS + round(seconds * SECOND)
    outgoing = []  # serialized beforehand, so that the player keeps up
    for at, topic, _, message in drive.records():
        if at > end + SECOND // 2:
            break
        outgoing.append((at, topic[1:], serialize_message(to_ros(message, SENT[topic[1:]][0]()))))
    for at in range(drive.start_stamp, outgoing[-1][0], SECOND // clock_rate) if clock_rate else ():
        tick = to_ros(SimpleNamespace(clock=messages.header(at, "").stamp), SENT["clock"][0]())
        outgoing.append((at, "clock", serialize_message(tick)))
    outgoing.sort(key=lambda item: item[0])

    sent, answered = {}, {}

    def on_tf(data):
        link = decode(data, HEARD["tf"][0]).transforms[0]
        if link.child_frame_id == "odom":
            answered[stamp_of(link) - SECOND] = time.monotonic()

    robot.await_listeners("tf", "odom", "scan", *(["clock"] if clock_rate else []))
    robot.node.create_subscription(HEARD["tf"][0], "tf", on_tf, 400, raw=True)
    robot.node.create_subscription(
        HEARD["particle_cloud"][0], "particle_cloud", len, HEARD["particle_cloud"][1], raw=True
    )
    process, cpu_samples, started = psutil.Process(robot.localizer.process.pid), [], time.monotonic()
    for at, topic, data in outgoing:
        while (left := started + (at - drive.start_stamp) / SECOND - time.monotonic()) > 0:
            robot.executor.spin_once(timeout_sec=left)
        counted = drive.start_stamp + SETTLING_NS <= at < end
        if counted != len(cpu_samples) % 2:
            cpu_samples.append((time.monotonic(), sum(process.cpu_times()[:2])))
        if counted and topic == "scan":
            sent[stamp_of(decode(data, SENT["scan"][0]))] = time.monotonic()
        robot.send(topic, data)
    robot.idle(0.5)
    (began, used_before), (ended, used_after) = cpu_samples
    return SimpleNamespace(
        cpu=(used_after - used_before) / (ended - began),
        pace=seconds / (ended - began),
        scans=len(sent),
        latencies=[answered[stamp] - at for stamp, at in sent.items() if stamp in answered],
    )


def print_table(title, rows):
    width = max(map(len, rows))
    print(title, *(f"  {name:<{width}}  {value}" for name, value in rows.items()), sep="\n")
