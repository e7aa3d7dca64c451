"""Writes docs/parameters.md from the definitions: `make docs`."""

import json
from pathlib import Path

from mcl_localizer.pipeline.parameters import GROUPS

PAGE = Path(__file__).parents[2] / "docs" / "parameters.md"
INTRODUCTION = """\
# Parameters

<!-- Written by `make docs` from the definitions in the source. Change those, not this page. -->

One set serves the node and replay. Where AMCL has a parameter, it has the same name and meaning here;
[Replacing AMCL](replacing-amcl.md) lists the differences. Whole numbers serve for decimals.

A value out of range is refused, with its name and range. A setting that is misspelt, or has no effect with the models
chosen, is reported once. If only one of `min_particles` and `max_particles` is given and the other's default is in its
way, that default gives way, except in a live change.
"""


def text():
    lines = [INTRODUCTION]
    for group in GROUPS:
        lines += [f"## {group.__doc__}\n", "| Name | Default | Allowed | Meaning |", "|---|---|---|---|"]
        for spec in group.specs().values():
            lines.append(f"| `{spec.name}` | `{json.dumps(spec.default)}` | {spec.expected()} | {spec.description} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(text())
