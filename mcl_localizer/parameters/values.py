"""From what a user wrote to `Parameters`. Every setting that is ignored gets a note."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mcl_localizer.core.base.settings import Spec
from mcl_localizer.errors import LocalizerError
from mcl_localizer.parameters.definitions import SPECS, Parameters

_ALPHAS = ("alpha1", "alpha2", "alpha3", "alpha4", "alpha5")
_BEAM_SKIP = ("beam_skip_distance", "beam_skip_threshold", "beam_skip_error_threshold")
_UNUSED_BY_FILTER_TYPE = {  # max_particles also limits the cells that are published.
    "grid": (
        *("min_particles", "spread_particles", "pf_err", "pf_z"),
        *("resampler", "resample_interval", "resample_threshold", "recovery_alpha_slow", "recovery_alpha_fast"),
    ),
    "particle": ("grid_cell_size", "grid_max_cells"),
}
_PREFIXES_BY_SENSOR_SWITCH: dict[str, str | tuple[str, ...]] = {
    "sonar_topics": "sonar",
    "landmarks_file": "landmark",
    "ceiling_file": ("ceiling", "illuminance"),
}
_ALIASES = {
    "nav2_amcl::differentialmotionmodel": "differential",
    "nav2_amcl::omnimotionmodel": "omni",
    "omnidirectional": "omni",
    "diff": "differential",
    "diff-corrected": "differential",
    "omni-corrected": "omni",
}
_POSE_FIELDS = {3: ("x", "y", "yaw"), 4: ("x", "y", "z", "yaw")}
_BOOLEANS = dict.fromkeys(("true", "yes", "y", "on"), True) | dict.fromkeys(("false", "no", "n", "off"), False)
_ROS_BUILTINS = re.compile(
    r"use_sim_time|start_type_description_service|qos_overrides\..*|/?bond_disable_heartbeat_timeout"
)
_SUGGESTION = "; did you mean"
_NAV2_ONLY = ("service_introspection_mode", "introspection_mode", "allow_parameter_qos_overrides")


def read_settings(settings: Mapping[str, object], current: Parameters | None = None) -> tuple[Parameters, list[str]]:
    """Return the parameters, and notes on settings that are unknown or have no effect.

    `settings` holds only what the user gave, by ROS name. For a live change, `current` is what is in use.
    """
    given: dict[str, Any] = {}
    notes = []
    for name, value in expand_initial_pose(settings):
        known = name if name in SPECS else name.strip().lower()
        if known in SPECS:
            value = coerce(SPECS[known], value)
            SPECS[known].check(value)
            if given.setdefault(known, value) != value:
                raise LocalizerError(f"parameter {known} is given twice, in different letter case; remove one")
        elif name in _NAV2_ONLY:
            notes.append(f"{name} has no effect: it is a feature of Nav2's C++ nodes")
        elif not _ROS_BUILTINS.fullmatch(name):
            close = difflib.get_close_matches(known, SPECS, n=1, cutoff=0.7)
            notes.append(f"{name} is not a parameter, and is ignored" + (f"{_SUGGESTION} {close[0]}?" if close else ""))
    values = {**_implied_defaults(given, current, notes), **given}
    parameters = Parameters(**{name.replace(".", "_"): value for name, value in values.items()})
    for names, reason in _without_effect(parameters):
        if ineffective := [name for name in names if name in given]:
            notes.append(f"{', '.join(ineffective)} {'has' if len(ineffective) == 1 else 'have'} no effect: {reason}")
    return parameters, notes


def is_misspelling(note: str) -> bool:
    """Say whether a note is of a name that was probably meant as a parameter. The others need no action."""
    return _SUGGESTION in note


def expand_initial_pose(settings: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """Yield the settings, with a list for initial_pose as its fields. AMCL ignores the list, which many files have."""
    for name, value in settings.items():
        if name == "initial_pose" and (fields := _POSE_FIELDS.get(len(numbers := _flatten(value)))):
            yield from ((f"{name}.{field}", number) for field, number in zip(fields, numbers, strict=True))
        else:
            yield name, value


def _implied_defaults(given: Mapping[str, Any], current: Parameters | None, notes: list[str]) -> dict[str, Any]:
    implied: dict[str, Any] = {}
    if "alpha_matrix" not in given and any(name in given for name in _ALPHAS):
        implied["robot_model_type"] = "differential"
    if current is not None:
        return {**implied, "min_particles": current.min_particles, "max_particles": current.max_particles}
    limits = {name: given.get(name, SPECS[name].default) for name in ("min_particles", "max_particles")}
    unset = [name for name in limits if name not in given]
    if limits["min_particles"] > limits["max_particles"] and unset:  # A default gives way to what the user asked for.
        implied[unset[0]] = next(given[name] for name in limits if name in given)
        notes.append(f"{unset[0]} is set to {implied[unset[0]]}, since min_particles must not be above max_particles")
    return implied


def _without_effect(parameters: Parameters) -> Iterator[tuple[Iterable[str], str]]:
    motion, laser = parameters.robot_model_type, parameters.laser_model_type
    unused = {"matrix": _ALPHAS, "differential": ("alpha_matrix", "alpha5"), "omni": ("alpha_matrix",)}
    yield unused[motion], f"robot_model_type is {motion}"
    ineffective = [] if laser == "beam" else ["z_short", "z_max", "lambda_short"]
    ineffective += ["z_hit", "z_rand", "independent_beams"] if laser == "classic" else []
    ineffective += [] if laser == "likelihood_field_prob" else ["do_beamskip", *_BEAM_SKIP]
    yield ineffective, f"laser_model_type is {laser}"
    if laser == "likelihood_field_prob" and not parameters.do_beamskip:
        yield _BEAM_SKIP, "do_beamskip is false"
    yield _UNUSED_BY_FILTER_TYPE[parameters.filter_type], f"filter_type is {parameters.filter_type}"
    if not parameters.set_initial_pose:
        yield ("initial_pose.x", "initial_pose.y", "initial_pose.yaw"), "set_initial_pose is false"
    if parameters.scan_topics:
        yield ("scan_topic",), "scan_topics is given"
    if parameters.odom_source == "tf":
        yield ("odom_topic",), "odom_source is tf"
    if parameters.odom_source == "laser":
        yield ("scan_odometry",), "odom_source is laser"
    if not parameters.recording_seconds:
        yield ("recording_folder",), "recording_seconds is 0"
    if not parameters.deskew:
        yield ("laser_timing",), "deskew is false"
    if parameters.recovery_alpha_slow > 0 and parameters.recovery_alpha_fast == 0:
        yield ("recovery_alpha_slow",), "recovery_alpha_fast is 0"
    for switch, prefixes in _PREFIXES_BY_SENSOR_SWITCH.items():
        if not getattr(parameters, switch):
            yield [name for name in SPECS if name.startswith(prefixes) and name != switch], f"{switch} is not given"
    if parameters.reflector_min_intensity and not parameters.landmarks_file:
        yield ("reflector_min_intensity",), "landmarks_file is not given"
    yield ("initial_pose.z",), "the pose is planar"
    yield ("freespace_downsampling",), "drawing from free space takes no memory here"


def coerce(spec: Spec, value: Any) -> Any:
    """Convert what can only mean one thing. The rest is left for the check to refuse."""
    if isinstance(spec.default, tuple):
        items = _flatten(value)
        return tuple(_number(item) for item in items) if spec.range else tuple(item for item in items if item != "")
    if isinstance(spec.default, bool):
        return _BOOLEANS.get(value.strip().lower(), value) if isinstance(value, str) else value
    if spec.range is not None:
        number = value if isinstance(spec.default, int) and isinstance(value, int) else _number(value)
        return (
            int(number)
            if isinstance(spec.default, int) and isinstance(number, float) and number.is_integer()
            else number
        )
    if spec.choices and isinstance(value, str):
        choice = _ALIASES.get(value.strip().lower(), value.strip().lower())
        return choice if choice in spec.choices else value
    return value


def _flatten(value: Any) -> list[Any]:
    """Accept a list, a matrix as a list of rows, or a lone item."""
    if value is None or value == "":
        return []
    if isinstance(value, str) or not isinstance(value, Iterable) or isinstance(value, Mapping):
        return [value]
    return [item for row in value for item in (row if isinstance(row, list | tuple) else [row])]


def _number(value: Any) -> Any:
    try:
        if isinstance(value, str) and value.lower().startswith("0x"):  # ROS reads hexadecimal
            return float.fromhex(value)
        return value if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return value
