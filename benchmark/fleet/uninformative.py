"""Faults that take information away: input that is missing, repeated or corrupt, and a map or start that is no help."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np

from mcl_localizer.core.maps.grid import UNKNOWN, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.bags.records import SCAN, Record
from mcl_localizer.offline.simulator import Drive

FAULTS = (
    "a long halt",
    "gaps in the scans",
    "held odometry",
    "repeated scans",
    "a frozen laser",
    "corrupt scans",
    "an unmapped part",
    "a wrong start",
)
_GAP_S, _GAP_PERIOD_S = 2.5, 20.0
_CORRUPT_SHARE = 0.03
_UNMAPPED_SIDE_M = 10.0


def spoil_scans(records: Iterator[Record], fault: str, during: tuple[float, float], drive: Drive) -> Iterator[Record]:
    """Yield the records as a driver with this fault would send them."""
    rng, last_ranges = np.random.default_rng([drive.seed, 1001]), None
    for record in records:
        if record.type == SCAN:
            scan, seconds = record.message, (record.time - drive.start_stamp) / 1e9
            if fault == "gaps in the scans" and seconds % _GAP_PERIOD_S > _GAP_PERIOD_S - _GAP_S:
                continue
            if fault == "repeated scans":
                yield record._replace(message=copy.deepcopy(scan))
            elif fault == "a frozen laser" and during[0] < seconds < during[1]:
                scan.ranges = last_ranges
            elif fault == "corrupt scans" and rng.random() < _CORRUPT_SHARE:
                scan.ranges = np.roll(scan.ranges, rng.integers(len(scan.ranges)))
            last_ranges = scan.ranges
        yield record


def unmapped_around(grid: Grid, pose: Array) -> Grid:
    """Return the map with a square around this pose unknown."""
    offset = pose[:2] - grid.origin[:2]
    low, high = (
        np.maximum((offset + side * _UNMAPPED_SIDE_M) / grid.resolution, 0).astype(int) for side in (-0.5, 0.5)
    )
    cells = grid.cells.copy()
    cells[low[1] : high[1], low[0] : high[0]] = UNKNOWN
    return Grid(cells, grid.resolution, grid.origin)
