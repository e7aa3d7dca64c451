"""Compiles the kernels, or loads them from the cache, so that no scan has to wait for that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcl_localizer.core import se2
from mcl_localizer.core.gaussian import Estimate, isotropic
from mcl_localizer.core.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.localizer import Localizer
from mcl_localizer.core.sensors.scan import Scan
from mcl_localizer.pipeline import models
from mcl_localizer.pipeline.parameters import Parameters


def warm_up(parameters: Parameters | None = None) -> None:
    """Localize in a tiny room, with the models that the parameters name or else with all of them."""
    variants = (
        [parameters]
        if parameters
        else [
            Parameters(laser_model_type="likelihood_field_prob", do_beamskip=True),
            Parameters(laser_model_type="beam", robot_model_type="differential"),
        ]
    )
    grid = Grid(np.pad(np.full((30, 40), FREE), 1, constant_values=OCCUPIED), 0.05)
    scan = Scan.from_ranges(np.full(400, 0.7), -3.0, 0.015)
    for variant in variants:
        rng = np.random.default_rng(0)
        belief = models.belief(replace(variant, resample_threshold=1.0), rng, grid)
        localizer = Localizer(belief, models.motion_model(variant), rng, lambda finding: None)
        sensor = models.laser_model(grid, variant)
        start = Estimate(np.array([1.0, 0.8, 0.0]), isotropic(0.02, 0.02))
        for begin in (localizer.start_at, localizer.start_near):
            begin(start)
            localizer.observe(se2.invert((0.01, 0.0, 0.0)), True, sensor, scan, "scan", update=True)
