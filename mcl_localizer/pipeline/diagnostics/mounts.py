"""Where a laser sits, and whether the map agrees. Trials run only while the fit stays bad, or when asked."""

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
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import angles_of, quaternion_of
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.diagnostics.crabbing import CRABBING, Crabbing
from mcl_localizer.pipeline.diagnostics.trials import (
    AS_GIVEN,
    VARIANTS,
    BlockedLaserDetector,
    Outcome,
    Variant,
    run_trial,
)

_SIGHTS, _STRETCHES = 8, 6
_FEWEST_BEAMS = 20
_POOR_FIT = 0.5
_PATIENCE, _LONGEST_PATIENCE = 60, 20_000  # Scans with a poor fit, beyond those with a good one, before a trial.
_CLEARLY_BETTER, _TIE = 0.15, 0.03
_FITS, _FITS_WELL = 0.5, 0.72  # A short stretch of corridor fits the wrong building better than one would think.


class Mount:
    def __init__(self, name: str, planar: bool, executor: Executor | None) -> None:
        self.transform: Transform | None = None
        self._name, self._planar, self._executor = name, planar, executor
        self._model: LaserModel | None = None
        self._place = (math.inf, 0.0, 0.0)  # The odometry at the last sight.
        self._recent: deque[BlockedLaserDetector] = deque(maxlen=_SIGHTS)
        self._stretches: list[list[BlockedLaserDetector]] = []  # Spread evenly over the whole drive.
        self._sights, self._spacing = 0, _SIGHTS
        self._crabbing = Crabbing()
        self._forget()

    def _forget(self) -> None:
        self._scans = self._middling = self._fitting = self._tracked = 0
        self._trials: deque[dict[Variant, Outcome]] = deque(maxlen=_STRETCHES)
        self._running: Future[dict[Variant, Outcome] | None] | None = None
        self._poor, self._patience, self._needed = 0, _PATIENCE, 2  # One stretch may be of a crowd, or a kidnapping.

    def place(self, transform: Transform) -> None:
        self.transform = transform

    def add(self, result: Result, model: LaserModel) -> bool:
        """Take a result that has a scan. Say whether a trial has just ended."""
        if model is not self._model:
            self._model = model
            self._forget()
        assert result.odometry is not None
        (x, y, yaw), (last_x, last_y, last_yaw) = result.odometry.tolist(), self._place
        moved = math.hypot(x - last_x, y - last_y) > 0.3 or abs(math.remainder(yaw - last_yaw, math.tau)) > 0.4
        if moved and len(result.observation.points) >= _FEWEST_BEAMS:
            self._place = (x, y, yaw)
            self._crabbing.add([x, y, yaw])
            self._keep(BlockedLaserDetector(result.odometry, result.observation))
        self._scans += 1
        self._middling += result.fit < _FITS_WELL
        if len(result.observation.points):
            self._fitting += result.fit >= _POOR_FIT
            self._tracked += result.state is State.TRACKING
        if result.fit < _POOR_FIT and result.pose is not None:
            self._poor += 1
        elif self._poor:
            self._poor -= 1
            if not self._poor and self._trials:
                self._trials.clear()
                self._patience = min(self._patience, 10 * _PATIENCE)
        if self._poor >= self._patience and self._running is None and self._recent:
            explained = len(self._trials) + 1 >= self._needed
            self._patience = self._poor + min(self._poor * (10 if explained else 1), _LONGEST_PATIENCE)
            self._running = submit(self._executor, partial(run_trial, model, list(self._recent), self._attitude()[1]))
        if self._running is None or not self._running.done():
            return False
        running, self._running = self._running, None
        if not running.cancelled() and (trial := running.result()):
            self._trials.append(trial)
        return True

    @property
    def localizes(self) -> bool:
        """Whether most of the scans fitted the map, or else kept the robot tracked."""
        return max(self._fitting, self._tracked) > self._scans / 2

    def _keep(self, sight: BlockedLaserDetector) -> None:
        self._recent.append(sight)
        self._sights += 1
        if self._sights % self._spacing == 0:
            self._stretches.append(list(self._recent))
            if len(self._stretches) == _STRETCHES:
                self._stretches, self._spacing = self._stretches[1::2], 2 * self._spacing

    def try_all(self) -> None:
        if self._model is not None and self._recent:
            stretches = self._stretches + [list(self._recent)] * (self._sights % self._spacing > 0)
            trials = (run_trial(self._model, stretch, self._attitude()[1]) for stretch in stretches)
            self._trials, self._needed = deque(filter(None, trials)), 1

    def _attitude(self) -> tuple[bool, float, float]:
        """Return whether the laser is upside down, its yaw, and its tilt."""
        assert self.transform is not None
        (a, b, _), (c, d, _) = rigid.floor_plan(self.transform).tolist()
        return a * d < b * c, math.atan2(c, a), math.acos(min(abs(a * d - b * c), 1.0))

    def findings(self, by_laser: bool) -> Iterator[Finding]:
        """`by_laser` says that the odometry comes from the scans."""
        if self.transform is None:
            return
        (x, y, z), (flipped, yaw, tilt) = self.transform.translation, self._attitude()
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
        if len(self._trials) >= self._needed:
            yield from self._verdict(by_laser)

    def _verdict(self, by_laser: bool) -> Iterator[Finding]:
        means = {variant: Outcome(*np.mean([trial[variant] for trial in self._trials], axis=0)) for variant in VARIANTS}
        top = max(outcome.score for outcome in means.values())
        best = next(variant for variant in VARIANTS if means[variant].score > top - _TIE)  # The plainest of equals.
        given = means[AS_GIVEN]
        figures = f"the fit along the odometry is {means[best].score:.2f} against {given.score:.2f}"
        if means[best].score > max(given.score + _CLEARLY_BETTER, _FITS):
            if self._crabbing.has_grown and not (best.flipped or best.mirrored):
                yield CRABBING
            else:
                yield self._better_variant(best, float(means[best].veer), figures, by_laser)
        elif self._tracked > self._scans / 2:
            return  # The robot was followed all the same, so the map is of this place, if out of date.
        elif given.fit < _FITS:
            yield Finding(
                "map_fits_nowhere",
                f"The scans on {self._name} fit nowhere that a search of the map found: the best fit is "
                f"{given.fit:.2f}, and no other mount mends that. Try an initial pose. If that does not help, check "
                "that it is the map of this place, and its resolution, or map again.",
            )
        elif given.fit < _FITS_WELL and self._middling > 0.3 * self._scans:
            yield Finding(
                "map_fits_poorly",
                f"The scans on {self._name} fit the map poorly, and nowhere well for long: the best fit is "
                f"{given.fit:.2f}. On a floor plan or in a crowd that is usual: give an initial pose. Otherwise "
                "check that it is the right map, or map again.",
            )

    def _better_variant(self, variant: Variant, veer: float, figures: str, by_laser: bool) -> Finding:
        scans = f"The scans on {self._name} fit"
        turn = se2.wrap(variant.turn + (veer if variant.mirrored else -veer))
        square = round(turn / (math.pi / 2)) * math.pi / 2
        turn = square if abs(turn - square) < math.radians(8) else turn
        turn = math.pi if turn == -math.pi else turn
        changes = ["flipped upside down"] * variant.flipped + [f"turned by {math.degrees(turn):.0f}°"] * (turn != 0)
        laser = f"the laser {' and '.join(changes)}"
        remount = self._cure(variant.flipped, turn)
        if not variant.mirrored:
            other = ""
            if variant.flipped and not turn:
                other = " A driver that lists the beams in the wrong order looks the same."
            elif not variant.flipped and turn == math.pi:
                other = " Reversed odometry, which reports forward as backward, looks the same."
            return Finding("mount_wrong", f"{scans} the map better with {laser}: {figures}. Mend {remount}.{other}")
        if variant.flipped:  # The two mirror images cancel, so that each scan fits by itself.
            return Finding(
                "odometry_mirrored",
                f"{scans} the map, but the odometry's turns are reversed on it: with those mirrored, {figures}. Either "
                "the wheels are swapped or wrongly signed, or the map is a mirror image and needs "
                f"{laser}. In that case flip the image top to bottom, and mend {remount}.",
            )
        with_laser, cure = (f", with {laser}", f" Also mend {remount}.") if changes else ("", "")
        message = f"{scans} the map's mirror image{with_laser}: {figures}. Flip the image top to bottom.{cure}"
        if by_laser:  # Its steps are mirrored with its scans.
            message += (
                f" Without odometry, a laser that is upside down looks the same: then mend {self._cure(True, 0.0)}."
            )
        return Finding("map_mirrored", message)

    def _cure(self, flipped: bool, turn: float) -> str:
        return f"the laser's transform, or set laser_mount to [{self._remounted(flipped, turn)}]"

    def _remounted(self, flipped: bool, turn: float) -> str:
        """Return the mount as laser_mount takes it, after a flip about its heading and a turn about the vertical."""
        assert self.transform is not None
        yaw = self._attitude()[1]
        rotation = self.transform.rotation
        for change in (quaternion_of(0, 0, -yaw), quaternion_of(math.pi * flipped, 0, yaw + turn)):
            rotation = rigid.compose(Transform((0, 0, 0), change), Transform((0, 0, 0), rotation)).rotation
        angles = (math.pi if abs(angle) > math.pi - 1e-6 else angle for angle in angles_of(rotation))
        return ", ".join(f"{round(value, 3) + 0.0:g}" for value in (*self.transform.translation, *angles))


def _facing(yaw: float) -> str:
    return f"turned by {math.degrees(yaw):.0f}°" if abs(yaw) > 0.01 else "facing forward"
