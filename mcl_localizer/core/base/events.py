"""Findings: what the localizer has to tell its user."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array


class Finding(NamedTuple):
    """`code` names the kind, `message` gives the facts and any cure, and `level` is info, warning or error."""

    code: str
    message: str
    level: str = "warning"


Report = Callable[[Finding], None]


def format_pose(pose: Array) -> str:
    return f"({pose[0]:.2f}, {pose[1]:.2f}, {math.degrees(pose[2]):.0f}°)"


def format_separation(first: Array, second: Array) -> str:
    metres, radians = se2.separation(first, second)
    return f"{metres:.2f} m and {math.degrees(radians):.0f}°"


def jump(old: Array, new: Array, reason: str) -> Finding:
    path = f"from {format_pose(old)} to {format_pose(new)}"
    return Finding("jump", f"The pose jumped {format_separation(old, new)}, {path}: {reason}.")
