"""The `mcl_localizer` command.

A command is a module of this package, listed in COMMANDS. Its docstring is its help text, and it has
`add_arguments(parser)` and `run(arguments) -> int`. Heavy imports go inside `run`, so that help is quick.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from mcl_localizer.cli.signals import unwinding_on_signals
from mcl_localizer.errors import LocalizerError

COMMANDS = {
    "demo": "watch a simulated robot localize",
    "replay": "localize a recorded bag, without ROS",
    "check": "find what is wrong with a bag, a map or parameters",
    "survey": "learn a site's mask, changes and reflectors from several drives",
    "calibrate": "fit the odometry's noise from a bag",
    "ceiling": "build an image of the ceiling from a bag that has a laser too",
    "compile": "compile the filter ahead of its first use",
    "node": "run the ROS 2 lifecycle node",
}
_EXIT_REFUSED = 2  # As argparse uses for bad arguments.
_EXIT_INTERRUPTED = 130  # Derived: 128 + SIGINT.
_EXIT_PIPE_CLOSED = 141  # Derived: 128 + SIGPIPE.
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|-inf|-nan", re.IGNORECASE)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Refused input gives a message and 2; a bug keeps its traceback."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Our matrices are 3 x 3: a pool of BLAS threads would only spin and take address space.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if argv is None:  # Run as a program. Garbage collection over numba's many objects would cost a second.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        return _dispatch(words)
    except LocalizerError as error:
        from mcl_localizer.cli.console import printable

        print(f"mcl_localizer: error: {printable(error)}", file=sys.stderr)
        return _EXIT_REFUSED
    except MemoryError:
        cure = "Crop the map or use larger cells, lower max_particles, or replay a part with --start and --end."
        print(f"mcl_localizer: error: out of memory. {cure}", file=sys.stderr)
        return _EXIT_REFUSED
    except KeyboardInterrupt:
        print("mcl_localizer: interrupted", file=sys.stderr)
        return _EXIT_INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it exits.
        return _EXIT_PIPE_CLOSED


def node_main() -> int:
    """Be the ROS executable, which is `mcl_localizer node` under one name."""
    sys.argv.insert(1, "node")
    return main()


def _version() -> str:
    """Return the version in package.xml: as it is in a source tree, or else as it was installed."""
    from importlib.metadata import version
    from xml.etree import ElementTree

    manifest = Path(__file__).parents[2] / "package.xml"
    return str(ElementTree.parse(manifest).findtext("version")) if manifest.exists() else version("mcl_localizer")


def _dispatch(words: list[str]) -> int:
    if words[:1] == ["node"]:  # ROS parses the node's arguments.
        return int(importlib.import_module("mcl_localizer.cli.node").run(words[1:]))
    if words == ["--version"]:
        print(f"mcl_localizer {_version()}")
        return 0
    overview = argparse.ArgumentParser(prog="mcl_localizer", description="Monte Carlo localization for ROS 2.")
    overview.add_argument("--version", action="store_true", help="print the version")
    choices = overview.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        choices.add_parser(name, help=summary)
    name = overview.parse_args(words[:1]).command
    command = importlib.import_module(f"mcl_localizer.cli.{name}")
    parser = argparse.ArgumentParser(
        prog=f"mcl_localizer {name}", description=command.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    command.add_arguments(parser)
    # argparse takes -1e-3 for an option, but not with a space in front, which int and float ignore.
    arguments = parser.parse_args([f" {w}" if _NEGATIVE_NUMBER.fullmatch(w) else w for w in words[1:]])
    with unwinding_on_signals():
        return int(command.run(arguments))
