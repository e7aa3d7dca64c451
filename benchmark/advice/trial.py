"""Runs `check` on one robot as a user would, follows its cures, and scores both against the truth."""

from __future__ import annotations

import contextlib
import io
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmark.advice.faults import FAULTS, Robot, draw_faults, sound_robot
from mcl_localizer.cli.main import main
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.files.maps import encode_map
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.diagnostics.causes import OUTCOMES

_COLD_SHARE = 0.25  # Of the miswired robots, that are given no initial pose.
_WORSE_FACTOR = 1.1  # Two replays with other seeds differ by about this much, plus the margin.
_WORSE_MARGIN = 0.02


class Score(NamedTuple):
    description: str
    faults: list[str]
    codes: list[str]  # Of the warnings and errors, in their order.
    control_codes: list[str]  # The same for the sound robot.
    errors: tuple[float, float] | None  # Of the pose, before and after following the cures, if there were any.

    @property
    def true_codes(self) -> set[str]:
        return {code for fault in self.faults for code in FAULTS[fault].codes}

    @property
    def is_cause_first(self) -> bool:
        return bool(self.codes) and self.codes[0] in self.true_codes

    @property
    def false_codes(self) -> list[str]:
        """A finding that only says how the drive went names no cause."""
        return [code for code in self.codes if code not in self.true_codes and code not in OUTCOMES]

    @property
    def is_worse(self) -> bool:
        return self.errors is not None and self.errors[1] > _WORSE_FACTOR * self.errors[0] + _WORSE_MARGIN

    def __str__(self) -> str:
        cured = "; error {:.2f} -> {:.2f}".format(*self.errors) if self.errors else ""
        control = f"; when sound: {', '.join(self.control_codes)}" * bool(self.control_codes)
        return f"{' + '.join(self.faults)}: {', '.join(self.codes) or 'nothing'}{cured}{control} ({self.description})"


def score(seed: int) -> Score:
    rng = np.random.default_rng([seed, 1])
    robot = sound = sound_robot(seed)
    for name in (faults := draw_faults(rng)):
        robot = FAULTS[name].apply(robot, rng)
    is_cold = rng.random() < _COLD_SHARE
    result, errors = check(robot, is_cold), None
    # Of two causes that a finding names, the user's test picks the true one. Mending the odometry is no replay's job.
    cures = [cure for cure in result["cures"] if cure["code"] != "odometry_mirrored" or "wheels swapped" not in faults]
    if cures:
        errors = pose_error(robot, is_cold), pose_error(cured(robot, cures), is_cold)
    description = robot.case.description.removesuffix(", no fault") + ", no initial pose" * is_cold
    return Score(description, faults, _problems(result), _problems(check(sound, False)), errors)


def check(robot: Robot, is_cold: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, content in zip(("map.yaml", "map.png"), encode_map(robot.grid, "map.png"), strict=True):
            (folder / file).write_bytes(content)
        words = [write_bag(folder / "bag", robot.records), "--map", folder / "map.yaml", "--json", folder / "out.json"]
        words += [] if is_cold else ["--initial-pose", *(f"{value:.3f}" for value in _start(robot))]
        words += [word for name, value in robot.parameters.items() for word in ("-p", f"{name}:={value}")]
        with contextlib.redirect_stdout(io.StringIO()):
            main(["check", *map(str, words)])
        result: dict[str, Any] = json.loads((folder / "out.json").read_text())
    return result


def pose_error(robot: Robot, is_cold: bool) -> float:
    """Replay the whole drive with a new seed. Return the mean of metres plus radians, each scan's capped at 1."""
    parameters, _ = read_settings({"random_seed": 1, **robot.parameters})
    replay = Replay(parameters, robot.grid, None if is_cold else _start(robot))
    results = [event for event in replay.run(robot.records) if isinstance(event, Result)]
    poses = np.array([result.pose if result.publishable else (np.inf, 0, 0) for result in results])
    metres, radians = se2.separation(poses, robot.truth([result.stamp for result in results]))
    return float(np.minimum(metres + radians, 1.0).mean())


def _start(robot: Robot) -> Array:
    return robot.truth([robot.case.drive.start_stamp])[0]


def _problems(result: dict[str, Any]) -> list[str]:
    return [finding["code"] for finding in result["findings"] if finding["level"] != "info"]


def cured(robot: Robot, cures: list[dict[str, Any]]) -> Robot:
    for cure in cures:
        robot = replace(
            robot,
            parameters={**robot.parameters, **cure["parameters"]},
            resolution=cure["map_resolution"] or robot.resolution,
            mirrored=robot.mirrored != cure["flips_map"],
        )
        if factor := cure["increment_factor"]:
            robot = robot.with_scans(lambda scan, factor=factor: _rescale(scan, factor))  # type: ignore[misc]
    return robot


def _rescale(scan: Any, factor: float) -> None:
    """Mend the driver of a laser whose fan is centred, as those of the fleet are."""
    scan.angle_increment *= factor
    scan.angle_min = -scan.angle_increment * len(scan.ranges) / 2
