"""Learn a site from drives of several days: what changes, what has changed for good, and where the reflectors are.

The bags are taken in the order of their recording. One that cannot be used is named and left out.

examples:
  mcl_localizer survey monday tuesday friday --map map.yaml --report site.html
  mcl_localizer survey drives/* --map map.yaml --mask mask.yaml --updated-map new_map.yaml
  mcl_localizer survey drives/* --map map.yaml --reflectors reflectors.yaml --initial-pose 2 1.2 0
"""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mcl_localizer.cli.console import BatchProgress, print_summary, printed_findings
from mcl_localizer.cli.inputs import Inputs, add_input_arguments, add_result_arguments, announce_compiling, map_files
from mcl_localizer.cli.signals import unwinding_on_signals
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import OutputFiles, check_distinct

if TYPE_CHECKING:
    from mcl_localizer.core.maps.grid import Grid
    from mcl_localizer.offline.bags.records import Record
    from mcl_localizer.offline.plan.plan import Plan
    from mcl_localizer.offline.replay.finding_log import FindingLog
    from mcl_localizer.offline.survey.drive import DriveSurvey
    from mcl_localizer.offline.survey.site import BagSummary, Site, Survey

_BAG_FILES = ("metadata.yaml", "*.mcap*", "*.db3*", "*.bag*")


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
        inputs = _inputs(_for_bag(arguments, None), log)
        if inputs.map is None:
            raise LocalizerError("a survey needs the one map that all drives are compared with. Give --map MAP.yaml.")
        feature_maps = inputs.feature_maps(inputs.parameters)
        order, bag_files = _in_order_of_recording(arguments.bags)
        paths = [arguments.reflectors, arguments.report, arguments.json]
        _protect_inputs(arguments, inputs, bag_files, new_map, mask)
        listing, page, document = (files.open(path) if path else None for path in paths)
        streams = {path: files.open(path, binary=True) for path in (*new_map, *mask)}
        grid = _thresholded_map(inputs)

        from mcl_localizer.offline.survey import summary  # Late, since these load numba.
        from mcl_localizer.offline.survey.page import render
        from mcl_localizer.offline.survey.site import Survey

        threshold = given = inputs.parameters.reflector_min_intensity or None
        if listing and threshold is None:
            threshold = _estimated_threshold(arguments, log)
            arguments.param = [*arguments.param, f"reflector_min_intensity:={threshold}"]
        survey = Survey(grid)
        bags = _replay_all(arguments, order, inputs, survey, log)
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


def _for_bag(arguments: argparse.Namespace, bag: str | None) -> argparse.Namespace:
    return argparse.Namespace(**{**vars(arguments), "bag": bag, "bags": ()})


def _inputs(arguments: argparse.Namespace, log: FindingLog) -> Inputs:
    inputs = Inputs(arguments, log)
    for finding in [entry.finding for entry in log.entries()]:
        # Here that parameter has an effect without a list.
        if finding.code == "parameter_note" and finding.level == "info" and "reflector_min" in finding.message:
            log.withdraw(finding)
    return inputs


def _thresholded_map(inputs: Inputs) -> Grid:
    from mcl_localizer.core.maps.graded import thresholded

    grid = inputs.load_grid()
    assert grid is not None
    return thresholded(grid)


def _in_order_of_recording(names: list[str]) -> tuple[list[int], list[Path]]:
    """Return the bags' numbers, and all their files. Why one cannot be opened is told when it is replayed."""
    from mcl_localizer.offline.bags.bag import Bag

    starts: list[int] = [0] * len(names)
    files: list[Path] = []
    for number, name in enumerate(names):
        path = Path(os.path.expanduser(name))
        with contextlib.suppress(OSError):  # A bag that cannot be read is an input too.
            files += [path, *(file for pattern in _BAG_FILES for file in path.glob(pattern))]
        with contextlib.suppress(LocalizerError), Bag(name) as bag:
            starts[number] = bag.start
            files += [*bag.files, bag.files[0].with_name("metadata.yaml")]
    return sorted(range(len(names)), key=starts.__getitem__), files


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


def _estimated_threshold(arguments: argparse.Namespace, log: FindingLog) -> float:
    """Return the intensity from which a beam is of a reflector."""
    from mcl_localizer.offline.bags.records import SCAN
    from mcl_localizer.offline.replay.finding_log import FindingLog
    from mcl_localizer.pipeline.diagnostics.intensities import IntensityHistogram

    histogram = IntensityHistogram()
    for name in arguments.bags:
        with contextlib.suppress(LocalizerError):
            inputs = Inputs(_for_bag(arguments, name), FindingLog())
            with inputs.open_bag() as bag, inputs.records(inputs.plan(bag), "reading intensities") as records:
                for record in (record for record in records if record.type == SCAN):
                    histogram.add(record.message)
        if histogram.threshold() is not None:
            break
    if finding := histogram.finding():
        log.add(finding)
    if (threshold := histogram.threshold()) is not None:
        return threshold
    raise LocalizerError(
        "--reflectors needs scans in which reflectors are brighter than walls, and no bag shows such, so nothing was "
        "written. Give -p reflector_min_intensity:=VALUE, or leave --reflectors out."
    )


def _replay_all(
    arguments: argparse.Namespace, order: list[int], inputs: Inputs, survey: Survey, log: FindingLog
) -> list[BagSummary]:
    """Add each usable bag to the survey. Return a summary of every bag, in the order of the command line."""
    from mcl_localizer.compiling.pool import compile_in_parallel
    from mcl_localizer.compiling.warmup import warm_up
    from mcl_localizer.offline.map_changes import warmup
    from mcl_localizer.offline.replay.finding_log import Entry
    from mcl_localizer.offline.survey import workers
    from mcl_localizer.offline.survey.site import BagSummary
    from mcl_localizer.pipeline.base.findings import Finding

    names = [arguments.bags[number] for number in order]
    processes = min(arguments.jobs or workers.default_count(), len(names))
    if processes > 1:  # Or each worker would compile the same kernels.
        announce_compiling()
        compile_in_parallel(inputs.parameters)
        warm_up(inputs.parameters)
        warmup.warm_up()
    jobs = [partial(_replay_one, _for_bag(arguments, name)) for name in names]
    summaries: dict[int, BagSummary] = {}
    originals: dict[int, str] = {}  # The name of each bag that is used, by its checksum.
    with (
        BatchProgress(len(names)) as bar,
        contextlib.closing(workers.in_order(jobs, processes, bar.update)) as results,
    ):
        for count, (number, name, result) in enumerate(zip(order, names, results, strict=True)):
            if isinstance(result, workers.Died):
                result = BagSummary(name, [], left_out=f"its replay ended with exit code {result}. Try --jobs 1."), None
            summary, drive = result
            if drive and drive.checksum in originals:
                summary = summary._replace(left_out=f"it is the same recording as {originals[drive.checksum]}.")
            if drive and not summary.left_out:
                originals[drive.checksum] = name
                survey.add(drive)
                _pass_on(summary, log)
            else:
                log.add(finding := Finding("survey_bag_left_out", f"{name} is left out: {summary.left_out}"))
                summary.findings.insert(0, Entry(finding._replace(level="error")))
            summaries[number] = summary
            bar.finish(count, f"{name}: {'left out' if summary.left_out else summary.outcome.describe_states()}")
    return [summaries[number] for number in sorted(summaries)]


def _pass_on(bag: BagSummary, log: FindingLog) -> None:
    """Name the problems of a bag that are its own, and not those of the map or the parameters."""
    from mcl_localizer.pipeline.base.findings import Finding

    shared = {entry.finding for entry in log.entries()}
    problems = [entry for entry in bag.findings if entry.finding.level != "info" and entry.finding not in shared]
    if problems:
        more = f" `mcl_localizer check` lists {len(problems) - 1} more." * (len(problems) > 1)
        log.add(Finding("survey_bag_problem", f"{bag.name}: {problems[0]}{more}"))


def _replay_one(
    arguments: argparse.Namespace, on_progress: Callable[[float], None]
) -> tuple[BagSummary, DriveSurvey | None]:
    from mcl_localizer.offline.replay.finding_log import FindingLog
    from mcl_localizer.offline.survey.drive import survey_drive
    from mcl_localizer.offline.survey.site import BagSummary

    log = FindingLog()
    try:
        with unwinding_on_signals(), (inputs := _inputs(arguments, log)).open_bag() as bag:
            plan = inputs.plan(bag)
            setup = inputs.setup(plan, _thresholded_map(inputs))
            setup, _ = inputs.with_recorded_start(plan, setup, try_unaided=False, quiet=True)
            drive = survey_drive(plan, setup, _reporting(plan, on_progress), log)
    except LocalizerError as error:
        return BagSummary(arguments.bag, log.entries(), left_out=str(error)), None
    except MemoryError:
        return BagSummary(arguments.bag, log.entries(), left_out="memory ran out. Lower --jobs."), None
    assert drive.evidence is not None
    scale = drive.reflectors.scale if drive.reflectors else None
    return BagSummary(arguments.bag, log.entries(), drive.outcome, None, drive.evidence.used_metres, scale), drive


def _reporting(plan: Plan, on_progress: Callable[[float], None]) -> Iterator[Record]:
    """Yield the plan's records, and report each hundredth of them."""
    done = 0
    for record in plan.records():
        if (hundredths := 100 * (record.time - plan.start) // max(plan.end - plan.start, 1)) > done:
            done = hundredths
            on_progress(min(done / 100, 1.0))
        yield record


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
