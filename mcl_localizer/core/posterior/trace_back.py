"""Weighs newly found places by the stored keyframes, as if they had been tracked all along."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.posterior.emission import with_masked_imputed
from mcl_localizer.core.posterior.hypotheses import MERGE_DISTANCE_M, KeyframeRecord, PoseHypotheses
from mcl_localizer.core.sensors.reading import Reading

_REFINEMENT_PASSES = 3  # One may leave a pose halfway to a better one, whose score it would then take. Chosen.
_MAX_DEFICIT_READINGS = 8.0  # Agreeing readings behind the best place, at which tracing one stops. Chosen.
_OFFSET_LOG_ODDS_PER_SIGMA = 1.2  # An exponential tail, since a pose may slide along a wall unnoticed. Chosen.


def trace_back(found: PoseHypotheses, reading: Reading, history: Sequence[KeyframeRecord]) -> PoseHypotheses:
    """Return the places that were found with this reading, weighted."""
    found = _refined(found, reading, history)
    rows, noise = np.arange(len(found)), np.zeros((3, 3))
    traced, scores = found.select(rows), np.zeros(len(found))
    steps: list[tuple[KeyframeRecord, Array, Array, Array | None]] = []
    for record in reversed(history):
        keyframe = record.keyframe
        traced.move_to(keyframe.odometry, noise)
        noise = keyframe.noise
        if (traced_agreements := traced.refine(keyframe)) is None:
            continue
        if not steps:  # A pose that the newest keyframe still moves far is replaced by where it ends up.
            present = se2.compose(traced.poses, gaussian.between(keyframe.odometry, found.odometry))
            moved = se2.separation(present, found.poses)[0] > MERGE_DISTANCE_M
            found.poses[moved] = present[moved]
        agreements, entries = np.zeros(len(found)), np.full(len(found), -np.inf)
        agreements[rows], entries[rows] = traced_agreements, _entry_log_weights(record, traced.poses)
        chance, readings, shares = keyframe.sensor.chance, keyframe.effective_readings, None
        if (traced_shares := traced.observed_shares(keyframe)) is not None:
            shares = np.ones(len(found))
            shares[rows] = traced_shares
            traced_agreements, traced_shares = with_masked_imputed(traced_agreements, traced_shares, chance)
        steps.append((record, agreements, entries, shares))
        # A place that stops fitting here may still be right: it then enters at this keyframe, as after a kidnapping.
        gains = readings * (traced_agreements - chance) / (1 - chance)
        scores = scores + (gains if traced_shares is None else gains * traced_shares)
        kept = np.flatnonzero(scores > max(scores.max() - _MAX_DEFICIT_READINGS, -_MAX_DEFICIT_READINGS / 2))
        if not len(kept):
            break
        if len(kept) < len(rows):
            traced, rows, scores = traced.select(kept), rows[kept], scores[kept]
    for step in reversed(steps):
        found.weigh(*step)
    return found


def _refined(found: PoseHypotheses, reading: Reading, history: Sequence[KeyframeRecord]) -> PoseHypotheses:
    found, now = found.merged(), found.odometry
    for _ in range(_REFINEMENT_PASSES * reading.is_scan):
        found.refine(reading)
        found = found.merged()
    tag = next((record.keyframe for record in reversed(history) if record.keyframe.sensor.identifies), None)
    if tag is not None:  # Along an aisle, only a tag draws neighbouring poses together.
        found.move_to(tag.odometry)
        found.refine(tag)
        found.move_to(now)
    return found


def _entry_log_weights(record: KeyframeRecord, poses: Array) -> Array | float:
    if (near := record.entry_near) is None:
        return record.entry_log_weight
    gaussian.invert_into(near.covariance, information := np.empty((3, 3)))
    offsets = gaussian.offsets(poses, near.pose)
    squared = np.einsum("ni,ij,nj->n", offsets, information, offsets)
    return np.maximum(record.entry_log_weight, near.share + _OFFSET_LOG_ODDS_PER_SIGMA * (1 - (1 + squared) ** 0.5))
