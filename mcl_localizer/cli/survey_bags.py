"""Opens and replays the bags of `survey`, each with the options of its command line."""

from __future__ import annotations

import argparse
import contextlib
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mcl_localizer.cli.console import BatchProgress
from mcl_localizer.cli.inputs import Inputs, announce_compiling
from mcl_localizer.cli.signals import unwinding_on_signals
from mcl_localizer.errors import LocalizerError

if TYPE_CHECKING:
    from mcl_localizer.core.maps.grid import Grid
    from mcl_localizer.offline.bags.records import Record
    from mcl_localizer.offline.plan.plan import Plan
    from mcl_localizer.offline.replay.finding_log import FindingLog
    from mcl_localizer.offline.survey.drive import DriveSurvey
    from mcl_localizer.offline.survey.site import BagSummary, Survey

_BAG_FILES = ("metadata.yaml", "*.mcap*", "*.db3*", "*.bag*")


def for_bag(arguments: argparse.Namespace, bag: str | None) -> argparse.Namespace:
    return argparse.Namespace(**{**vars(arguments), "bag": bag, "bags": ()})


def read_inputs(arguments: argparse.Namespace, log: FindingLog) -> Inputs:
    inputs = Inputs(arguments, log)
    for finding in [entry.finding for entry in log.entries()]:
        # Here that parameter has an effect without a list.
        if finding.code == "parameter_note" and finding.level == "info" and "reflector_min" in finding.message:
            log.withdraw(finding)
    return inputs


def thresholded_map(inputs: Inputs) -> Grid:
    from mcl_localizer.core.maps.graded import thresholded

    grid = inputs.load_grid()
    assert grid is not None
    return thresholded(grid)


def in_order_of_recording(names: list[str]) -> tuple[list[int], list[Path]]:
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


def estimated_threshold(arguments: argparse.Namespace, log: FindingLog) -> float:
    """Return the intensity from which a beam is of a reflector."""
    from mcl_localizer.offline.bags.records import SCAN
    from mcl_localizer.offline.replay.finding_log import FindingLog
    from mcl_localizer.pipeline.diagnostics.intensities import IntensityHistogram

    histogram = IntensityHistogram()
    for name in arguments.bags:
        with contextlib.suppress(LocalizerError):
            inputs = Inputs(for_bag(arguments, name), FindingLog())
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


def replay_all(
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
    processes = min(arguments.jobs or workers.default_count(survey.grid.cells.size), len(names))
    if processes > 1:  # Or each worker would compile the same kernels.
        announce_compiling()
        compile_in_parallel(inputs.parameters)
        warm_up(inputs.parameters)
        warmup.warm_up()
    jobs = [partial(_replay_one, for_bag(arguments, name)) for name in names]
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
        with unwinding_on_signals(), (inputs := read_inputs(arguments, log)).open_bag() as bag:
            plan = inputs.plan(bag)
            setup = inputs.setup(plan, thresholded_map(inputs))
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
