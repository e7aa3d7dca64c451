"""What a recording holds besides messages. docs/recorder.md describes the format."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.maps.features import Ceiling, FeatureMaps, Landmarks
from mcl_localizer.errors import LocalizerError
from mcl_localizer.recording import mcap

FORMAT_VERSION = 1  # Raise it only for a change that an older reader would misread. New keys are ignored.
LIBRARY = "mcl_localizer flight recorder"  # In the MCAP header, where it marks a file as a recording.
_MANIFEST_NAME = "recording.json"
_CEILING_NAME = "ceiling.f32"


class Event(NamedTuple):
    """Something that the node did or said. `stamp` is in nanoseconds, on the clock of the observations' stamps."""

    stamp: int
    kind: str  # trigger, state, lock, or the level of a finding.
    text: str


class Manifest(NamedTuple):
    parameters: dict[str, Any]  # All of them, by ROS name.
    sensors: dict[str, list[str]]  # The full names of the observation topics, by the parameter that named them.
    start_pose: tuple[float, ...] | None  # x, y and yaw at the first observation, if the node had a pose to publish.
    events: list[Event]
    feature_maps: FeatureMaps


def write_manifest(writer: mcap.Writer, manifest: Manifest) -> None:
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "parameters": manifest.parameters,
        "sensors": manifest.sensors,
        "start_pose": manifest.start_pose,
        "events": [event._asdict() for event in manifest.events],
    }
    landmarks, ceiling, _ = manifest.feature_maps  # The mask may change, so it is among the messages.
    if landmarks is not None:
        document["landmarks"] = {"ids": landmarks.ids, "positions": landmarks.places.tolist()}
        if landmarks.sigmas is not None:
            document["landmarks"]["sigmas"] = landmarks.sigmas.tolist()
    if ceiling is not None:
        document["ceiling"] = {
            "shape": ceiling.levels.shape,
            "resolution": ceiling.resolution,
            "origin": ceiling.origin,
        }
    writer.attach(_MANIFEST_NAME, "application/json", json.dumps(document).encode())
    if ceiling is not None:
        levels = np.ascontiguousarray(ceiling.levels, "<f4")
        writer.attach(_CEILING_NAME, "application/octet-stream", levels.data.cast("B"))


def is_recording(path: Path) -> bool:
    expected = mcap.opening(LIBRARY)
    try:
        with path.open("rb") as file:
            return file.read(len(expected)) == expected
    except OSError:
        return False


def read_manifest(path: Path) -> Manifest:
    """Read a file for which `is_recording` holds."""
    try:
        with path.open("rb") as file:
            attachments = dict(mcap.leading_attachments(file, path.stat().st_size))
        document = json.loads(attachments[_MANIFEST_NAME])
        if (version := document["format_version"]) != FORMAT_VERSION:
            raise LocalizerError(
                f"the recording {path} has format version {version!r:.20}, and this release reads version "
                f"{FORMAT_VERSION}. Upgrade mcl_localizer."
            )
        start = document["start_pose"]
        return Manifest(
            dict(document["parameters"]),
            {name: list(topics) for name, topics in document["sensors"].items()},
            None if start is None else tuple(map(_finite, start)),
            [Event(int(event["stamp"]), str(event["kind"]), str(event["text"])) for event in document["events"]],
            FeatureMaps(_landmarks(document.get("landmarks")), _ceiling(document.get("ceiling"), attachments)),
        )
    except LocalizerError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise LocalizerError(f"the recording {path} is damaged ({error!s:.80}). Copy it again.") from error


def _finite(value: Any) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError(f"{number} is no coordinate")
    return number


def _landmarks(entry: Any) -> Landmarks | None:
    if entry is None:
        return None
    positions = np.array([(_finite(x), _finite(y)) for x, y in entry["positions"]])
    sigmas = np.array([_finite(sigma) for sigma in entry["sigmas"]]) if "sigmas" in entry else None
    if not 0 < len(positions) == len(entry["ids"]) == len(entry.get("sigmas", positions)):
        raise ValueError("the landmarks' ids and positions do not pair up")
    return Landmarks(positions, tuple(map(str, entry["ids"])), sigmas)


def _ceiling(entry: Any, attachments: dict[str, bytes]) -> Ceiling | None:
    if entry is None:
        return None
    rows, columns = entry["shape"]
    x, y, yaw = map(_finite, entry["origin"])
    levels = np.frombuffer(attachments[_CEILING_NAME], "<f4").reshape(rows, columns).astype(np.float32)
    return Ceiling(levels, _finite(entry["resolution"]), (x, y, yaw))
