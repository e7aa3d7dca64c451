"""Checks a laser's mount against the map.

A trial scores flipped, rotated and mirrored variants of the mount on one segment of the drive. It searches the whole
map, so it runs only while the fit stays poor.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from functools import partial

import numpy as np

from mcl_localizer.core.base.background import submit
from mcl_localizer.core.base.state import State
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import angles_of
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.diagnostics import remounting
from mcl_localizer.pipeline.diagnostics.crabbing import CRABBING, CrabbingCheck, heading_offset
from mcl_localizer.pipeline.diagnostics.trials import (
    AS_GIVEN,
    VARIANTS,
    MountVariant,
    PosedScan,
    VariantScore,
    score_variants,
)

_SCANS_PER_SEGMENT = 8  # Chosen.
_MAX_SEGMENTS = 6  # Chosen.
_TRIALS_NEEDED = 2  # Chosen: a crowd or a kidnapping may spoil one segment.
_SNAP_RAD = math.radians(8)  # Chosen: a turn this near a right angle is taken to be one.
_MIN_BEAMS = 20  # Chosen: valid beams in a scan that is kept for trials.
_POOR_FIT = 0.5  # Chosen.
_POOR_SCANS_BEFORE_TRIAL = 60  # Chosen: scans with a poor fit, minus those with a good one.
_MAX_TRIAL_INTERVAL_SCANS = 20_000  # Chosen: caps the back-off between trials.
_MIN_SCORE_GAIN = 0.15  # Chosen: a variant must beat the configured mount by this much.
_SCORE_TIE = 0.03  # Chosen: scores this close are equal.
_MIN_FIT = 0.5  # Chosen: below this, the scans do not match the map.
_GOOD_FIT = 0.72  # Chosen: high, since a short segment of corridor also fits the wrong building fairly well.
_MIRROR_TIE = " So far a mirrored map explains that as well. To tell, run `check` on a drive with turns."


class MountCheck:
    def __init__(self, name: str, planar: bool, executor: Executor | None) -> None:
        self.transform: Transform | None = None
        self._name = name
        self._planar = planar
        self._executor = executor
        self._model: LaserModel | None = None
        self._last_odometry = (math.inf, 0.0, 0.0)  # At the last kept scan.
        self._recent: deque[PosedScan] = deque(maxlen=_SCANS_PER_SEGMENT)
        self._crabbing = CrabbingCheck()
        self._reset()

    def _reset(self) -> None:
        self._scans = 0
        self._fit_sum = 0.0
        self._fitting_scans = 0
        self._tracked_scans = 0
        self._trials: deque[dict[MountVariant, VariantScore]] = deque(maxlen=_MAX_SEGMENTS)
        self._running: Future[dict[MountVariant, VariantScore] | None] | None = None
        self._net_poor_scans = 0
        self._next_trial_at = _POOR_SCANS_BEFORE_TRIAL

    def place(self, transform: Transform) -> None:
        self.transform = transform

    def add(self, result: Result, model: LaserModel, may_try: bool) -> bool:
        """Add a result that has a scan, and start a trial if one is due and allowed. Return whether one has ended."""
        if model is not self._model:
            self._model = model
            self._reset()
        assert result.odometry is not None
        x, y, yaw = result.odometry.tolist()
        last_x, last_y, last_yaw = self._last_odometry
        moved = math.hypot(x - last_x, y - last_y) > 0.3 or abs(math.remainder(yaw - last_yaw, math.tau)) > 0.4
        if moved and len(result.observation.points) >= _MIN_BEAMS:
            self._last_odometry = (x, y, yaw)
            self._crabbing.add([x, y, yaw])
            self._recent.append(PosedScan(result.odometry, result.observation))
        self._scans += 1
        self._fit_sum += result.fit
        if len(result.observation.points):
            self._fitting_scans += result.fit >= _POOR_FIT
            self._tracked_scans += result.state is State.TRACKING
        if result.fit < _POOR_FIT and result.pose is not None:
            self._net_poor_scans += 1
        elif self._net_poor_scans:
            self._net_poor_scans -= 1
            if not self._net_poor_scans and self._trials:
                self._trials.clear()
                self._next_trial_at = min(self._next_trial_at, 10 * _POOR_SCANS_BEFORE_TRIAL)
        if may_try and self._net_poor_scans >= self._next_trial_at and self._running is None and self._recent:
            assert self.transform is not None
            is_last_needed = len(self._trials) + 1 >= _TRIALS_NEEDED
            self._next_trial_at = self._net_poor_scans + min(
                self._net_poor_scans * (10 if is_last_needed else 1), _MAX_TRIAL_INTERVAL_SCANS
            )
            self._running = submit(
                self._executor,
                partial(score_variants, model, list(self._recent), remounting.attitude(self.transform).yaw),
            )
        if self._running is None or not self._running.done():
            return False
        running = self._running
        self._running = None
        if not running.cancelled() and (trial := running.result()):
            self._trials.append(trial)
        return True

    @property
    def localizes(self) -> bool:
        """Whether most of the scans fitted the map, or else kept the robot tracked."""
        return max(self._fitting_scans, self._tracked_scans) > self._scans / 2

    @property
    def fits_well(self) -> bool:
        return self._fit_sum > _GOOD_FIT * self._scans

    def findings(self, uses_scan_odometry: bool) -> Iterator[Finding]:
        if self.transform is None:
            return
        x, y, z = self.transform.translation
        flipped, yaw, tilt = remounting.attitude(self.transform)
        attitude = f"{'upside down' if flipped else 'upright'} and {_facing(yaw)}"
        if not self._planar:  # A cloud is levelled, however its sensor is turned.
            angles = ", ".join(f"{round(math.degrees(angle))}°" for angle in angles_of(self.transform.rotation))
            attitude = f"z {z:.3f}, with a roll, pitch and yaw of {angles}"
        yield Finding("mount", f"The laser of {self._name} is taken to be at x {x:.3f}, y {y:.3f}, {attitude}.", "info")
        if self._planar and tilt > math.radians(10):
            yield Finding(
                "mount_tilted",
                f"The laser of {self._name} is tilted by {math.degrees(tilt):.0f}°, so it sees floor or ceiling. If it "
                "is level, mend its transform: angles are in radians, and a camera's optical frame is no scan's frame.",
            )
        if len(self._trials) >= _TRIALS_NEEDED:
            yield from self._trial_findings(uses_scan_odometry)

    def _trial_findings(self, uses_scan_odometry: bool) -> Iterator[Finding]:
        means = {
            variant: VariantScore(*np.mean([trial[variant] for trial in self._trials], axis=0)) for variant in VARIANTS
        }
        top = max(outcome.score for outcome in means.values())
        # The simplest variant among ties.
        best = next(variant for variant in VARIANTS if means[variant].score > top - _SCORE_TIE)
        given = means[AS_GIVEN]
        figures = f"the fit along the odometry is {means[best].score:.2f} against {given.score:.2f}"
        if means[best].score > max(given.score + _MIN_SCORE_GAIN, _MIN_FIT):
            if self._crabbing.detected and not (best.flipped or best.mirrored):
                yield CRABBING
            else:
                finding = self._better_variant(best, float(means[best].course_error), figures, uses_scan_odometry)
                mirror_score = max(
                    means[variant].score for variant in VARIANTS if variant.mirrored and not variant.flipped
                )
                is_tie = best.flipped and not best.mirrored and bool(mirror_score > top - _SCORE_TIE)
                yield finding._replace(message=finding.message + _MIRROR_TIE * is_tie)
        elif self._tracked_scans <= self._scans / 2:  # Otherwise the map is the right one, though perhaps outdated.
            yield from map_fit_findings(self._name, given.fit, self._fit_sum / self._scans)

    def _better_variant(
        self, variant: MountVariant, course_error: float, figures: str, uses_scan_odometry: bool
    ) -> Finding:
        scans = f"The scans on {self._name} fit"
        turn = se2.wrap(variant.turn + (course_error if variant.mirrored else -course_error))
        turn = remounting.snapped(turn, _SNAP_RAD)
        changes = remounting.describe(variant.flipped, turn)
        laser = f"the laser {changes}"
        remount = self._mount_advice(variant.flipped, turn)
        if not (variant.mirrored or variant.flipped) and (offset := heading_offset(self._crabbing.course, turn)):
            return offset
        if not variant.mirrored:
            other = remounting.look_alike(variant.flipped, turn)
            return Finding("mount_wrong", f"{scans} the map better with {laser}: {figures}. Mend {remount}.{other}")
        if variant.flipped:  # The two mirror images cancel, so that each scan fits by itself.
            return Finding(
                "odometry_mirrored",
                f"{scans} the map, but the odometry's turns are reversed on it: with those mirrored, {figures}. Either "
                "the wheels are swapped or wrongly signed, or the map is a mirror image and needs "
                f"{laser}. In that case flip the image top to bottom, and mend {remount}.",
            )
        with_laser, advice = (f", with {laser}", f" Also mend {remount}.") if changes else ("", "")
        message = f"{scans} the map's mirror image{with_laser}: {figures}. Flip the image top to bottom.{advice}"
        if uses_scan_odometry:  # Scan odometry is mirrored along with the scans.
            flip = self._mount_advice(True, 0.0)
            message += f" Without odometry, a laser that is upside down looks the same: then mend {flip}."
        return Finding("map_mirrored", message)

    def _mount_advice(self, flipped: bool, turn: float) -> str:
        assert self.transform is not None
        mount = remounting.remounted(self.transform, flipped, turn)
        return f"the laser's transform, or set laser_mount to {remounting.as_list(mount)}"


def map_fit_findings(name: str, best_fit: float, mean_fit: float) -> Iterator[Finding]:
    """Blame the map for a drive that was not tracked. `best_fit` is from searches, and `mean_fit` from the drive."""
    if best_fit < _MIN_FIT:
        yield Finding(
            "map_fits_nowhere",
            f"The scans on {name} fit nowhere that a search of the map found: the best fit is {best_fit:.2f}, and no "
            "other mount mends that. Try an initial pose. If that does not help, check that it is the map of this "
            "place, and its resolution, or map again.",
        )
    elif max(best_fit, mean_fit) < _GOOD_FIT:
        yield Finding(
            "map_fits_poorly",
            f"The scans on {name} fit the map poorly, and nowhere well for long: the best fit is {best_fit:.2f}. On a "
            "floor plan or in a crowd that is usual: give an initial pose. Otherwise check that it is the right map, "
            "or map again.",
        )


def _facing(yaw: float) -> str:
    return f"turned by {math.degrees(yaw):.0f}°" if abs(yaw) > 0.01 else "facing forward"
