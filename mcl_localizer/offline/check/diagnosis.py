"""Finds the causes of a replay's faults in order: the laser's angles, its mount and the odometry, then the map.

Each step examines a replay that has the cures of the steps before it, so one fault is not reported again as another.
A cure is given only if a replay with it is better.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from statistics import median

from mcl_localizer.core.maps.grid import RESOLUTIONS
from mcl_localizer.offline.check import hand_eye, map_fit
from mcl_localizer.offline.check.cures import Cure, Figures, Proof
from mcl_localizer.offline.check.run import Run
from mcl_localizer.offline.check.verdict import went_well
from mcl_localizer.offline.replay.setup import Reader
from mcl_localizer.parameters.mounts import format_mounts, parse_mounts
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.diagnostics import remounting
from mcl_localizer.pipeline.diagnostics.causes import BROKEN_STREAMS
from mcl_localizer.pipeline.diagnostics.crabbing import heading_offset
from mcl_localizer.pipeline.diagnostics.examiner import LaserChecks
from mcl_localizer.pipeline.diagnostics.increment import INCREMENT_CURE
from mcl_localizer.pipeline.diagnostics.mounts import map_fit_findings
from mcl_localizer.pipeline.diagnostics.odometry import scale_findings
from mcl_localizer.pipeline.diagnostics.suggestion import Suggestion

# The pipeline finds these too. Given a laser and a map, they are measured here, more surely.
SUPERSEDED = frozenset(
    {"scan_increment", "mount_turned", "odometry_heading_offset", "odometry_turns_reversed"}
    | {"odometry_scale", "odometry_turn_scale"}
)
_MIN_TURN_RAD = math.radians(6)  # Chosen: a laser that is turned less is not reported.
_MIN_TURN_AFTER_INCREMENT_RAD = math.radians(20)  # Chosen: a wrong increment leaves angle_min this uncertain.
_SNAP_RAD = math.radians(3)  # Chosen: a turn this near a right angle is taken to be one.
_LASER_FIT_GAIN = 0.03  # Chosen: by which a cure of the laser's geometry must raise the mean fit.
_MAP_FIT_GAIN = 0.06  # Chosen: the same for a cure of the map.
_FINE_FIT_GAIN = 0.003  # Chosen: the same for range limits and timing, which affect few beams or scans.
_SOUND_FIT = 0.88  # Chosen: a drive that is tracked with this mean fit has the right map.
_MIN_CURED_FIT = 0.5  # Chosen: with less, a guess at the map or the increment is not right either.
_POOR_TRACKING = 0.7  # Chosen: below this share, the replay's poses are no guide to the map's scale.
_MIN_SCORE_GAIN = 0.05  # Chosen: of another map in a search, for it to be worth a replay.
_FAR_SCALES = (0.5, 0.8, 0.89, 1.12, 1.25, 2.0)  # Chosen: common mistakes in a resolution, and steps between.
_SHRINKING_BONUS = 0.25  # Chosen: per unit of scale, the score that shrunken scans gain by fitting anywhere.
_SAME_SCALE = 0.05  # Chosen: two scale factors that differ by less have one cause.


class Diagnosis:
    """`problems` are the codes of the warnings and errors that the first replay gave."""

    def __init__(self, run: Run, read: Reader, problems: Collection[str]) -> None:
        self.proofs: list[Proof] = []
        self._first = self._run = run  # The latter has every cure that is proved or pending.
        self._read = read
        self._problems = problems
        self._proved_figures = Figures.of(run.window)
        self._pending: list[Cure] = []  # Measured, but no better so far. Another fault may be in the way.
        self._findings: list[Finding] = []
        self._odometry_ratio: float | None = None  # Its distances over the scans'.
        self._turns_measured = False
        self._is_odometry_usable = "odometry_crabbing" not in problems

    def findings(self) -> list[Finding]:
        """Make the replays, and return what is wrong."""
        suggestions = self._first.pipeline.examiner.suggestions()
        for suggestion in suggestions:
            if suggestion.facts.code == "invalid_beams":  # With most beams cut off, nothing else can be judged.
                self._try_suggestion(suggestion)
        is_broken = not set(BROKEN_STREAMS).isdisjoint(self._problems)
        if not is_broken:
            self._examine_geometry()
        for suggestion in suggestions:
            if suggestion.facts.code == "scan_sees_robot":
                self._try_suggestion(suggestion)
        # Timing matters little, so only a drive that is otherwise sound can show its effect.
        is_sound = not (is_broken or self._has_findings) and self._first.window.tracking > _POOR_TRACKING
        for suggestion in suggestions:
            if suggestion.facts.code == "scan_timing" and is_sound:
                self._try_suggestion(suggestion)
            elif suggestion.facts.code == "scan_timing":
                self._findings.append(suggestion.facts)
        unproved = [cure.unproved for cure in self._pending if cure.unproved]
        return [*(proof.finding for proof in self.proofs), *unproved, *self._findings]

    @property
    def _has_findings(self) -> bool:
        return bool(self.proofs or self._pending or self._findings)

    def _examine_geometry(self) -> None:
        for source, laser in self._first.pipeline.examiner.lasers.items():
            if factor := laser.increment.factor():
                self._examine_increment(source, laser, factor)
        if self._run.setup.parameters.odom_source != "laser":
            for source in list(self._run.lasers):
                self._examine_mount(source)
        if self._is_odometry_usable and self._run.lasers:
            self._examine_map()
            self._doubt_flip()

    def _examine_increment(self, source: tuple[str, str], laser: LaserChecks, factor: float) -> None:
        """Curved walls are bent too. If the turns are out of scale by the same factor, it is the increment."""
        ratios = hand_eye.compare(self._run.lasers[source], 0.0).turn_ratios
        is_measured = bool(ratios) and abs(median(ratios) / factor - 1) < min(_SAME_SCALE, abs(median(ratios) - 1))
        finding = laser.increment.finding(factor, is_certain=True)
        cure = Cure(finding, finding, _LASER_FIT_GAIN if is_measured else _MAP_FIT_GAIN, increment=(source, factor))
        self._try(cure, "another increment", is_measured)

    def _try(self, cure: Cure, label: str, is_measured: bool = True) -> bool:
        """Replay with a cure. One that `is_measured` stays in later replays even if it does not help by itself."""
        run = self._run.repeat(cure.applied(self._run), self._read, f"trying {label}")
        before, after = self._proved_figures, Figures.of(run.window)
        if is_measured:
            is_better = cure.improves(before, after)
        else:  # It must account for the gain by itself.
            is_better = cure.improves(Figures.of(self._run.window), after) and cure.improves(before, after)
        if is_better:
            # Only the map can have stood in the way of a measured cure.
            carried, self._pending = (self._pending, []) if cure.changes_map or is_measured else ([], self._pending)
            self.proofs += [Proof(it, before, after, bool(self.proofs or carried)) for it in (*carried, cure)]
            self._proved_figures = after
        elif is_measured:
            self._pending.append(cure)
        if is_better or is_measured:
            self._run = run
        return is_better

    def _try_suggestion(self, suggestion: Suggestion) -> None:
        names = " and ".join(suggestion.settings)
        if not self._try(Cure(suggestion.finding, None, _FINE_FIT_GAIN, parameters=suggestion.settings), names, False):
            code, facts, level = suggestion.facts
            level = "info" if went_well(self._run.window) else level
            self._findings.append(Finding(code, f"{facts} A replay with another {names} was no better.", level))

    def _examine_mount(self, source: tuple[str, str]) -> None:
        laser = self._run.pipeline.examiner.lasers.get(source)
        if laser is None or laser.mount.transform is None:
            return
        measured = hand_eye.compare(self._run.lasers[source], remounting.attitude(laser.mount.transform).yaw)
        angles_changed = any(cure.increment for cure in (*self._pending, *(proof.cure for proof in self.proofs)))
        turn = measured.laser_turn or 0.0
        if abs(turn) < (_MIN_TURN_AFTER_INCREMENT_RAD if angles_changed else _MIN_TURN_RAD):
            turn = 0.0
        if turn and not measured.turns_oppose and (offset := heading_offset(measured.course, turn)):
            self._add(offset)
            self._is_odometry_usable = False
        elif turn or measured.turns_oppose:
            turn = remounting.snapped(turn, _SNAP_RAD)
            self._try(self._mount_cure(source, laser, measured.turns_oppose, turn), "another mount")
        for finding in scale_findings("odometry_turn_scale", measured.turn_ratios, "that the scans show"):
            if laser.planar and not angles_changed and self._try_increment(source, laser, median(measured.turn_ratios)):
                return
            self._add(finding)
        for finding in scale_findings("odometry_scale", measured.distance_ratios, "that the scans show"):
            self._add(finding)
        self._turns_measured |= len(measured.turn_ratios) >= hand_eye.MIN_TURNING_PAIRS
        if measured.distance_ratios:
            self._odometry_ratio = median(measured.distance_ratios)

    def _try_increment(self, source: tuple[str, str], laser: LaserChecks, factor: float) -> bool:
        """A narrow laser may see too little of any wall to find it bent. Its turns are then out of scale instead."""
        if (self._run.replay.outcome().fit or 0.0) > _SOUND_FIT:
            return False
        finding = Finding(
            "scan_increment",
            f"The odometry's turns are {factor:.2f} times those that the scans on {laser.name} show, and the scans "
            f"fit the map better with angle_increment multiplied by as much. {INCREMENT_CURE}",
        )
        return self._try(
            Cure(finding, None, _MAP_FIT_GAIN, _MIN_CURED_FIT, increment=(source, factor)), "another increment", False
        )

    def _add(self, finding: Finding) -> None:
        """Add a finding about the odometry, which each laser would repeat."""
        if all(it.code != finding.code for it in self._findings):
            self._findings.append(finding)

    def _mount_cure(self, source: tuple[str, str], laser: LaserChecks, flipped: bool, turn: float) -> Cure:
        assert laser.mount.transform is not None
        mount, given = remounting.remounted(laser.mount.transform, flipped, turn), self._run.setup.parameters
        parameters: dict[str, object] = {"laser_mount": mount}
        setting = f"laser_mount to {remounting.as_list(mount)}"
        if given.laser_mounts or len({frame for _, frame in self._run.lasers}) > 1:
            entries = format_mounts({**parse_mounts(given.laser_mounts), source[1]: mount})
            parameters, setting = {"laser_mounts": entries}, f"laser_mounts to [{', '.join(entries)}]"
        change = remounting.describe(flipped, turn)
        facts = f"The scans on {laser.name} follow the odometry only with the laser {change}."
        proved = f"{facts} Mend the laser's transform, or set {setting}.{remounting.look_alike(flipped, turn)}"
        unproved = Finding(
            "mount_turned", f"{facts} Check its transform, though a replay with that mount was no better on this map."
        )
        if flipped:
            unproved = Finding(
                "odometry_turns_reversed",
                f"The scans on {laser.name} turn left when the odometry turns right. Either the wheels are swapped or "
                f"the gyro is upside down, or else the laser is {change}. To tell, turn the robot left: if the "
                "odometry's yaw falls, mend the odometry.",
            )
        return Cure(Finding("mount_wrong", proved), unproved, _LASER_FIT_GAIN, parameters=parameters)

    def _examine_map(self) -> None:
        run = self._run
        outcome, model, grid = run.replay.outcome(), run.pipeline.maps.laser, run.pipeline.maps.grid
        is_tracked, fit = outcome.tracking > _POOR_TRACKING, outcome.fit or 0.0
        if model is None or grid is None or (is_tracked and fit > _SOUND_FIT and not outcome.jumps):
            return
        source, samples = max(run.lasers.items(), key=lambda item: len(item[1].keyframes.items))
        name = "{} (frame {!r})".format(*source)
        near_scale = map_fit.scale_at_poses(model, samples.keyframes.items)
        if not samples.segments or (near_scale and self._try_scale(name, grid.resolution, near_scale)):
            return
        place = partial(map_fit.place_anywhere, model, map_fit.affordable(samples.segments, grid))
        given, mirrored = place(), place(mirrored=True)
        if mirrored.score > given.score + _MIN_SCORE_GAIN and self._try_mirror(name, given.fit):
            return
        if not is_tracked or fit < _MIN_CURED_FIT or outcome.jumps:  # The replay's poses were no guide to the scale.
            placements = {1.0: given, **{scale: place(scale) for scale in _FAR_SCALES if given.fit < _SOUND_FIT}}
            best = max(placements, key=lambda scale: placements[scale].score - _SHRINKING_BONUS * max(1 - scale, 0))
            scale = map_fit.scale_at_poses(model, placements[best].keyframes, best)
            is_new = scale and abs(scale / (near_scale or 1.0) - 1) > _SAME_SCALE / 2
            if scale and is_new and self._try_scale(name, grid.resolution, scale):
                return
        if outcome.tracking <= 0.5:
            self._findings += map_fit_findings(name, given.fit, fit)

    def _flips(self) -> list[Proof]:
        return [it for it in self.proofs if it.cure.unproved and it.cure.unproved.code == "odometry_turns_reversed"]

    def _doubt_flip(self) -> None:
        """In a symmetric building, a flipped laser fits as well as mended wheels do. Only a known start can tell."""
        run, flips = self._run, self._flips()
        model, grid = run.pipeline.maps.laser, run.pipeline.maps.grid
        start_holds = run.given_start is not None and run.window.tracking > _POOR_TRACKING and not run.window.jumps
        if not flips or start_holds or model is None or grid is None:
            return
        segments = map_fit.affordable(max((it.segments for it in run.lasers.values()), key=len), grid)
        given, mirrored = (map_fit.place_anywhere(model, segments, mirrored=it).score for it in (False, True))
        if mirrored > given - _MIN_SCORE_GAIN:
            self.proofs = [proof for proof in self.proofs if proof is not flips[0]]
            self._pending.append(flips[0].cure)

    def _try_scale(self, name: str, given: float, scale: float) -> bool:
        """`given` is the map's resolution."""
        resolution = float(f"{given / scale:.3g}")
        if not RESOLUTIONS[0] <= resolution <= RESOLUTIONS[1]:
            return False
        message = (
            f"The map is {abs(scale - 1):.0%} too {'large' if scale > 1 else 'small'} for the scans on {name}. Set its "
            f"resolution to {resolution:g}, from {given:g}. Poses that are stored for this map move with it."
        )
        if self._odometry_ratio is None or abs(self._odometry_ratio - scale) < abs(self._odometry_ratio - 1):
            message += " A laser whose ranges are off by as much looks the same: measure one wall to tell."
        cure = Cure(Finding("map_scale", message), None, _MAP_FIT_GAIN, _MIN_CURED_FIT, resolution=resolution)
        is_better = self._try(cure, "another resolution", False)
        if is_better and abs((self._odometry_ratio or 1.0) / scale - 1) < _SAME_SCALE:  # The odometry is like the map.
            self._findings = [finding for finding in self._findings if finding.code != "odometry_scale"]
        return is_better

    def _try_mirror(self, name: str, piecewise_fit: float) -> bool:
        """In a symmetric building, a replay may do better on the mirror image by luck. So it must also reach the fit
        that the segments have on the map as it is, each at its own best place.
        """
        message = f"The scans on {name} fit the map's mirror image. Flip the image top to bottom."
        if not self._turns_measured:
            message += (
                " Without odometry that turns, a laser that is upside down looks the same: look at how it is mounted."
            )
        cure = Cure(
            Finding("map_mirrored", message), None, _MAP_FIT_GAIN, max(_MIN_CURED_FIT, piecewise_fit), mirrors_map=True
        )
        if not self._try(cure, "a mirrored map", False):
            return False
        if flips := self._flips():  # The two mirror images cancel, and are the same as mirrored odometry.
            mount, mirror = flips[0], self.proofs[-1]
            self.proofs = [proof for proof in self.proofs if proof is not mount and proof is not mirror]
            both = Finding(
                "odometry_mirrored",
                "The odometry turns right where the scans and the map show a turn to the left. Either the wheels are "
                "swapped or the gyro is upside down, or else there are two faults. To tell, turn the robot left: if "
                "the odometry's yaw falls, mend the odometry. If it rises, the map is a mirror image, so flip it top "
                f"to bottom, and the laser is wrong too. {mount.cure.finding.message}",
            )
            cure = replace(cure, finding=both, parameters=mount.cure.parameters)
            self.proofs.append(Proof(cure, mount.before, mirror.after, bool(self.proofs)))
        return True
