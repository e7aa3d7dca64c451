"""Kernels load from the cache without numba's compiler, and no state of the cache gives an error or stale code."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HELPER = """
from mcl_localizer.kernels.jit import inline
FACTOR = 2.0
@inline
def scale(x):
    return FACTOR * x
"""
MAIN = """
import resource, sys
from helper import scale
from constants import OFFSET
from mcl_localizer.kernels import jit
@jit.kernel
def line(x):
    return scale(x) + OFFSET
if sys.argv[1:]:  # Files can be made, but not filled: the index fits, and the code does not.
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
print(line(3.0), sum(line.stats.cache_hits.values()), int("numba.np.arraymath" in sys.modules), len(jit.UNSAVED))
"""


@pytest.fixture
def run(tmp_path):
    """Run a kernel in a new process. Return (result, cache hits, compiler was imported, kernels not saved)."""
    for name, text in (("helper", HELPER), ("main", MAIN), ("constants", "OFFSET = 1.0")):
        (tmp_path / f"{name}.py").write_text(text)

    def run(*arguments):
        own = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(Path(__file__).parents[2])}
        command = [sys.executable, "-B", tmp_path / "main.py", *arguments]
        return tuple(map(float, subprocess.check_output(command, env=os.environ | own, text=True).split()))

    return run


def test_a_second_start_loads_and_a_damaged_cache_is_compiled_again(run, tmp_path):
    assert run() == (7, False, True, 0)
    assert run() == (7, True, False, 0)
    for suffix in ("nbi", "nbc"):
        files = list(tmp_path.rglob(f"*.{suffix}"))
        assert files
        for file in files:
            file.write_bytes(b"")  # as a power cut leaves them
        assert run() == (7, False, True, 0)
        assert run() == (7, True, False, 0)


def test_the_cache_depends_on_file_contents_and_not_on_timestamps(run, tmp_path):
    run()
    for path in tmp_path.glob("*.py"):
        os.utime(path, (0, 0))  # as an image's layers may
    assert run()[:2] == (7, True)
    (tmp_path / "helper.py").write_text(HELPER.replace("FACTOR * x", "FACTOR + x"))
    assert run()[:2] == (6, False)
    (tmp_path / "constants.py").write_text("OFFSET = 5.0")
    assert run()[:2] == (10, False)


def test_kernels_still_run_when_the_disk_is_full(run, tmp_path):
    assert run("0") == (7, False, True, 1)
    run()
    (tmp_path / "constants.py").write_text("OFFSET = 5.0")
    assert run("2000") == (11, False, True, 1)
    assert run() == (11, False, True, 0)


LATER_NUMBA = """
from numba.core.caching import IndexDataCacheFile
init = IndexDataCacheFile.__init__
def renamed(self, *arguments, **keywords):
    init(self, *arguments, **keywords)
    self._stamp = self.__dict__.pop("_source_stamp")
IndexDataCacheFile.__init__ = renamed
from mcl_localizer.kernels import jit
jit.kernel(lambda: 0)
"""


def test_a_numba_with_another_cache_costs_one_warning_and_gives_no_stale_code(run, tmp_path, capfd):
    (tmp_path / "main.py").write_text(LATER_NUMBA + MAIN)
    assert run() == (7, False, True, 0)
    assert capfd.readouterr().err.count("cannot use the cache of numba") == 1
    (tmp_path / "constants.py").write_text("OFFSET = 5.0")
    assert run()[:2] == (11, False)


def test_workers_start_on_a_python_without_memfd_create():
    code = """
import os
vars(os).pop("memfd_create", None)
from mcl_localizer.compiling import pool
print([worker.wait() for worker in pool._start([[os.getpid]])])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[0]"
