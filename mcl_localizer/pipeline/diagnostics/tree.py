"""Detects faults in the TF tree that no single look-up reveals, such as two publishers of one link."""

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

_MAX_FRAMES = 1000  # Chosen: bounds memory.
_INITIAL_MESSAGES = 200  # Chosen: each of the first messages is checked.
_SAMPLE_EVERY_MESSAGES = 37  # Chosen: after those. A prime, so that every publisher gets sampled.
# Chosen: fewer transforms from the global frame may be this node's own, from before a restart.
_MIN_FOREIGN_TRANSFORMS = 10
_WINDOW_SAMPLES = 40  # Chosen: consecutive odometry transforms that are checked together.
_MIN_REVERSALS = 8  # Chosen: this many undone jumps in a window indicate two publishers.
_MESSAGES_BETWEEN_WINDOWS = 80  # Chosen.
_MIN_JUMP = 0.03  # Chosen: the norm of a step in x, y (m) and yaw (rad).


class TreeCheck:
    def __init__(self) -> None:
        # Recent map poses with their odom -> base, to recognize this node's own transforms on /tf.
        self._own_outputs: deque[tuple[Array, Transform]] = deque(maxlen=200)
        self._new_conflict = False
        self._messages = 0
        self._messages_to_skip = 0
        self._parents: dict[str, list[str]] = {}
        self._dynamic: set[str] = set()
        self._static: dict[str, tuple[float, ...]] = {}
        self._conflicting_static: set[str] = set()
        self._foreign_counts: dict[str, int] = {}
        self._odometry_windows: dict[str, list[tuple[float, ...]]] = {}
        self._oscillating: set[str] = set()

    def add_own_output(self, result: Result) -> None:
        if result.pose is not None and result.odom_to_base is not None:
            self._own_outputs.append((result.pose, result.odom_to_base))

    def has_new_conflict(self) -> bool:
        """Return whether a conflicting publisher was detected since the last call. That is reported at once."""
        new = self._new_conflict
        self._new_conflict = False
        return new

    def add(self, message: Any, static: bool, global_frame: str) -> None:
        self._messages += 1
        if static or self._messages < _INITIAL_MESSAGES or self._messages % _SAMPLE_EVERY_MESSAGES == 0:
            for item in message.transforms:
                self.add_link(item, static, global_frame)

    def suspect_odometry(self) -> None:
        """Note that the odometry has jumped, so that its next messages are looked at."""
        self._messages_to_skip = 0

    def watch_odometry(self, message: Any, odom_frame: str) -> None:
        """Look for two publishers of one link. A message does not name its sender, but the two drift apart."""
        if self._messages_to_skip:
            self._messages_to_skip -= 1
            return
        for item in message.transforms:
            if frame_name(item.header.frame_id) != odom_frame or len(self._odometry_windows) > _MAX_FRAMES:
                continue
            child = frame_name(item.child_frame_id)
            translation = item.transform.translation
            rotation = item.transform.rotation
            (window := self._odometry_windows.setdefault(child, [])).append(
                (translation.x, translation.y, 2 * math.atan2(rotation.z, rotation.w))
            )
            if len(window) < _WINDOW_SAMPLES:
                continue
            reversals = _count_reversals(self._odometry_windows.pop(child))
            self._messages_to_skip = 0 if 0 < reversals < _MIN_REVERSALS else _MESSAGES_BETWEEN_WINDOWS
            if reversals >= _MIN_REVERSALS and child not in self._oscillating:
                self._oscillating.add(child)
                self._new_conflict = True

    def add_link(self, item: Any, static: bool, global_frame: str) -> None:
        parent = frame_name(item.header.frame_id)
        child = frame_name(item.child_frame_id)
        if child not in self._parents and len(self._parents) >= _MAX_FRAMES:
            return
        parents = self._parents.setdefault(child, [])
        if parent not in parents and len(parents) < 4:
            parents.append(parent)
        translation, rotation = item.transform.translation, item.transform.rotation
        if parent == global_frame:
            if static or (translation.x, translation.y, translation.z) not in (
                correction(*own)[0] for own in reversed(self._own_outputs)
            ):
                before = self._foreign_counts.get(child, 0)
                self._foreign_counts[child] = before + (_MIN_FOREIGN_TRANSFORMS if static else 1)
                if before < _MIN_FOREIGN_TRANSFORMS:  # Look at every message again, until it is certain.
                    self._messages = 0
                    self._new_conflict = self._new_conflict or self._foreign_counts[child] >= _MIN_FOREIGN_TRANSFORMS
        elif static:
            values = (translation.x, translation.y, translation.z, rotation.x, rotation.y, rotation.z, rotation.w)
            old = self._static.setdefault(child, values)
            half_angle_cosine = abs(sum(a * b for a, b in zip(old[3:], values[3:], strict=True)))
            if old != values and (math.dist(old[:3], values[:3]) > 1e-3 or half_angle_cosine < 1 - 1e-5):
                self._conflicting_static.add(child)
        else:
            self._dynamic.add(child)

    def findings(self, parameters: Parameters, sensors: Iterable[str]) -> Iterator[Finding]:
        world = parameters.global_frame_id
        odom = parameters.odom_frame_id
        base = parameters.base_frame_id
        sensors = [frame for frame in sensors if not parameters.mount_of(frame)]
        robot = self._with_ancestors([base, odom])
        mounts = self._with_ancestors(sensors) - robot
        foreign = sorted(
            child
            for child, count in self._foreign_counts.items()
            if count >= _MIN_FOREIGN_TRANSFORMS and child in robot
        )
        if foreign and parameters.tf_broadcast:
            yield Finding(
                "other_localizer",
                f"Another localizer, SLAM or a static publisher sends {world} -> {foreign[0]}. It is ignored here, but "
                "with both running the robot jumps between two poses. Stop it, or set tf_broadcast to false.",
            )
        if (oscillating := sorted(self._oscillating & robot)) and parameters.odom_source != "laser":
            yield Finding(
                "other_odometry",
                f"{odom} -> {oscillating[0]} leaps back and forth, as it does when two nodes publish it. Let only one: "
                "with robot_localization, turn off the driver's (enable_odom_tf in diff_drive_controller).",
            )
        if twice := sorted(child for child in robot | mounts if len(self._parents.get(child, ())) > 1):
            facts = "; ".join(f"{child!r} has the parents {' and '.join(self._parents[child])}" for child in twice)
            yield Finding("frame_two_parents", f"TF is not a tree: {facts}. Let only one node publish each frame.")
        if self._conflicting_static:
            harmful = self._conflicting_static & (robot | mounts)
            names = sorted(harmful or self._conflicting_static)
            yield Finding(
                "static_transforms_disagree",
                f"Messages on /tf_static disagree about {', '.join(names[:6])}{' and more' * (len(names) > 6)}"
                + (", and the last one wins" if harmful else ", though not about the laser")
                + ". Run only one robot_state_publisher or static publisher for each frame.",
                "warning" if harmful else "info",
            )
        if repeated := sorted(mounts & self._dynamic):
            message = f"The mount of {repeated[0]!r} is sent on /tf. If it is fixed, /tf_static spares scans the wait."
            yield Finding("mount_on_tf", message, "info")
        usual = ("base_footprint", "base_link")
        if all(odom in self._parents.get(frame, ()) for frame in usual):
            advice = (
                "" if base in self._with_ancestors(sensors) else " Set base_frame_id to the one that carries the laser."
            )
            facts = f"{' and '.join(usual)} are both children of {odom}, where one should carry the other."
            yield Finding("frames_side_by_side", facts + advice, "info")

    def _with_ancestors(self, frames: list[str]) -> set[str]:
        """Return the frames and all their ancestors."""
        found, pending = set(frames), list(frames)
        while pending:
            parents = set(self._parents.get(pending.pop(), ())) - found
            found |= parents
            pending += parents
        return found


def _count_reversals(poses: list[tuple[float, ...]]) -> int:
    """Count the jumps that the next jump undoes. Real motion, however fast, continues in the same direction."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(poses, axis=0)
        steps[:, 2] = wrap(steps[:, 2])
        jumps = steps[np.linalg.norm(steps, axis=1) > _MIN_JUMP]
        lengths = np.linalg.norm(jumps, axis=1)
        return int(np.count_nonzero(np.linalg.norm(jumps[1:] + jumps[:-1], axis=1) < 0.7 * lengths[1:]))
