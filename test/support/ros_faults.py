"""A robot over DDS that drives in a circle while its inputs fail, and the cases that its lock must get right."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import LaserScan, Range

from mcl_localizer.core.numerics.se2 import compose, separation
from mcl_localizer.offline.simulator import messages, office
from mcl_localizer.offline.simulator.messages import SECOND
from support import faults
from support.faults import Driver
from support.ros_network import NODE
from support.ros_robot import AT_START, SENT, office_map
from support.tf_listener import pose_in_tf

TICK = SECOND // 10
STEP = np.array([0.6 * math.sin(0.05), 0.6 * (1 - math.cos(0.05)), 0.05])  # One tick, on a circle of 0.6 m.
ANGLES = np.linspace(-math.pi, math.pi, 180, endpoint=False)
LASERS = ("front", "rear")
ELSEWHERE = (13.4, 3.6, -1.57)


class FaultyRobot:
    """In simulated time it keeps step with the node. Otherwise it runs on the wall clock."""

    def __init__(self, robot, wheels, simulated):
        self.robot, self.simulated, self.clock_runs, self.has_dock = robot, simulated, True, False
        self.world, self.rng = office.world(), np.random.default_rng(0)
        self.truth, self.wheels = np.array(office.START), np.zeros(3)
        builders = {"tf": faults.transform, "odom": faults.odometry}
        self.drivers = {name: Driver(builders[name], "base_footprint", TICK) for name in wheels}
        self.drivers |= {name: Driver(faults.scan, name, TICK) for name in LASERS}
        for name in LASERS:
            robot.advertise(name, LaserScan, SENT["scan"][1])
        robot.advertise("sonar", Range, SENT["scan"][1])
        robot.listen("/diagnostics")
        robot.connect("tf_static", "tf", "map", "initialpose", "sonar", *self.drivers, *["clock"] * simulated)
        mounts = [messages.transform(0, "base_footprint", name, (0, 0, 0.2, 0, 0, 0)) for name in LASERS]
        robot.send("tf_static", messages.tf(0, mounts).message)
        robot.send("map", office_map())
        robot.let_node_finish()
        self.now = 100 * SECOND if simulated else time.time_ns()
        self.parked_ticks = 10 * (not wheels)  # In which the lasers show their noise.

    @property
    def locked(self):
        return self.robot.last("localization_lock") is not False

    @property
    def error(self):
        """Metres between the truth and the pose that Nav2 reads."""
        on_tf = {stamp: pose for stamp, pose in self.robot.odometry.items() if stamp <= self.now + SECOND}
        pose = pose_in_tf(self.robot.corrections, on_tf or {self.now: self.wheels})
        return 0.0 if pose is None else separation(pose, self.truth)[0]

    def complaints(self):
        """The newest diagnostics' lines that are not OK, by the input's name."""
        lines = self.robot.heard["/diagnostics"][-1].status if self.robot.heard["/diagnostics"] else []
        return {line.name.partition(": ")[2]: line.message for line in lines if line.level != DiagnosticStatus.OK}

    def names(self, name, reason):
        return any(name in line and reason in message for line, message in self.complaints().items())

    def fail(self, **drawn):
        for name, fault in drawn.items():
            self.drivers[name].fault = fault

    def mend(self):
        self.fail(**dict.fromkeys(self.drivers, "good"))
        self.clock_runs, self.has_dock = True, False

    def run_until(self, condition, seconds):
        """Return the seconds after which the condition held, or None."""
        for ticks in range(round(seconds * SECOND / TICK)):
            if condition():
                return ticks * TICK / SECOND
            self.tick()
        # In simulated time the clock stands meanwhile, so a slow computer changes nothing.
        return seconds if self.robot.until(condition, 5.0 * self.simulated) else None

    def run(self, seconds):
        for _ in range(round(seconds * SECOND / TICK)):
            self.tick()

    def tick(self):
        robot = self.robot
        self.now += TICK
        step, self.parked_ticks = STEP * (self.parked_ticks <= 0), self.parked_ticks - 1
        self.truth, self.wheels = compose(self.truth, step), compose(self.wheels, 1.02 * step)
        if not self.simulated:
            robot.idle((self.now - time.time_ns()) / SECOND)
        elif self.clock_runs:
            robot.send("clock", SimpleNamespace(clock=messages.header(self.now, "").stamp))
        for name, driver in self.drivers.items():
            value = self.wheels
            if name in LASERS:
                value = self.world.cast(self.truth[:2], self.truth[2] + ANGLES) + self.rng.normal(0, 0.01, len(ANGLES))
            if (message := driver.message(self.now, value)) is not None:
                robot.send(name, message)
        if self.has_dock:
            self.send_dock()
        robot.send("sonar", faults.silent_sonar(self.now))
        robot.let_node_finish() if self.simulated else None
        robot.idle(0.003 if self.simulated else 0.05)

    def send_dock(self):
        self.robot.send("tf", faults.transform(self.now, "dock", (1.0, 2.0, 0.0)))


def start(start_node, wheels=("tf", "odom"), simulated=True, **options):
    """Return a FaultyRobot with two lasers and a sonar that sends only NaN, and an active node."""
    sensors = {"scan_topics": list(LASERS), "sonar_topics": ["sonar"], "odom_source": "auto" if wheels else "laser"}
    robot = start_node({**AT_START, **sensors, "use_sim_time": simulated}, **options)
    robot.change("configure", "activate")
    return FaultyRobot(robot, wheels, simulated)


class Case(NamedTuple):
    begin: Callable[[FaultyRobot], object]
    name: str  # Part of the name of the diagnostics' line that must complain.
    reason: str  # Part of its message.
    locks: bool = True
    end: Callable[[FaultyRobot], object] = FaultyRobot.mend


def both(fault):
    return lambda rig: rig.fail(front=fault, rear=fault)


def stop_tf_beside_a_dock(rig):
    rig.fail(tf="stop")
    rig.has_dock = True


def stop_tf_after_a_stray_stamp(rig):
    rig.robot.send("tf", rig.drivers["tf"].stray_stamp(rig.now))
    rig.fail(tf="stop")


def send_a_bad_floor(rig):
    rig.robot.send("map", office_map(np.zeros((9, 9))))
    rig.robot.send("initialpose", messages.initial_pose(0, (100.0, 0.0, 0.0), (0, 0, 0)).message)


def stall_the_clock(rig):
    rig.clock_runs = False
    rig.fail(front="stop", rear="stop")


def send_the_pose(rig):
    rig.robot.send("initialpose", messages.initial_pose(rig.now, rig.truth, (0, 0, 0)).message)


def mend_and_send_the_pose(rig):
    """With neither scans nor wheels, nothing has measured the way."""
    rig.mend()
    send_the_pose(rig)


# By the robot's wheel odometry.
CASES = {
    ("tf", "odom"): {
        "the lasers send their last ranges under new stamps": Case(both("freeze"), "front", "frozen"),
        "one laser of two does so": Case(lambda rig: rig.fail(rear="freeze"), "rear", "frozen", False),
        "two lasers repeat their last messages": Case(both("repeat"), "rear", "repeats its last message"),
        "scans come 5 s late": Case(both("lag"), "front", "behind the clock"),
        "one laser of two comes 5 s late": Case(lambda rig: rig.fail(rear="lag"), "rear", "behind the clock", False),
        "odom -> base stops, and odom -> dock goes on": Case(stop_tf_beside_a_dock, "on /tf", "stopped"),
        "odom -> base stops after a stamp an hour ahead": Case(stop_tf_after_a_stray_stamp, "on /tf", "on /tf"),
        "the next floor's map and pose are refused": Case(send_a_bad_floor, "map", "refused", end=send_the_pose),
        "the lasers stop, and a sonar sends only NaN": Case(both("stop"), "front", "stopped"),
        "the clock stalls, and the lasers stop": Case(stall_the_clock, "clock", "stands"),
    },
    ("odom",): {
        "odometry on its topic only, and one odom -> dock": Case(FaultyRobot.send_dock, "sonar", "reading", False),
    },
    (): {
        "no wheels, one laser of two repeats": Case(lambda rig: rig.fail(rear="repeat"), "rear", "repeats", False),
        "no wheels, one laser of two is frozen": Case(lambda rig: rig.fail(rear="freeze"), "rear", "frozen", False),
        "no wheels, both lasers are frozen": Case(both("freeze"), "front", "frozen", end=mend_and_send_the_pose),
        "no wheels, both lasers repeat": Case(both("repeat"), "front", "repeats", end=mend_and_send_the_pose),
    },
}


def try_case(rig, case):
    """Return the seconds until the lock and the diagnostics were right, and those until all was well again."""
    robot = rig.robot
    assert rig.run_until(lambda: not rig.locked, 10) is not None, robot.localizer.log
    rig.run(1.5)
    earlier = len(robot.heard["localization_lock"])
    case.begin(rig)
    noticed = rig.run_until(lambda: rig.locked == case.locks and rig.names(case.name, case.reason), 2)
    assert noticed is not None, (rig.locked, rig.complaints(), robot.localizer.log)
    earlier = len(robot.heard["localization_lock"]) if case.locks else earlier
    rig.run(3 - noticed)
    assert {lock.data for lock in robot.heard["localization_lock"][earlier:]} <= {case.locks}, robot.localizer.log
    assert case.locks or rig.error < 0.2
    case.end(rig)
    recovered = rig.run_until(lambda: not rig.locked and all("sonar" in name for name in rig.complaints()), 10)
    assert recovered is not None and rig.error < 0.5, (rig.error, rig.complaints(), robot.localizer.log)
    return noticed, recovered


def try_a_carry(rig):
    """Return the seconds until the lock engaged and until it opened again, and how far off TF then was."""
    assert rig.run_until(lambda: not rig.locked, 10) is not None
    rig.run(1.5)
    rig.truth = np.array(ELSEWHERE)
    noticed = rig.run_until(lambda: rig.locked, 2)
    recovered = rig.run_until(lambda: not rig.locked, 20)
    assert noticed is not None and recovered is not None, rig.robot.localizer.log
    return noticed, recovered, rig.error


def try_a_full_log(start_node, folder, simulated):
    """Stop the lasers while nothing reads the log. Return the seconds until the lock engaged."""
    os.mkfifo(pipe := os.path.join(folder, "pipe"))
    handle = os.open(pipe, os.O_RDWR | os.O_NONBLOCK)
    try:
        rig = start(start_node, simulated=simulated, command=("sh", "-c", 'exec "$@" >"$0" 2>&1', pipe, *NODE))
        assert rig.run_until(lambda: not rig.locked, 10) is not None
        fill(handle)
        rig.robot.send("initialpose", messages.initial_pose(0, (100.0, 0.0, 0.0), (0, 0, 0)).message)  # A warning.
        rig.run(0.5)
        both("stop")(rig)
        noticed = rig.run_until(lambda: rig.locked and rig.names("front", "stopped"), 2)
        rig.mend()
        assert noticed is not None and rig.run_until(lambda: not rig.locked, 2) is not None
        rig.robot.change("deactivate")
        assert rig.robot.localizer.stop() == 0
    finally:
        os.close(handle)
    return noticed


def fill(handle):
    with suppress(BlockingIOError):
        while True:
            os.write(handle, b".")
