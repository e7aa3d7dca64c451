"""The scans of a drive, and which of their poses the whole run bears out.

Tracking knows only the past, so it is often still sure while it slides along a corridor. The drive is therefore
followed once more, backwards from its end, and a pose counts only where both directions agree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan, spread_over
from mcl_localizer.pipeline.base.results import Result

_STEP = 0.1  # Metres or radians between the scans that are kept.
_MOST_VIEWS, _MOST_BEAMS = 50_000, 720
_MILLIMETRES = 32_000  # The farthest that a kept beam can end.
_PRIORS = np.array([gaussian.isotropic(0.1, 0.04)] * 2)
_AGREE = 0.2, 0.05  # Metres and radians.
_BETTER, _MUCH_BETTER = 0.02, 0.15  # The gains in fit for which a pose is nudged, and for which it is doubted.
_SHIFTS = np.array([(0.5 * np.cos(angle), 0.5 * np.sin(angle), 0.0) for angle in np.arange(8) * np.pi / 4])
_CONTRADICTED = 0.05  # The share of beams through walls.
_LEAD, _CHANCE = 1.0, 0.05  # Summed fit by which tracking wins a dispute, and what each scan has to beat for that.
_ON_WALLS = 0.3  # With less of a scan on the map's walls, nothing holds its pose.
_UNCONFIRMED = 20  # Views before a run ends in doubt.
_FEWEST = 10  # Views that the walls hold, in a stretch.
_BRIEF = 20  # Views. So few may be left out of a stretch without ending it.


class _Kept(NamedTuple):
    pose: Array
    odometry: Array
    tracking: bool
    origin: tuple[float, float]
    millimetres: Array


class View(NamedTuple):
    pose: Array
    kept: _Kept
    held: bool = True  # By the map's walls.

    @property
    def scan(self) -> Scan:
        return Scan(self.kept.millimetres / 1000, self.kept.origin)


class Views:
    def __init__(self) -> None:
        self._kept: list[_Kept] = []
        self._last: dict[tuple[float, float], Array] = {}  # The pose of each laser's last view.
        self._step, self._ends_tracking = _STEP, False

    def add(self, result: Result) -> None:
        scan, pose = result.observation, result.pose
        if pose is None or result.odometry is None or not isinstance(scan, Scan) or not len(scan.points):
            return
        self._ends_tracking = result.state == "tracking"
        if (last := self._last.get(scan.origin)) is not None and max(se2.separation(last, pose)) < self._step:
            return
        if len(self._last) > 16:  # A mount that moves makes ever new origins.
            self._last.clear()
        self._last[scan.origin] = pose
        points = np.rint(1000 * spread_over(scan.points, _MOST_BEAMS))
        points = points[np.abs(points).max(axis=1) < _MILLIMETRES].astype(np.int16)
        self._kept.append(_Kept(pose, result.odometry, self._ends_tracking, scan.origin, points))
        if len(self._kept) > _MOST_VIEWS:
            self._kept, self._step = self._kept[::2], 2 * self._step

    def tracked_path(self) -> list[Array]:
        """Return the (n, 2) places of each stretch that was tracked, borne out or not."""
        stretches = _runs([View(kept.pose, kept) if kept.tracking else None for kept in self._kept])
        return [np.array([view.pose[:2] for view in stretch]) for stretch in stretches]

    def borne_out(self, laser: LaserModel) -> list[list[View]]:
        """Return the stretches that can be trusted, with each pose shifted to where its scan fits best."""
        views: list[View | None] = []
        later: View | None = None
        lead = 0.0
        for kept in reversed(self._kept):
            back = se2.compose(later.pose, se2.between(later.kept.odometry, kept.odometry)) if later else kept.pose
            scan = View(kept.pose, kept).scan
            aligned, held = (laser.align(np.array([kept.pose, back]), scale * _PRIORS, scan) for scale in (1, 0))
            if aligned is None or held is None:
                later = View(back, kept)
                continue
            pose = aligned.poses[0] if aligned.fit[0] > held.fit[0] + _BETTER else kept.pose
            rival, rival_fit = aligned.poses[1], aligned.fit[1]
            if aligned.conflict[0] > _CONTRADICTED:  # Before believing that a wall has gone, try standing elsewhere.
                shifted = laser.align(kept.pose + _SHIFTS, _PRIORS[[0] * len(_SHIFTS)], scan)
                if shifted is not None and shifted.fit.max() > max(aligned.fit) + _MUCH_BETTER:
                    rival, rival_fit = shifted.poses[shifted.fit.argmax()], shifted.fit.max()
            metres, radians = se2.separation(pose, rival)
            agreed = metres < _AGREE[0] and radians < _AGREE[1]
            # The robot may have been carried, or the wheels have slipped. Then it is the way back that is wrong.
            lead = 0.0 if agreed else max(lead + aligned.fit[0] - rival_fit - _CHANCE, 0.0)
            later = View(pose if lead > _LEAD else rival, kept)
            on_walls = aligned.fit[0] + aligned.conflict[0] > _ON_WALLS
            views.append(View(pose, kept, on_walls) if agreed and kept.tracking else None)
        views.reverse()
        stretches = _runs(views, _BRIEF)
        if stretches and not self._ends_tracking:
            del stretches[-1][-_UNCONFIRMED:]
        trusted = {id(view) for run in stretches if sum(view.held for view in run) >= _FEWEST for view in run}
        # Cut at brief gaps after all: a straight line across one is not where the robot drove.
        return _runs([view if id(view) in trusted else None for view in views])


def _runs(views: list[View | None], brief: int = 0) -> list[list[View]]:
    """Cut at each leap, and at each gap but a brief one that the wheels bridge."""
    runs: list[list[View]] = []
    gap = 0
    for view in views:
        if view is None:
            gap += 1
            continue
        if not runs or gap > brief or _leaps(runs[-1][-1], view, gap > 0):
            runs.append([])
        runs[-1].append(view)
        gap = 0
    return runs


def _leaps(before: View, view: View, over_gap: bool) -> bool:
    expected = se2.compose(before.pose, se2.between(before.kept.odometry, view.kept.odometry))
    unexplained = over_gap and se2.separation(expected, view.pose)[0] > _AGREE[0]
    return unexplained or se2.separation(before.pose, view.pose)[0] > 2.0
