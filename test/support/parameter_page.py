"""Writes docs/parameters.md from the definitions: `make docs`."""

import json
from pathlib import Path

from mcl_localizer.parameters import GROUPS

PAGE = Path(__file__).parents[2] / "docs" / "parameters.md"
INTRODUCTION = """\
# Parameters

<!-- Written by `make docs` from the definitions in the source. Change those, not this page. -->

One set serves the node and replay. Where AMCL has a parameter, it has the same name and meaning here;
[Replacing AMCL](replacing-amcl.md) lists the differences. A range allows decimals unless it says "whole".

A value out of range is refused, with its name and range. A setting that is misspelt, or has no effect with the models
chosen, is reported once.

`min_particles` must not be above `max_particles`. At the start, one that is not set follows the other if it must.
On a running node, change both together.

## Files and arguments

- The node and replay read the sections `amcl`, `mcl_localizer`, `/*` and `/**`. A node with any other name reads its
  own section and the wildcards. A section with no namespace serves every namespace.
- Within a file, a named section wins over a wildcard, `mcl_localizer` over `amcl`, and a section with a namespace over
  one without. A wildcard that is overruled gets a warning.
- A later file wins over an earlier one. In replay, `-p` wins over every file. For the node, as elsewhere in ROS,
  whichever comes later on the command line wins.
- `010` is ten. `y`, `yes` and `on` are true, where a switch is expected. `~`, `null` and no value at all are empty.
- Replay refuses three likely mistakes, where the node warns and goes on: a file with no section for it, a line beside
  `ros__parameters` instead of under it, and a name that one section sets twice. The node takes the second value.
"""


def text():
    lines = [INTRODUCTION]
    for group in GROUPS:
        lines += [f"## {group.__doc__}\n", "| Name | Default | Allowed | Meaning |", "|---|---|---|---|"]
        for spec in group.specs().values():
            allowed = spec.expected().removeprefix("a number from ").removeprefix("one of ")
            allowed = allowed.replace("a whole number from", "whole,").replace("true or false", "boolean")
            lines.append(f"| `{spec.name}` | `{json.dumps(spec.default)}` | {allowed} | {spec.description} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(text())
