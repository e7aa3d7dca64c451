"""Options and files shared by the commands that read a bag."""

from __future__ import annotations

import argparse
import contextlib
import math
import sys
from collections.abc import Generator, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from mcl_localizer.cli.console import progress
from mcl_localizer.errors import LocalizerError

if TYPE_CHECKING:
    from mcl_localizer.core.maps.features import FeatureMaps
    from mcl_localizer.core.maps.grid import Grid
    from mcl_localizer.offline.bags.bag import Bag
    from mcl_localizer.offline.bags.records import Record
    from mcl_localizer.offline.plan.plan import Plan
    from mcl_localizer.offline.recorded.start import Unaided
    from mcl_localizer.offline.replay.finding_log import FindingLog
    from mcl_localizer.offline.replay.replay import Replay
    from mcl_localizer.offline.replay.setup import Setup
    from mcl_localizer.parameters import Parameters


def finite(text: str) -> float:
    """An argparse type for numbers."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


@cache
def announce_compiling() -> None:
    """Print one notice if a kernel has to be compiled, to explain the delay."""
    from mcl_localizer.kernels import jit

    @cache
    def say() -> None:
        print("Compiling the filter. That takes a while, but only after installing or upgrading.", file=sys.stderr)

    jit.on_compiling(say)


def map_files(option: str, name: str) -> tuple[Path, Path]:
    """Return the YAML file that an option names for output, and the image beside it."""
    if (path := Path(name)).suffix.lower() not in (".yaml", ".yml"):
        raise LocalizerError(f"{option} is {name}; give the name of a YAML file. Its image is written beside it.")
    return path, path.with_suffix(".png")


def add_parameter_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--params", action="append", default=[], metavar="FILE", help="a ROS parameter file; a later one wins")
    add("-p", "--param", action="append", default=[], metavar="NAME:=VALUE", help="a parameter; wins over the file")
    add("--namespace", metavar="NAME", help="the robot's namespace, if the bag or parameter file has several robots")


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add every option that `Inputs` reads, except `bag`."""
    add = parser.add_argument
    add("--map", metavar="MAP.yaml", help="map_server's YAML file (default: map_file, or else the bag's map)")
    add_parameter_arguments(parser)
    add("--initial-pose", nargs=3, type=finite, metavar=("X", "Y", "YAW"), help="m and rad (default: search the map)")
    add("--seed", type=int, metavar="N", help="seed of the filter (default: random_seed if it is set, or else 0)")
    add("--start", type=finite, default=0.0, metavar="SECONDS", help="begin this far into the recording")
    add("--end", type=finite, default=math.inf, metavar="SECONDS", help="stop this far into the recording")
    add("--ignore-topic", action="append", default=[], metavar="TOPIC", help="act as if the bag lacked this topic")


def add_result_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `replay` and `check` share beyond those."""
    add = parser.add_argument
    add("--no-recorded-start", action="store_true", help="do not start from the pose of a localizer in the bag")
    add("--json", metavar="FILE", help="write states, halts, jumps, errors and findings, for programs")


class Inputs:
    """The parameters, map and bag of a command line. Each step is checked before a slower one begins."""

    def __init__(self, arguments: argparse.Namespace, log: FindingLog) -> None:
        from mcl_localizer.files.maps import describe_map
        from mcl_localizer.files.parameter_files import read_sources
        from mcl_localizer.offline.plan.recording import find_manifest, recorded_settings
        from mcl_localizer.parameters import read_settings
        from mcl_localizer.parameters.values import is_misspelling
        from mcl_localizer.pipeline.base.findings import Finding

        self._arguments = arguments
        self._log = log
        sources = [*map(Path, arguments.params), *arguments.param]
        self.settings = read_sources(sources, arguments.namespace, warn=self._log.warn)
        self.manifest = find_manifest(arguments.bag) if arguments.bag else None  # Of a flight recorder's file.
        if self.manifest is not None:
            self.settings |= recorded_settings(self.manifest, self.settings)
        self.parameters, notes = read_settings(self.settings)
        for note in notes:
            self._log.add(Finding("parameter_note", note, "warning" if is_misspelling(note) else "info"))
        if arguments.seed is not None and arguments.seed < 0:
            raise LocalizerError(f"--seed is {arguments.seed}; it must be 0 or more.")
        if arguments.seed is not None or self.parameters.random_seed < 0:  # A replay is always repeatable.
            self.settings["random_seed"] = arguments.seed or 0
        path = arguments.map or self.parameters.map_file
        self.map = describe_map(path, self._log.warn) if path else None
        self._mask = describe_map(self.parameters.ignore_mask_file) if self.parameters.ignore_mask_file else None

    def open_bag(self) -> Bag:
        """Open the bag, for a `with` block."""
        from mcl_localizer.offline.bags.bag import Bag

        return Bag(self._arguments.bag, self._log.warn)

    def files(self, bag: Bag | None) -> list[str | Path]:
        """Return every file that is read, which no output may replace."""
        recording = [*bag.files, bag.files[0].with_name("metadata.yaml")] if bag else []
        feature_maps = filter(None, (self.parameters.landmarks_file, self.parameters.ceiling_file))
        return [
            *recording,
            *feature_maps,
            *self._arguments.params,
            *(file for each in (self.map, self._mask) if each for file in (each.path, each.image)),
        ]

    def load_grid(self) -> Grid | None:
        """Return the map, unless it is to come from the bag."""
        from mcl_localizer.files.maps import usable_map

        return usable_map(self.map, self._log.warn) if self.map else None

    def feature_maps(self, parameters: Parameters) -> FeatureMaps:
        """Return the landmarks, the ceiling and the mask that these parameters name."""
        from mcl_localizer.offline.plan.recording import feature_maps_for

        return feature_maps_for(parameters, self.manifest, self._log.warn)

    def _namespace(self, bag: Bag) -> str:
        """Return the robot's namespace: as given, or else the parameter files', if the bag has scans in it."""
        from mcl_localizer.offline.bags.records import LASERS

        if self._arguments.namespace is not None:
            return str(self._arguments.namespace)
        scans = [topic.name for topic in bag.topics if topic.type in LASERS]
        return next(
            (space for space in self.settings.namespaces if any(name.startswith(f"/{space}/") for name in scans)), ""
        )

    def plan(self, bag: Bag, settings: Mapping[str, object] | None = None, needs_map: bool = True) -> Plan:
        """Choose topics and frames, and note the choices. Without `needs_map`, a bag that has no map will do."""
        from mcl_localizer.offline.plan.plan import Plan

        arguments = self._arguments
        recorded = self.manifest and self.feature_maps(self.parameters).landmarks
        plan = Plan(
            bag,
            self.settings if settings is None else settings,
            wants_map=self.map is None,
            needs_map=self.map is None and needs_map,
            needs_start=arguments.initial_pose is None and not self.parameters.set_initial_pose,
            start=arguments.start,
            end=arguments.end,
            namespace=self._namespace(bag),
            ignored=arguments.ignore_topic,
            landmarks=recorded,
        )
        self._log.extend(plan.findings)
        return plan

    def setup(self, plan: Plan, grid: Grid | None) -> Setup:
        """Return what a replay of the plan's records is given."""
        from mcl_localizer.offline.replay.setup import Setup  # Last, since it loads numba.

        announce_compiling()
        start = self._arguments.initial_pose
        if start is None and self.manifest and not (self._arguments.start or plan.parameters.set_initial_pose):
            start = self.manifest.start_pose
        return Setup(plan.parameters, grid, start, self.feature_maps(plan.parameters))

    def replay(self, plan: Plan, grid: Grid | None) -> Replay:
        """Return the localizer, ready for the plan's records."""
        return self.setup(plan, grid).replay()

    def with_recorded_start(
        self, plan: Plan, setup: Setup, try_unaided: bool, quiet: bool = False
    ) -> tuple[Setup, Unaided | None]:
        """Unless the command line gives a start pose, take that of a recorded localizer if it fits the map."""
        from mcl_localizer.offline.recorded.start import recorded_start

        # A parameter file's pose is where the node starts, and a recording may begin anywhere.
        is_given = setup.has_start and any("initial_pose" in setting for setting in self._arguments.param)
        if is_given or setup.start is not None or self.manifest or self._arguments.no_recorded_start:
            return setup, None
        read = partial(self.records, plan, quiet=quiet)
        found = recorded_start(plan, setup, read, self._arguments.ignore_topic, try_unaided)
        if found is None:
            return setup, None
        self._log.add(found.finding)
        return replace(setup, start=found.pose), found.unaided

    def records(
        self, plan: Plan, label: str = "", quiet: bool = False
    ) -> contextlib.closing[Generator[Record, None, None]]:
        """Return the plan's records with a progress bar unless `quiet`, for a `with` block."""
        return contextlib.closing(progress(plan.records(), plan.start, plan.end, label, quiet))
