"""The node's ROS parameters, declared from the one table of them."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from mcl_localizer.core.base.settings import Spec
from mcl_localizer.errors import LocalizerError
from mcl_localizer.parameters import SPECS, Parameters, read_settings
from mcl_localizer.parameters.values import coerce, expand_initial_pose
from mcl_localizer.ros.log import Log

_ROS_SWITCHES = [Spec(name, False, "") for name in ("use_sim_time", "start_type_description_service")]


def ros_overrides(settings: Mapping[str, object]) -> list[Parameter]:
    """Return the settings that rclpy itself reads while it makes a node."""
    overrides = []
    for spec in _ROS_SWITCHES:
        if spec.name in settings:
            spec.check(value := coerce(spec, settings[spec.name]))
            overrides.append(Parameter(spec.name, value=value))
    return overrides


class NodeParameters:
    """Keeps what the user set apart from the defaults, since some defaults depend on what was set.

    `apply` is called with each valid live change, and may refuse it by raising.
    """

    def __init__(
        self, node: Node, settings: Mapping[str, object], log: Log, apply: Callable[[Parameters], None]
    ) -> None:
        self._node, self._log, self._apply = node, log, apply
        self._logged_notes: set[str] = set()
        self._given = dict(settings)
        self._current: Parameters | None = None  # None while the settings are not valid
        with suppress(LocalizerError):  # configuring fails with the reason
            self.read()
        self._declare(self._current or Parameters())
        node.add_on_set_parameters_callback(self._change)
        self._changed = node.create_guard_condition(self._sync_motion_model_parameter)

    def _declare(self, effective: Parameters) -> None:
        # Dynamic typing lets an integer serve for a float; read_settings does the checking.
        rows = []
        for name, spec in SPECS.items():
            value = getattr(effective, name.replace(".", "_"))
            if name in self._given:  # as it was written, even if configuring will refuse it
                value = coerce(spec, self._given[name])
            rows.append((name, _for_ros(value), ParameterDescriptor(description=spec.description, dynamic_typing=True)))
        for name, value in self._given.items():  # so that `ros2 param load` takes the same file
            if name and name not in SPECS and not self._node.has_parameter(name):
                rows.append((name, _for_ros(value), ParameterDescriptor(dynamic_typing=True)))
        self._node.declare_parameters("", rows)

    def read(self) -> Parameters:
        """Return the parameters in force, or raise if they are not valid."""
        if self._current is None:
            self._current, notes = read_settings(self._given)
            self._log_notes(notes)
        return self._current

    def _log_notes(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self._logged_notes:
                self._logged_notes.add(note)
                self._log.warning(note)

    def _change(self, changes: list[Parameter]) -> SetParametersResult:
        given = {
            name: value for name, value in _merge(self._given, changes).items() if self._is_user_setting(name, value)
        }
        try:
            parameters, notes = read_settings(given, self._current)
            if parameters != self._current:
                self._apply(parameters)
            self._current = parameters
            self._log_notes(notes)
        except LocalizerError as error:
            # Settings that were wrong from the start can be put right one at a time.
            if self._current is not None:
                self._log.warning(f"Refused a parameter change: {error}")
                return SetParametersResult(successful=False, reason=str(error))
        except Exception:  # rclpy would leave the caller waiting for ever
            self._log.error(f"A bug in mcl_localizer; please report it:\n{traceback.format_exc()}")
            return SetParametersResult(successful=False, reason="a bug in mcl_localizer; see its log")
        self._given = given
        self._changed.trigger()
        return SetParametersResult(successful=True)

    def _is_user_setting(self, name: str, value: object) -> bool:
        """`ros2 param load` of a dump sets every parameter. A default that is set to itself stays a default."""
        if self._current is None or name in self._given or name not in SPECS or name == "robot_model_type":
            return True  # Naming the model keeps the noise values from choosing another.
        value, current = coerce(SPECS[name], value), getattr(self._current, name.replace(".", "_"))
        return type(value) is not type(current) or value != current

    def _sync_motion_model_parameter(self) -> None:
        """Noise values can choose the motion model. `ros2 param get` and `dump` must then say so."""
        if self._current is not None and "robot_model_type" not in self._given:
            model = self._current.robot_model_type
            if self._node.get_parameter("robot_model_type").value != model:
                self._log.info(f"robot_model_type is now {model}, to suit the noise values.")
                self._node.set_parameters([Parameter("robot_model_type", value=model)])


def _for_ros(value: Any) -> Any:
    """Return a value of a type that ROS has, or else as text."""
    items = list(value) if isinstance(value, list | tuple) else [value]
    if not items:  # An empty list has no type, and `ros2 param dump` would write null, which ROS reads back as a word.
        return ""
    kinds = set(map(type, items))
    if kinds in ({bool}, {float}, {str}) or (kinds == {int} and max(map(abs, items)) < 2**63):
        return items if isinstance(value, list | tuple) else value
    return str(value)


def _merge(settings: Mapping[str, object], changes: list[Parameter]) -> dict[str, object]:
    merged = dict(settings)
    for change in changes:
        if change.value is None:
            merged.pop(change.name, None)
        else:  # Lists of numbers come as array.array.
            value = change.value if isinstance(change.value, str | int | float) else list(change.value)
            merged.update(expand_initial_pose({change.name: value}))
    return merged
