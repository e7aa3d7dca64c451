"""Localize a bag, and fit the odometry's noise from how it differed from the path on the map.

Standard output is a parameter file, with the systematic drift in its comments. If the laser's scans are
badly stamped, it sets laser_timing too. The bag is replayed with the result, which must do no worse.

examples:
  mcl_localizer calibrate my_bag --map map.yaml > noise.yaml
  mcl_localizer calibrate my_bag --map map.yaml -p robot_model_type:=differential
"""

from __future__ import annotations

import argparse
import contextlib
import sys
from typing import TYPE_CHECKING

from mcl_localizer.cli.console import printed_findings
from mcl_localizer.cli.inputs import Inputs, add_input_arguments
from mcl_localizer.errors import LocalizerError

if TYPE_CHECKING:
    from mcl_localizer.core.maps.grid import Grid
    from mcl_localizer.offline.calibrate.steps import Outcome, Steps
    from mcl_localizer.offline.plan.plan import Plan
    from mcl_localizer.offline.replay.finding_log import FindingLog
    from mcl_localizer.pipeline.adapters.timing import Timing
    from mcl_localizer.pipeline.base.findings import Finding


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", metavar="BAG", help="a rosbag2 folder, a bare .mcap or .db3, or a ROS 1 .bag")
    add_input_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from mcl_localizer.offline.bags.records import LASERS
    from mcl_localizer.offline.replay.finding_log import FindingLog

    with printed_findings(sys.stderr) as log, contextlib.ExitStack() as stack:
        inputs = Inputs(arguments, log)
        bag = stack.enter_context(inputs.open_bag())
        grid, plan = inputs.load_grid(), inputs.plan(bag)
        if not any(topic.type in LASERS for topic in plan.sensors):
            raise LocalizerError(
                f"calibrate needs laser scans or clouds, and an occupancy map. One is missing for {bag.path}."
            )
        if plan.frames.uses_scan_odometry:
            raise LocalizerError(
                f"calibrate fits the noise of wheel odometry, and {bag.path} is replayed without any (odom_source: "
                "laser). That needs no calibration. If the robot has odometry, record it and leave odom_source unset."
            )
        from mcl_localizer.offline.calibrate import fit, text, validation  # Late, since it loads numba.

        steps, outcome, timing = _replay_steps(inputs, plan, grid, log)
        settings = dict(inputs.settings)
        if not outcome.tracked:
            raise LocalizerError(
                f"{bag.path} was never tracked on this map, so the drive is too short to tell, or something is wrong. "
                "Give --initial-pose, or run `mcl_localizer check` on it."
            )
        if timing is not None:  # Until it was estimated, the laser's time offset looked like odometry noise.
            settings["laser_timing"] = [round(seconds, 3) for seconds in timing]
            steps, outcome, _ = _replay_steps(inputs, inputs.plan(bag, settings), grid, FindingLog())
        model = plan.parameters.robot_model_type

        def replay_with(calibration: fit.Calibration) -> Outcome:
            tried = inputs.plan(bag, settings | calibration.settings(model))
            return _replay_steps(inputs, tried, grid, FindingLog())[1]

        validated = validation.validate(fit.calibrate(steps, plan.parameters), plan.parameters, outcome, replay_with)
        for caveat in text.caveats(validated.calibration):
            log.warn("calibration", caveat)
    print(text.fragment(validated.calibration, model, timing, text.verdict(validated)), end="", flush=True)
    return 0


def _replay_steps(
    inputs: Inputs, plan: Plan, grid: Grid | None, log: FindingLog
) -> tuple[Steps, Outcome, Timing | None]:
    """Replay the bag. Return its steps, its outcome, and the laser's timing if that had to be estimated."""
    from mcl_localizer.offline.calibrate.steps import StepCollector

    replay, collector = inputs.replay(plan, grid), StepCollector()

    def filter_finding(finding: Finding) -> Finding | None:
        collector.add_finding(finding)
        return None if finding.code == "odometry_noise" else finding  # Its advice is to run this command.

    with inputs.records(plan) as records:
        for result in log.follow(replay, records, filter_finding):
            collector.add(result, replay.pipeline.maps.laser)
    cell = used.resolution if (used := replay.pipeline.maps.grid) else 0.0
    return collector.steps(cell), collector.outcome(), replay.pipeline.examiner.learnt_timing()
