"""How localization went at each place that the robot drove through, at its worst."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcl_localizer.offline.report.timeline import STATES
from mcl_localizer.offline.survey.lattice import Lattice
from mcl_localizer.pipeline.base.results import Result

_MAX_AXIS_RATIO = 0.7  # Chosen: a rounder covariance has no weak direction.


class Visit(NamedTuple):
    x: float
    y: float
    state: int  # An index into STATES.
    fit: float
    sigma: float  # Metres, along the widest direction.
    direction: float  # That direction in the map frame, in radians. NaN if there is none.


class Visits:
    """One visit for each square of a lattice, so that memory depends only on the map."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._by_square: dict[int, Visit] = {}

    def add(self, result: Result) -> None:
        if result.pose is None or result.covariance is None:
            return
        (xx, xy), (_, yy) = result.covariance[:2, :2].tolist()
        mean, deviation = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
        is_round = mean - deviation > _MAX_AXIS_RATIO**2 * (mean + deviation)
        direction = math.nan if is_round else math.atan2(2 * xy, xx - yy) / 2 % math.pi
        x, y, _ = result.pose.tolist()
        visit = Visit(x, y, STATES.index(result.state.value), result.fit, math.sqrt(mean + deviation), direction)
        self.merge([visit])

    def merge(self, visits: Iterable[Visit]) -> None:
        for visit in visits:
            square = self._lattice.squares(np.array([visit[:2]]))
            old, centre = self._by_square.get(square.item(), visit), self._lattice.centres(square)[0]
            central = min(old, visit, key=lambda each: math.dist(each[:2], centre))
            widest = max(old, visit, key=lambda each: each.sigma)
            worst = max(old.state, visit.state), min(old.fit, visit.fit), widest.sigma, widest.direction
            self._by_square[square.item()] = Visit(central.x, central.y, *worst)

    def all(self) -> list[Visit]:
        return list(self._by_square.values())
