"""The first start: which kernels are compiled, in which process, and where they are cached."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.compiling.warmup import warm_up
from mcl_localizer.kernels import jit
from support.trial import parameters

ROOT = Path(__file__).parents[2]
COUNT = """
from mcl_localizer.kernels.jit import KERNELS
def count(what):
    return sum(sum(getattr(kernel.stats, what).values()) for kernel in KERNELS)
def used():
    return {(kernel.py_func.__name__, signature) for kernel in KERNELS for signature in kernel.signatures}
"""
COMPILE = """
from mcl_localizer.cli.main import main
assert main(["compile", "-p", "max_beams:=30"]) == 0
print(count("cache_hits"), count("cache_misses"))
"""
LOAD = """
import sys
from mcl_localizer.parameters import Parameters
from mcl_localizer.compiling.pool import load_only
assert not used(), "a kernel was called on import, before its absence from the cache could be noticed"
load_only(Parameters(), lambda: print("Compiling"))
print("numba.np.arraymath" in sys.modules, len(used()))
"""
DRIVE = """
from mcl_localizer.compiling.warmup import warm_up
from support.trial import Trial, parameters, short_drive
warm_up(parameters(**{settings}))
before = used()
for start in ("true", None):
    Trial(short_drive()[0], start, **{settings}).play(short_drive()[1]).assert_tracks(since=8)
print(used() - before)
"""
COMMISSIONED_DRIVE = """
from mcl_localizer.compiling.warmup import warm_up
from mcl_localizer.core.maps.features import FeatureMaps
from support import worlds
from support.trial import Trial, drawn_grid, parameters
settings, drive = {"ignore_mask_topic": "mask", "reflector_min_intensity": 130.0}, worlds.corridor_drive()
warm_up(parameters(**settings))
before = used()
trial = Trial(drive, None, drawn_grid(worlds.BARE_CORRIDOR), **settings)
trial.pipeline.set_feature_maps(FeatureMaps(worlds.LISTED_STRIPS, mask=worlds.mask_of((20, -1, 23, 1))))
trial.play(worlds.with_intensities(drive, drive.records()))
print(used() - before)
"""


def python(code, **environment):
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT / "test"), os.environ["PYTHONPATH"]])
    command = [sys.executable, "-c", COUNT + code]
    return subprocess.check_output(command, env=os.environ | environment, text=True).splitlines()


def test_compile_runs_in_parallel_and_caches_only_the_needed_kernels(tmp_path):
    (output, first), (_, second) = (python(COMPILE, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert output.endswith(f"The cache is in {tmp_path}")
    from_workers, compiled = map(int, first.split())
    assert compiled and bool(from_workers) == (len(os.sched_getaffinity(0)) > 1)
    assert second.endswith(" 0")
    modules = {path.name.partition(".")[0] for path in tmp_path.rglob("*.nbc")}
    assert "field" in modules and not modules & {"beam", "differential", "blur", "ceiling"}

    # The node never loads the compiler, even if a kernel is missing.
    (warm,) = python(LOAD, NUMBA_CACHE_DIR=str(tmp_path))
    for path in tmp_path.rglob("scan._longest_range-*"):
        path.unlink()
    assert python(LOAD, NUMBA_CACHE_DIR=str(tmp_path)) == ["Compiling", warm] and warm.startswith("False")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"laser_model_type": "beam", "robot_model_type": "differential", "resampler": "roulette"},
        {"laser_model_type": "likelihood_field_prob", "do_beamskip": True, "robot_model_type": "omni"},
    ],
)
def test_no_scan_waits_for_a_kernel_after_the_warm_up(settings):
    assert python(DRIVE.format(settings=settings)) == ["set()"]


@pytest.mark.parametrize(
    "settings",
    [
        {"min_particles": 1, "max_particles": 1, "max_beams": 1, "sigma_hit": 1e-4, "w_min": 0, "z_rand": 0},
        {"max_particles": 2_000_000, "laser_likelihood_max_dist": 1e3, "threads": 2, "recovery_alpha_fast": 1},
        {"filter_type": "grid", "grid_cell_size": 2, "grid_max_cells": 1000, "laser_likelihood_max_dist": 0.001},
    ],
)
def test_the_warm_up_takes_parameters_at_their_limits(settings):
    warm_up(parameters(**settings))
    assert any(kernel.signatures for kernel in jit.KERNELS)


def test_no_scan_waits_for_a_kernel_of_the_mask_or_of_reflectors():
    assert python(COMMISSIONED_DRIVE) == ["set()"]


def test_compile_fails_if_it_could_not_save(monkeypatch, capsys):
    monkeypatch.setitem(jit.UNSAVED, "kernel", OSError("No space left on device"))
    assert main(["compile", "-p", "max_beams:=30"]) == 2
    assert "No space left" in (output := capsys.readouterr().err) and "NUMBA_CACHE_DIR" in output


def test_the_version_matches_package_xml(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"mcl_localizer {ElementTree.parse(ROOT / 'package.xml').findtext('version')}\n"
