"""Sonar, landmark and ceiling models, against known geometry."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.core.base.settings import LandmarkSettings
from mcl_localizer.core.maps.features import Ceiling
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.gaussian import isotropic
from mcl_localizer.core.sensors.ceiling import BrightnessHistory, CeilingModel
from mcl_localizer.core.sensors.landmarks import LandmarkModel, Sightings
from mcl_localizer.core.sensors.sonar import Echo, SonarModel

LANDMARKS = np.array([(4.0, 1.0), (-3.0, 5.0), (0.5, -6.0)])
POSES = st.tuples(st.floats(-1.5, 1.5), st.floats(-1.5, 1.5), st.floats(-3.1, 3.1)).map(np.array)


def seen_from(pose, numbers=(0, 1, 2)):
    return Sightings(se2.transform(se2.invert(pose), LANDMARKS[list(numbers)]), (0.3, -0.1), numbers)


def test_sonar_favours_the_nearest_surface_in_its_cone_and_tolerates_other_readings():
    cells = np.pad(np.full((118, 118), FREE), 1, constant_values=OCCUPIED)
    cells[65:70, 40:44] = OCCUPIED  # A post 1 m ahead, off the axis. The wall is 5 m ahead.
    model, pose = SonarModel(Grid(cells, 0.05)), np.array([[1.0, 3.0, 0.0]])

    def weigh(reading, cone):
        return model.log_likelihood(pose, Echo((0.0, 0.0), 0.0, cone, reading, 8.0))[0]

    assert weigh(1.05, 0.8) > weigh(5.0, 0.8) > weigh(7.5, 0.8) > -5
    assert weigh(5.0, 0.0) > weigh(1.05, 0.0) > weigh(7.5, 0.0)
    assert weigh(8.0, 0.0) > weigh(7.5, 0.0)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(POSES, st.booleans(), st.booleans())
def test_landmark_likelihood_peaks_at_the_true_pose_and_alignment_converges_to_it(pose, identified, bearing_only):
    model = LandmarkModel(LANDMARKS, identified, LandmarkSettings(landmark_bearing_only=bearing_only))
    sightings = seen_from(pose)
    if bearing_only:
        sightings = sightings._replace(points=sightings.origin + 7 * (sightings.points - sightings.origin))
    logs = model.log_likelihood(pose + np.vstack([np.zeros(3), 0.1 * np.eye(3), -0.1 * np.eye(3)]), sightings)
    assert logs.argmax() == 0
    aligned = model.align(pose + np.array([[0.2, -0.15, 0.05]]), isotropic(1.0, 0.3)[np.newaxis], sightings)
    assert se2.separation(aligned.poses[0], pose)[0] < 0.05 and aligned.fit[0] == 1


def test_an_outlier_lowers_the_fit_but_does_not_move_the_pose():
    sightings = seen_from(np.zeros(3))
    sightings.points[1] = (2.0, 2.0)
    aligned = LandmarkModel(LANDMARKS, True).align(np.zeros((1, 3)), isotropic(0.1, 0.05)[np.newaxis], sightings)
    assert np.abs(aligned.poses).max() < 1e-9 and 0 < aligned.fit[0] < 0.7


def test_one_tag_proposes_a_ring_and_three_propose_one_pose():
    model, pose, rng = LandmarkModel(LANDMARKS, True), np.array([1.0, 0.5, 2.0]), np.random.default_rng(0)
    ring = model.propose(one := seen_from(pose, (0,)), rng)
    landed = se2.compose(ring, (*one.points[0], 0.0))[:, :2]
    assert np.median(np.hypot(*(landed - LANDMARKS[0]).T)) < 0.25 and ring[:, :2].std(axis=0).min() > 1.8
    assert np.median(se2.separation(model.propose(seen_from(pose), rng), pose)[0]) < 0.6


def test_the_ceiling_model_is_invariant_to_gain_and_uses_the_mosaic_origin():
    columns = 0.2 + np.exp(-0.5 * ((np.arange(60) + 0.5 - 30) / 4) ** 2)  # A strip light, 3 m along the image.
    model = CeilingModel(Ceiling(np.tile(columns, (20, 1)), 0.1, (5.0, 0.0, math.pi / 2)))
    behind = np.array([0.0, 0.2, 0.5, 0.9, 1.4])
    trail = BrightnessHistory(np.column_stack((-behind, 0 * behind)), 0.2 + np.exp(-0.5 * ((behind + 0.3) / 0.4) ** 2))
    poses = np.array([(4.0, y, math.pi / 2) for y in (2.7, 2.0, 3.3, 4.5, 99.0)])
    logs = model.log_likelihood(poses, trail)
    assert logs[0] > logs[1:].max() + 0.5
    assert model.log_likelihood(poses, trail._replace(values=900 * trail.values)) == pytest.approx(logs, abs=1e-4)
    assert np.isfinite(model.log_likelihood(poses, trail._replace(values=0 * trail.values))).all()
