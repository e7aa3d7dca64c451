"""The report's section on the recorded localizer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcl_localizer.offline.recorded.comparison import ComparisonFigures, PathComparison
from mcl_localizer.offline.report.timeline import Sample

_MAX_LISTED = 8  # Chosen: of disagreements, and of each path's jumps, so that the map stays on the first screen.


def columns(compared: PathComparison, samples: Sequence[Sample]) -> list[list[float]]:
    """Return for each sample the recorded pose, its scan's fit at our pose and at that one, and their distance."""
    table = np.column_stack([compared.theirs, compared.our_fits, compared.recorded_fits, compared.metres])
    numbers = np.array([sample.number for sample in samples], int)
    rows = compared.numbers.searchsorted(numbers).clip(max=len(table) - 1)
    return np.where((compared.numbers[rows] == numbers)[:, np.newaxis], table[rows], np.nan).tolist()


def section(figures: ComparisonFigures, facts: str) -> str:
    """Return HTML with the answer in `facts`, and buttons for the differences and jumps. Those hold only numbers."""
    items = [("Differ most", f"{each} {_button(each.time, 'Show both')}") for each in figures.differences]
    longest = sorted(sorted(figures.stretches, key=lambda stretch: stretch.start - stretch.end)[:_MAX_LISTED])
    if longest:
        buttons = [
            _button(each.middle, f"{each.start:.0f} to {each.end:.0f} s: {each.metres:.2f} m") for each in longest
        ]
        items.append(("Parted", _listed(buttons, len(figures.stretches))))
    for label, jumps in (("Our jumps", figures.our_jumps), ("Recorded jumps", figures.recorded_jumps)):
        if largest := sorted(sorted(jumps, key=lambda jump: -jump.metres)[:_MAX_LISTED]):
            buttons = [_button(at, f"{at:.1f} s: {metres:.2f} m, {degrees:.0f}°") for at, metres, degrees in largest]
            items.append((label, _listed(buttons, len(jumps))))
    rows = "".join(f"<li><b>{label}</b><p>{text}</p></li>" for label, text in items)
    return f'<section id="compared"><h2>Beside the recorded localizer</h2><dl>{facts}</dl><ul>{rows}</ul></section>'


def _listed(buttons: list[str], total: int) -> str:
    return "".join(buttons) + f" and {total - len(buttons)} smaller" * (total > len(buttons))


def _button(seconds: float, text: str) -> str:
    return f'<button data-time="{seconds - 0.005:.2f}">{text}</button>'
