"""What speaks against replacing the recorded localizer, on the evidence of one drive."""

from __future__ import annotations

from mcl_localizer.offline.recorded.comparison import DISAGREEMENT_M, better_fit
from mcl_localizer.offline.result.result import RunResult

_MAX_WAIT_S = 5.0  # Chosen: for the first release of the lock.
_MIN_ROUTE_M = 5.0  # Chosen: a shorter drive says little of either localizer.


def concerns(result: RunResult) -> dict[str, str]:
    """Return a clause for each concern, by its code. The flight recorder's file has no other localizer to replace."""
    if (figures := result.comparison) is None or figures.not_compared or result.incident:
        return {}
    outcome = result.outcome
    in_stretches = {better_fit(each.our_fit, each.recorded_fit) for each in figures.stretches}
    at_differences = {each.better for each in figures.differences}
    unaided_m = result.unaided.metres if result.unaided else None
    checks = (
        ("halts", bool(outcome.halts) or outcome.released_at is None, "our lock would have halted the robot"),
        ("late_release", (outcome.released_at or 0.0) > _MAX_WAIT_S, "our lock would have held up the start"),
        ("jumps", len(figures.our_jumps) > len(figures.recorded_jumps), "ours jumped more often"),
        ("worse_fit", "recorded" in in_stretches | at_differences, "in places the recorded pose fits the walls better"),
        ("undecided", bool(in_stretches - {"ours", "recorded"}), "they part where the scans do not say which is right"),
        ("caution", figures.caution is not None, "they are at different places throughout"),
        ("unaided", (unaided_m or 0.0) > DISAGREEMENT_M, "with no initial pose we would have chosen another place"),
        (
            "short_route",
            figures.route_metres < _MIN_ROUTE_M,
            f"only {figures.route_metres:.1f} m of driving is compared",
        ),
    )
    return {code: clause for code, applies, clause in checks if applies}
