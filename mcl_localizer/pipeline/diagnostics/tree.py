"""Faults in the tree of frames that no single look-up shows."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mcl_localizer.core.numerics.se2 import Array, wrap
from mcl_localizer.messages.conversions import frame_name
from mcl_localizer.messages.rigid import Transform, correction
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

_MOST_FRAMES = 1000
_EAGER, _SAMPLE_EVERY = 200, 37  # Messages. After the first, a prime share, so that each publisher gets its turn.
_FOREIGN = 10  # Fewer may be our own, from before a restart.
_RUN, _SWINGS = 40, 8  # Odometry samples that are judged together, and how many may leap and come straight back.
_REST = 160  # Messages between such runs.
_LEAP = 0.03  # Metres or radians.


class Tree:
    def __init__(self) -> None:
        self._own: deque[tuple[Array, Transform]] = deque(maxlen=200)  # The node hears what it sends.
        self._new_rival = False
        self._messages = self._rest = 0
        self._parents: dict[str, list[str]] = {}
        self._moving: set[str] = set()
        self._static: dict[str, tuple[float, ...]] = {}
        self._disputed: set[str] = set()
        self._foreign: dict[str, int] = {}
        self._runs: dict[str, list[tuple[float, ...]]] = {}
        self._swinging: set[str] = set()

    def note_own(self, result: Result) -> None:
        if result.pose is not None and result.odom_to_base is not None:
            self._own.append((result.pose, result.odom_to_base))

    def has_new_rival(self) -> bool:
        """Say whether another publisher has shown itself since this was last asked. That news should not wait."""
        new, self._new_rival = self._new_rival, False
        return new

    def add(self, message: Any, static: bool, global_frame: str) -> None:
        self._messages += 1
        if static or self._messages < _EAGER or self._messages % _SAMPLE_EVERY == 0:
            for item in message.transforms:
                self.add_link(item, static, global_frame)

    def watch_odometry(self, message: Any, odom_frame: str) -> None:
        """Look for two publishers of one link. A message does not name its sender, but the two drift apart."""
        if self._rest:
            self._rest -= 1
            return
        for item in message.transforms:
            if frame_name(item.header.frame_id) != odom_frame or len(self._runs) > _MOST_FRAMES:
                continue
            child, shift, turn = frame_name(item.child_frame_id), item.transform.translation, item.transform.rotation
            (run := self._runs.setdefault(child, [])).append((shift.x, shift.y, 2 * math.atan2(turn.z, turn.w)))
            if len(run) < _RUN:
                continue
            self._rest = _REST
            if _swings(self._runs.pop(child)) >= _SWINGS and child not in self._swinging:
                self._swinging.add(child)
                self._new_rival = True

    def add_link(self, item: Any, static: bool, global_frame: str) -> None:
        parent, child = frame_name(item.header.frame_id), frame_name(item.child_frame_id)
        if child not in self._parents and len(self._parents) >= _MOST_FRAMES:
            return
        parents = self._parents.setdefault(child, [])
        if parent not in parents and len(parents) < 4:
            parents.append(parent)
        shift, turn = item.transform.translation, item.transform.rotation
        if parent == global_frame:
            if static or (shift.x, shift.y, shift.z) not in (correction(*own)[0] for own in reversed(self._own)):
                before = self._foreign.get(child, 0)
                self._foreign[child] = before + (_FOREIGN if static else 1)
                if before < _FOREIGN:  # Look at every message again, until it is certain.
                    self._messages, self._new_rival = 0, self._new_rival or self._foreign[child] >= _FOREIGN
        elif static:
            values = (shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w)
            old = self._static.setdefault(child, values)
            likeness = abs(sum(a * b for a, b in zip(old[3:], values[3:], strict=True)))
            if old != values and (math.dist(old[:3], values[:3]) > 1e-3 or likeness < 1 - 1e-5):
                self._disputed.add(child)
        else:
            self._moving.add(child)

    def findings(self, parameters: Parameters, sensors: Iterable[str]) -> Iterator[Finding]:
        world, odom, base = parameters.global_frame_id, parameters.odom_frame_id, parameters.base_frame_id
        sensors = [] if parameters.laser_mount else list(sensors)
        robot = self._above([base, odom])
        mounts = self._above(sensors) - robot
        rivals = sorted(child for child, count in self._foreign.items() if count >= _FOREIGN and child in robot)
        if rivals and parameters.tf_broadcast:
            yield Finding(
                "other_localizer",
                f"Another localizer, SLAM or a static publisher sends {world} -> {rivals[0]}. It is ignored here, but "
                "with both running the robot jumps between two poses. Stop it, or set tf_broadcast to false.",
            )
        if (swinging := sorted(self._swinging & robot)) and parameters.odom_source != "laser":
            yield Finding(
                "other_odometry",
                f"{odom} -> {swinging[0]} leaps back and forth, as it does when two nodes publish it. Let only one: "
                "with robot_localization, turn off the driver's (enable_odom_tf in diff_drive_controller).",
            )
        if twice := sorted(child for child in robot | mounts if len(self._parents.get(child, ())) > 1):
            facts = "; ".join(f"{child!r} has the parents {' and '.join(self._parents[child])}" for child in twice)
            yield Finding("frame_two_parents", f"TF is not a tree: {facts}. Let only one node publish each frame.")
        if self._disputed:
            harmful = self._disputed & (robot | mounts)
            names = sorted(harmful or self._disputed)
            yield Finding(
                "static_transforms_disagree",
                f"Messages on /tf_static disagree about {', '.join(names[:6])}{' and more' * (len(names) > 6)}"
                + (", and the last one wins" if harmful else ", though not about the laser")
                + ". Run only one robot_state_publisher or static publisher for each frame.",
                "warning" if harmful else "info",
            )
        if repeated := sorted(mounts & self._moving):
            message = f"The mount of {repeated[0]!r} is sent on /tf. If it is fixed, /tf_static spares scans the wait."
            yield Finding("mount_on_tf", message, "info")
        usual = ("base_footprint", "base_link")
        if all(odom in self._parents.get(frame, ()) for frame in usual):
            cure = "" if base in self._above(sensors) else " Set base_frame_id to the one that carries the laser."
            facts = f"{' and '.join(usual)} are both children of {odom}, where one should carry the other."
            yield Finding("frames_side_by_side", facts + cure, "info")

    def _above(self, frames: list[str]) -> set[str]:
        """Return the frames and all their ancestors."""
        found, pending = set(frames), list(frames)
        while pending:
            parents = set(self._parents.get(pending.pop(), ())) - found
            found |= parents
            pending += parents
        return found


def _swings(poses: list[tuple[float, ...]]) -> int:
    """Count the leaps that the next leap undoes. A robot's own steps, however long, go on the same way."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(poses, axis=0)
        steps[:, 2] = wrap(steps[:, 2])
        leaps = steps[np.linalg.norm(steps, axis=1) > _LEAP]
        lengths = np.linalg.norm(leaps, axis=1)
        return int(np.count_nonzero(np.linalg.norm(leaps[1:] + leaps[:-1], axis=1) < 0.7 * lengths[1:]))
