"""Message definitions, from the `.msg` files that every ROS 2 interface package installs.

So they are those of the running release, whose types differ: sensor_msgs/Range gained a field after Humble.
"""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

_SEPARATOR = "=" * 80  # From the MCAP registry's `ros2msg` encoding.
# A field's type that is a message: only those start with a capital.
_MESSAGE_FIELD = re.compile(r"^[ \t]*(?:(\w+)/)?([A-Z]\w*)(?:\[[^\]]*\])?[ \t]+\w", re.MULTILINE)


def definition(type_name: str) -> str | None:
    """Return a type's definition with its dependencies appended, or None if one of them is not installed."""
    parts = type_name.split("/")
    types = [(parts[0], parts[-1])]
    texts: list[str] = []
    for package, name in types:
        if (text := _installed(package, name)) is None:
            return None
        texts.append(f"{_SEPARATOR}\nMSG: {package}/{name}\n{text}" if texts else text)
        for field_package, field_type in _MESSAGE_FIELD.findall(text):
            if (dependency := (field_package or package, field_type)) not in types:
                types.append(dependency)
    return "\n".join(texts)


def _installed(package: str, name: str) -> str | None:
    for prefix in filter(None, [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]):
        try:
            return Path(prefix, "share", package, "msg", f"{name}.msg").read_text("utf-8", "replace")
        except OSError:
            continue
    return None
