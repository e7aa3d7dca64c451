"""Decides how much work a reading gets, so that the result does not depend on the scan rate or on the time parked.

A fast laser's scans are thinned to about 15 Hz for scan odometry, while the wheels measure the turns well. Of those,
only keyframes correct and judge the pose. Between keyframes the pose follows dead reckoning.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

from mcl_localizer.core.base.thresholds import KEYFRAME_DISTANCE
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import ZERO_STEP, Motion, Step
from mcl_localizer.core.sensors.reading import Reading

_MIN_MATCH_PERIOD_S = 0.062  # Between one laser's matched scans. Chosen: 15 Hz passes whole.
_MAX_TURN_ERROR = 0.015  # Radians of the wheels in one step, beyond which no scan is skipped. Chosen: above jitter.
_TURN_ERROR_MEMORY_S = 1.0  # For how long that holds. Chosen.
_MAX_SCAN_PERIOD_S = 0.5  # Of a laser that works. Chosen.
_UNSETTLED_PERIOD_S = 0.09  # Between keyframes while the pose is not settled. Chosen: 10 Hz passes whole.
_SETTLING_KEYFRAMES = 3  # After a start, a halt or a change in view. Chosen: the filter track commits at the third.
_VIEW_CHANGE = 0.1  # In the inlier ratio since the last keyframe. Chosen.
_MAX_JITTER = 0.05  # Metres or radians of scan odometry. Chosen: two lasers' mounts may be that far off.
_MAX_SOURCES = 1000  # Chosen: bounds memory if frame names keep changing.


@dataclass(slots=True)
class _Source:
    """One laser's last matched scan and last keyframe. Times are on the policy's clock."""

    matched_at: float = -math.inf
    keyframe_at: float = -math.inf
    pose: Array | None = None  # By dead reckoning.
    inlier_ratio: float = 0.0
    settling_left: int = _SETTLING_KEYFRAMES


class KeyframePolicy:
    def __init__(self) -> None:
        self._clock_s = 0.0
        self._sources: dict[Hashable, _Source] = {}
        self._turn_erred_at = -math.inf
        self.last_scan_was_outlier = False
        self.discard_pending()

    def discard_pending(self) -> None:
        """Drop the motion since the last keyframe: a new pose already includes it."""
        self.unmatched_move: Array | None = None  # By the wheels, since the last reading that dead reckoning took.
        self._unmatched_s = 0.0
        self._pending: Motion | None = None
        self._pending_s = 0.0
        self._update_due = False
        self._has_parked = False  # At or since the last keyframe.

    def force_next(self) -> None:
        """Make each laser's next scan a keyframe."""
        self._sources.clear()

    @property
    def step_since_keyframe(self) -> Step | None:
        """The step from the last keyframe to the last reading. While the robot stands, scans add only jitter."""
        step = None
        if (motion := self._pending) is not None and not motion.wheels_still:
            is_jitter = self._has_parked and gaussian.step_size(motion.selected.move) < _MAX_JITTER
            step = None if is_jitter and not motion.wheels_measured else motion.selected
        if self.unmatched_move is None:
            return step
        return Step(gaussian.compose((step or ZERO_STEP).move, self.unmatched_move), (step or ZERO_STEP).noise)

    def should_match(self, reading: Reading, wheels_are_coarse: bool = False) -> bool:
        """Say whether dead reckoning takes this reading. If so, the steps of those that it skipped are added to it."""
        self._clock_s += abs(reading.seconds)
        self._unmatched_s += abs(reading.seconds)
        self._update_due |= reading.update_due
        if reading.step is not None and self.unmatched_move is not None:
            reading.step = gaussian.compose(self.unmatched_move, reading.step)
        if reading.is_scan:
            source = self._source(reading)
            early = self._clock_s - source.matched_at < _MIN_MATCH_PERIOD_S
            wheels_suffice = reading.step is not None and reading.step_is_plausible and not wheels_are_coarse
            wheels_suffice &= self._clock_s - self._turn_erred_at > _TURN_ERROR_MEMORY_S
            if early and wheels_suffice and not reading.update_due:
                self.unmatched_move = reading.step
                return False
            source.matched_at = self._clock_s
        elif reading.step is None and self._other_laser_measures_the_step(reading):
            return False
        reading.seconds, self._unmatched_s = self._unmatched_s, 0.0
        self.unmatched_move = None
        return True

    def _other_laser_measures_the_step(self, reading: Reading) -> bool:
        """Without wheels, a reading that shows nothing would only add a guess at that step."""
        matched_at = (it.matched_at for source, it in self._sources.items() if source != reading.source)
        if self._clock_s - max(matched_at, default=-math.inf) > _MAX_SCAN_PERIOD_S:
            return False
        return reading.observation is None or reading.sensor.evidence(reading.observation) <= 0

    def is_keyframe(self, reading: Reading, motion: Motion, settled: bool) -> bool:
        """Say whether this is a keyframe. If so, reading and motion are extended back to the keyframe before.

        Other sensors' observations all are. Unless the pose is `settled`, keyframes also follow each other in time.
        """
        self._pending_s += reading.seconds
        self._has_parked |= motion.parked
        if abs(motion.wheels.move.item(2) - motion.scans.move.item(2)) > _MAX_TURN_ERROR:
            self._turn_erred_at = self._clock_s
        if self._pending is not None:
            motion.prepend(self._pending)
        if reading.is_scan and not self._take_scan(self._source(reading), motion, settled):
            self._pending = motion
            return False
        reading.seconds, reading.update_due = self._pending_s, self._update_due
        self.discard_pending()
        self._has_parked = motion.parked
        return True

    def _take_scan(self, source: _Source, motion: Motion, settled: bool) -> bool:
        self.last_scan_was_outlier = motion.inlier_ratio is None
        if motion.inlier_ratio is None:
            return False
        changed = (
            source.pose is None
            or motion.is_discontinuous
            or abs(motion.inlier_ratio - source.inlier_ratio) > _VIEW_CHANGE
            or gaussian.pose_distance(source.pose, motion.pose) > KEYFRAME_DISTANCE
            or gaussian.step_size(motion.wheels.move) > KEYFRAME_DISTANCE
            or self._update_due
        )
        if changed or not motion.parked:
            source.settling_left = _SETTLING_KEYFRAMES
        settling = motion.parked and source.settling_left > 0
        if not (changed or ((settling or not settled) and self._clock_s - source.keyframe_at > _UNSETTLED_PERIOD_S)):
            return False
        source.settling_left -= settling
        source.keyframe_at = self._clock_s
        source.pose = motion.pose
        source.inlier_ratio = motion.inlier_ratio
        return True

    def _source(self, reading: Reading) -> _Source:
        if (source := self._sources.get(reading.source)) is None:
            if len(self._sources) > _MAX_SOURCES:
                self._sources.clear()
            source = self._sources[reading.source] = _Source()
        return source
