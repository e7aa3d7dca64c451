"""Where a map cannot pin the pose, as `check --map` tells it."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.cli.main import main
from mcl_localizer.core.maps.features import FeatureMaps, Landmarks
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.offline.simulator import World, box
from mcl_localizer.offline.survey.weakness import assess_map
from mcl_localizer.parameters import Parameters
from support.features import write_grid


def drawn(outline, obstacles=(), resolution=0.1, yaw=0.0):
    """The map of a world, in a frame that is turned by `yaw`."""
    low = outline.min(axis=0) - 1
    width, height = np.ceil((outline.max(axis=0) + 1 - low) / resolution).astype(int)
    cells = World(outline, obstacles).draw(resolution, (*low, 0.0), width, height)
    return Grid(cells, resolution, se2.compose((0, 0, yaw), (*low, 0.0)))


def weakness(grid, range_m=5.0, **feature_maps):
    return assess_map(grid, Parameters(laser_max_range=range_m), FeatureMaps(**feature_maps))[0]


@settings(max_examples=8)
@given(st.floats(0, math.pi), st.floats(-3, 3), st.sampled_from([0.05, 0.1]))
def test_a_corridor_is_weak_along_itself_beyond_the_range_of_its_ends(turn, yaw, resolution):
    found = weakness(drawn(box(-12, -1.2, 12, 1.2, turn), resolution=resolution, yaw=yaw))
    (stretch,) = found.stretches
    assert stretch.metres == pytest.approx(24 - 2 * 5, abs=1.5)
    assert abs(math.sin(math.radians(stretch.degrees) - turn - yaw)) < 0.1
    assert math.hypot(*found.next_reflector) < 2.5


def test_what_pins_a_corridor():
    corridor, pillars = box(0, 0, 24, 2.4), [box(x, 0, x + 0.4, 0.4) for x in (8, 16)]
    assert not weakness(drawn(corridor), range_m=13).stretches
    assert not weakness(grid := drawn(corridor, pillars)).stretches
    found = weakness(drawn(corridor), landmarks=Landmarks(np.array([(8.0, 0.0), (16.0, 2.4)]), ("", "")))
    assert not found.stretches and len(found.covered.places)
    mask = Grid(np.full((1, 12), OCCUPIED), 1.0, (6, -0.4, 0))
    assert weakness(grid, mask=mask).stretches[0].metres > 10


def test_an_open_hall_is_weak_in_every_direction_and_the_outdoors_is_not_judged():
    found = weakness(drawn(box(0, 0, 30, 30)))
    assert np.isnan(found.weak.directions[np.hypot(*(found.weak.places - 15).T) < 9]).all()
    assert found.stretches[0].degrees is None
    hut = drawn(box(0, 0, 4, 4)).cells
    assert not weakness(Grid(np.pad(np.where(hut == OCCUPIED, OCCUPIED, FREE), 150), 0.1)).stretches


def test_check_warns_of_a_bare_corridor_unless_the_laser_reaches_its_ends(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_grid(tmp_path, "map", drawn(box(0, 0, 80, 2.4)))
    assert main(["check", "--map", "map.yaml", "--json", "out.json", "--report", "out.html"]) == 1
    assert "A laser of 12 m cannot pin the pose for 56 m" in capsys.readouterr().out
    found = json.loads((tmp_path / "out.json").read_text())["weak_places"]
    assert found["stretches"][0]["start"][0] == pytest.approx(12, abs=1)
    assert found["next_reflector"][0] == pytest.approx(40, abs=2) and "56 m" in (tmp_path / "out.html").read_text()
    assert main(["check", "--map", "map.yaml", "-p", "laser_max_range:=60"]) == 0
    assert main(["check", "--map", "map.yaml", "--report", "map.png"]) == 2
    assert main(["check", "bag", "--map", "map.yaml", "--report", "out.html"]) == 2
