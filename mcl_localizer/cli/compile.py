"""Compile the filter into its cache now, so that no later start has to. It says where the cache is.

With parameters, only the models that they choose are compiled. Without any, all are.

examples:
  mcl_localizer compile
  mcl_localizer compile --params nav2_params.yaml
"""

from __future__ import annotations

import argparse
import os
import sys
import time
from pathlib import Path

from mcl_localizer.cli.console import printable
from mcl_localizer.cli.inputs import add_parameter_arguments
from mcl_localizer.errors import LocalizerError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parameter_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from mcl_localizer.files.parameter_files import read_sources
    from mcl_localizer.parameters import read_settings

    sources = [*map(Path, arguments.params), *arguments.param]
    parameters, notes = read_settings(read_sources(sources, arguments.namespace))
    for note in notes:
        print(f"warning: {printable(note)}", file=sys.stderr)
    print("Compiling the filter. This can take minutes on a small computer.", file=sys.stderr)
    started = time.monotonic()

    from mcl_localizer.compiling.pool import cache_problem, compile_in_parallel
    from mcl_localizer.compiling.warmup import EVERY_MODEL, warm_up
    from mcl_localizer.kernels.jit import KERNELS, UNPATCHED
    from mcl_localizer.offline.map_changes import warmup as changes

    variants = [parameters] if sources else EVERY_MODEL
    compile_in_parallel(*variants)
    warm_up(*variants)
    if not sources:
        changes.warm_up()
    if problem := cache_problem():
        raise LocalizerError(problem)
    if UNPATCHED:
        raise LocalizerError("nothing was saved, since this numba's cache cannot be used. See above.")
    if not (folders := [kernel.stats.cache_path for kernel in KERNELS]):
        raise LocalizerError("numba's compiler is switched off. Unset NUMBA_DISABLE_JIT.")
    where = "the __pycache__ folders under " if folders[0].endswith("__pycache__") else ""
    print(f"Ready after {time.monotonic() - started:.1f} s. The cache is in {where}{os.path.commonpath(folders)}")
    return 0
