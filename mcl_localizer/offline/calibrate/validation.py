"""Validates fitted noise parameters: they are recommended only if the same drive replays no worse with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcl_localizer.offline.calibrate.fit import Calibration, noise_of
from mcl_localizer.offline.calibrate.steps import Outcome
from mcl_localizer.parameters import Parameters

_TRACKED_TOLERANCE = 0.01  # Chosen: the tracked share varies this much with the seed.
_FIT_TOLERANCE = 0.005  # Chosen: the mean fit varies this much with the seed.
_DECISIVE_FIT_GAIN = 0.03  # Chosen: a gain in mean fit that outweighs more jumps, since the pose was wrong before.


@dataclass(frozen=True)
class Validation:
    """The values to recommend, and the replay's outcome with the given values and with these."""

    calibration: Calibration
    before: Outcome
    after: Outcome
    fallback: str = ""  # What was done, if the values as fitted did worse.


def validate(
    fitted: Calibration, given: Parameters, before: Outcome, replay: Callable[[Calibration], Outcome]
) -> Validation:
    """Try the fitted values, then the larger of them and the given ones, and else keep the given ones."""
    if not fitted.measured.any():
        return Validation(fitted, before, before)
    matrix, alphas = noise_of(given)
    wider = replace(fitted, matrix=np.maximum(fitted.matrix, matrix), alphas=np.maximum(fitted.alphas, alphas))
    for calibration, fallback in ((fitted, ""), (wider, "none is lower than that given")):
        after = replay(calibration)
        no_worse = after.tracked >= before.tracked - _TRACKED_TOLERANCE and after.fit >= before.fit - _FIT_TOLERANCE
        if (no_worse and after.jumps <= before.jumps) or after.fit > before.fit + _DECISIVE_FIT_GAIN:
            return Validation(calibration, before, after, fallback)
    kept = replace(fitted, matrix=matrix, alphas=alphas, tracking_failures=0, measured=np.zeros((3, 3), bool))
    return Validation(kept, before, before, "they are those given")
