"""The report's first section: how the drive went, with buttons that lead to the moments that matter."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from mcl_localizer.offline.replay.outcome import Jump
from mcl_localizer.offline.result.result import RunResult

_MAX_LISTED = 5  # Chosen: of each kind of moment, so that the map stays on the first screen.
_Moment = TypeVar("_Moment")


def moments(result: RunResult) -> str:
    """Return list items. They hold only numbers and our own words."""
    return "".join(f"<li><b>{label}</b><p>{text}</p></li>" for label, text in _moments(result) if text)


def _moments(result: RunResult) -> Iterator[tuple[str, str]]:
    figures = result.comparison
    if figures is None or figures.not_compared:
        yield "Jumps", _jumps(result.outcome.jumps)
    else:
        for number, each in enumerate(figures.differences):
            yield "" if number else "Differ most", f"{_button(each.time, 'Show both')}{each}"
        yield (
            "Parted",
            _listed(
                figures.stretches,
                lambda each: each.end - each.start,
                lambda each: _button(each.middle, f"{each.start:.0f} to {each.end:.0f} s: {each.metres:.2f} m"),
            ),
        )
        yield "Our jumps", _jumps(figures.our_jumps)
        yield "Its jumps", _jumps(figures.recorded_jumps)
    yield (
        "Halts",
        _listed(
            result.outcome.halts,
            lambda halt: halt.seconds,
            lambda halt: _button(halt.time, f"{halt.time:.1f} s: for {halt.seconds:.1f} s"),
        ),
    )


def _jumps(jumps: Sequence[Jump]) -> str:
    def button(jump: Jump) -> str:
        return _button(jump.time, f"{jump.time:.1f} s: {jump.metres:.2f} m, {jump.degrees:.0f}°")

    return _listed(jumps, lambda jump: jump.metres, button)


def _listed(items: Sequence[_Moment], size: Callable[[_Moment], float], button: Callable[[_Moment], str]) -> str:
    """Return buttons for the largest items, in their order."""
    largest = sorted(sorted(range(len(items)), key=lambda index: -size(items[index]))[:_MAX_LISTED])
    more = f" and {len(items) - _MAX_LISTED} smaller" * (len(items) > _MAX_LISTED)
    return "".join(button(items[index]) for index in largest) + more


def _button(seconds: float, text: str) -> str:
    return f'<button data-time="{seconds - 0.002:.3f}">{text}</button>'
