"""Builds the core's models from parameters."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mcl_localizer.core.base.settings import CeilingSettings, LandmarkSettings, LaserSettings, Settings, SonarSettings
from mcl_localizer.core.filters.particle import ParticleFilter
from mcl_localizer.core.maps.features import FeatureMaps, Landmarks
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.maps.mask import Mask
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.motion.differential import DifferentialMotion
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.motion.omni import OmniMotion
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.laser.beam import BeamModel
from mcl_localizer.core.sensors.laser.field import ClassicField, LikelihoodField, TemperedLikelihoodField
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.reflectors import ReflectorMap
from mcl_localizer.parameters import Parameters

if TYPE_CHECKING:
    from mcl_localizer.core.filters.markov.filter import GridFilter

Models = dict[str, SensorModel[Any]]  # By the name that an adapter asks for.
_Settings = TypeVar("_Settings", bound=Settings)
_LASER_MODELS: dict[str, type[LaserModel]] = {
    "likelihood_field": LikelihoodField,
    "likelihood_field_prob": LikelihoodField,
    "beam": BeamModel,
    "classic": ClassicField,
}


def belief(parameters: Parameters, rng: np.random.Generator, grid: Grid | None = None) -> ParticleFilter | GridFilter:
    if parameters.filter_type == "grid":
        from mcl_localizer.core.filters.markov.filter import GridFilter  # Users of particles never load it.

        return GridFilter(parameters, grid)
    return ParticleFilter(rng, parameters, grid)


def motion_model(parameters: Parameters) -> MotionModel:
    alphas = parameters.alpha1, parameters.alpha2, parameters.alpha3, parameters.alpha4
    if parameters.robot_model_type == "differential":
        return DifferentialMotion(*alphas)
    if parameters.robot_model_type == "omni":
        return OmniMotion(*alphas, parameters.alpha5)
    return MatrixMotion(parameters.alpha_matrix)


def laser_recipe(parameters: Parameters) -> tuple[type[LaserModel], LaserSettings]:
    """Return all that a laser model depends on, besides the map."""
    settings = _settings_of(LaserSettings, parameters)
    skipping = settings.do_beamskip and parameters.laser_model_type == "likelihood_field_prob"
    model = _LASER_MODELS[parameters.laser_model_type]
    if model is LikelihoodField and parameters.filter_type == "particle":  # The grid has to find the robot by itself.
        model = TemperedLikelihoodField
    return model, replace(settings, do_beamskip=skipping)


def laser_model(
    grid: Grid, parameters: Parameters, mask: Mask | None = None, landmarks: Landmarks | None = None
) -> LaserModel:
    model, settings = laser_recipe(parameters)
    has_reflectors = parameters.reflector_min_intensity and landmarks is not None and not all(landmarks.ids)
    return model(grid, settings, mask, ReflectorMap(*landmarks.reflectors()) if landmarks and has_reflectors else None)


def map_recipe(parameters: Parameters) -> object:
    """Return all that `map_models` depends on, besides the maps."""
    sonar = bool(parameters.sonar_topics) and _settings_of(SonarSettings, parameters)
    return laser_recipe(parameters), sonar, bool(parameters.reflector_min_intensity)


def map_models(
    grid: Grid, parameters: Parameters, mask: Mask | None = None, landmarks: Landmarks | None = None
) -> Models:
    """Return the models that need the map. Each but the laser's is imported only by those who use it."""
    built: Models = {"laser": laser_model(grid, parameters, mask, landmarks)}
    if parameters.sonar_topics:
        from mcl_localizer.core.sensors.sonar import SonarModel

        built["sonar"] = SonarModel(grid, parameters)
    return built


def feature_recipe(parameters: Parameters) -> object:
    """Return all that `feature_models` depends on, besides the feature maps."""
    return _settings_of(LandmarkSettings, parameters), _settings_of(CeilingSettings, parameters)


def feature_models(feature_maps: FeatureMaps, parameters: Parameters) -> Models:
    built: Models = {}
    if feature_maps.landmarks is not None:
        from mcl_localizer.core.sensors.landmarks import LandmarkModel

        places, named = feature_maps.landmarks.places, np.array([bool(name) for name in feature_maps.landmarks.ids])
        built["tags"] = LandmarkModel(places, True, parameters)
        if not named.all():
            built["reflectors"] = LandmarkModel(places[~named], False, parameters)
    if feature_maps.ceiling is not None:
        from mcl_localizer.core.sensors.ceiling import CeilingModel

        built["ceiling"] = CeilingModel(feature_maps.ceiling, parameters)
    return built


def _settings_of(group: type[_Settings], parameters: Parameters) -> _Settings:
    return group(**{item.name: getattr(parameters, item.name) for item in fields(group)})
