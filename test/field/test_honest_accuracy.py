"""Against ground truth: the covariance is consistent with the error, and de-skewing lowers the error."""

import numpy as np
import pytest
from scipy.stats import chi2

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import wrap
from mcl_localizer.offline.simulator import Laser, Route, office
from support.simulated import office_drive
from support.trial import Trial


def test_the_true_pose_is_in_the_95_percent_ellipse_90_to_99_percent_of_the_time():
    """A wall may lie anywhere within its cell, so each drive gets a map whose cells fall differently."""
    tour = Route(office.START).visit(office.TOUR)
    rng = np.random.default_rng(0)
    position_nees, pose_nees = [], []  # Normalized estimation error squared: chi-square if consistent.
    for seed, start in enumerate(np.linspace(0, tour.duration - 8, 24)):
        origin = (*(rng.uniform(-0.05, 0.05, 2) - 1.5), rng.uniform(-0.05, 0.05) * (seed % 2))
        grid = Grid(office.world().draw(0.05, origin, 480, 380), 0.05, origin)
        first, *rest = tour.poses(start + np.arange(0, 9, 2))
        route = Route(first).visit([pose[:2] for pose in rest], speed=0.8)
        laser = Laser(noise=rng.uniform(0.01, 0.03), rate=4.0)
        trial = Trial(office_drive(route, sensors=[laser], seed=seed), grid=grid).play()
        for result, truth in zip(trial.posed(), trial.truth(), strict=True):
            error = result.pose - truth
            error[2] = wrap(error[2])
            position_nees.append(error[:2] @ np.linalg.solve(result.covariance[:2, :2], error[:2]))
            pose_nees.append(error @ np.linalg.solve(result.covariance, error))
    assert 0.90 <= np.mean(np.array(position_nees) < chi2.ppf(0.95, 2)) <= 0.99
    assert 0.90 <= np.mean(np.array(pose_nees) < chi2.ppf(0.95, 3)) <= 0.99


@pytest.mark.parametrize(
    "laser",
    [Laser(sweep=0.0997), Laser(sweep=0.0997, mount=(0.2, 0.1, 0.3, np.pi, 0, 1.0))],
    ids=["upright", "upside down"],
)
def test_deskewing_lowers_the_error_at_2_rad_per_second(laser):
    drive = office_drive(Route((4.0, 3.0, 0.0)).move(6, forward=0.5, turn=2.0), sensors=[laser])
    records = list(drive.records())
    deskewed, skewed = (Trial(drive, deskew=deskew).play(records) for deskew in (True, False))
    deskewed.assert_tracks(metres=0.03)
    for better, worse in zip(deskewed.errors(), skewed.errors(), strict=True):
        assert np.median(better) < 0.5 * np.median(worse)
