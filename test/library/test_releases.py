"""What a release offered keeps working. Add to this file with each release, and take nothing out of it."""

import inspect
import logging

import numpy as np
import pytest

import mcl_localizer
from mcl_localizer import (
    Estimate,
    Grid,
    LikelihoodField,
    Localizer,
    MatrixMotion,
    MotionModel,
    ParticleFilter,
    Scan,
    SensorModel,
    between,
    compose,
)
from mcl_localizer.cli.main import main
from mcl_localizer.library import unit_checks

# Arguments in their order, and after a bar those that are taken only by keyword.
FIRST_RELEASE_CALLS = {
    "Alignment": "poses covariances fit conflict unmapped",
    "BeamModel": "grid settings",
    "ClassicField": "grid settings",
    "DifferentialMotion": "alpha1 alpha2 alpha3 alpha4",
    "DistanceMap": "grid max_distance hollow",
    "DistanceMap.metres": "",
    "Estimate": "pose covariance share",
    "FilterSettings": "| filter_type grid_cell_size grid_max_cells min_particles max_particles spread_particles pf_err "
    "pf_z resampler resample_interval resample_threshold recovery_alpha_slow recovery_alpha_fast",
    "Grid": "cells resolution origin",
    "Grid.sample_free": "count rng",
    "Grid.state_at": "points",
    "Grid.to_cells": "points",
    "Grid.to_world": "cells",
    "LaserSettings": "| max_beams sigma_hit z_hit z_rand z_short z_max lambda_short w_min independent_beams threads "
    "laser_likelihood_max_dist do_beamskip beam_skip_distance beam_skip_threshold beam_skip_error_threshold",
    "LikelihoodField": "grid settings",
    "LikelihoodField.align": "poses covariances scan | observation",
    "LikelihoodField.evidence": "observation",
    "LikelihoodField.log_likelihood": "poses observation",
    "LikelihoodField.search": "scan rng near | observation",
    "MatrixMotion": "alpha_matrix",
    "MatrixMotion.covariance": "step",
    "MatrixMotion.sample": "poses step rng",
    "OmniMotion": "alpha1 alpha2 alpha3 alpha4 alpha5",
    "ParticleFilter": "rng settings grid",
    "ParticleFilter.cloud": "",
    "ParticleFilter.spread": "grid likely",
    "ParticleFilter.start": "places",
    "ParticleFilter.update": "motion step sensor observation",
    "Scan": "points origin max_range misses",
    "Scan.from_ranges": "ranges angle_min angle_increment min_range max_range mount sweep",
    "between": "start end",
    "compose": "pose step",
    "load_map": "path warn",
}
SECOND_RELEASE_CALLS = {
    "Localizer": "grid",
    "Localizer.cloud": "",
    "Localizer.relocalize": "",
    "Localizer.start": "pose covariance",
    "Localizer.update": "seconds odometry scan",
    "Result": "pose covariance state fit confidence",
}
THIRD_RELEASE_CALLS = {"Localizer.set_map": "grid"}

CELLS = np.pad(np.zeros((59, 99)), 1, constant_values=100)  # A room of 5 x 3 m.
GRID, MOTION = Grid(CELLS, 0.05, (-0.025, -0.025, 0.0)), MatrixMotion(0.02 * np.eye(3))
LASER, SPREAD = LikelihoodField(GRID), np.array([[0.08, 0.02, 0], [0.02, 0.08, 0], [0, 0, 0.01]])
BEARINGS = np.radians(np.arange(1, 360, 2))


def walls_from(x, y=1.0):
    cos, sin = np.cos(BEARINGS), np.sin(BEARINGS)
    return np.column_stack([cos, sin]) / np.max([cos / (5 - x), -cos / x, sin / (3 - y), -sin / y], axis=0)[:, None]


def assert_tracks(scan_at=lambda x: Scan(walls_from(x)), covariance=SPREAD, motion=MOTION, step=(0.2, 0, 0)):
    belief = ParticleFilter(np.random.default_rng(1))
    belief.start([Estimate(np.array([1.1, 0.9, 0.0]), covariance)])
    for x in np.linspace(1.2, 3.0, 10):
        estimate = belief.update(motion, step, LASER, scan_at(x))
    assert estimate.pose == pytest.approx((3.0, 1.0, 0.0), abs=0.12)


@pytest.mark.parametrize(
    ("name", "arguments"), (FIRST_RELEASE_CALLS | SECOND_RELEASE_CALLS | THIRD_RELEASE_CALLS).items()
)
def test_each_call_takes_the_arguments_that_it_took(name, arguments):
    call = mcl_localizer
    for part in name.split("."):
        call = getattr(call, part)
    ordered, _, keywords = (words.split() for words in arguments.partition("|"))
    parameters = {name: each for name, each in inspect.signature(call).parameters.items() if name != "self"}
    assert list(parameters)[: len(ordered)] == ordered and set(keywords) <= set(parameters)
    added = [each for name, each in parameters.items() if name not in ordered and each.kind != each.VAR_KEYWORD]
    assert all(each.default is not each.empty for each in added)


def test_the_version_is_this_releases(capsys):
    assert main(["--version"]) == 0 and capsys.readouterr().out == "mcl_localizer 0.2.0\n"


def test_points_may_have_a_height_and_gaps():
    def scan_at(x):
        points = np.column_stack([walls_from(x), np.ones(len(BEARINGS))])
        points[::9], points[1::9, 0] = np.nan, np.inf
        return Scan(points)

    assert_tracks(scan_at)
    assert Localizer(GRID, random_seed=0).update(0.0, None, scan_at(1.0)).fit > 0.9


def test_one_scan_may_be_refilled():
    scan = Scan(buffer := walls_from(1.0))
    assert_tracks(lambda x: np.copyto(buffer, walls_from(x)) or scan)


def test_several_scans_may_be_made_of_one_buffer():
    buffer = walls_from(1.0)
    scans = {x: np.copyto(buffer, walls_from(x)) or Scan(buffer) for x in np.linspace(1.2, 3.0, 10)}
    assert_tracks(scans.get)


def test_readings_may_share_a_bearing():
    assert Scan.from_ranges([3.0, 3.02] * 10, 0.0, 0.0).points == pytest.approx(np.array([(3, 0), (3.02, 0)] * 10))


@pytest.mark.parametrize(
    "covariance",
    [
        np.tril(SPREAD),
        SPREAD + [[0, 0.001, 0], [0, 0, 0], [0, 0, 0]],
        [[0.02, 0.032, 0], [0.032, 0.05, 0], [0, 0, 0.01]],
        np.diag([0.01, 0.01, 1e99]),
    ],
    ids=["lower triangle", "nearly symmetric", "rounded", "any heading"],
)
def test_covariances_as_people_write_them(covariance):
    assert_tracks(covariance=covariance)
    aligned = LASER.align(poses=[(1.03, 1.03, 0.02)], covariances=[covariance], scan=Scan(walls_from(1.0)))
    assert aligned.poses[0] == pytest.approx((1, 1, 0), abs=0.03)


def test_search_takes_either_name_for_the_scan():
    scan, rng = Scan(walls_from(1.0)), np.random.default_rng(0)
    assert len(found := LASER.search(scan=scan, rng=rng))
    np.testing.assert_equal(found, LASER.search(observation=scan, rng=rng))


def test_a_nan_in_a_trajectory_affects_only_its_row():
    path = np.array([(1, 2, 0), (np.nan,) * 3, (3, 2, 0)])
    np.testing.assert_equal(compose(path, (1, 0, 0)), path + (1, 0, 0))
    np.testing.assert_equal(between((1, 0, 0), path), path - (1, 0, 0))
    np.testing.assert_allclose(GRID.to_world(GRID.to_cells(path)), path[:, :2])
    np.testing.assert_equal(MOTION.sample(path, (0, 0, 0), np.random.default_rng(0)), path)


def test_a_custom_motion_model_takes_a_custom_step_type():
    class Wheels(MotionModel):
        def sample(self, poses, step, rng):
            return compose(poses, rng.normal((np.mean(step), 0, step[1] - step[0]), 0.03, poses.shape))

    assert_tracks(motion=Wheels(), step=(0.2, 0.2))


def test_a_subclass_is_sampled_from_its_own_covariance():
    class Sideways(MatrixMotion):
        def covariance(self, step):
            return np.diag([0.0, 0.04, 0.0])

    moved = Sideways(np.eye(3)).sample(np.zeros((2000, 3)), (1.0, 0, 0), np.random.default_rng(0))
    assert moved.std(axis=0) == pytest.approx((0, 0.2, 0), abs=0.01)


def test_a_filter_that_draws_no_random_pose_needs_no_free_cell():
    class Blind(SensorModel):
        def log_likelihood(self, poses, observation):
            return np.zeros(len(poses))

    belief = ParticleFilter(np.random.default_rng(0), grid=Grid(np.where(CELLS, 100, -1), 0.05))
    belief.start([Estimate((1, 1, 0), SPREAD)])
    assert belief.update(MOTION, (1, 0, 0), Blind(), None).pose == pytest.approx((2, 1, 0), abs=0.05)


def drive(yaws):
    localizer = Localizer(GRID, random_seed=0)
    for tick, yaw in enumerate(yaws):
        localizer.update(0.1 * tick, (0, 0, yaw), Scan([]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Scan.from_ranges([1.0] * 181, -90, np.radians(1)), "angle_min"),
        (lambda: Scan.from_ranges([1.0] * 360, 0, 1), "angle_increment"),
        (lambda: Scan.from_ranges([1.0], 0, 0.1, mount=(0, 0, 180)), "mount"),
        (lambda: Grid(CELLS, 0.05, (0, 0, 90)), "origin"),
        (lambda: Localizer(GRID).start((1, 1, 90)), "start"),
        (lambda: drive(np.arange(0, 45, 3.0)), "odometry"),
        (lambda: drive(20 + 0.3 * np.arange(15)), None),  # It has counted three turns, and is spinning.
        (lambda: Scan.from_ranges([1.0] * 364, 2 * np.pi, -np.radians(1), mount=(0, 0, 4.7)), None),
    ],
)
def test_angles_that_look_like_degrees_are_used_with_one_warning(caplog, call, words):
    unit_checks.looks_like_degrees.cache_clear()
    with caplog.at_level(logging.WARNING, "mcl_localizer"):
        call(), call()
    assert [words in text for text in caplog.messages if "degrees" in text] == [True] * bool(words)
