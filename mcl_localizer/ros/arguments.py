"""Rewrites parameter files on their way to ROS, so that the node takes the same files as replay.

ROS would ignore a section keyed `amcl` unless the node had that name and no namespace, and would refuse a list
that mixes integers and floats.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.parameter_file import NODE_NAMES

_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?\d+")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def rewrite_arguments(words: Sequence[str], folder: Path) -> list[str]:
    """Return the command line with each parameter file replaced by a rewritten copy in `folder`."""
    rewritten = list(words)
    for index, (flag, word) in enumerate(zip(words, words[1:], strict=False), start=1):
        if flag == "--params-file":
            copy = folder / f"{index}_{Path(word).name}"
            copy.write_text(_rewrite_file(word), encoding="utf-8")
            rewritten[index] = str(copy)
        elif flag in ("-p", "--param") and (match := re.fullmatch(r"(.*?:=)\[(.*)\]", word)):
            items = _as_floats([item.strip() for item in match[2].split(",")])
            if items:
                rewritten[index] = f"{match[1]}[{', '.join(items)}]"
    return rewritten


def _rewrite_file(path: str) -> str:
    try:
        tree = yaml.compose(Path(path).read_text(encoding="utf-8"), yaml.SafeLoader)
        sections = sorted(_sections(tree, []), key=lambda section: _precedence(section[0]))
        entries = [
            (_text(name), MappingNode(f"{_TAG}map", [(_text("ros__parameters"), _copy(body))]))
            for key, body in sections
            for name in _names(key)
        ]
    except (OSError, UnicodeError, RecursionError, yaml.YAMLError) as error:
        raise LocalizerError(f"cannot read the parameter file {path}: {error}") from error
    if not entries:
        raise LocalizerError(f"{path} has no parameters. Put them under `amcl:` or `/**:`, then `ros__parameters:`.")
    return str(yaml.serialize(MappingNode(f"{_TAG}map", entries), allow_unicode=True, width=1 << 20))


def _sections(tree: Node | None, key: list[str]) -> Iterator[tuple[list[str], Node]]:
    for name, value in tree.value if isinstance(tree, MappingNode) else ():
        if name.value != "ros__parameters":
            yield from _sections(value, key + [part for part in str(name.value).split("/") if part])
        elif key and isinstance(value, MappingNode):
            yield key, value


def _precedence(key: list[str]) -> tuple[bool, int, int]:
    """In ROS the later section wins: wildcards go first, then each name from the general to the specific."""
    return "*" not in key[-1], NODE_NAMES.index(key[-1]) if key[-1] in NODE_NAMES else -1, len(key)


def _names(key: list[str]) -> list[str]:
    if key[-1] not in NODE_NAMES:
        return ["/" + "/".join(key)]
    # As in Nav2's launch files, a key with no namespace serves any robot.
    return ["/" + "/".join([*(key[:-1] or ["**"]), name]) for name in NODE_NAMES]


def _text(value: str) -> ScalarNode:
    return ScalarNode(f"{_TAG}str", value)


def _copy(node: Node) -> Node:
    """Copy a tree, as a shared one would be written with an alias, which ROS refuses."""
    if isinstance(node, MappingNode):
        # An empty list has no type in ROS. Left out, it means the default.
        return MappingNode(node.tag, [(_copy(name), _copy(value)) for name, value in node.value if value.value != []])
    if isinstance(node, SequenceNode):
        plain = all(isinstance(item, ScalarNode) and not item.style for item in node.value)
        floats = _as_floats([item.value for item in node.value]) if plain else None
        items = [yaml.compose(item) for item in floats] if floats else [_copy(item) for item in node.value]
        return SequenceNode(f"{_TAG}seq", items, flow_style=True)
    return ScalarNode(node.tag, node.value, style=getattr(node, "style", None))


def _as_floats(items: list[str]) -> list[str] | None:
    """Return a list of mixed numbers as floats, or None for any other list."""
    if not all(map(_NUMBER.fullmatch, items)) or all(map(_INTEGER.fullmatch, items)):
        return None
    return [f"{item}.0" if _INTEGER.fullmatch(item) else item for item in items]
