"""Sensor models."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from mcl_localizer.core.base import settings as core_settings
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors import base
from mcl_localizer.core.sensors.base import Alignment, Observation, Region
from mcl_localizer.core.sensors.laser import beam, field
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.errors import LocalizerError
from mcl_localizer.library import checks
from mcl_localizer.library.maps import laser_grid
from mcl_localizer.library.scan import checked_scan


class SensorModel(base.SensorModel[Observation]):
    """The base class of sensor models. Implement `log_likelihood`, and pass an instance to `ParticleFilter.update`.

    An observation is whatever the model takes: the filter only hands it on. It calls none of the other methods.
    """

    @abstractmethod
    def log_likelihood(self, poses: Array, observation: Observation) -> Array:
        """Return n log-likelihoods of the observation, one for each of (n, 3) poses, up to a shared constant.

        Minus infinity rules a pose out. If that is so of all, or any is NaN, the filter ignores the observation.
        """


class _Laser(SensorModel[Scan]):
    _model_class: type[LaserModel]

    def __init__(self, grid: Grid, settings: core_settings.LaserSettings | None = None) -> None:
        if settings is not None:
            checks.instance("settings", settings, core_settings.LaserSettings, "LaserSettings(...), or None")
        self._model = self._model_class(laser_grid(grid), settings)

    def log_likelihood(self, poses: Array, observation: Scan) -> Array:
        """Return n log-likelihoods of a `Scan`, one for each of (n, 3) poses, up to a shared constant."""
        poses, scan = checks.poses(poses), checked_scan(observation)
        return self._model.log_likelihood(poses, scan) if len(poses) else np.empty(0)

    def align(  # type: ignore[override]
        self, poses: Array, covariances: Array, scan: Scan | None = None, *, observation: Scan | None = None
    ) -> Alignment | None:
        """Move each of (n, 3) poses to where a `Scan` fits the map best nearby. (n, 3, 3) covariances are the priors.

        Return an `Alignment`, with a row for each pose. Return None if the scan sees too little: fewer than 8 points,
        or none beyond 0.6 m. `observation` is another name for `scan`.
        """
        poses = checks.poses(poses)
        covariances = checks.covariances("covariances", covariances, len(poses))
        return self._model.align(poses, covariances, _scan_argument(scan, observation))

    def search(  # type: ignore[override]
        self,
        scan: Scan | None = None,
        rng: np.random.Generator | None = None,
        near: Region = None,
        *,
        observation: Scan | None = None,
    ) -> Array:
        """Return an (n, 3) array of the poses on the map at which a `Scan` may have been made, best first.

        They are rough, and many are wrong or repeat one another: `align` refines and rates them. There are none if the
        scan sees too little. `near` is (x, y, radius) in metres, to search only there. `rng` is not used.
        `observation` is another name for `scan`.
        """
        if near is not None:
            x, y, radius = checks.pose("near", near, "three finite numbers: x, y and a radius").tolist()
            near = x, y, checks.number("the radius", radius, "metres, not negative", 0)
        return self._model.search(_scan_argument(scan, observation), rng, near)  # type: ignore[arg-type]

    def evidence(self, observation: Scan) -> float:
        """Return the weight of a `Scan` as an observation: 1 for 20 points or more, and 0 for a covered laser."""
        return self._model.evidence(checked_scan(observation))


def _scan_argument(scan: object, observation: object) -> Scan:
    if scan is not None and observation is not None:
        raise LocalizerError("both scan and observation are given, which are two names for one thing; give only scan")
    return checked_scan(observation if scan is None else scan)


class LikelihoodField(_Laser):
    """The likelihood field, from a `Grid` and optional `LaserSettings`.

    Each beam is a hit, by the distance from its end to the nearest wall, or a random reading. A whole scan counts as
    `independent_beams` of them. It tolerates people, and is the quickest.
    """

    _model_class = field.LikelihoodField


class ClassicField(_Laser):
    """The classic distance-map model, from a `Grid` and optional `LaserSettings`.

    The weight is exp(-mean(d²) / sigma_hit²) + w_min, over the metres d from beam ends to the nearest occupied cell.
    """

    _model_class = field.ClassicField


class BeamModel(_Laser):
    """The four-part beam model, from a `Grid` and optional `LaserSettings`.

    It casts each beam through the map, and explains its reading as a hit, something in the way, no echo, or noise.
    """

    _model_class = beam.BeamModel


def unchecked_sensor(sensor: object) -> LaserModel | None:
    """Return the core's model behind a built-in one. A subclass has none, since it may weigh differently."""
    exact = type(sensor) in (LikelihoodField, ClassicField, BeamModel)
    return sensor._model if exact else None  # type: ignore[attr-defined]
