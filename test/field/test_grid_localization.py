"""The grid filter behind the whole pipeline, with the laser's global search disabled."""

import math
import subprocess
import sys

import numpy as np
import pytest

from mcl_localizer.core.sensors.laser.search import SearchLattice
from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box, office
from mcl_localizer.parameters import read_settings
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, edited, parameters, short_drive
from support.worlds import twin_rooms

GRID_SETTINGS = {"filter_type": "grid", "grid_max_cells": 60_000}


@pytest.fixture(autouse=True)
def no_search(monkeypatch):
    monkeypatch.setattr(SearchLattice, "search", lambda *_: np.empty((0, 3)))


def kidnapping_drive():
    route = Route((3.2, 2.2, 0.0)).move(3, forward=0.5).carry((9.0, 6.4, math.pi / 2))
    return office_drive(route.visit([(9.5, 7.0), (13.0, 6.8)]))


def test_global_localization_and_recovery_do_not_depend_on_the_seed():
    first, second = (Trial(kidnapping_drive(), start=None, random_seed=seed, **GRID_SETTINGS).play() for seed in (1, 2))
    first.assert_tracks(since=2.0, until=3.0)
    assert "lost" in first.states(3.0, 4.0) and first.said("jumped")
    first.assert_tracks(since=7.0)
    assert np.array_equal(first.poses(), second.poses())
    assert max(result.particles for result in first.results) <= parameters().max_particles


def test_with_recovery_off_it_stays_lost():
    trial = Trial(kidnapping_drive(), recovery_enabled=False, **GRID_SETTINGS).play()
    assert set(trial.states(since=5.0)) == {"lost"}
    assert trial.errors(since=3.1)[0].min() > 3.0


def test_a_crowd_causes_no_jump():
    def crowd(scan, number):
        rng = np.random.default_rng(number // 10)
        near = np.where(np.repeat(rng.permutation(12) < 6, 30), np.repeat(rng.uniform(0.5, 1.5, 36), 10), np.inf)
        scan.ranges[:] = np.minimum(scan.ranges, near if number >= 20 else np.inf)

    drive = office_drive(Route(office.START).visit(office.SOUTH_LOOP[:3]))
    trial = Trial(drive, **GRID_SETTINGS).play(edited(drive.records(), "/scan", crowd))
    trial.assert_tracks(metres=0.2)
    assert set(trial.states()) == {"tracking"}


@pytest.mark.parametrize("world", [twin_rooms(), World(box(0, 0, 8.03, 5.07))], ids=["two rooms", "two headings"])
def test_symmetric_hypotheses_keep_equal_weight(world):
    drive = Drive(world, Route((3.0, 1.5, 0.0)).move(40, forward=0.5, turn=0.5), [Laser(rate=2.0)])
    trial = Trial(drive, start=None, grid=drawn_grid(world), **GRID_SETTINGS).play()
    assert set(trial.states()) == {"ambiguous"}
    poses, weights = trial.pipeline.cloud()
    near = np.hypot(*(poses - trial.truth()[-1])[:, :2].T) < 0.5
    assert 0.4 < weights[near].sum() < 0.6


def test_settings_of_the_other_filter_are_said_to_have_no_effect():
    given = {"pf_err": 0.1, "resampler": "roulette", "max_particles": 900, "grid_cell_size": 0.2}
    assert read_settings({**given, "filter_type": "grid"})[1] == [
        "pf_err, resampler have no effect: filter_type is grid"
    ]
    assert read_settings(given)[1] == ["grid_cell_size has no effect: filter_type is particle"]


def test_a_live_change_of_filter_is_refused_but_one_of_its_cells_is_taken():
    drive, records = short_drive()
    trial = Trial(drive, **GRID_SETTINGS).feed(records[: len(records) // 2])
    with pytest.raises(LocalizerError, match="filter_type"):
        trial.pipeline.set_parameters(parameters())
    trial.pipeline.set_parameters(parameters(filter_type="grid", grid_cell_size=0.25))
    trial.play(records[len(records) // 2 :]).assert_tracks()
    assert np.diff(np.unique(trial.pipeline.cloud()[0][:, 0])).min() > 0.12


def test_the_particle_filter_does_not_import_the_grid_filter():
    code = (
        "import sys; from mcl_localizer import parameters; from mcl_localizer.pipeline import pipeline;"
        "from mcl_localizer.compiling import warmup;"
        "pipeline.Pipeline(parameters.Parameters(), print); print([name for name in sys.modules if 'markov' in name])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
