"""The threshold for reflectors that `check` suggests."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.pipeline.diagnostics.intensities import IntensityHistogram
from support.features import write_grid, write_landmarks
from support.trial import drawn_grid
from support.worlds import BARE_CORRIDOR, LISTED_STRIPS, corridor_drive, with_intensities

RNG = np.random.default_rng(0)
WALLS = RNG.lognormal(0, 0.25, 50_000)
STRIPS = RNG.lognormal(0, 0.1, 400)


def histogram_of(*parts):
    total = IntensityHistogram()
    for values in parts:
        (part := IntensityHistogram()).add(
            SimpleNamespace(ranges=np.ones(len(values)), intensities=values, range_min=0.1, range_max=10.0)
        )
        total.merge(part)
    return total


@pytest.mark.parametrize(
    ("walls", "strips"),
    [
        (np.rint(60 * WALLS), np.minimum(np.rint(260 * STRIPS), 255)),
        (np.rint(9000 * WALLS), np.full(400, 65534.0)),
        (0.1 * WALLS, 0.9 * STRIPS),
        (np.rint(3 * WALLS), np.full(400, 63.0)),
        (np.concatenate([np.zeros(9000), 20 * WALLS, 300 * WALLS]), 3000 * STRIPS),
    ],
    ids=["8 bits", "marked", "reflectance", "few levels", "dark and bright walls"],
)
def test_the_threshold_parts_reflectors_from_walls_on_any_scale(walls, strips):
    threshold = histogram_of(walls, strips).threshold()
    assert np.mean(strips >= threshold) > 0.99 and np.count_nonzero(walls >= threshold) < 10


@pytest.mark.parametrize(
    "values",
    [
        100 * WALLS,
        np.rint(2 * WALLS),
        np.r_[100 * WALLS, 900 * STRIPS[:5]],
        np.r_[10 * WALLS, 300 * WALLS],
        np.r_[np.zeros(500_000), WALLS],
    ],
    ids=["one group", "few levels", "a few glints", "two kinds of wall", "mostly zero"],
)
def test_no_threshold_is_suggested_without_reflectors(values):
    assert "No group of beams stands out" in histogram_of(values).finding().message


def test_a_threshold_that_no_beam_or_most_beams_reach_gets_a_warning():
    histogram = histogram_of(60 * WALLS, 260 * STRIPS)
    assert [histogram.finding(value).level for value in (0, 40, 180, 999)] == ["info", "warning", "info", "warning"]


def test_check_suggests_a_threshold_with_which_it_finds_nothing_wrong(tmp_path, capsys):
    drive = corridor_drive()
    bag = write_bag(tmp_path / "bag", with_intensities(drive, drive.records()))
    words = ["check", bag, "--map", write_grid(tmp_path, "map", drawn_grid(BARE_CORRIDOR)), "--initial-pose"]
    words = [
        *map(str, [*words, *drive.route.start]),
        "-p",
        f"landmarks_file:={write_landmarks(tmp_path, LISTED_STRIPS)}",
    ]
    main(words)
    threshold = re.search(r"set reflector_min_intensity to (\d+)", said := capsys.readouterr().out)[1]
    assert 80 < int(threshold) < 200 and "No landmark" in said
    assert main([*words, "-p", f"reflector_min_intensity:={threshold}"]) == 0
    assert "No landmark" not in capsys.readouterr().out
