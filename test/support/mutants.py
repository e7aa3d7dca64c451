"""Change one line of the core's model at a time, and report the changes that its unit tests do not notice.

cosmic-ray makes the changes, in a temporary copy of the tree. Kernels run uncompiled, in a fork for each mutant.
"""

import argparse
import difflib
import os
import random
import shutil
import signal
import sys
import tempfile
from pathlib import Path

os.environ.update(NUMBA_DISABLE_JIT="1", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", OPENBLAS_NUM_THREADS="1")

import hypothesis  # noqa: F401 (imported once, for all forks)
import numba  # noqa: F401
import pytest
from cosmic_ray.ast import ast_nodes, get_ast, is_number
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.operator import Operator
from cosmic_ray.operators.provider import OperatorProvider

ROOT = Path(__file__).parents[2]
FOLDERS = ("tracking", "posterior")  # Of both mcl_localizer/core and test/core.
CPU_LIMIT_S = 20  # A mutant that takes longer is in an endless loop, and counts as caught.

# One slip for each operator. Most others, such as `|` for `+`, raise at once, and would inflate the share caught.
ARITHMETIC = ("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul", "Pow_Mul")
COMPARISONS = ("Lt_Gt", "Gt_Lt", "LtE_Gt", "GtE_Lt", "Eq_NotEq", "NotEq_Eq")
OPERATORS = (
    *(f"ReplaceBinaryOperator_{name}" for name in ARITHMETIC),
    *(f"ReplaceComparisonOperator_{name}" for name in COMPARISONS),
    *("ReplaceUnaryOperator_Delete_USub", "ReplaceUnaryOperator_Delete_Not", "ReplaceAndWithOr", "ReplaceOrWithAnd"),
    *("ReplaceTrueWithFalse", "ReplaceFalseWithTrue", "ReplaceBreakWithContinue", "ReplaceContinueWithBreak"),
)


class ChangeValue(Operator):
    """Doubles a number, makes 0 into 1, or swaps min and max. cosmic-ray's own would make 0.01 into 1.01."""

    def mutation_positions(self, node):
        if self._replacement(node) is not None:
            yield node.start_pos, node.end_pos

    def mutate(self, node, index):
        node.value = self._replacement(node)
        return node

    @classmethod
    def examples(cls):
        return ()

    @staticmethod
    def _replacement(node):
        if node.type == "name":
            return {"min": "max", "max": "min", "minimum": "maximum", "maximum": "minimum"}.get(node.value)
        if not is_number(node):
            return None
        value = int(node.value) if node.value.isdigit() else float(node.value)
        if 0 < value < 1e-8 or node.parent.type in ("subscriptlist", "testlist_comp") and isinstance(value, int):
            return None  # It guards against a division by zero, or is a matrix's index or shape.
        return repr(2 * value or value + 1)


def all_mutants():
    """Yield the path, operator and occurrence of each."""
    operators = [ChangeValue(), *(OperatorProvider()[name]() for name in OPERATORS)]
    for path in sorted(path for folder in FOLDERS for path in Path("mcl_localizer/core", folder).glob("*.py")):
        nodes = list(ast_nodes(get_ast(path.read_text())))
        for operator in operators:
            count = sum(1 for node in nodes for _ in operator.mutation_positions(node))
            yield from ((path, operator, occurrence) for occurrence in range(count))


def tests_pass(first=""):
    """Run the unit tests in a fork, beginning with those of the module named `first`."""
    files = sorted(path for folder in FOLDERS for path in Path("test/core", folder).glob("test_*.py"))
    files.sort(key=lambda path: path.stem != f"test_{first}")
    if not (child := os.fork()):
        signal.setitimer(signal.ITIMER_PROF, CPU_LIMIT_S)
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        os._exit(pytest.main(["-x", "--tb=no", "--assert=plain", "-p", "no:cacheprovider", *map(str, files)]))
    return os.waitpid(child, 0)[1] == 0


def survives(path, operator, occurrence):
    source = path.read_text()
    path.write_text(mutant := mutate_code(source, operator, occurrence))
    # Python takes a file for unchanged if its size and its time in seconds are.
    shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)
    survived = tests_pass(first=path.stem)
    path.write_text(source)
    shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)
    if survived:
        _, _, where, *lines = difflib.unified_diff(source.splitlines(), mutant.splitlines(), n=0, lineterm="")
        print(
            f"{path}:{where.split()[1][1:]}",
            *(f"  {line[0]} {line[1:].strip()}" for line in lines),
            sep="\n",
            flush=True,
        )
    return survived


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100, help="mutants to draw")
    parser.add_argument("--only", default="", metavar="TEXT", help="mutate only files whose path contains this")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as copy:
        for folder in ("mcl_localizer", "test"):
            shutil.copytree(ROOT / folder, Path(copy, folder), ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        os.chdir(copy)
        sys.path[0] = copy
        if not (mutants := [mutant for mutant in all_mutants() if options.only in str(mutant[0])]):
            parser.error(f"no file's path contains {options.only!r}")
        if not tests_pass():
            sys.exit(
                "The tests fail without any mutant. See: NUMBA_DISABLE_JIT=1 pytest test/core/{tracking,posterior}"
            )
        drawn = random.Random(options.seed).sample(mutants, min(max(options.count, 1), len(mutants)))
        caught = sum(not survives(*mutant) for mutant in drawn)
    print(f"Caught {caught} of {len(drawn)} ({caught / len(drawn):.0%}), from {len(mutants)} by seed {options.seed}.")


if __name__ == "__main__":
    main()
