"""Scans that repeat exactly while the wheels move."""

import numpy as np
import pytest

from mcl_localizer.core.base.state import State
from mcl_localizer.core.localizer import Output
from mcl_localizer.core.sensors.base import Alignment
from mcl_localizer.pipeline.estimation.repeats import RepeatDetector
from support.stubs import Laser, place, reading


@pytest.mark.parametrize(("information", "frozen"), [(0.0, False), (10.0, True)])
def test_a_weak_constraint_along_the_way_shows_a_frozen_laser_however_sure_the_pose_is(information, frozen):
    def align(poses, covariances, _):
        """The scan is from x = 0."""
        kept = 1 / (1 + information * covariances[0, 0, 0])
        return Alignment(poses * kept, covariances, np.ones(1), np.zeros(1), np.zeros(1))

    predicted, detector = Output(State.TRACKING, 1.0, 1.0, place(0.6, variance=1e-4)), RepeatDetector()
    assert detector.is_usable(reading(Laser(align=align)), 0.6, predicted) is not frozen
    assert detector.is_frozen is frozen
