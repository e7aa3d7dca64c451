"""The report's section on the recorded localizer. It writes no text from the bag, so nothing needs escaping."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mcl_localizer.offline.recorded.comparison import DISAGREEMENT_M, JUMP_M, JUMP_RAD, PathComparison
from mcl_localizer.offline.report.timeline import Sample

_MAX_LISTED = 30  # Chosen: of disagreements, and of each path's jumps.


def columns(compared: PathComparison, samples: Sequence[Sample]) -> list[list[float]]:
    """Return for each sample the recorded pose, its scan's fit at our pose and at that one, and their distance."""
    table = np.column_stack([compared.theirs, compared.our_fits, compared.recorded_fits, compared.metres])
    numbers = np.array([sample.number for sample in samples], int)
    rows = compared.numbers.searchsorted(numbers).clip(max=len(table) - 1)
    return np.where((compared.numbers[rows] == numbers)[:, np.newaxis], table[rows], np.nan).tolist()


def section(compared: PathComparison) -> str:
    """Return HTML that lists the intervals where the two paths disagree, and the jumps of each."""
    stretches = compared.stretches()
    items = []
    for stretch in sorted(sorted(stretches, key=lambda stretch: stretch.start - stretch.end)[:_MAX_LISTED]):
        items.append(("Parted", f"{stretch} {_button(stretch.middle, 'Show both')}"))
    if len(stretches) > _MAX_LISTED:
        items.append(("Parted", f"in {len(stretches) - _MAX_LISTED} shorter stretches too"))
    for label, path in (("Our jumps", compared.ours), ("Recorded jumps", compared.theirs)):
        jumps = compared.jumps(path)
        largest = sorted(sorted(jumps, key=lambda jump: -jump[1] - jump[2])[:_MAX_LISTED])
        buttons = [
            _button(at, f"{at:.1f} s: {metres:.2f} m, {math.degrees(turn):.0f}°") for at, metres, turn in largest
        ]
        items.append(
            (label, "".join(buttons) + f" and {len(jumps) - _MAX_LISTED} more" * (len(jumps) > _MAX_LISTED) or "None")
        )
    return (
        '<section id="compared"><h2>Beside the recorded localizer</h2>'
        f"<p>Neither path is the truth. Where they part by over {DISAGREEMENT_M:g} m, see which scan lies on the "
        f"walls. A jump is a move of over {JUMP_M:g} m or {math.degrees(JUMP_RAD):.0f}° beyond the odometry's.</p>"
        f"<ul>{''.join(f'<li><b>{label}</b><p>{text}</p></li>' for label, text in items)}</ul></section>"
    )


def _button(seconds: float, text: str) -> str:
    return f'<button data-time="{seconds - 0.005:.2f}">{text}</button>'
