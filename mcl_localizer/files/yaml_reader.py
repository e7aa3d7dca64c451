"""A YAML reader that tolerates hand-edited files, with limits on size and nesting.

Values are built from PyYAML's events, not by its loader, which reads `1e-2` as text, `010` as eight and `1:30` as
ninety, lets a repeated key win silently, and has no bound on nesting or on what aliases expand to.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.text import UNDECODABLE, read_text

MAX_BYTES = 4 << 20  # Chosen: far above any map description or parameter file.
MAX_DEPTH = 32  # Chosen: levels of nesting, well inside Python's recursion limit.
MAX_VALUES = 200_000  # Chosen: counted with aliases expanded, to bound time and memory.

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_INTEGER = re.compile(r"[-+]?\d{1,30}")
_FLOAT = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_DECIMALS = re.compile(r"\d+(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE)
_NOT_FINITE = re.compile(r"[-+]?\.?(inf|nan)", re.IGNORECASE)
_QUOTED_WINDOWS_PATH = re.compile(r'"((?:[A-Za-z]:|\.\.?)\\[^"\n]*)"')
_UNUSUAL_SPACE = "[\t\xa0\u2007\u202f\u3000]"


@dataclass(frozen=True)
class Ambiguous:
    """Stands for a value that could mean several things. It is an error only for whoever needs that value."""

    reason: str
    last: Any = None  # For a repeated key, the value that was given last.


def read_yaml(path: str | Path) -> Any:
    """Return a file's dicts (with text keys), lists and scalars. Pass each used value through `unambiguous`."""
    return parse_yaml(read_text(path, MAX_BYTES), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """As `read_yaml`, for text. Errors name `source`."""
    text = _normalize(text)
    try:
        return _Builder(text, source).documents()
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        if mark is None:
            raise LocalizerError(f"{source} is not YAML: it holds control characters. Is it the right file?") from error
        line = "".join(text.split("\n")[mark.line : mark.line + 1])
        problem = "indent with spaces, not tabs" if re.match(r" *\t", line) else getattr(error, "problem", "")
        raise LocalizerError(f"{source}, line {mark.line + 1}: not valid YAML: {problem}: {line[:80]!r}") from error


def unambiguous(value: Any, where: str) -> Any:
    """Return `value`, or raise if it is, or directly contains, an `Ambiguous`."""
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, Ambiguous):
            raise LocalizerError(f"{where} {item.reason}.")
    return value


def scalar(text: str) -> Any:
    """Return the number, truth value or None that `text` spells, or else the text."""
    word = text.strip().replace("\u2212", "-")
    if _INTEGER.fullmatch(word):
        return int(word)
    if _FLOAT.fullmatch(word):
        return float(word)
    if _NOT_FINITE.fullmatch(word):
        return float(word.replace(".", ""))
    if word.lower() in ("", "~", "null"):
        return None
    return _BOOLEANS.get(word.lower(), text)


def merge(mapping: dict[str, Any], key: str, value: Any) -> None:
    """Add an entry. Repeated sections are joined, as in ROS; a key with two different values becomes `Ambiguous`."""
    old = mapping.get(key, value)
    if old is value or old == value:
        mapping[key] = value
    elif isinstance(old, dict) and isinstance(value, dict):
        mapping[key] = joined = dict(old)
        for inner, item in value.items():
            merge(joined, inner, item)
    elif isinstance(old, Ambiguous):
        mapping[key] = Ambiguous(old.reason, value)
    else:
        mapping[key] = Ambiguous(f"is given twice, as {old!r:.60} and as {value!r:.60}. Keep one", value)


def _normalize(text: str) -> str:
    """Normalize unambiguous non-standard syntax: OpenCV's header, Windows paths and unusual spaces."""
    text = re.sub(r"\A%YAML:.*", "", text)  # OpenCV's header
    text = _QUOTED_WINDOWS_PATH.sub(lambda match: '"' + re.sub(r"\\+", "/", match[1]) + '"', text)
    lines = []
    for line in text.split("\n"):
        body = line.lstrip(" \t")
        indent = "" if body[:1] in ("", "#") else line[: len(line) - len(body)]  # Tabs stay: their width is unknown.
        lines.append(indent + re.sub(_UNUSUAL_SPACE, " ", body))
    return "\n".join(lines)


class _Builder:
    def __init__(self, text: str, source: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._source = source
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._count = 0
        self._deepest = 0

    def documents(self) -> Any:
        root: dict[str, Any] = {}
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 0)) is not None:
                merge(root, "", value)
        return unambiguous(root.get(""), f"{self._source}: the document")

    def _refuse(self, event: Any, problem: str) -> LocalizerError:
        return LocalizerError(f"{self._source}, line {event.start_mark.line + 1}: {problem}.")

    def _count_against_limits(self, event: Any, count: int, depth: int) -> None:
        self._count += count
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._refuse(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self._count > MAX_VALUES:
            raise self._refuse(event, f"more values than the limit of {MAX_VALUES}, with aliases expanded")

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._refuse(event, f"*{event.anchor} refers to no finished &{event.anchor} above it")
            value, count, height = self._anchors[str(event.anchor)]
            self._count_against_limits(event, count, depth + height)
            return value
        count, deepest, self._deepest = self._count, self._deepest, depth
        self._count_against_limits(event, 1, depth)
        if isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(depth + 1, bool(event.flow_style))
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._members()]
        elif UNDECODABLE in event.value:
            value = Ambiguous(f"(line {event.start_mark.line + 1}) is in an unknown encoding. Save the file as UTF-8")
        else:
            value = event.value if event.style or event.tag == "tag:yaml.org,2002:str" else scalar(event.value)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - count, self._deepest - depth
        self._deepest = max(self._deepest, deepest)
        return value

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int, in_braces: bool) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        previous_key = ""
        for event in self._members():
            key = self._value(event, depth)
            key = event.value.strip() if isinstance(event, yaml.ScalarEvent) else str(key)
            value = self._value(next(self._events), depth)
            if in_braces and value is None and _DECIMALS.fullmatch(key) and type(own.get(previous_key)) is int:
                # YAML reads {x: 0,49} as x: 0 and a key 49.
                line = event.start_mark.line + 1
                own[previous_key] = Ambiguous(
                    f"(line {line}) has a decimal comma before {key:.20}. Write a decimal point"
                )
                continue
            previous_key = key
            if key != "<<":
                merge(own, key, value)
                continue
            for parent in value if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise self._refuse(event, "<< must be followed by a mapping")
                inherited = parent | inherited
        return inherited | own
