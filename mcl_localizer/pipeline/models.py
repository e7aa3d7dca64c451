"""Builds the core's models from parameters."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import TYPE_CHECKING

import numpy as np

from mcl_localizer.core.filter import ParticleFilter
from mcl_localizer.core.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.motion.differential import DifferentialMotion
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.motion.omni import OmniMotion
from mcl_localizer.core.sensors.beam import BeamModel
from mcl_localizer.core.sensors.field import ClassicField, LikelihoodField
from mcl_localizer.core.sensors.laser import LaserModel
from mcl_localizer.core.settings import LaserSettings
from mcl_localizer.pipeline.parameters import Parameters

if TYPE_CHECKING:
    from mcl_localizer.core.markov.filter import GridFilter

_LASER_MODELS: dict[str, type[LaserModel]] = {
    "likelihood_field": LikelihoodField,
    "likelihood_field_prob": LikelihoodField,
    "beam": BeamModel,
    "classic": ClassicField,
}


def belief(parameters: Parameters, rng: np.random.Generator, grid: Grid | None = None) -> ParticleFilter | GridFilter:
    if parameters.filter_type == "grid":
        from mcl_localizer.core.markov.filter import GridFilter  # Users of particles never load it.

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
    settings = LaserSettings(**{item.name: getattr(parameters, item.name) for item in fields(LaserSettings)})
    skipping = settings.do_beamskip and parameters.laser_model_type == "likelihood_field_prob"
    return _LASER_MODELS[parameters.laser_model_type], replace(settings, do_beamskip=skipping)


def laser_model(grid: Grid, parameters: Parameters) -> LaserModel:
    model, settings = laser_recipe(parameters)
    return model(grid, settings)
