"""What the node did during a recording, on the time axis of its replay."""

from __future__ import annotations

import html
from collections.abc import Sequence

from mcl_localizer.offline.replay.finding_log import LABELS
from mcl_localizer.recording.manifest import Event

_MAX_LISTED = 60  # Chosen: events in the report. Triggers come first, then those nearest to the first trigger.
_MAX_SUMMARIZED = 5  # Chosen: triggers in the summary.
_MAX_TEXT_CHARS = 500  # Chosen: a longer text is cut.
_STYLES = {"trigger": "error", "error": "error", "warning": "warning"}  # CSS classes, by an event's kind.


class Incident:
    def __init__(self, events: Sequence[Event], first_stamp: int) -> None:
        """`first_stamp` is that of the replay's first result."""
        self._events = [(max(event.stamp - first_stamp, 0) / 1e9, event) for event in events]
        self._triggers = [(seconds, event) for seconds, event in self._events if event.kind == "trigger"]
        self.trigger_seconds = [seconds for seconds, _ in self._triggers]

    def line(self) -> str:
        """Return a line of the summary."""
        texts = [f"{event.text.partition(':')[0]:.20} at {seconds:.1f} s" for seconds, event in self._triggers]
        more = f" and {len(texts) - _MAX_SUMMARIZED} more" if len(texts) > _MAX_SUMMARIZED else ""
        return f"Incident:     {', '.join(texts[:_MAX_SUMMARIZED]) or 'none'}{more}"

    def section(self) -> str:
        """Return HTML that lists the events."""
        began = min(self.trigger_seconds, default=0.0)

        def rank(number: int) -> tuple[bool, float]:
            seconds, event = self._events[number]
            return event.kind != "trigger", abs(seconds - began)

        listed = sorted(sorted(range(len(self._events)), key=rank)[:_MAX_LISTED])
        items = [_item(*self._events[number]) for number in listed]
        if omitted := len(self._events) - len(listed):
            items.append(f"<li><p>{omitted} more are on /localization_events in the recording.</p></li>")
        return (
            '<section id="incident"><h2>The incident, as the node saw it</h2>'
            "<p>The charts are of the replay, with a dashed line at each trigger. The recorded path is what the node "
            f"published.</p><ul>{''.join(items)}</ul></section>"
        )


def _item(seconds: float, event: Event) -> str:
    label = html.escape(LABELS.get(event.kind, event.kind)[:20])
    button = f'<button data-time="{max(seconds - 0.005, 0):.3f}">{seconds:.1f} s</button>'
    text = html.escape(event.text[:_MAX_TEXT_CHARS])
    return f'<li class="{_STYLES.get(event.kind, "note")}">{button}<b>{label}</b><p>{text}</p></li>'
