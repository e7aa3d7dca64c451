"""`replay` and `check` with a mask from a file or from the bag."""

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.trajectory import read_tum
from mcl_localizer.offline.simulator import Drive, Laser, Route, messages
from support.features import write_grid
from support.trial import drawn_grid, merged
from support.worlds import STOCK, mask_of, stocked_hall

DRIVE = Drive(stocked_hall(0.2), Route((5.0, 4.0, 0.0)).move(5, 0.6), sensors=[Laser(rate=5)], odometry_rate=10)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A bag that holds its map on /floor, and the mask on /zones from 1 s on."""
    folder, hall = tmp_path_factory.mktemp("site"), drawn_grid(stocked_hall())
    grids = [
        messages.occupancy_grid(DRIVE.start_stamp + delay, grid.cells, grid.resolution, grid.origin)._replace(
            topic=name
        )
        for name, grid, delay in (("/floor", hall, 0), ("/zones", STOCK, 10**9))
    ]
    write_bag(folder / "bag", merged(DRIVE.records(), *grids))
    for name, grid in {"map": hall, "mask": STOCK, "all": mask_of((-6, -1, 20, 9))}.items():
        write_grid(folder, name, grid)
    return folder


@pytest.mark.parametrize(
    ("words", "low", "high"),
    [
        ("--map map.yaml", 0.12, 0.3),
        ("--map map.yaml -p ignore_mask_file:=mask.yaml", 0, 0.02),
        ("-p ignore_mask_topic:=zones", 0, 0.02),
        ("-p ignore_mask_topic:=zones --start 2 --initial-pose 6.1 4 0", 0, 0.02),
    ],
)
def test_replay_uses_the_mask_only_when_it_is_named(site, monkeypatch, words, low, high):
    monkeypatch.chdir(site)
    assert main(f"replay bag --initial-pose 4.85 4 0 --output poses.tum {words}".split()) == 0
    poses = read_tum(site / "poses.tum")[-5:]
    errors = np.hypot(*(poses[:, 1:3] - DRIVE.truth((poses[:, 0] * 1e9).astype(np.int64))[:, :2]).T)
    assert low <= np.median(errors) < high


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("replay bag -p ignore_mask_file:=all.yaml", "all.yaml cannot be used: the mask hides 100%"),
        ("check -p ignore_mask_file:=all.yaml", "all.yaml cannot be used: the mask hides 100%"),
        ("replay bag -p ignore_mask_topic:=absent", "which ignore_mask_topic names"),
        ("replay bag -p ignore_mask_file:=absent.yaml", "absent.yaml"),
        ("replay bag -p ignore_mask_file:=mask.yaml --output mask.png", "mask.png"),
    ],
)
def test_an_unusable_mask_is_refused_and_none_is_written_over(site, monkeypatch, capsys, words, reason):
    monkeypatch.chdir(site)
    assert main(f"{words} --map map.yaml".split()) == 2
    assert reason in capsys.readouterr().err
