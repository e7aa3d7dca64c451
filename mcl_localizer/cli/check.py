"""Examine a bag, a map and parameters, and list what is wrong with its cure. Give any of the three.

The exit code is 0 if nothing is wrong, 1 if there are warnings, and 2 if an input is refused.

examples:
  mcl_localizer check my_bag --map map.yaml --params nav2_params.yaml
  mcl_localizer check --map map.yaml
"""

from __future__ import annotations

import argparse
import sys
from functools import partial
from typing import TYPE_CHECKING

from mcl_localizer.cli.console import printed_findings
from mcl_localizer.cli.inputs import Inputs, add_input_arguments
from mcl_localizer.errors import LocalizerError

if TYPE_CHECKING:
    from mcl_localizer.core.maps.grid import Grid
    from mcl_localizer.offline.replay.finding_log import FindingLog


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", nargs="?", metavar="BAG", help="a rosbag2 folder, a bare .mcap or .db3, or a ROS 1 .bag")
    add_input_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if not (arguments.bag or arguments.map or arguments.params or arguments.param):
        raise LocalizerError("there is nothing to check. Give a bag, --map MAP.yaml or --params FILE.")
    with printed_findings(sys.stdout) as log:
        inputs = Inputs(arguments, log)
        grid = _usable_map(inputs, log)
        inputs.feature_maps(inputs.parameters)
        if arguments.bag:
            _examine_bag(inputs, grid, log)
    faults = sum(entry.finding.level != "info" for entry in log.entries())
    print(f"Found {faults} problem{'s' * (faults > 1)}." if faults else "Found nothing wrong.", flush=True)
    return int(faults > 0)


def _usable_map(inputs: Inputs, log: FindingLog) -> Grid | None:
    from mcl_localizer.core.maps.graded import GRADED, thresholded
    from mcl_localizer.files.maps import UnusableMap
    from mcl_localizer.pipeline.base.findings import Finding

    try:
        grid = inputs.load_grid()
    except UnusableMap as error:
        log.warn("map_unusable", str(error))
        return None
    if grid is None or inputs.map is None:
        return None
    height, width = grid.cells.shape
    cell = grid.resolution
    size = f"{width} x {height} cells at {cell:g} m, or {width * cell:.1f} x {height * cell:.1f} m"
    log.add(Finding("map_size", f"{inputs.map.path} has {size}.", "info"))
    if thresholded(grid) is not grid:
        log.add(GRADED)
    return grid


def _examine_bag(inputs: Inputs, grid: Grid | None, log: FindingLog) -> None:
    with inputs.open_bag() as bag:
        from mcl_localizer.offline.check import check  # Late, since it loads numba.

        plan = check.plan_despite_faults(partial(inputs.plan, bag, needs_map=False), inputs.settings, log)
        if plan is None:
            log.extend(check.examine_scans(bag, inputs.parameters))
            return
        log.extend(check.node_settings(plan, inputs.settings))
        with inputs.records(plan) as records:
            check.examine(plan, inputs.replay(plan, grid), records, log)
