"""Takes the parameters out of ROS's command line, so that the node reads them with the same code as replay.

ROS would ignore a section keyed `amcl` unless the node had that name and no namespace, would keep an earlier value
beside a later one of another type, and would refuse a list that is empty, nested or mixes integers and floats.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from mcl_localizer.errors import LocalizerError

_SOURCES: dict[str, Callable[[str], Path | str]] = {"--params-file": Path, "-p": str, "--param": str}


class CommandLine:
    """Splits the arguments into parameter sources and the rest, `for_ros`, which goes to `rclpy.init`."""

    def __init__(self, words: Sequence[str]) -> None:
        self.for_ros: list[str] = []
        self._sources: list[Path | str] = []
        self._remaps: list[str] = []
        in_ros_args, remaining = False, iter(words)
        for word in remaining:
            in_ros_args = word == "--ros-args" or (in_ros_args and word != "--")
            if in_ros_args and word in _SOURCES:
                if (value := next(remaining, None)) is None:
                    raise LocalizerError(f"{word} needs a value after it.")
                self._sources.append(_SOURCES[word](value))
                continue
            if in_ros_args and self.for_ros[-1:] in (["-r"], ["--remap"]):
                self._remaps.append(word)
            self.for_ros.append(word)

    def read_settings(self, warn: Callable[[str], None]) -> dict[str, object]:
        """Return what the files and assignments set for this node."""
        from mcl_localizer.files.parameter_files import (
            NODE_NAME,  # Late, since it loads numpy.
            read_sources,
        )

        name = self._remapped("node|name", NODE_NAME, NODE_NAME)
        namespace = self._remapped("ns", name, "/")
        return read_sources(self._sources, namespace, name, lambda _, note: warn(note), on_mistake=warn)

    def _remapped(self, what: str, node: str, default: str) -> str:
        """Return the node's name or namespace. In ROS the first rule for this node wins."""
        matches = (re.fullmatch(rf"(?:{re.escape(node)}:)?__(?:{what}):=(.*)", rule) for rule in self._remaps)
        return next((match[1] for match in matches if match), default)
