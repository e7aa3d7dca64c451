"""Examine a bag, a map and parameters, and list what is wrong with its cure. Give any of the three.

The exit code is 0 if nothing is wrong, 1 if there are warnings, and 2 if an input is refused.

examples:
  mcl_localizer check my_bag --map map.yaml --params nav2_params.yaml
  mcl_localizer check my_bag --map map.yaml --initial-pose 1.5 -2 0.8 --json result.json
  mcl_localizer check --map map.yaml -p laser_max_range:=10 --report weak_places.html
"""

from __future__ import annotations

import argparse
import contextlib
import sys
from dataclasses import replace
from functools import partial
from typing import IO, TYPE_CHECKING, Any

from mcl_localizer.cli.console import printed_findings
from mcl_localizer.cli.inputs import Inputs, add_input_arguments, add_result_arguments, announce_compiling
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import OutputFiles, check_distinct, is_standard_output

if TYPE_CHECKING:
    from mcl_localizer.core.maps.features import FeatureMaps
    from mcl_localizer.core.maps.grid import Grid
    from mcl_localizer.offline.bags.bag import Bag
    from mcl_localizer.offline.replay.finding_log import FindingLog
    from mcl_localizer.offline.result.result import RunResult

# The notes that are printed without --verbose: how the drive went, what was not tested, and what the user may act on.
_KEY_NOTES = frozenset(
    {"states", "no_map", "frames_assumed", "bag_recorded_start"}
    | {"node_settings", "parameter_note", "no_sightings", "map_changes", "scan_angles", "intensities", "weak_places"}
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", nargs="?", metavar="BAG", help="a rosbag2 folder, a bare .mcap or .db3, or a ROS 1 .bag")
    add_input_arguments(parser)
    add_result_arguments(parser)
    parser.add_argument(
        "--report", metavar="PAGE.html", help="with a map and no bag: draw where a laser cannot pin the pose"
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="also list what was found to be in order")


def run(arguments: argparse.Namespace) -> int:
    from mcl_localizer.offline.result.document import as_document, encoded
    from mcl_localizer.offline.result.result import RunResult

    if not (arguments.bag or arguments.map or arguments.params or arguments.param):
        raise LocalizerError("there is nothing to check. Give a bag, --map MAP.yaml or --params FILE.")
    if arguments.report and arguments.bag:
        raise LocalizerError("--report draws a map alone. For a bag, use `replay --report` or `survey --report`.")
    paths = [arguments.json, arguments.report]
    text = sys.stderr if any(path and is_standard_output(path) for path in paths) else sys.stdout
    with printed_findings(text, None if arguments.verbose else _KEY_NOTES) as log, contextlib.ExitStack() as stack:
        inputs = Inputs(arguments, log)
        grid = _usable_map(inputs, log)
        feature_maps = inputs.feature_maps(inputs.parameters)
        if feature_maps.mask is not None:
            from mcl_localizer.pipeline.estimation.masks import check_mask  # Late, since it loads numba.

            check_mask(feature_maps.mask, grid, inputs.parameters)
        bag = stack.enter_context(inputs.open_bag()) if arguments.bag else None
        check_distinct(paths, inputs.files(bag))
        if arguments.report and grid is None:
            raise LocalizerError("--report needs a usable map. Give one with --map.")
        files = stack.enter_context(OutputFiles())
        document, page = (files.open(path) if path else None for path in paths)
        weak_places = None
        if bag is None and grid is not None:
            weak_places = _examine_map(inputs, grid, feature_maps, log, page)
        result = RunResult("check", []) if bag is None else _examine_bag(inputs, bag, grid, log)
        result = replace(result, findings=log.entries())
        if document:
            document.write(encoded({**as_document(result), "weak_places": weak_places}))
    problems = result.problems
    verdict = f"Found {problems} problem{'s' * (problems > 1)}." if problems else "Found nothing wrong."
    print(verdict, file=text, flush=True)
    return int(problems > 0)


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


def _examine_map(
    inputs: Inputs, grid: Grid, feature_maps: FeatureMaps, log: FindingLog, page: IO[str] | None
) -> dict[str, Any]:
    """Log and draw the places where a laser cannot pin the pose, and return them for the JSON file."""
    from mcl_localizer.core.maps.graded import thresholded  # Late, since these load numba.
    from mcl_localizer.offline.survey.page import render
    from mcl_localizer.offline.survey.site import Site
    from mcl_localizer.offline.survey.summary import weakness_document
    from mcl_localizer.offline.survey.weakness import assess_map

    announce_compiling()
    weakness, findings = assess_map(grid := thresholded(grid), inputs.parameters, feature_maps)
    log.extend(findings)
    if page and inputs.map:
        page.write(render(Site(grid, weakness), inputs.map.path.name, "check", log.entries()))
    return weakness_document(weakness)


def _examine_bag(inputs: Inputs, bag: Bag, grid: Grid | None, log: FindingLog) -> RunResult:
    """Return the result, but for its findings, which are in the log."""
    from mcl_localizer.offline.check import check  # Late, since it loads numba.
    from mcl_localizer.offline.result.result import RunResult

    result = RunResult("check", [])
    plan = check.plan_despite_faults(partial(inputs.plan, bag, needs_map=False), inputs.settings, log)
    if plan is None:
        log.extend(check.examine_scans(bag, inputs.parameters))
    else:
        log.extend(check.node_settings(plan, inputs.settings))
        setup, _ = inputs.with_recorded_start(plan, inputs.setup(plan, grid), try_unaided=False)
        outcome, proofs = check.examine(plan, setup, partial(inputs.records, plan), log)
        result = replace(result, outcome=outcome, proofs=proofs)
    check.allow_for_sim_time(inputs.settings, log)
    return result
