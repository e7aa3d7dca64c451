"""A sound robot of the fleet, and the ways in which it can be set up wrongly."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from benchmark.fleet.drives import Case, draw
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import stamp_of, transform_of
from mcl_localizer.offline.bags.records import SCAN, Record
from mcl_localizer.offline.simulator import messages
from mcl_localizer.offline.simulator.odometry import chain

Rng = np.random.Generator


@dataclass(frozen=True)
class Robot:
    """What a user hands to `check`. The map is the case's, unless it is `resolution`, `mirrored` or `other_map`."""

    case: Case
    records: list[Record]
    resolution: float
    mirrored: bool = False
    other_map: Grid | None = None
    parameters: dict[str, Any] = field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        grid = self.other_map or self.case.grid
        return Grid(grid.cells[::-1] if self.mirrored else grid.cells, self.resolution, grid.origin)

    def truth(self, stamps: list[int]) -> Array:
        """Return the true poses, as someone would mark them on this map."""
        grid = self.case.grid
        poses = se2.between(grid.origin, self.case.truth(stamps))
        if self.mirrored:
            poses = poses * (1, -1, -1) + (0, len(grid.cells) * grid.resolution, 0)
        scale = self.resolution / grid.resolution
        return se2.compose(grid.origin, poses * (scale, scale, 1))

    def with_scans(self, change: Callable[[Any], object]) -> Robot:
        """Return the robot with a copy of each scan changed. A scan for which `change` returns False is lost."""
        records = []
        for record in self.records:
            if record.type == SCAN:
                record = record._replace(message=copy.copy(record.message))
                record.message.ranges = record.message.ranges.copy()
            if record.type != SCAN or change(record.message) is not False:
                records.append(record)
        return replace(self, records=records)

    def with_odometry(self, change: Callable[[Array], Array]) -> Robot:
        """Return the robot with its (n, 3) odometry poses changed."""
        places = [number for number, record in enumerate(self.records) if record.topic == "/tf"]
        links = [self.records[number].message.transforms[0] for number in places]
        poses = [rigid.flatten(transform_of(it.transform.translation, it.transform.rotation)) for it in links]
        records = list(self.records)
        for number, link, (x, y, yaw) in zip(places, links, change(np.array(poses)).tolist(), strict=True):
            moved = messages.transform(stamp_of(link), link.header.frame_id, link.child_frame_id, (x, y, 0, 0, 0, yaw))
            records[number] = messages.tf(records[number].time, [moved])
        return replace(self, records=records)

    def with_steps(self, factors: tuple[float, float, float]) -> Robot:
        return self.with_odometry(lambda poses: chain(se2.between(poses[:-1], poses[1:]) * factors))

    def with_mount(self, roll: float, yaw: float) -> Robot:
        """Return the robot with a transform that claims this attitude for its upright, forward laser."""
        drive, laser = self.case.drive, self.case.drive.sensors[0]
        link = messages.transform(drive.start_stamp, drive.base_frame, laser.frame, (*laser.mount[:3], roll, 0, yaw))
        return replace(self, records=[messages.tf(drive.start_stamp, [link], "/tf_static"), *self.records[1:]])

    def seconds(self, scan: Any) -> float:
        return (stamp_of(scan) - self.case.drive.start_stamp) / 1e9


def sound_robot(seed: int) -> Robot:
    """Draw a drive without any of the fleet's faults. Its map may still be stale and bent, and its building crowded."""
    case = next(case for attempt in itertools.count() if not (case := draw(100 * seed + attempt)).fault)
    return Robot(case, list(case.records()), case.grid.resolution)


def _either_way(low: float, high: float, rng: Rng) -> float:
    """Return a factor in this range, or its reciprocal."""
    return float(rng.uniform(low, high) ** rng.choice([-1, 1]))


def _angle(rng: Rng) -> float:
    return math.radians(rng.choice([rng.uniform(12, 170), 90, 180]) * rng.choice([-1, 1]))


def _wrong_increment(robot: Robot, rng: Rng) -> Robot:
    factor, scales_first = _either_way(1.07, 1.3, rng), rng.random() < 0.5

    def change(scan: Any) -> None:
        scan.angle_increment *= factor
        scan.angle_min *= factor if scales_first else 1.0
        scan.angle_max = scan.angle_min + scan.angle_increment * (len(scan.ranges) - 1)

    return robot.with_scans(change)


def _torn_scans(robot: Robot, rng: Rng) -> Robot:
    share = rng.uniform(0.05, 0.2)

    def change(scan: Any) -> None:
        if rng.random() < share:
            count = len(scan.ranges)
            lost = rng.integers(count // 16, count // 3)
            first = rng.integers(count - lost)
            kept = np.delete(scan.ranges, np.s_[first : first + lost])
            scan.ranges = kept[np.arange(count) * len(kept) // count]

    return robot.with_scans(change)


def _scan_gaps(robot: Robot, rng: Rng) -> Robot:
    period, gap = rng.uniform(12, 25), rng.uniform(2.5, 5)
    return robot.with_scans(lambda scan: bool(robot.seconds(scan) % period < period - gap))


def _frozen_laser(robot: Robot, rng: Rng) -> Robot:
    since, last = rng.uniform(0.2, 0.6) * robot.case.drive.route.duration, []

    def change(scan: Any) -> None:
        if robot.seconds(scan) < since:
            last[:] = [scan.ranges]
        scan.ranges = last[0]

    return robot.with_scans(change)


def _sees_body(robot: Robot, rng: Rng) -> Robot:
    first, share, metres = rng.uniform(0, 0.8), rng.uniform(0.06, 0.2), rng.uniform(0.14, 0.33)

    def change(scan: Any) -> None:
        covered = scan.ranges[round(first * len(scan.ranges)) : round((first + share) * len(scan.ranges))]
        covered[:] = rng.normal(metres, 0.005, len(covered))

    return robot.with_scans(change)


def _laser_clock(robot: Robot, rng: Rng) -> Robot:
    offset = round(rng.uniform(0.7, 3) * rng.choice([-1, 1]) * 1e9)

    def change(scan: Any) -> None:
        scan.header = messages.header(stamp_of(scan) + offset, scan.header.frame_id)

    return robot.with_scans(change)


def _two_odometries(robot: Robot, rng: Rng) -> Robot:
    def change(poses: Array) -> Array:
        other = chain(se2.between(poses[:-1], poses[1:]) * (1 + rng.normal(0, 0.02), 1, _either_way(1.02, 1.06, rng)))
        return np.where(rng.random((len(poses), 1)) < 0.5, poses, other)

    return robot.with_odometry(change)


def _odometry_restart(robot: Robot, rng: Rng) -> Robot:
    def change(poses: Array) -> Array:
        restart = rng.choice(np.flatnonzero(np.hypot(*poses[:, :2].T) > 2))
        return np.vstack([poses[:restart], se2.between(poses[restart], poses[restart:])])

    return robot.with_odometry(change)


def _other_map(robot: Robot, rng: Rng) -> Robot:
    cases = (draw(int(rng.integers(10**6))) for _ in itertools.count())
    building = robot.case.description.split(",")[0].split()[-1]
    return replace(robot, other_map=next(case for case in cases if building not in case.description).grid)


class Fault(NamedTuple):
    part: str  # Two faults at once are of different parts.
    codes: tuple[str, ...]  # The findings that name it.
    apply: Callable[[Robot, Rng], Robot]


FAULTS = {
    "laser upside down": Fault(
        "mount",
        ("mount_wrong", "odometry_turns_reversed", "odometry_mirrored"),
        lambda robot, rng: robot.with_mount(math.pi, rng.choice([0, math.pi])),
    ),
    "laser turned": Fault(
        "mount", ("mount_wrong", "mount_turned"), lambda robot, rng: robot.with_mount(0, _angle(rng))
    ),
    "wrong increment": Fault("driver", ("scan_increment",), _wrong_increment),
    "torn scans": Fault("driver", ("scans_torn",), _torn_scans),
    "scan gaps": Fault("driver", ("scan_gaps",), _scan_gaps),
    "frozen laser": Fault("driver", ("laser_frozen",), _frozen_laser),
    "laser's clock": Fault("driver", ("clocks_disagree", "clock_offset"), _laser_clock),
    "laser sees the body": Fault("ranges", ("scan_sees_robot",), _sees_body),
    "short laser_max_range": Fault(
        "ranges",
        ("invalid_beams",),
        lambda robot, rng: replace(robot, parameters={"laser_max_range": round(rng.uniform(1.0, 1.5), 1)}),
    ),
    "compass heading": Fault(
        "odometry",
        ("odometry_heading_offset",),
        lambda robot, rng: robot.with_odometry(lambda poses: poses + (0, 0, _angle(rng))),
    ),
    "wheels swapped": Fault(
        "odometry",
        ("odometry_mirrored", "odometry_turns_reversed"),
        lambda robot, rng: robot.with_steps((1, -1, -1)),
    ),
    "wheel radius": Fault(
        "odometry", ("odometry_scale",), lambda robot, rng: robot.with_steps((_either_way(1.2, 1.6, rng), 1, 1))
    ),
    "wheel separation": Fault(
        "odometry", ("odometry_turn_scale",), lambda robot, rng: robot.with_steps((1, 1, _either_way(1.2, 1.6, rng)))
    ),
    "two odometries": Fault("odometry", ("other_odometry",), _two_odometries),
    "odometry restarts": Fault("odometry", ("odometry_jump",), _odometry_restart),
    "map's resolution": Fault(
        "map",
        ("map_scale",),
        lambda robot, rng: replace(robot, resolution=round(robot.resolution * _either_way(1.06, 1.25, rng), 4)),
    ),
    "mirrored map": Fault(
        "map", ("map_mirrored", "odometry_mirrored"), lambda robot, rng: replace(robot, mirrored=True)
    ),
    "another building's map": Fault("map", ("map_fits_nowhere", "map_fits_poorly"), _other_map),
}


def draw_faults(rng: Rng) -> list[str]:
    """Return one fault or, three times in ten, two."""
    first = str(rng.choice(list(FAULTS)))
    others = [name for name, fault in FAULTS.items() if fault.part != FAULTS[first].part]
    return [first, str(rng.choice(others))] if rng.random() < 0.3 else [first]
