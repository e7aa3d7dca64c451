"""Refinement, rating and search, on scans that are marched through the grid in small steps."""

import math

import numpy as np
import pytest

from mcl_localizer.core.filters.particle import ParticleFilter
from mcl_localizer.core.localizer import Localizer
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.numerics.gaussian import isotropic
from mcl_localizer.core.numerics.se2 import compose, separation
from mcl_localizer.core.sensors.laser.field import LikelihoodField
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.reading import Reading

ORIGIN = (500_000.0, 4_000_000.0, 0.7)  # as on a map in UTM coordinates
TRUTH = compose(ORIGIN, (3.0, 2.0, 0.4))
BEARINGS = np.radians(np.arange(0, 360, 2))


def walled(width, height):
    cells = np.full((height, width), OCCUPIED)
    cells[1:-1, 1:-1] = FREE
    return cells


def room():
    cells = walled(200, 140)
    cells[90:, 140:] = cells[:50, 110] = cells[100:115, 30:60] = OCCUPIED
    return Grid(cells, 0.05, ORIGIN)


def scan_from(grid, pose, change=lambda ranges: ranges):
    steps, angles = np.arange(0.1, 8.0, 0.01), pose[2] + BEARINGS[:, None]
    points = pose[:2] + np.column_stack(((steps * np.cos(angles)).ravel(), (steps * np.sin(angles)).ravel()))
    hits = (grid.state_at(points) == OCCUPIED).reshape(len(BEARINGS), -1)
    ranges = np.where(hits.any(axis=1), steps[hits.argmax(axis=1)] + 0.02, np.inf)
    return Scan.from_ranges(change(ranges), 0.0, BEARINGS[1], max_range=20.0)


def align(grid, pose, scan, prior=(0.2, 0.1)):
    return LikelihoodField(grid).align(np.array([pose]), isotropic(*prior)[None], scan)


@pytest.mark.parametrize("offset", [(0, 0, 0), (0.2, -0.1, 0.05), (-0.15, 0.2, -0.1)], ids=str)
def test_refinement_draws_a_rough_pose_to_the_truth(offset):
    aligned = align(room(), TRUTH + offset, scan_from(room(), TRUTH))
    metres, radians = separation(aligned.poses[0], TRUTH)
    assert metres < 0.02 and radians < math.radians(0.3)
    assert aligned.fit[0] > 0.9
    variances = np.linalg.eigvalsh(aligned.covariances[0])
    assert variances[0] > 0 and variances[-1] < 0.05**2


def test_along_a_corridor_the_prior_stands():
    corridor, truth = Grid(walled(600, 40), 0.05, ORIGIN), compose(ORIGIN, (15.0, 1.0, 0.0))
    aligned = align(corridor, compose(truth, (0.3, 0.1, 0.02)), scan_from(corridor, truth))
    assert separation(aligned.poses[0], compose(truth, (0.3, 0.0, 0.0)))[0] < 0.03
    (across, along), axes = np.linalg.eigh(aligned.covariances[0][:2, :2])
    assert across < 0.03**2 and along == pytest.approx(0.2**2, rel=0.3)
    assert abs(axes[:, 1] @ (math.cos(truth[2]), math.sin(truth[2]))) > 0.999


def test_people_lower_the_fit_but_only_beams_through_walls_are_a_conflict():
    half = math.pi > BEARINGS
    crowd, through = (
        align(room(), TRUTH, scan_from(room(), TRUTH, change), prior=(0.01, 0.005))
        for change in (lambda ranges: np.where(half, ranges / 2, ranges), lambda ranges: ranges + 3.0 * half)
    )
    assert 0.3 < crowd.fit[0] < 0.8 and crowd.conflict[0] < 0.02
    assert through.fit[0] < 0.1 and through.conflict[0] > 0.4


def test_a_search_offers_the_true_pose_and_keeps_near_a_hint():
    model, scan, rng = LikelihoodField(room()), scan_from(room(), TRUTH), np.random.default_rng(0)
    metres, radians = separation(model.search(scan, rng), TRUTH)
    assert ((metres < 0.25) & (radians < 0.1)).any()
    elsewhere = compose(ORIGIN, (8.0, 2.0, 0.0))
    assert np.abs(model.search(scan, rng, near=(*elsewhere[:2], 1.0))[:, :2] - elsewhere[:2]).max() < 1.5


def test_the_core_alone_finds_and_follows_a_robot():
    grid, rng, pose, step = room(), np.random.default_rng(0), TRUTH, np.array([0.3, 0.0, 0.05])
    model = LikelihoodField(grid)
    localizer = Localizer(ParticleFilter(rng), MatrixMotion([0.01] * 9), rng, lambda finding: None)
    localizer.set_map(grid)
    localizer.start_anywhere()
    for _ in range(6):
        pose = compose(pose, step)
        localizer.update(Reading(1.05 * step, model, scan_from(grid, pose)))
        assert separation(localizer.output().estimate.pose, pose)[0] < 0.04
    assert localizer.state == "tracking"


def test_a_better_fit_is_found_beside_a_pose_that_has_slid_and_none_beside_a_right_one():
    model, scan = LikelihoodField(room()), scan_from(room(), TRUTH)
    assert separation(model.local_search(TRUTH + (0.45, -0.4, 0.0), scan).pose, TRUTH)[0] < 0.05
    assert model.local_search(TRUTH, scan) is None
