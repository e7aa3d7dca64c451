"""The long real drives on degraded maps, with a short or narrow laser, or without wheel odometry."""

from __future__ import annotations

import argparse
import copy
from dataclasses import replace

import numpy as np
from PIL import Image, ImageDraw

from benchmark.runs import NAMES, Run, load
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.offline.replay.trajectory import LOST_DISTANCE

Rng = np.random.Generator


def _with_cells(run: Run, cells: np.ndarray) -> Run:
    return replace(run, grid=Grid(cells.astype(np.int8), run.grid.resolution, run.grid.origin))


def _path(run: Run) -> np.ndarray:
    """Return the (column, row) of points along the true path."""
    corners = run.grid.to_cells(run.reference[run.reference_scans(), :2])
    steps = np.arange(0, len(corners) - 1, 0.1)
    return np.column_stack([np.interp(steps, np.arange(len(corners)), axis) for axis in corners.T])


def _blocks(run: Run, metres: float, share: float, rng: Rng) -> list[tuple[slice, slice]]:
    """Return a random share of the squares that the map divides into."""
    side, (height, width) = round(metres / run.grid.resolution), run.grid.cells.shape
    corners = [(row, column) for row in range(0, height - side, side) for column in range(0, width - side, side)]
    return [np.s_[row : row + side, column : column + side] for row, column in corners if rng.random() < share]


def removed(run: Run, rng: Rng) -> Run:
    """The map shows a crate of 0.4 to 1 m on every 4 m² of floor. None is there any more."""
    cells, path, metre = run.grid.cells.copy(), _path(run), 1 / run.grid.resolution
    floor = np.argwhere(cells == FREE)
    for row, column in rng.choice(floor, round(len(floor) / (4 * metre**2))):
        width, height = (rng.uniform(0.2, 0.5, 2) * metre).astype(int)
        if not (np.abs(path - (column, row)) < np.array([width, height]) + 0.3 * metre).all(axis=1).any():
            crate = cells[max(row - height, 0) : row + height, max(column - width, 0) : column + width]
            crate[:], crate[1:-1, 1:-1] = OCCUPIED, UNKNOWN
    return _with_cells(run, cells)


def unmapped(run: Run, rng: Rng, share: float = 0.5) -> Run:
    """Half of the surfaces are missing from the map, in squares of 1.5 m."""
    cells = run.grid.cells.copy()
    for block in _blocks(run, 1.5, share, rng):
        cells[block][cells[block] == OCCUPIED] = FREE
    return _with_cells(run, cells)


def refurnished(run: Run, rng: Rng) -> Run:
    """The crates have gone, and 30 % of the surfaces are missing."""
    return removed(unmapped(run, rng, 0.3), rng)


def lettered(run: Run, rng: Rng) -> Run:
    """Forty labels are written across the path, the first at its start."""
    path, ink = _path(run), Image.new("1", run.grid.cells.shape[::-1])
    for number, (column, row) in enumerate([path[0], *rng.choice(path, 39)]):
        ImageDraw.Draw(ink).text((column - 20, row - 5), f"Office {number + 10}", fill=1)
    return _with_cells(run, np.where(np.array(ink), OCCUPIED, run.grid.cells))


def rebuilt(run: Run, rng: Rng) -> Run:
    """A fifth of the map, in squares of 8 m, is turned by 90 degrees."""
    cells = run.grid.cells.copy()
    for block in _blocks(run, 8.0, 0.2, rng):
        cells[block] = np.rot90(cells[block]).copy()
    return _with_cells(run, cells)


def mis_scaled(run: Run, rng: Rng) -> Run:
    """The map is 3 % too large."""
    grid = Grid(run.grid.cells, 1.03 * run.grid.resolution, run.grid.origin)
    places = grid.to_world(run.grid.to_cells(run.reference[:, :2]))
    return replace(run, grid=grid, reference=np.column_stack([places, run.reference[:, 2]]))


def _with_laser(run: Run, max_range: float, degrees: float, noise: float, rng: Rng) -> Run:
    scans = [copy.copy(scan) for scan in run.scans]
    for scan in scans:
        bearings = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
        kept = np.flatnonzero(np.abs(bearings) <= np.radians(degrees / 2))
        ranges = np.minimum(scan.ranges[kept], 2 * max_range)
        scan.ranges = (ranges + rng.normal(0, noise * ranges**2)).astype(np.float32)
        scan.angle_min, scan.angle_max, scan.range_max = bearings[kept[0]], bearings[kept[-1]], max_range
    return replace(run, scans=scans)


def short(run: Run, rng: Rng) -> Run:
    """The laser reaches 3.5 m."""
    return _with_laser(run, 3.5, 360, 0.0, rng)


def narrow(run: Run, rng: Rng) -> Run:
    """A depth camera: 70 degrees, 6 m, and noise that grows with the square of the range."""
    return _with_laser(run, 6.0, 70, 0.004, rng)


def short_refurnished(run: Run, rng: Rng) -> Run:
    """The 3.5 m laser on the refurnished map."""
    return short(refurnished(run, rng), rng)


def no_wheels(run: Run, rng: Rng) -> Run:
    """odom_source is laser."""
    return run


CASES = {
    case.__name__: case
    for case in (
        removed,
        unmapped,
        refurnished,
        lettered,
        rebuilt,
        mis_scaled,
        short,
        narrow,
        short_refurnished,
        no_wheels,
    )
}


def measure(run: Run, case: str, seed: int) -> np.ndarray:
    """Return a row for each reference pose: error (m), is tracking, confidence, and if the error grew by over 1 m."""
    run = CASES[case](run, np.random.default_rng(seed))
    source = "laser" if case == "no_wheels" else "auto"
    results, _ = run.replay(
        run.records(np.arange(len(run.scans))), run.reference[0], random_seed=seed, odom_source=source
    )
    results = [results[scan_index] for scan_index in run.reference_scans()]
    metres = se2.separation(np.array([result.pose for result in results]), run.reference[run.reference_scans()])[0]
    states = [(result.state == "tracking", result.confidence) for result in results]
    return np.column_stack([metres, states, np.diff(metres, prepend=0) > 1])


def main(argv: list[str] | None = None) -> None:
    cases = "\n".join(f"{name}: {case.__doc__}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=cases, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", nargs="+", default=NAMES[:2])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options, off_when_confident = parser.parse_args(argv), []
    print(f"{'':32}{'median':>9}{'off':>8}{'tracking':>10}{'misled':>8}{'leaps':>7}")
    for name in options.runs:
        for case in options.cases:
            rows = np.concatenate([measure(load(name), case, seed) for seed in options.seeds])
            metres, tracking, confidence, leaps = rows.T
            off = metres > LOST_DISTANCE
            off_when_confident += off[confidence >= 0.99].tolist()
            shares = f"{off.mean():8.1%}{tracking.mean():10.1%}{(tracking * off).mean():8.1%}"
            print(f"{name:14}{case:18}{100 * np.median(metres):6.1f} cm{shares}{leaps.sum():7.0f}", flush=True)
    print(f"Of {len(off_when_confident)} poses with a confidence of 0.99 or more, {sum(off_when_confident)} were off.")


if __name__ == "__main__":
    main()
