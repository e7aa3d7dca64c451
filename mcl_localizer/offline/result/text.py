"""A result as lines of `label: text`, for the terminal and the page."""

from __future__ import annotations

from collections.abc import Iterator

from mcl_localizer.offline.recorded.comparison import DISAGREEMENT_M
from mcl_localizer.offline.replay.outcome import describe_jumps
from mcl_localizer.offline.result.concerns import concerns
from mcl_localizer.offline.result.result import RunResult

_MAX_STRETCHES = 5  # Chosen: in the summary.
_BETTER = {"ours": "in our favour", "recorded": "in favour of the recorded pose", "neither": "too close to call"}
_FIT_CAVEAT = "This localizer moves its pose to raise the fit, so a slightly better fit proves nothing."


def comparison_lines(result: RunResult) -> list[str]:
    """Return the answer to whether to switch from the recorded localizer, or a flight recorder's incident."""
    return [result.incident] * bool(result.incident) + aligned(_comparison(result))


def drive_lines(result: RunResult) -> list[str]:
    """Return the rest of the summary."""
    return aligned(_drive(result))


def stretch_lines(result: RunResult) -> list[str]:
    """Return the longest stretches in which the two localizers disagree."""
    stretches = result.comparison.stretches if result.comparison else ()
    longest = sorted(sorted(stretches, key=lambda stretch: stretch.start - stretch.end)[:_MAX_STRETCHES])
    more = [f"and in {len(stretches) - _MAX_STRETCHES} shorter stretches"] * (len(stretches) > _MAX_STRETCHES)
    return aligned(("Parted", str(text)) for text in (*longest, *more))


def aligned(facts: Iterator[tuple[str, str]]) -> list[str]:
    return [f"{label + ':':14}{text}" for label, text in facts]


def _comparison(result: RunResult) -> Iterator[tuple[str, str]]:
    if (figures := result.comparison) is None:
        return
    if figures.not_compared:
        yield "Recorded", f"the bag's {figures.source} is not compared: {figures.not_compared}"
        return
    if doubts := concerns(result):
        yield "Answer", f"look closer before you replace the recorded localizer: {'; '.join(doubts.values())}"
    elif not result.incident:
        yield "Answer", "nothing on this drive speaks against replacing the recorded localizer"
    yield (
        "Apart",
        f"median {figures.median_metres:.3f} m and {figures.median_degrees:.2f} deg, largest "
        f"{figures.largest_metres:.3f} m; over {DISAGREEMENT_M:g} m at {figures.apart_share:.1%}",
    )
    yield "Jumps", f"ours {describe_jumps(figures.our_jumps)}; recorded {describe_jumps(figures.recorded_jumps)}"
    if verdicts := [difference.better for difference in figures.differences if difference.better]:
        counts = [
            f"{text} at {verdicts.count(who)} of {len(verdicts)} places"
            for who, text in _BETTER.items()
            if who in verdicts
        ]
        yield "On the walls", f"where they differ most, the scans are {' and '.join(counts)}"
    yield "Halts", result.outcome.describe_halts()
    if result.unaided:
        yield "Unaided", str(result.unaided)
    if figures.caution:
        yield "Caution", figures.caution
    source = f"{figures.source} in the bag" + " (static, so it is only the odometry)" * figures.is_static
    late = f"; at {figures.unpublished} more we were not yet sure of the place" * bool(figures.unpublished)
    yield (
        "Recorded",
        f"{source}, compared at {figures.observations} observations over {figures.route_metres:.0f} m{late}",
    )


def _drive(result: RunResult) -> Iterator[tuple[str, str]]:
    outcome, totals = result.outcome, result.totals
    if totals is None:
        return
    if (figures := result.comparison) and figures.our_fit is not None:
        yield "Mean fit", f"ours {figures.our_fit:.2f}, recorded {figures.recorded_fit:.2f}. {_FIT_CAVEAT}"
    posed = "all with a pose" if totals.poses == outcome.observations else f"of which {totals.poses} have a pose"
    yield "Observations", f"{outcome.observations}, {posed}"
    yield "State", outcome.describe_states()
    if result.comparison is None or result.comparison.not_compared:
        yield "Halts", outcome.describe_halts()
        yield "Jumps", describe_jumps(outcome.jumps)
    if totals.skipped:
        yield "Skipped", f"{totals.skipped}, for lack of a transform or a map"
    if totals.updates:
        yield "Updates", f"{totals.updates}, median {totals.median_update_ms:.2f} ms"
    if totals.last_pose is not None:
        yield "Last pose", " ".join(f"{value:.3f}" for value in totals.last_pose) + f" ({totals.last_state})"
    if result.errors is not None:
        yield "Error", str(result.errors)
    if result.map_changes is not None:
        yield "Map changes", str(result.map_changes)
