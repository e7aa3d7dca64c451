"""Compiles the kernels, or loads them from the cache, so that no scan has to wait for that.

A kernel is compiled when it is first called. So this localizes in a tiny room, and needs no list of kernels.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mcl_localizer.core.filters.base import Belief
from mcl_localizer.core.localizer import Localizer
from mcl_localizer.core.maps.features import Ceiling, FeatureMaps, Landmarks
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.maps.mask import Mask
from mcl_localizer.core.motion.known import KnownNoise
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.odometry import local_map
from mcl_localizer.core.posterior.emission import VALIDITY_PRIOR, max_expected_gain
from mcl_localizer.core.posterior.hypotheses import KeyframeRecord, PoseHypotheses
from mcl_localizer.core.posterior.keyframes import Keyframe
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.laser.reflectors import ReflectorMap
from mcl_localizer.core.sensors.laser.scan import Scan, subsample
from mcl_localizer.core.sensors.laser.sightings import beams_with_echoes, bright_runs
from mcl_localizer.core.sensors.laser.slicing import deskew, nearest_surfaces
from mcl_localizer.core.sensors.null import NullSensorModel
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.estimation import models

_START = Estimate(np.array([1.0, 0.8, 0.0]), isotropic(0.02, 0.02))
_OTHER_SENSORS: dict[str, Any] = {"sonar_topics": ("sonar",), "landmarks_file": "any", "ceiling_file": "any"}
EVERY_MODEL = (
    Parameters(
        laser_model_type="likelihood_field_prob",
        do_beamskip=True,
        ignore_mask_file="any",
        reflector_min_intensity=1.0,
        **_OTHER_SENSORS,
    ),
    Parameters(laser_model_type="beam", robot_model_type="differential", cloud_topic="any"),
    Parameters(filter_type="grid", **_OTHER_SENSORS),
)


def warm_up(*variants: Parameters) -> None:
    """Call every kernel that a run with any of these parameters may call."""
    for parameters in variants:
        _localize(parameters)
        _match(parameters)
        _align(parameters)
        _use_other_sensors(parameters)
        _use_mask(parameters)
        _use_reflectors(parameters)


def parts(*variants: Parameters) -> list[Callable[[], object]]:
    """Return pieces of a run's work for other processes to compile meanwhile, in the order in which to take them.

    Each should call its kernels at once, without passing through those of the others. A run begins with the map and
    scan matching, so those come last.
    """
    pieces = (
        _weigh_places,
        _filter,
        _search,
        _align,
        _use_mask,
        _use_reflectors,
        _use_other_sensors,
        _match,
        _localize,
    )
    return [partial(piece, parameters) for piece in pieces for parameters in variants]


def _room() -> Grid:
    return Grid(np.pad(np.full((30, 40), FREE), 1, constant_values=OCCUPIED), 0.05)


def _scan() -> Scan:
    return Scan.from_ranges(np.full(400, 0.7), -3.0, 0.015)


def _belief(parameters: Parameters) -> Belief:
    """Return one that is quick, and resamples at every update."""
    few = replace(parameters, min_particles=500, max_particles=500, resample_threshold=1.0, resample_interval=1)
    return models.belief(few, np.random.default_rng(0), _room())


def _localizer(parameters: Parameters, search: bool = True) -> Localizer:
    motion, rng = models.motion_model(parameters), np.random.default_rng(0)
    return Localizer(_belief(parameters), motion, rng, lambda finding: None, search=search)


def _weigh_places(parameters: Parameters) -> None:
    places = PoseHypotheses.of(np.zeros(3), _START.pose[np.newaxis])
    keyframe = Keyframe(NullSensorModel(), None, np.zeros(3), 0.0, _START.covariance, 1.0, 0.0, False)
    places.weigh(KeyframeRecord(keyframe, 0.0, None, VALIDITY_PRIOR), np.ones(1))
    max_expected_gain(VALIDITY_PRIOR, 1.0, 0.5)
    places.merged().move_to(np.zeros(3))


def _filter(parameters: Parameters) -> None:
    belief, motion = _belief(parameters), KnownNoise(_START.covariance)
    belief.start([_START])
    belief.update(motion, np.ones(3) / 10, models.laser_model(_room(), parameters), _scan())


def _align(parameters: Parameters) -> None:
    laser = models.laser_model(_room(), parameters)
    laser.align(np.array([_START.pose]), np.array([_START.covariance]), _scan())
    laser.compare(_START.pose, _START.pose, _scan())
    gaussian.transform_covariance(gaussian.rotation(0.0), _START.covariance)
    subsample(_scan().points, 1)
    gaussian.separation(_START.pose, _START.pose)
    gaussian.mahalanobis(_START.pose, _START.pose, _START.covariance)


def _match(parameters: Parameters) -> None:
    surfels = _scan().surfels
    local_map.match_pair(surfels, surfels, np.zeros(3))


def _search(parameters: Parameters) -> None:
    models.laser_model(_room(), parameters).search(_scan(), np.random.default_rng(0))


def _localize(parameters: Parameters) -> None:
    localizer, sensor = _localizer(parameters), models.laser_model(_room(), parameters)
    for begin in (localizer.start_at, localizer.start_near):
        begin(_START)
        for step in (np.zeros(3), np.zeros(3), np.array([0.4, 0.0, 0.0]), None):
            localizer.update(Reading(step, sensor, _scan()))


def _use_mask(parameters: Parameters) -> None:
    if parameters.ignore_mask_file or parameters.ignore_mask_topic:
        mask = Mask(Grid(np.full((1, 1), OCCUPIED), 1.0))
        laser, poses = models.laser_model(_room(), parameters, mask), np.array([_START.pose, _START.pose + 1.0])
        laser.log_likelihood(poses, _scan())
        laser.agreement(poses, np.array([_START.covariance] * 2), _scan())
        laser.local_search(_START.pose, _scan())


def _use_reflectors(parameters: Parameters) -> None:
    if parameters.reflector_min_intensity:
        scan, beams = _scan(), beams_with_echoes(np.ones(400, np.float32), 0.0, 2.0)
        sightings = bright_runs(scan.points, beams, beams % 200 == 0, 0.0, 0.0, 0.015)
        reflectors = ReflectorMap(sightings, np.zeros(len(sightings)))
        reflectors.correct(np.array([_START.pose]), np.array([_START.covariance]), sightings)
        reflectors.propose(sightings)


def _use_other_sensors(parameters: Parameters) -> None:
    deskew(np.ones((3, 1), np.float32), np.zeros(1), np.zeros((3, 3, 4), np.float32), 0.0, 1.0)
    if parameters.cloud_topic:
        nearest_surfaces(np.ones((3, 1), np.float32), np.empty(0), np.eye(3, dtype=np.float32), (0.0, 1.0, 0.0, 1.0))
    for model, observation in _other_sensors(_room(), parameters):
        localizer = _localizer(parameters, search=parameters.filter_type == "particle")
        localizer.set_map(_room())
        localizer.start_anywhere()
        for _ in range(2):
            localizer.update(Reading(np.array([0.01, 0.0, 0.0]), model, observation))


def _other_sensors(grid: Grid, parameters: Parameters) -> Iterator[tuple[SensorModel[Any], Any]]:
    """Yield a model and an observation for each sensor that is configured."""
    points = np.array([[0.0, 0.0], [0.2, 0.0], [0.4, 0.1]])
    if parameters.sonar_topics:
        from mcl_localizer.core.sensors.sonar import Echo

        yield models.map_models(grid, parameters)["sonar"], Echo((0.0, 0.0), 0.0, 0.4, 0.7, 4.0)
    if parameters.landmarks_file:
        from mcl_localizer.core.sensors.landmarks import Sightings

        feature_maps = FeatureMaps(landmarks=Landmarks(points, ("a", "b", "c")))
        yield models.feature_models(feature_maps, parameters)["tags"], Sightings(points[1:], (0.0, 0.0), (1, 2))
    if parameters.ceiling_file:
        from mcl_localizer.core.sensors.ceiling import BrightnessHistory

        feature_maps = FeatureMaps(ceiling=Ceiling(np.ones((4, 4)), 1.0, (0.0, 0.0, 0.0)))
        yield models.feature_models(feature_maps, parameters)["ceiling"], BrightnessHistory(points, np.ones(3))
