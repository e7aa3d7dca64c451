"""Findings from how a drive went, whatever the cause."""

from __future__ import annotations

from collections.abc import Iterator

from mcl_localizer.offline.check.run import Run
from mcl_localizer.offline.replay.outcome import Outcome, describe_jumps
from mcl_localizer.pipeline.base.findings import Finding

_MIN_TRACKING = 0.5  # Chosen: a smaller share is seldom, of the drive since the pose was first published.
_MIN_OVERALL_TRACKING = 0.25  # Chosen: the same for the whole drive, with the search at its start.
_MIN_HALTED_S = 5.0  # Chosen: shorter halts say little, however short the bag.
_MAX_HALTED_SHARE = 0.25  # Chosen: of the drive, for which the lock may hold a healthy robot.
_SOUND_TRACKING = 0.8  # Chosen: with this share and no jump, a drive went well.


def went_well(outcome: Outcome) -> bool:
    return outcome.tracking >= _SOUND_TRACKING and not outcome.jumps


def outcome_findings(run: Run) -> Iterator[Finding]:
    outcome, pipeline = run.replay.outcome(), run.pipeline
    if skipped := [f"{n} for {reason}" for reason, n in pipeline.statistics.dropped.items() if reason != "no map"]:
        reasons = ", ".join(skipped).replace("for malformed", "as malformed")
        yield Finding("skipped", f"Of {outcome.observations} observations, these were skipped: {reasons}.", "info")
    if pipeline.maps.area is None:
        message = "With no usable map, the fit and the mount were not tested. Give one with --map."
        yield Finding("no_map", message, "info")
        return
    if run.setup.feature_maps.landmarks is not None and not run.sightings:
        message = (
            "No landmark of landmarks_file was seen in the whole bag, so the list has no effect. Check that the bag "
            "has the detector's output, and that the ids are the names of its frames. For a laser's reflectors, "
            "set reflector_min_intensity."
        )
        yield Finding("no_sightings", message, "info")
    if not outcome.observations:
        return
    facts = f"The state over {outcome.observations} observations: {outcome.describe_states()}."
    yield Finding(
        "states", f"{facts} Jumps: {describe_jumps(outcome.jumps)}. Halts: {outcome.describe_halts()}.", "info"
    )
    published_share = 1 - (outcome.published_at or 0.0) / max(outcome.seconds, 1e-9)
    if outcome.tracking < max(_MIN_OVERALL_TRACKING, _MIN_TRACKING * published_share):
        yield _seldom_tracking(outcome, run.given_start is not None)
    if outcome.halted_seconds > max(_MIN_HALTED_S, _MAX_HALTED_SHARE * outcome.seconds):
        yield Finding("often_halted", f"The robot could not have driven this way: {outcome.describe_halts()}.")
    if outcome.jumps:
        time, metres, degrees = max(outcome.jumps, key=lambda jump: jump.metres)
        count = "" if len(outcome.jumps) == 1 else f"{len(outcome.jumps)} times, at most "
        yield Finding(
            "jump",
            f"The pose jumped {count}by {metres:.2f} m and {degrees:.0f}°, at {time:.1f} s. Unless the robot was "
            "carried or its initial pose was wrong, see with `replay --report` where the scans leave the walls.",
        )


def _seldom_tracking(outcome: Outcome, has_start: bool) -> Finding:
    facts = f"The robot was tracking for only {outcome.tracking:.0%} of the drive, and the lock holds it for the rest."
    if outcome.published_at is None:
        facts = "No place was ever beyond doubt, so this robot would never get a transform from the map."
    advice = "Give it an initial pose, and check again with --initial-pose."
    if has_start or outcome.states.get("lost"):
        advice = "Check the initial pose, and see with `replay --report` where the doubt begins."
    return Finding("seldom_tracking", f"{facts} {advice}")
