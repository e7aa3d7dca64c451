"""Learn a site from drives of several days: what changes, what has changed for good, and where the reflectors are.

The bags are taken in the order of their recording. One that cannot be used is named and left out.

examples:
  mcl_localizer survey monday tuesday friday --map map.yaml --report site.html
  mcl_localizer survey drives/* --map map.yaml --mask mask.yaml --updated-map new_map.yaml
  mcl_localizer survey drives/* --map map.yaml --reflectors reflectors.yaml --initial-pose 2 1.2 0
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mcl_localizer.cli import survey_bags
from mcl_localizer.cli.console import print_summary, printed_findings
from mcl_localizer.cli.inputs import Inputs, add_input_arguments, add_result_arguments, map_files
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import OutputFiles, check_distinct

if TYPE_CHECKING:
    from mcl_localizer.offline.survey.site import Site


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bags", nargs="+", metavar="BAG", help="rosbag2 folders, bare .mcap or .db3 files, or ROS 1 .bag files")
    add_input_arguments(parser)
    add_result_arguments(parser)
    add("--mask", metavar="MASK.yaml", help="write what differed from drive to drive, with a PNG beside it")
    add("--updated-map", metavar="NEW.yaml", help="write the map with the changes that stayed, with a PNG beside it")
    add("--reflectors", metavar="LIST.yaml", help="write the fixed reflectors, as a landmarks_file")
    add("--report", metavar="PAGE.html", help="write a page with weak places, halts, changes and reflectors")
    add("--overwrite", action="store_true", help="let an output replace the map, mask or list that it succeeds")
    add("--jobs", type=int, metavar="N", help="bags replayed at once (default: as cores and memory allow)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.jobs is not None and arguments.jobs < 1:
        raise LocalizerError(f"--jobs is {arguments.jobs}; it must be 1 or more.")
    with printed_findings(sys.stderr) as log, OutputFiles() as files:
        from mcl_localizer.files.maps import encode_map

        new_map = map_files("--updated-map", arguments.updated_map) if arguments.updated_map else ()
        mask = map_files("--mask", arguments.mask) if arguments.mask else ()
        inputs = survey_bags.read_inputs(survey_bags.for_bag(arguments, None), log)
        if inputs.map is None:
            raise LocalizerError("a survey needs the one map that all drives are compared with. Give --map MAP.yaml.")
        feature_maps = inputs.feature_maps(inputs.parameters)
        order, bag_files = survey_bags.in_order_of_recording(arguments.bags)
        paths = [arguments.reflectors, arguments.report, arguments.json]
        _protect_inputs(arguments, inputs, bag_files, new_map, mask)
        listing, page, document = (files.open(path) if path else None for path in paths)
        streams = {path: files.open(path, binary=True) for path in (*new_map, *mask)}
        grid = survey_bags.thresholded_map(inputs)

        from mcl_localizer.offline.survey import summary  # Late, since these load numba.
        from mcl_localizer.offline.survey.page import render
        from mcl_localizer.offline.survey.site import Survey

        threshold = given = inputs.parameters.reflector_min_intensity or None
        if listing and threshold is None:
            threshold = survey_bags.estimated_threshold(arguments, log)
            arguments.param = [*arguments.param, f"reflector_min_intensity:={threshold}"]
        survey = Survey(grid)
        bags = survey_bags.replay_all(arguments, order, inputs, survey, log)
        if not survey.drives:
            raise LocalizerError("none of the bags could be used, so nothing was written. See above.")
        if threshold == given and (finding := survey.intensities.finding(given or 0.0)):
            log.add(finding)
        site = survey.conclude(bags, feature_maps, log)
        assert site.changes is not None
        for names, make in ((new_map, site.changes.updated_map), (mask, site.changes.mask)):
            for path, content in zip(names, encode_map(make(), names[1].name) if names else (), strict=True):
                streams[path].write(content)
        if listing:
            listing.write(_reflector_list(site, threshold))
        if page:
            page.write(render(site, inputs.map.path.name, "survey", log.entries()))
        if document:
            document.write(summary.to_json(site, log.entries(), threshold))
    print_summary([*summary.summary_lines(site), *_deployment(arguments, threshold)], paths)
    return 0


def _protect_inputs(
    arguments: argparse.Namespace,
    inputs: Inputs,
    bag_files: list[Path],
    new_map: tuple[Path, ...],
    mask: tuple[Path, ...],
) -> None:
    """With --overwrite an output may replace the input of its own kind, and no other."""
    from mcl_localizer.files.maps import describe_map

    assert inputs.map is not None
    old_mask = describe_map(name) if (name := inputs.parameters.ignore_mask_file) else None
    successions: tuple[tuple[Sequence[str | Path | None], Sequence[str | Path]], ...] = (
        (new_map, [inputs.map.path, inputs.map.image]),
        (mask, [old_mask.path, old_mask.image] if old_mask else []),
        ([arguments.reflectors], [inputs.parameters.landmarks_file]),
        ([arguments.report, arguments.json], []),
    )
    check_distinct(path for outputs, _ in successions for path in outputs)
    for outputs, predecessors in successions:
        check_distinct(outputs, [*bag_files, *(path for path in inputs.files(None) if path not in predecessors)])
        if not arguments.overwrite:
            check_distinct(outputs, predecessors, "Choose another name, or give --overwrite.")


def _reflector_list(site: Site, threshold: float | None) -> str:
    from mcl_localizer.offline.survey.reflectors import encode_reflectors
    from mcl_localizer.offline.survey.summary import summary_lines

    if not site.listed:
        (facts,) = (line for line in summary_lines(site) if line.startswith("Reflectors"))
        raise LocalizerError(
            f"no fixed reflector was found from an intensity of {threshold:g} on, so nothing was written "
            f"({' '.join(facts.split())}). Set reflector_min_intensity, or leave --reflectors out."
        )
    return encode_reflectors(site.listed)


def _deployment(arguments: argparse.Namespace, threshold: float | None) -> Iterable[str]:
    settings = {"map_file": arguments.updated_map, "ignore_mask_file": arguments.mask}
    if arguments.reflectors:
        settings |= {"landmarks_file": arguments.reflectors, "reflector_min_intensity": f"{threshold}"}
    if words := [f"-p {name}:={value}" for name, value in settings.items() if value]:
        yield f"{'To use them:':14}{' '.join(words)}"
    if arguments.updated_map:
        yield f"{'Caution:':14}painted glass and keep-out lines count as gone: look the new map over."
