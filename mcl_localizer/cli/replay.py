"""Localize a recorded bag, without ROS. Topics and frames are found in the bag unless parameters name them.

examples:
  mcl_localizer replay my_bag --map map.yaml --output poses.tum
  mcl_localizer replay run.bag --map map.yaml --initial-pose 1.5 -2 0.8 --params nav2_params.yaml -p max_beams:=120
"""

from __future__ import annotations

import argparse
import contextlib
import sys

from mcl_localizer.cli.console import Console
from mcl_localizer.cli.inputs import Inputs, add_input_arguments
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import check_distinct, is_standard_output, write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", metavar="BAG", help="a rosbag2 folder, a bare .mcap or .db3, or a ROS 1 .bag")
    add_input_arguments(parser)
    parser.add_argument("--output", metavar="poses.tum", help="write the base's pose in the map at every scan")
    parser.add_argument("--status", metavar="status.csv", help="write state, fit, pose and covariance at every scan")
    parser.add_argument("--reference", metavar="reference.tum", help="print the errors against this trajectory")
    parser.add_argument("--report", metavar="report.html", help="write a page with the path, scans, fit and findings")


def run(arguments: argparse.Namespace) -> int:
    from mcl_localizer.offline.summary import STATUS_HEADER, Summary, status_line
    from mcl_localizer.offline.trajectory import read_tum, tum_line
    from mcl_localizer.pipeline.findings import Finding

    console = Console()
    report = None
    if arguments.report:
        from mcl_localizer.offline.report.report import Report

        report = Report(console.report)
    say = report.add_finding if report else console.report
    inputs = Inputs(arguments, say)
    reference = read_tum(arguments.reference) if arguments.reference else None
    summary = Summary(keep_trajectory=reference is not None)
    outputs = [arguments.output, arguments.status, arguments.report]
    with inputs.open_bag() as bag, contextlib.ExitStack() as stack:
        check_distinct(outputs, [*inputs.files(bag), arguments.reference])
        poses, status, page = (stack.enter_context(write_atomically(path)) if path else None for path in outputs)
        grid = inputs.load_grid()
        plan = inputs.plan(bag)
        replay = inputs.start(plan, grid)
        if status:
            status.write(STATUS_HEADER)
        records = stack.enter_context(contextlib.closing(console.progress(plan.records(), plan.start, plan.end)))
        for event in report.run(replay, records, reference) if report else replay.run(records):
            if isinstance(event, Finding):
                say(event)
                continue
            summary.add(event)
            if poses and event.pose is not None:
                poses.write(tum_line(event.stamp, event.pose))
            if status:
                status.write(status_line(event))
        console.report_omissions()
        if not summary.poses or not summary.placed:  # A start pose that no scan bore out is no result.
            waiting = replay.pipeline.waiting_for()
            problem = f"{bag.path} gave no pose. " + (f"Still waiting for {waiting}." if waiting else "See above.")
            if not summary.placed:  # The inputs never came together, so there is nothing to write.
                raise LocalizerError(problem)
            say(Finding("no_pose", problem, "warning"))
        lines = summary.lines()
        if reference is not None:
            partial = (plan.start, plan.end) != (bag.start, bag.end)
            lines.append(f"Error:        {summary.against(reference, partial)}")
        if report and page:
            page.write(report.page(replay, bag.path, inputs.map.path if inputs.map else None, lines))
    piped = any(path and is_standard_output(path) for path in outputs)
    print(*lines, sep="\n", file=sys.stderr if piped else sys.stdout, flush=True)
    return 0
