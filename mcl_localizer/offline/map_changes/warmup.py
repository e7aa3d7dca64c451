"""Compiles the kernels that compare a drive with its map, which `check` and the report use."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.base.state import State
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.sensors.laser.field import LikelihoodField
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.offline.map_changes.changes import MapChangeDetector
from mcl_localizer.pipeline.base.results import Result


def warm_up() -> None:
    """Turn round twice in a round room."""
    radii = np.hypot(*(np.indices((50, 50)) - 24.5))
    grid = Grid(np.where(radii > 20, OCCUPIED, FREE), 0.05)
    detector = MapChangeDetector()
    scan = Scan.from_ranges(np.full(200, 1.0), 0.0, 0.03)
    for step in range(40):
        pose = np.array([1.25, 1.25, 0.3 * step])
        detector.add(Result(0, State.TRACKING, 1.0, 1.0, pose, None, 0, None, True, pose, scan), grid)
    detector.changes(LikelihoodField(grid))
