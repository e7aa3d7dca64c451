"""Flips and turns a laser's mount, and says so in words."""

from __future__ import annotations

import math
from typing import NamedTuple

from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import angles_of, quaternion_of


class Attitude(NamedTuple):
    flipped: bool  # Upside down.
    yaw: float  # Radians.
    tilt: float  # Radians.


def attitude(mount: Transform) -> Attitude:
    (a, b, _), (c, d, _) = rigid.planar_projection(mount).tolist()
    return Attitude(a * d < b * c, math.atan2(c, a), math.acos(min(abs(a * d - b * c), 1.0)))


def snapped(turn: float, tolerance: float) -> float:
    """Return the nearest multiple of a right angle if it is within the tolerance, or else the turn. In radians."""
    right_angle = round(turn / (math.pi / 2)) * math.pi / 2
    turn = right_angle if abs(turn - right_angle) < tolerance else turn
    return math.pi if turn == -math.pi else turn


def remounted(mount: Transform, flipped: bool, turn: float) -> tuple[float, ...]:
    """Return the mount as laser_mount takes it, after a flip about its heading and a turn about the vertical."""
    yaw, rotation = attitude(mount).yaw, mount.rotation
    for change in (quaternion_of(0, 0, -yaw), quaternion_of(math.pi * flipped, 0, yaw + turn)):
        rotation = rigid.compose(Transform((0, 0, 0), change), Transform((0, 0, 0), rotation)).rotation
    angles = (math.pi if abs(angle) > math.pi - 1e-6 else angle for angle in angles_of(rotation))
    return tuple(round(float(value), 3) + 0.0 for value in (*mount.translation, *angles))


def as_list(values: tuple[float, ...]) -> str:
    return f"[{', '.join(f'{value:g}' for value in values)}]"


def describe(flipped: bool, turn: float) -> str:
    return " and ".join(["flipped upside down"] * flipped + [f"turned by {math.degrees(turn):.0f}°"] * (turn != 0))


def look_alike(flipped: bool, turn: float) -> str:
    """Return a sentence, after a space, on another fault that gives the same scans, if there is one."""
    if flipped and not turn:
        return " A driver that lists the beams in the wrong order looks the same."
    if not flipped and turn == math.pi:
        return " Reversed odometry looks the same, if the robot was backing up."
    return ""
