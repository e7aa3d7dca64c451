"""The emission model: how likely a keyframe's agreement with the map is at the true place, against a wrong one.

Each effective reading is a Bernoulli trial. It agrees with probability `chance` at a wrong place, and with probability
`chance + (1 - chance) * validity` at the true one. The map's validity at a place is a hidden state with four levels.
"""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel, subroutine

MAP_VALIDITY_LEVELS = np.array([0.0, 0.35, 0.65, 0.95])  # From no better than chance to nearly perfect. Chosen.
VALIDITY_PRIOR = np.array([0.1, 0.2, 0.3, 0.4])  # The probability of each level on an unknown map. Chosen.
_VALIDITY_CHANGE_RATE = 0.01  # The probability that the level is drawn anew, for each effective reading. Chosen.
_AGREEMENT_TIE = 0.01  # A difference from the best place's agreement that is only noise. Chosen.
_MAX_EXTRAPOLATION = 3.0  # A place's unmasked readings stand for at most this many times their number. Chosen.


@subroutine
def log_likelihood_ratio(agreement: float, validity: float, readings: float, chance: float) -> float:
    """Return the Bernoulli log-likelihood ratio of the true place against a wrong one."""
    expected = chance + (1 - chance) * validity
    return readings * (agreement * math.log(expected / chance) + (1 - agreement) * math.log(1 - validity))


@kernel
def max_expected_gain(validity_prior: Array, readings: float, chance: float) -> float:
    """Return the most log weight that the true place, wherever it is, can be expected to gain from a keyframe."""
    gain = 0.0
    for j in range(len(validity_prior)):
        validity = MAP_VALIDITY_LEVELS[j]
        ratio = log_likelihood_ratio(chance + (1 - chance) * validity, validity, readings, chance)
        gain = max(gain, ratio + math.log(validity_prior[j]))
    return gain


def with_masked_imputed(agreements: Array, shares: Array, chance: float) -> tuple[Array, Array]:
    """Return agreements and shares of readings in which a place's masked readings agree as its others do.

    Otherwise, of two identical rooms, the one with less mask would win. This lifts no place above the best.
    """
    gains = shares * (agreements - chance)
    best = gains.argmax()
    imputed, imputed_shares = (
        np.minimum(agreements, agreements[best]),
        np.minimum(_MAX_EXTRAPOLATION * shares, shares[best]),
    )
    is_lifted = (imputed_shares > shares) & (imputed_shares * (imputed - chance) > gains)
    return np.where(is_lifted, imputed, agreements), np.where(is_lifted, imputed_shares, shares)


@kernel
def forward_step(
    log_weights: Array,
    validities: Array,
    agreements: Array,
    entry_log_weights: Array,
    validity_prior: Array,
    readings: float,
    chance: float,
    kidnap_probability: float,
    shares: Array,
) -> None:
    """Update each place's log weight and distribution of validity by one keyframe, in place.

    A place whose entry weight exceeds its own starts anew from that, as after a kidnapping to it. `shares` has the part
    of the readings that is not missing at each place, or is empty if none is.
    """
    change = max(1 - math.exp(-_VALIDITY_CHANGE_RATE * readings), kidnap_probability)
    best_agreement, ratios = 0.0, np.empty(len(validity_prior))
    for agreement in agreements:
        best_agreement = max(best_agreement, agreement)
    for i in range(len(log_weights)):
        enters = entry_log_weights[i] > log_weights[i]
        redrawn = 1.0 if enters else change
        agreement = min(agreements[i] + _AGREEMENT_TIE, best_agreement)
        largest, total = -math.inf, 0.0
        own_readings = readings * shares[i] if len(shares) else readings
        for j in range(len(validity_prior)):
            ratios[j] = log_likelihood_ratio(agreement, MAP_VALIDITY_LEVELS[j], own_readings, chance)
            largest = max(largest, ratios[j])
        for j in range(len(validity_prior)):
            predicted = validities[i, j] + redrawn * (validity_prior[j] - validities[i, j])
            validities[i, j] = predicted * math.exp(ratios[j] - largest)
            total += validities[i, j]
        for j in range(len(validity_prior)):
            validities[i, j] /= total
        prior = entry_log_weights[i] if enters else log_weights[i] + math.log(1 - kidnap_probability)
        log_weights[i] = prior + largest + math.log(total)
