"""Our part of a ROS parameter file, and `name:=value` arguments."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.text import Warn, ignore
from mcl_localizer.files.yaml_reader import clear, merge, parse_yaml, read_yaml

NODE_NAMES = ("amcl", "mcl_localizer")  # If a file has both, the later name wins.
_WILDCARDS = ("*", "**")
_BODY = "ros__parameters"
_Key: TypeAlias = "tuple[str, ...]"


class Settings(dict[str, object]):
    """Values by dotted name, for the robot in `namespace`."""

    namespace = ""


def read_parameter_file(path: str | Path, namespace: str | None = None, warn: Warn = ignore) -> Settings:
    """Return the settings meant for the localizer, by dotted name. A named section wins over a wildcard.

    `namespace` picks one robot's sections; it is needed only if the file has sections for several.
    """
    everything = list(_sections(read_yaml(path), ()))
    sections = [(key, node) for key, node in everything if key and key[-1].lower() in NODE_NAMES + _WILDCARDS]
    space = tuple(filter(None, namespace.split("/"))) if namespace is not None else _only_namespace(sections, path)
    # As in Nav2's launch files, a key with no namespace serves any robot.
    sections = [(key, node) for key, node in sections if len(key) == 1 or _matches(key, (*space, key[-1]))]
    if not sections:
        found = ", ".join("/".join(key) or "(no name)" for key, _ in everything)
        raise LocalizerError(
            f"{path} has no parameters for the localizer{f' in {namespace}' if namespace else ''}. Put them under "
            f"`amcl:` or `/**:`, then `ros__parameters:` (two underscores). Sections found: {found or 'none'}."
        )
    settings = Settings()
    settings.namespace = "/".join(space)
    for key, node in sorted(sections, key=lambda section: _precedence(section[0])):
        where = f"{path}: {'/'.join(key)}"
        body = next(value for name, value in node.items() if name.lower() == _BODY)
        if stray := [name for name, value in node.items() if name.lower() != _BODY and not any(_sections(value, ()))]:
            raise LocalizerError(f"{where}: {stray[0]} stands beside {_BODY}. Indent it to lie under it.")
        if not isinstance(clear(body, where), dict | None):
            raise LocalizerError(f"{where}: ros__parameters must hold `name: value` lines, not {body!r:.60}.")
        for name, value in _flatten(body or {}, where).items():
            if name in settings and settings[name] != value:
                warn("parameter_repeated", f"{where} sets {name} to {value!r}, overriding {settings[name]!r}.")
            settings[name] = value
    return settings


def parse_assignment(text: str) -> dict[str, object]:
    """Return the settings in one `name:=value`, whose value is YAML."""
    name, separator, value = text.partition(":=")
    if not separator or not name.strip():
        raise LocalizerError(f"-p {text}: write it as name:=value, for example max_particles:=5000.")
    parsed = parse_yaml(value, f"-p {name}")
    return _flatten({name.strip(): "" if parsed is None else parsed}, "-p")


def _sections(tree: Any, key: _Key) -> Iterator[tuple[_Key, Any]]:
    for name, value in tree.items() if isinstance(tree, dict) else ():
        if name.lower() == _BODY:
            yield key, tree
        else:
            yield from _sections(value, (*key, *filter(None, name.split("/"))))


def _only_namespace(sections: list[tuple[_Key, Any]], path: str | Path) -> _Key:
    keys = [key for key, _ in sections]
    named = [key for key in keys if key[-1] not in _WILDCARDS]
    spaces = {key[:-1] for key in named or keys if not set(key[:-1]) & set(_WILDCARDS)}
    if not named:
        spaces.discard(())
    if () in spaces:
        return ()
    if len(spaces) > 1:
        names = ", ".join(sorted("/" + "/".join(space) for space in spaces))
        raise LocalizerError(f"{path} has parameters for several robots: {names}. Choose one with --namespace.")
    # With only patterns such as /*/amcl, any namespace that they match will do.
    return spaces.pop() if spaces else max((key[:-1] for key in named or keys), key=len, default=())


def _matches(pattern: _Key, name: _Key) -> bool:
    """Match as ROS does: `*` is one part of a name, and `**` any number."""
    reached = {0}
    for part in pattern:
        if part == "**":
            reached = set(range(min(reached, default=len(name) + 1), len(name) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(name) and part in ("*", name[at])}
    return len(name) in reached


def _precedence(key: _Key) -> tuple[int, int]:
    name = key[-1].lower()
    return NODE_NAMES.index(name) if name in NODE_NAMES else -1, sum(part not in _WILDCARDS for part in key)


def _flatten(tree: dict[str, Any], where: str) -> dict[str, object]:
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            for inner, item in _flatten(value, f"{where}: {name}").items():
                merge(flat, f"{name.lower()}.{inner}", item)
        else:
            merge(flat, name.lower(), value)
    return {name: clear(value, f"{where}: {name}") for name, value in flat.items()}
