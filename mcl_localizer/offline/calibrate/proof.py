"""Fitted values are advice only once the same drive has gone no worse with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcl_localizer.offline.calibrate.fit import Calibration, noise_of
from mcl_localizer.offline.calibrate.steps import Outcome
from mcl_localizer.parameters import Parameters

_TRACKED, _FIT = 0.01, 0.005  # What another seed would change too.
_CLEARLY = 0.03  # A gain in fit that is worth a jump: the pose was wrong before.


@dataclass(frozen=True)
class Proof:
    calibration: Calibration
    before: Outcome
    after: Outcome
    retreat: str = ""  # What was done, if the values as fitted did worse.


def prove(fitted: Calibration, given: Parameters, before: Outcome, replay: Callable[[Calibration], Outcome]) -> Proof:
    """Try the fitted values, then the larger of them and the given ones, and else keep the given ones."""
    if not fitted.measured.any():
        return Proof(fitted, before, before)
    matrix, alphas = noise_of(given)
    wider = replace(fitted, matrix=np.maximum(fitted.matrix, matrix), alphas=np.maximum(fitted.alphas, alphas))
    for calibration, retreat in ((fitted, ""), (wider, "none is lower than that given")):
        after = replay(calibration)
        no_worse = after.tracked >= before.tracked - _TRACKED and after.fit >= before.fit - _FIT
        if (no_worse and after.jumps <= before.jumps) or after.fit > before.fit + _CLEARLY:
            return Proof(calibration, before, after, retreat)
    kept = replace(fitted, matrix=matrix, alphas=alphas, upsets=0, measured=np.zeros((3, 3), bool))
    return Proof(kept, before, before, "they are those given")
