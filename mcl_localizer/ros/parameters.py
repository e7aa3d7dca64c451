"""The node's ROS parameters, declared from the one table of them."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from mcl_localizer.errors import LocalizerError
from mcl_localizer.pipeline.parameters import SPECS, Parameters
from mcl_localizer.pipeline.settings import read_settings
from mcl_localizer.ros.log import Log

_OWNED_BY_ROS = ("use_sim_time", "start_type_description_service", "qos_overrides.")


class NodeParameters:
    """Keeps what the user set apart from the defaults, since some defaults depend on what was set.

    The node must have been made with `automatically_declare_parameters_from_overrides`, the only public way to see
    misspelt names. `apply` is called with each valid live change, and may refuse it by raising.
    """

    def __init__(self, node: Node, log: Log, apply: Callable[[Parameters], None]) -> None:
        self._node, self._log, self._apply = node, log, apply
        self._noted: set[str] = set()
        self._given = _merge({}, node.get_parameters_by_prefix("").values())
        self._current: Parameters | None = None  # None while the settings are not valid
        with suppress(LocalizerError):  # configuring fails with the reason
            self.read()
        effective = self._current or Parameters()
        for name, spec in SPECS.items():
            if node.has_parameter(name):
                node.undeclare_parameter(name)
            default = getattr(effective, name.replace(".", "_"))
            # Dynamic typing lets an integer serve for a float; read_settings does the checking.
            descriptor = ParameterDescriptor(description=spec.description, dynamic_typing=True)
            # An empty list has no type, and `ros2 param dump` would write null, which ROS reads back as a word.
            node.declare_parameter(name, list(default) or "" if isinstance(default, tuple) else default, descriptor)
        node.add_on_set_parameters_callback(self._change)
        self._changed = node.create_guard_condition(self._show_model)

    def read(self) -> Parameters:
        """Return the parameters in force, or raise if they are not valid."""
        if self._current is None:
            self._current, notes = read_settings(self._given)
            self._note(notes)
        return self._current

    def _note(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self._noted:
                self._noted.add(note)
                self._log.warning(note)

    def _change(self, changes: list[Parameter]) -> SetParametersResult:
        given = _merge(self._given, changes)
        try:
            parameters, notes = read_settings(given, self._current)
            self._apply(parameters)
            self._current = parameters
            self._note(notes)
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

    def _show_model(self) -> None:
        """Noise values can choose the motion model. `ros2 param get` and `dump` must then say so."""
        if self._current is not None and "robot_model_type" not in self._given:
            model = self._current.robot_model_type
            if self._node.get_parameter("robot_model_type").value != model:
                self._log.info(f"robot_model_type is now {model}, to suit the noise values.")
                self._node.set_parameters([Parameter("robot_model_type", value=model)])


def _merge(settings: Mapping[str, object], changes: Any) -> dict[str, object]:
    merged = dict(settings)
    for change in changes:
        if change.value is None:
            merged.pop(change.name, None)
        elif not change.name.startswith(_OWNED_BY_ROS):
            # Lists of numbers come as array.array.
            merged[change.name] = change.value if isinstance(change.value, str | int | float) else list(change.value)
    return merged
