"""Localize a recorded bag, without ROS. Topics and frames are found in the bag unless parameters name them.

If the bag holds another localizer's map -> odom or amcl_pose, it starts there, and the two are compared.
A file of the node's flight recorder brings its own map, parameters and start pose.

examples:
  mcl_localizer replay my_bag --map map.yaml --output poses.tum
  mcl_localizer replay bag_with_amcl --map map.yaml --report report.html --output-bag run.mcap
  mcl_localizer replay RECORDING.mcap --report report.html
  mcl_localizer replay run.bag --map map.yaml --initial-pose 1.5 -2 0.8 --params nav2_params.yaml -p max_beams:=120
  mcl_localizer replay my_bag --map map.yaml --updated-map new_map.yaml --report report.html
"""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mcl_localizer.cli.console import print_summary, printed_findings
from mcl_localizer.cli.inputs import Inputs, add_input_arguments, add_result_arguments, map_files
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import OutputFiles, check_distinct

if TYPE_CHECKING:
    from mcl_localizer.offline.bags.records import Record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bag", metavar="BAG", help="a rosbag2 folder, a bare .mcap or .db3, or a ROS 1 .bag")
    add_input_arguments(parser)
    add_result_arguments(parser)
    add("--output", metavar="poses.tum", help="write the base's pose in the map at every scan")
    add("--status", metavar="status.csv", help="write state, fit, pose and covariance at every scan")
    add("--reference", metavar="reference.tum", help="print the errors against this trajectory")
    add("--report", metavar="report.html", help="write a page with the path, scans, fit and findings")
    add("--output-bag", metavar="OUT.mcap", help="write map, scans, TF, pose and particles, for Foxglove or RViz")
    add("--updated-map", metavar="NEW.yaml", help="write the map as this drive corrects it, with a PNG beside it")


def run(arguments: argparse.Namespace) -> int:
    with printed_findings(sys.stderr) as log, contextlib.ExitStack() as stack:
        from mcl_localizer.offline.replay.trajectory import read_tum

        new_map = map_files("--updated-map", arguments.updated_map) if arguments.updated_map else ()
        if arguments.output_bag and not arguments.output_bag.endswith(".mcap"):
            raise LocalizerError(f"--output-bag is {arguments.output_bag}; give a name that ends in .mcap.")
        inputs = Inputs(arguments, log)
        reference = read_tum(arguments.reference) if arguments.reference else None
        bag = stack.enter_context(inputs.open_bag())
        paths = [arguments.output, arguments.status, arguments.report, arguments.json]
        check_distinct([*paths, *new_map, arguments.output_bag], [*inputs.files(bag), arguments.reference])
        files = stack.enter_context(OutputFiles())
        poses, status, page, document = (files.open(path) if path else None for path in paths)
        map_streams = [files.open(path, binary=True) for path in new_map]
        write = stack.enter_context(_output_bag(files, arguments.output_bag)) if arguments.output_bag else None
        grid, plan = inputs.load_grid(), inputs.plan(bag)
        setup, unaided = inputs.with_recorded_start(plan, inputs.setup(plan, grid), try_unaided=True)
        replay = setup.replay()
        records = stack.enter_context(inputs.records(plan))

        from mcl_localizer.offline.check.check import with_applicable_advice  # Late, since these load numba.
        from mcl_localizer.offline.export.outputs import Outputs, RequestedOutputs
        from mcl_localizer.offline.result import text
        from mcl_localizer.offline.result.document import to_json

        wanted = RequestedOutputs(poses, status, reference, bool(page), bool(new_map), write, bool(document))
        outputs = Outputs(plan, replay.pipeline, wanted, arguments.ignore_topic, inputs.manifest)
        for result in log.follow(replay, outputs.watch(records), partial(with_applicable_advice, plan)):
            outputs.add(result)
        run_result = outputs.finish(bag.path, replay.outcome(), log, unaided)
        if page:
            page.write(outputs.report(bag.path, inputs.map.path if inputs.map else None, run_result))
        if document:
            document.write(to_json(run_result))
        lines = text.comparison_lines(run_result) + text.stretch_lines(run_result) + text.drive_lines(run_result)
        if new_map:
            for stream, content in zip(map_streams, outputs.updated_map(new_map[1].name), strict=True):
                stream.write(content)
            lines.append(f"Updated map:  {new_map[0]}. Painted glass and keep-out lines count as gone: look it over.")
    print_summary(lines, paths)
    return 0


@contextlib.contextmanager
def _output_bag(files: OutputFiles, name: str) -> Iterator[Callable[[Record], None]]:
    from mcl_localizer.offline.bags.writing import mcap_writer

    with mcap_writer(files.open(name, binary=True), Path(name)) as write:
        yield write
