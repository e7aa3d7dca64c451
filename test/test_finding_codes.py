"""The manual lists the code of every finding, and no other."""

import ast
import re
from pathlib import Path

from mcl_localizer.pipeline.diagnostics import causes

ROOT = Path(__file__).parents[1]
MAKERS = re.compile(r"\b(Finding|_?warn|_warn_once|note|scale_findings)$")  # Their first argument is a code.


def codes_in_source():
    codes = set()
    for path in (ROOT / "mcl_localizer").rglob("*.py"):
        text = path.read_text()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Call) and len(node.args) > 1 and MAKERS.search(ast.unparse(node.func)):
                codes |= {first.value for first in node.args[:1] if isinstance(first, ast.Constant)}
        if path.parent.name == "adapters":  # A malformed message's code is made from its adapter's noun.
            for names, values in re.findall(r"^    ([\w, ]*noun[\w, ]*) = (.*)$", text, re.MULTILINE):
                noun = ast.literal_eval(f"({values},)")[names.split(", ").index("noun")]
                codes.add(f"bad_{noun.split()[0]}")
    return codes


def test_the_manual_lists_each_code_once():
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    cells = [
        row.split("|")[1]
        for table in re.findall(r"^\| Code \|.*?\n\n", page, re.M | re.S)
        for row in table.split("\n")[2:-2]
    ]
    listed = [code for cell in cells for code in re.findall(r"`(\w+)`", cell)]
    assert sorted(listed) == sorted(codes_in_source())


def test_the_table_of_causes_names_only_codes_that_exist():
    named = set(causes._CAUSES).union(*causes._CAUSES.values())
    assert named <= codes_in_source()


def test_no_finding_hides_itself_by_way_of_others():
    remaining = set(causes._CAUSES)
    while roots := {code for code in remaining if not causes.is_explained(code, remaining)}:
        remaining -= roots
    assert remaining == set()
