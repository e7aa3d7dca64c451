"""Drops old observations when the filter cannot keep up, so that the pose stays fresh."""

from __future__ import annotations

from mcl_localizer.messages.cdr import frame_of

_ALLOWED_SECONDS = 0.05  # of work on old observations before the newest gets its turn
_SMOOTHING = 0.2


class Backlog:
    """Knows what an observation costs, and so how many of a batch there is time for."""

    def __init__(self) -> None:
        self._cost = 0.0
        self.dropped = 0

    def note_cost(self, seconds: float) -> None:
        """Learn from the time that one observation took."""
        self._cost += _SMOOTHING * (seconds - self._cost)

    def trim(self, batch: list[bytes]) -> list[bytes]:
        """Return the newer serialized messages of a batch, and always the newest from each sensor."""
        if len(batch) * self._cost <= _ALLOWED_SECONDS:
            return batch
        newest = {frame_of(data): index for index, data in enumerate(batch)}.values()
        first = len(batch) - int(_ALLOWED_SECONDS / self._cost)
        kept = [data for index, data in enumerate(batch) if index >= first or index in newest]
        self.dropped += len(batch) - len(kept)
        return kept
