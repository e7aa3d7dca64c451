"""Which finding follows from which, and which is worst. One cause should give one finding."""

from __future__ import annotations

from collections.abc import Collection

# Worst first, in each group. With these, scans cannot be paired with the robot's motion.
BROKEN_STREAMS = (
    "lidar_clock",
    "clocks_disagree",
    "other_odometry",
    "frame_two_parents",
    "static_transforms_disagree",
    "laser_mount_shared",
    "laser_frozen",
    "invalid_beams",
    "mount_tilted",
)
# With these, the path on the map is not the robot's.
WRONG_GEOMETRY = (
    "scan_increment",
    "scan_angles",
    "mount_wrong",
    "odometry_mirrored",
    "odometry_turns_reversed",
    "odometry_heading_offset",
    "odometry_crabbing",
    "mount_turned",
    "map_mirrored",
    "map_scale",
)
# These spoil the fit, so that the map cannot be judged.
_POOR_SCANS = ("scans_torn", "sensor_tilts", "cloud_sees_floor", "stamp_zero")
# These disturb tracking, but a wrong map can still be recognized.
_DISTURBANCES = (
    "laser_blind",
    "odometry_stopped",
    "input_failed",
    "odometry_scale",
    "odometry_turn_scale",
    "odometry_reversed",
    "odometry_jump",
    "scan_gaps",
    "scan_rate",
    "clock_steps_back",
    "scan_sees_robot",
)
_WRONG_MAP = ("map_fits_nowhere", "map_fits_poorly")
# These say how a drive went, and name no cause.
OUTCOMES = (
    "seldom_tracking",
    "jump",
    "better_place",
    "lost",
    "in_doubt",
    "beyond_tolerance",
    "often_halted",
    "odometry_noise",
)

_GROSS = frozenset({"frames", *BROKEN_STREAMS, *WRONG_GEOMETRY})
_ANY_CAUSE = _GROSS.union(_POOR_SCANS, _DISTURBANCES, _WRONG_MAP)
_AGAINST_ODOMETRY = {"odometry_scale", "odometry_turn_scale", *WRONG_GEOMETRY} - {"scan_increment", "scan_angles"}
# For each symptom, the codes of its causes.
_CAUSES: dict[str, Collection[str]] = {
    **dict.fromkeys(_AGAINST_ODOMETRY, BROKEN_STREAMS),
    **dict.fromkeys(_WRONG_MAP, _GROSS.union(_POOR_SCANS, {"odometry_scale", "odometry_turn_scale"})),
    **dict.fromkeys(OUTCOMES, _ANY_CAUSE),
    **dict.fromkeys(("lost", "in_doubt", "beyond_tolerance"), _ANY_CAUSE | {"jump", "seldom_tracking"}),
    **dict.fromkeys(("map_changes", "map_stale"), _GROSS.union(_POOR_SCANS, _WRONG_MAP, {"jump"})),
    "often_halted": _ANY_CAUSE.union(OUTCOMES) - {"often_halted", "odometry_noise"},
    # The states are not those of the true pose.
    "states": {*WRONG_GEOMETRY, "laser_mount_shared", "map_fits_nowhere"} - {"map_scale"},
    "scan_timing": _GROSS.union(_WRONG_MAP) - {"frames"},
    "range_scale": _GROSS.union(_POOR_SCANS, _WRONG_MAP),
    "odometry_reversed": _GROSS - {"frames"},
    "odometry_jump": {*BROKEN_STREAMS, "clock_steps_back", "odometry_stopped"},
    "sensor_tilts": (_GROSS - {"frames", "invalid_beams"}) | {"scans_torn", "odometry_turn_scale"},
    "laser_mount_shared": {"frames"},
    "input_failed": {*BROKEN_STREAMS, "laser_blind", "scan_gaps", "scan_rate", "odometry_stopped", "clock_steps_back"},
    "scans_torn": {"mount_tilted"},
    "scan_angles": {"scan_increment"},
    "scan_sees_robot": {"laser_frozen"},
    "empty_scan": {"invalid_beams", "laser_blind"},
    "laser_blind": {"invalid_beams", *WRONG_GEOMETRY, *_WRONG_MAP},
    "initial_pose": {"map_mirrored", "map_scale", *_WRONG_MAP},
    "clock_offset": {"clocks_disagree"},
    "no_transform": {"frames", "clocks_disagree", "lidar_clock", "odometry_stopped"},
    "odometry_stopped": {"clocks_disagree", "lidar_clock"},
}
_FIRST = (*BROKEN_STREAMS, *WRONG_GEOMETRY, *_POOR_SCANS, *_DISTURBANCES)
_LAST = (*_WRONG_MAP, *OUTCOMES)


def is_explained(code: str, problems: Collection[str]) -> bool:
    """Return whether a finding follows from one of `problems`, the codes of the warnings and errors."""
    return any(cause in problems for cause in _CAUSES.get(code, ()))


def rank(code: str) -> int:
    """Return a key that sorts faults of the inputs first, the map after all others, and mere outcomes last."""
    if code in _FIRST:
        return _FIRST.index(code) - len(_FIRST)
    return 1 + _LAST.index(code) if code in _LAST else 0
