"""Rewrites parameters on their way to ROS, so that the node takes the same files as replay.

ROS would ignore a section keyed `amcl` unless the node had that name and no namespace, would let a named section win
over a later `-p` or launch argument, and would refuse a list that is empty, nested or mixes integers and floats.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.parameter_file import NODE_NAMES
from mcl_localizer.files.text import Warn, ignore

NODE_NAME = "mcl_localizer"
_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?\d+")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WILDCARDS = {"*": r"/\w+", "**": r"(/\w+)*"}


def rewrite_arguments(words: Sequence[str], folder: Path, warn: Warn = ignore) -> list[str]:
    """Return the command line with each parameter file replaced by this node's part of it, written to `folder`."""
    namespace, name = _remapped(words, "ns", "").rstrip("/"), _remapped(words, "node|name", NODE_NAME)
    rewritten = list(words)
    for index, (flag, word) in enumerate(pairwise(words), start=1):
        if flag == "--params-file":
            copy = folder / f"{index}_{Path(word).name}"
            copy.write_text(_rewrite_file(word, namespace, name, warn), encoding="utf-8")
            rewritten[index] = str(copy)
        elif flag in ("-p", "--param") and (match := re.fullmatch(r"(.*?:=)(\[.*\])", word, re.DOTALL)):
            with suppress(yaml.YAMLError, RecursionError):  # ROS names the fault
                rewritten[index] = match[1] + _serialize(_copy(_parse(match[2]))).strip()
    return rewritten


def _remapped(words: Sequence[str], what: str, default: str) -> str:
    """Return the node's name or namespace. In ROS the first rule wins."""
    rules = (word for flag, word in pairwise(words) if flag in ("-r", "--remap"))
    return next((match[1] for rule in rules if (match := re.fullmatch(rf"(?:\w+:)?__(?:{what}):=(.*)", rule))), default)


def _rewrite_file(path: str, namespace: str, name: str, warn: Warn) -> str:
    try:
        tree = _parse(Path(path).read_text(encoding="utf-8"))
        sections = sorted(_sections(tree, []), key=lambda section: _precedence(section[0]))
        entries = [entry for key, body in sections if _serves(key, namespace, name) for entry in _copy(body).value]
    except (OSError, UnicodeError, RecursionError, yaml.YAMLError) as error:
        raise LocalizerError(f"cannot read the parameter file {path}: {error}") from error
    cure = "Put them under `amcl:` or `/**:`" if name in NODE_NAMES else f"Put them under `{namespace}/{name}:`"
    if not sections:
        raise LocalizerError(f"{path} has no parameters. {cure}, then `ros__parameters:`.")
    if not entries:
        warn("parameter_file", f"{path} has no parameters for {namespace}/{name}. {cure}.")
    # Under one key, as `-p` is too, the later setting wins.
    return _serialize(_mapping("/**", _mapping("ros__parameters", MappingNode(f"{_TAG}map", entries))))


def _sections(tree: Node, key: list[str]) -> Iterator[tuple[list[str], Node]]:
    for name, value in _entries(tree) if isinstance(tree, MappingNode) else ():
        if name.value != "ros__parameters":
            yield from _sections(value, key + [part for part in str(name.value).split("/") if part])
        elif key and isinstance(value, MappingNode):
            yield key, value


def _entries(mapping: MappingNode) -> list[tuple[Node, Node]]:
    yaml.SafeLoader("").flatten_mapping(mapping)  # resolves `<<: *anchor`
    return list(mapping.value)


def _precedence(key: list[str]) -> tuple[int, int]:
    """Wildcards go first, then each name from the general to the specific."""
    rank = -1 if key[-1] in _WILDCARDS else NODE_NAMES.index(key[-1]) if key[-1] in NODE_NAMES else 0
    return rank, sum(part not in _WILDCARDS for part in key)


def _serves(key: list[str], namespace: str, name: str) -> bool:
    # As in Nav2's launch files, a key with no namespace serves any robot.
    pattern = "".join(_WILDCARDS.get(part, f"/{re.escape(part)}") for part in (key if key[1:] else ["**", *key]))
    return any(
        re.fullmatch(pattern, f"{namespace}/{alias}") for alias in (NODE_NAMES if name in NODE_NAMES else [name])
    )


def _mapping(key: str, value: Node) -> MappingNode:
    return MappingNode(f"{_TAG}map", [(ScalarNode(f"{_TAG}str", key), value)])


def _parse(text: str) -> Node:
    return yaml.compose(text, yaml.SafeLoader) or ScalarNode(f"{_TAG}null", "")


def _serialize(tree: Node) -> str:
    return str(yaml.serialize(tree, allow_unicode=True, width=1 << 20))


def _copy(node: Node) -> Node:
    """Copy a tree, as a shared one would be written with an alias, which ROS refuses."""
    if isinstance(node, MappingNode):
        return MappingNode(node.tag, [(_copy(name), _copy(value)) for name, value in _entries(node)])
    if not isinstance(node, SequenceNode):
        return ScalarNode(node.tag, node.value, style=getattr(node, "style", None))
    items = [_copy(item) for row in node.value for item in (row.value if isinstance(row, SequenceNode) else [row])]
    if not items:  # An empty list has no type in ROS. Empty text means the same to us.
        return ScalarNode(f"{_TAG}str", "", style='"')
    texts = [item.value if isinstance(item, ScalarNode) and not item.style else "" for item in items]
    if all(map(_NUMBER.fullmatch, texts)) and not all(map(_INTEGER.fullmatch, texts)):
        items = [_parse(f"{text}.0" if _INTEGER.fullmatch(text) else text) for text in texts]
    return SequenceNode(f"{_TAG}seq", items, flow_style=True)
