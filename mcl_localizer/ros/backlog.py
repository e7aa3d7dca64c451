"""Drops old observations when the filter cannot keep up, so that the pose stays fresh."""

from __future__ import annotations

from mcl_localizer.messages.cdr import frame_of

_BACKLOG_BUDGET_S = 0.05  # Chosen: processing time for older observations before the newest is handled.
_COST_SMOOTHING = 0.2  # Chosen: weight of the latest sample in the moving average.


class Backlog:
    """Estimates the processing time of an observation, and trims each batch to the time budget."""

    def __init__(self) -> None:
        self._mean_cost_s = 0.0
        self.dropped = 0

    def note_cost(self, seconds: float) -> None:
        """Add the processing time of one observation to the moving average."""
        self._mean_cost_s += _COST_SMOOTHING * (seconds - self._mean_cost_s)

    def trim(self, batch: list[bytes]) -> list[bytes]:
        """Return the newer serialized messages of a batch, and always the newest from each sensor."""
        if len(batch) * self._mean_cost_s <= _BACKLOG_BUDGET_S:
            return batch
        newest = {frame_of(data): index for index, data in enumerate(batch)}.values()
        first = len(batch) - int(_BACKLOG_BUDGET_S / self._mean_cost_s)
        kept = [data for index, data in enumerate(batch) if index >= first or index in newest]
        self.dropped += len(batch) - len(kept)
        return kept
