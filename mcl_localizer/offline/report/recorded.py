"""The report's part on the localizer that ran during the recording. It writes only numbers and words of our own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mcl_localizer.offline.recorded.comparison import APART, JUMP, PathComparison
from mcl_localizer.offline.report.timeline import Sample

_MOST = 30


def columns(compared: PathComparison, samples: Sequence[Sample]) -> list[list[float]]:
    """Return for each sample the recorded pose, its scan's fit at our pose and at that one, and their distance."""
    table = np.column_stack([compared.theirs, compared.our_fits, compared.their_fits, compared.metres])
    numbers = np.array([sample.number for sample in samples], int)
    rows = compared.numbers.searchsorted(numbers).clip(max=len(table) - 1)
    return np.where((compared.numbers[rows] == numbers)[:, np.newaxis], table[rows], np.nan).tolist()


def section(compared: PathComparison) -> str:
    """Return the stretches where the two part, and the jumps of each."""
    stretches, items = compared.stretches(), []
    for stretch in sorted(sorted(stretches, key=lambda stretch: stretch.start - stretch.end)[:_MOST]):
        items.append(("Parted", f"{stretch} {_button(stretch.middle, 'Show both')}"))
    if len(stretches) > _MOST:
        items.append(("Parted", f"in {len(stretches) - _MOST} shorter stretches too"))
    for label, path in (("Our jumps", compared.ours), ("Recorded jumps", compared.theirs)):
        jumps = compared.jumps(path)
        largest = sorted(sorted(jumps, key=lambda jump: -jump[1] - jump[2])[:_MOST])
        buttons = [
            _button(at, f"{at:.1f} s: {metres:.2f} m, {math.degrees(turn):.0f}°") for at, metres, turn in largest
        ]
        items.append((label, "".join(buttons) + f" and {len(jumps) - _MOST} more" * (len(jumps) > _MOST) or "None"))
    return (
        '<section id="compared"><h2>Beside the recorded localizer</h2>'
        f"<p>Neither path is the truth. Where they part by over {APART:g} m, see which scan lies on the walls. A jump "
        f"is a move of over {JUMP[0]:g} m or {math.degrees(JUMP[1]):.0f}° beyond the odometry's.</p>"
        f"<ul>{''.join(f'<li><b>{label}</b><p>{text}</p></li>' for label, text in items)}</ul></section>"
    )


def _button(seconds: float, text: str) -> str:
    return f'<button data-time="{seconds - 0.005:.2f}">{text}</button>'
