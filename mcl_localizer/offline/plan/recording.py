"""What a flight recorder's file gives a replay: the node's parameters, start pose and feature maps."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.features import load_ceiling, load_landmarks, load_mask
from mcl_localizer.files.text import Warn, ignore
from mcl_localizer.offline.bags.locate import locate
from mcl_localizer.parameters import SPECS, Parameters
from mcl_localizer.recording.manifest import Manifest, is_recording, read_manifest

# The recording holds the map, the mask and the start pose, and has its own names for their and the odometry's topics.
_REPLACED = ("map_file", "map_topic", "ignore_mask_", "odom_topic", "set_initial_pose", "initial_pose.")
# Given even at their defaults, since they would otherwise be guessed from the bag, or implied by other parameters.
_ALWAYS_GIVEN = ("global_frame_id", "odom_frame_id", "base_frame_id", "robot_model_type")


def find_manifest(bag: str | Path) -> Manifest | None:
    """Return the manifest, if the bag is a recording."""
    try:
        files = locate(Path(os.path.expanduser(bag)), ignore)
    except LocalizerError:  # Opening the bag will say so.
        return None
    return read_manifest(files[0]) if len(files) == 1 and is_recording(files[0]) else None


def recorded_settings(manifest: Manifest, given: Collection[str]) -> dict[str, object]:
    """Return the node's parameters, less those `given` by the user. Topics are named as in the recording."""
    settings: dict[str, object] = {}
    for name, recorded in manifest.parameters.items():
        value = tuple(recorded) if isinstance(recorded, list) else recorded
        names_topics = name.endswith(("_topic", "_topics")) and bool(value)  # A silent sensor is not in the file.
        is_default = name in SPECS and value == SPECS[name].default and name not in _ALWAYS_GIVEN
        if not (is_default or names_topics or name.startswith(_REPLACED)):
            settings[name] = value
    for name, topics in manifest.sensors.items():
        settings[name] = topics if name.endswith("_topics") or len(topics) != 1 else topics[0]
    if "ignore_mask_file" in given:  # The recorded mask would replace it.
        settings.pop("ignore_mask_topic", None)
    return {name: value for name, value in settings.items() if name not in given}


def feature_maps_for(parameters: Parameters, manifest: Manifest | None, warn: Warn) -> FeatureMaps:
    """Read the files that the parameters name. For those that the node had, the recording's copies serve."""
    recorded = {} if manifest is None else manifest.parameters
    landmarks, ceiling, _ = FeatureMaps() if manifest is None else manifest.feature_maps
    if landmarks is None or parameters.landmarks_file != recorded.get("landmarks_file"):
        landmarks = load_landmarks(parameters.landmarks_file, warn) if parameters.landmarks_file else None
    if ceiling is None or parameters.ceiling_file != recorded.get("ceiling_file"):
        ceiling = load_ceiling(parameters.ceiling_file) if parameters.ceiling_file else None
    mask = load_mask(parameters.ignore_mask_file, warn) if parameters.ignore_mask_file else None
    return FeatureMaps(landmarks, ceiling, mask)
