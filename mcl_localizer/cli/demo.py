"""Watch a simulated robot localize: it starts with no pose, drives, is carried to another room, and recovers.

examples:
  mcl_localizer demo
  mcl_localizer demo --save demo
  mcl_localizer demo --sensor sonar
  mcl_localizer demo --warehouse site
  mcl_localizer demo --seed 7 --output poses.tum --truth truth.tum
"""

from __future__ import annotations

import argparse
import contextlib
import os
import shlex
import shutil
import sys
from pathlib import Path

from mcl_localizer.cli.console import print_summary, printed_findings
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import OutputFiles, check_distinct


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="seeds simulator and filter (default: 0)")
    parser.add_argument("--filter", choices=("particle", "grid"), default="particle", help="(default: particle)")
    parser.add_argument(
        "--sensor", choices=("laser", "sonar", "landmarks", "ceiling"), default="laser", help="the robot's only sensor"
    )
    parser.add_argument("--output", metavar="poses.tum", help="write the estimate at every observation")
    parser.add_argument("--truth", metavar="truth.tum", help="write the true pose at every observation")
    parser.add_argument("--save", metavar="FOLDER", help="leave a bag, its map and the truth, to try other commands on")
    parser.add_argument("--warehouse", metavar="FOLDER", help="only write days of a warehouse, to try `survey` on")
    parser.add_argument(
        "--picture", metavar="demo.png", default="demo.png", help="where to save it (default: demo.png)"
    )


def run(arguments: argparse.Namespace) -> int:
    if not 0 <= arguments.seed < 2**63:
        raise LocalizerError(f"--seed is {arguments.seed}; give a whole number from 0 to {2**63 - 1}.")
    if arguments.warehouse:
        return _save_warehouse(arguments)
    outputs = [arguments.output, arguments.truth, arguments.picture]
    with printed_findings(sys.stderr) as log, contextlib.ExitStack() as stack:
        from mcl_localizer.offline.demo import files

        folder = Path(os.path.expanduser(arguments.save)) if arguments.save else None
        check_distinct([*outputs, *(files.claim(folder) if folder else ())])
        output_files = stack.enter_context(OutputFiles())
        poses, truth, picture = (output_files.open(path, binary=True) if path else None for path in outputs)
        print("Simulating a drive. The first run also compiles the filter, which takes a while.", file=sys.stderr)

        from mcl_localizer.offline.demo.picture import render
        from mcl_localizer.offline.demo.run import demo_drive, run_demo
        from mcl_localizer.offline.replay.trajectory import tum_line
        from mcl_localizer.parameters import Parameters

        drive = demo_drive(arguments.seed, arguments.sensor)
        demo = run_demo(drive, Parameters(random_seed=arguments.seed, filter_type=arguments.filter), log)
        for file, path in ((poses, demo.poses), (truth, demo.truth)):
            if file:
                file.write("".join(map(tum_line, demo.stamps, path)).encode())
        lines = demo.lines()
        if picture:
            picture.write(render(demo))
            lines.append(f"Picture:        {arguments.picture}")
        if folder:
            commands = files.save(folder, drive, demo)
            lines += [f"Saved:          {folder}. Try these on it; check will warn of the kidnapping."]
            lines += [f"  {shlex.join([*_program(), *words])}" for words in commands]
    print_summary(lines, outputs)
    return 0


def _save_warehouse(arguments: argparse.Namespace) -> int:
    from mcl_localizer.offline.demo import files

    if arguments.output or arguments.truth or arguments.save or arguments.sensor != "laser":
        raise LocalizerError("--warehouse only writes bags and their map. Leave out the options for the office.")
    files.claim(folder := Path(os.path.expanduser(arguments.warehouse)))
    print("Simulating four days in a warehouse.", file=sys.stderr)

    from mcl_localizer.offline.demo import warehouse

    commands = warehouse.save(folder, arguments.seed)
    lines = [f"Saved: {folder}. Replay a day of shifted stock, survey the three before it, and replay it again:"]
    print_summary(lines + [f"  {shlex.join([*_program(), *words])}" for words in commands], [])
    return 0


def _program() -> list[str]:
    """Return the words that start this program again. It may be in an environment that is not on the PATH."""
    script, on_path = Path(sys.argv[0]), shutil.which("mcl_localizer")
    if script.name != "mcl_localizer":
        return [sys.executable, "-m", "mcl_localizer"]
    return ["mcl_localizer" if on_path and script.samefile(on_path) else sys.argv[0]]
