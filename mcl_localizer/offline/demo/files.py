"""The demo's drive as files, for trying the other commands."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import yaml

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import OutputFiles
from mcl_localizer.files.maps import encode_map
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.trajectory import tum_line

if TYPE_CHECKING:  # These load numba.
    from mcl_localizer.offline.demo.run import DemoRun
    from mcl_localizer.offline.simulator import Drive

WAREHOUSE_BAGS = ("day_1", "day_2", "day_3", "later")
_BAGS = ("bag", *WAREHOUSE_BAGS)
_NAMES = (*_BAGS, "map.yaml", "map.png", "reference.tum", "landmarks.yaml", "ceiling.yaml", "ceiling.png")
HEADER_LINE = b"# Saved by mcl_localizer demo, which may replace the files that it saved here.\n"


def claim(folder: Path) -> list[Path]:
    """Make the folder, and return what may be written in it. Only an earlier demo's files are ever replaced."""
    paths = [folder / name for name in _NAMES]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        existing = [path for path in paths if os.path.lexists(path)]
        saved_by_demo = (folder / "map.yaml").is_file() and (folder / "map.yaml").read_bytes().startswith(HEADER_LINE)
        foreign_files = [
            file
            for bag in _BAGS
            for file in (folder / bag).glob("*")
            if file.name not in (f"{bag}.mcap", "metadata.yaml")
        ]
    except OSError as error:
        raise LocalizerError(f"cannot save in {folder}: {error.strerror or error}. Choose another place.") from error
    if existing and (foreign_files or not saved_by_demo):
        raise LocalizerError(f"saving would replace {existing[0]}, which no demo saved. Name a new folder.")
    return paths


def save(folder: Path, drive: Drive, demo: DemoRun) -> list[list[str]]:
    """Write the drive, and return the arguments of some commands to try on it."""
    from mcl_localizer.offline.ceiling import mosaic

    text, image = encode_map(demo.grid, "map.png")
    files = {"map.yaml": HEADER_LINE + text, "map.png": image}
    files["reference.tum"] = "".join(map(tum_line, demo.stamps, demo.truth)).encode()
    options = ["--map", str(folder / "map.yaml")]
    if (landmarks := demo.feature_maps.landmarks) is not None:
        rows = zip(landmarks.ids, landmarks.places.tolist(), strict=True)
        entries = [{"id": name, "x": x, "y": y} for name, (x, y) in rows]
        files["landmarks.yaml"] = yaml.safe_dump({"landmarks": entries}, default_flow_style=None).encode()
        reach = demo.parameters.landmark_max_range
        options = ["-p", f"landmarks_file:={folder / 'landmarks.yaml'}", "-p", f"landmark_max_range:={reach}"]
    elif demo.feature_maps.ceiling is not None:
        description, files["ceiling.png"] = mosaic.encode(demo.feature_maps.ceiling, "ceiling.png")
        files["ceiling.yaml"] = description.encode()
        options = ["-p", f"ceiling_file:={folder / 'ceiling.yaml'}"]
    with OutputFiles() as output_files:
        for name, content in files.items():
            output_files.open(folder / name, binary=True).write(content)
    bag = str(write_bag(folder / "bag", drive.records(), compressed=True))
    results = ["--reference", str(folder / "reference.tum"), "--report", str(folder / "report.html")]
    commands = [["replay", bag, *options, *results], ["check", bag, *options], ["calibrate", bag, *options]]
    return commands[:2] if any(demo.feature_maps) or demo.parameters.sonar_topics else commands
