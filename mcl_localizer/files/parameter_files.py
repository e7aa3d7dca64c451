"""Merges ROS parameter files and `name:=value` arguments into the settings of one node."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.text import Warn, ignore
from mcl_localizer.files.yaml_reader import Ambiguous, merge, parse_yaml, read_yaml, unambiguous
from mcl_localizer.parameters.values import expand_initial_pose

NODE_NAME = "mcl_localizer"
_ALIASES = ("amcl", NODE_NAME)  # Under either name the node reads both sections, and the later name wins.
_WILDCARDS = ("*", "**")
_PARAMETERS_KEY = "ros__parameters"
_Key: TypeAlias = "tuple[str, ...]"
_MistakeHandler: TypeAlias = Callable[[str], None]


class Settings(dict[str, object]):
    """Values by dotted name."""

    namespaces: tuple[str, ...] = ()  # The robot namespace that each file was read for, last file first.


def _refuse(problem: str) -> None:
    raise LocalizerError(problem)


def read_sources(
    sources: Iterable[Path | str],
    namespace: str | None = None,
    node: str = NODE_NAME,
    warn: Warn = ignore,
    on_mistake: _MistakeHandler = _refuse,
) -> Settings:
    """Return the settings in these files (paths) and assignments (text). A later source wins over an earlier one.

    `namespace` picks one robot's sections; it is needed only if a file has sections for several.
    `on_mistake` is called for likely mistakes that need not stop a robot, such as a file with nothing for this node.
    """
    settings = Settings()
    for source in sources:
        if isinstance(source, Path):
            namespace_parts, sections = _read_file(source, namespace, node, on_mistake)
            settings.namespaces = ("/".join(namespace_parts), *settings.namespaces)
            settings |= _merge_sections(source, sections, warn, on_mistake)
        else:
            settings |= _read_assignment(source, node, on_mistake)
    return settings


def _read_assignment(text: str, node: str, on_mistake: _MistakeHandler) -> dict[str, object]:
    """Read `name:=value`, whose value is YAML. As in ROS, `node:name:=value` is for that node only."""
    left, separator, value = text.partition(":=")
    target, _, name = left.strip().rpartition(":")
    if not separator or not name:
        raise LocalizerError(f"-p {text}: write it as name:=value, for example max_particles:=5000.")
    if target and target.lower() not in _names(node):
        on_mistake(f"-p {text} is for a node named {target}, not for {node}. Leave out `{target}:`.")
        return {}
    return _values({name: parse_yaml(value, f"-p {name}")}, "-p", on_mistake)


def _read_file(
    path: Path, namespace: str | None, node: str, on_mistake: _MistakeHandler
) -> tuple[_Key, list[tuple[_Key, Any]]]:
    """Return the robot's namespace and the node's sections, from the most general to the most specific."""
    names = _names(node)
    everything = list(_sections(read_yaml(path), ()))
    sections = [(key, tree) for key, tree in everything if key and key[-1].lower() in names + _WILDCARDS]
    namespace_parts = (
        tuple(filter(None, namespace.split("/"))) if namespace is not None else _only_namespace(sections, path)
    )
    # As in Nav2's launch files, a key with no namespace serves any robot.
    sections = [(key, tree) for key, tree in sections if len(key) == 1 or _matches(key, (*namespace_parts, key[-1]))]
    if not sections:
        found = ", ".join("/".join(key) or "(no name)" for key, _ in everything)
        (on_mistake if any(key for key, _ in everything) else _refuse)(
            f"{path} has no parameters for /{'/'.join((*namespace_parts, node))}. "
            f"Put them under `{names[0]}:` or `/**:`, "
            f"then `{_PARAMETERS_KEY}:` (two underscores). Sections found: {found or 'none'}."
        )
    return namespace_parts, sorted(sections, key=lambda section: _precedence(section[0], names))


def _merge_sections(
    path: Path, sections: list[tuple[_Key, Any]], warn: Warn, on_mistake: _MistakeHandler
) -> dict[str, object]:
    settings: dict[str, object] = {}
    for key, tree in sections:
        where = f"{path}: {'/'.join(key)}"
        body = next(value for name, value in tree.items() if name.lower() == _PARAMETERS_KEY)
        if stray := [
            name for name, value in tree.items() if name.lower() != _PARAMETERS_KEY and not any(_sections(value, ()))
        ]:
            on_mistake(f"{where}: {stray[0]} stands beside {_PARAMETERS_KEY}. Indent it to lie under it.")
        if not isinstance(unambiguous(body, where), dict | None):
            raise LocalizerError(f"{where}: {_PARAMETERS_KEY} must hold `name: value` lines, not {body!r:.60}.")
        for name, value in _values(body or {}, where, on_mistake).items():
            if name in settings and settings[name] != value:
                warn("parameter_repeated", f"{where} sets {name} to {value!r}, overriding {settings[name]!r}.")
            settings[name] = value
    return settings


def _names(node: str) -> tuple[str, ...]:
    return _ALIASES if node in _ALIASES else (node.lower(),)


def _sections(tree: Any, key: _Key) -> Iterator[tuple[_Key, Any]]:
    for name, value in tree.items() if isinstance(tree, dict) else ():
        if name.lower() == _PARAMETERS_KEY:
            yield key, tree
        else:
            yield from _sections(value, (*key, *filter(None, name.split("/"))))


def _only_namespace(sections: list[tuple[_Key, Any]], path: Path) -> _Key:
    keys = [key for key, _ in sections]
    named = [key for key in keys if key[-1] not in _WILDCARDS]
    namespaces = {key[:-1] for key in named or keys if not set(key[:-1]) & set(_WILDCARDS)}
    if not named:
        namespaces.discard(())
    if () in namespaces:
        return ()
    if len(namespaces) > 1:
        names = ", ".join(sorted("/" + "/".join(namespace_parts) for namespace_parts in namespaces))
        raise LocalizerError(f"{path} has parameters for several robots: {names}. Choose one with --namespace.")
    # With only patterns such as /*/amcl, any namespace that they match will do.
    return namespaces.pop() if namespaces else max((key[:-1] for key in named or keys), key=len, default=())


def _matches(pattern: _Key, name: _Key) -> bool:
    """Match as ROS does: `*` is one part of a name, and `**` any number."""
    reached = {0}
    for part in pattern:
        if part == "**":
            reached = set(range(min(reached, default=len(name) + 1), len(name) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(name) and part in ("*", name[at])}
    return len(name) in reached


def _precedence(key: _Key, names: tuple[str, ...]) -> tuple[int, int]:
    name = key[-1].lower()
    return names.index(name) if name in names else -1, sum(part not in _WILDCARDS for part in key)


def _values(tree: dict[str, Any], where: str, on_mistake: _MistakeHandler) -> dict[str, object]:
    """Return a section's values by dotted name. No value, `~` and `null` are all empty."""
    flat: dict[str, Any] = {}
    for name, value in _leaves(tree):
        merge(flat, name, "" if value is None else value)
    for name, value in flat.items():
        if isinstance(value, Ambiguous) and value.last is not None:  # ROS takes the last
            on_mistake(f"{where}: {name} {value.reason}.")
            value = value.last
        flat[name] = unambiguous(value, f"{where}: {name}")
    return dict(expand_initial_pose(flat))


def _leaves(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name.lower()}.")
        else:
            yield prefix + name.lower(), value
