"""Decides which mask goes with the map. The two may come in either order."""

from __future__ import annotations

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.maps.mask import Mask
from mcl_localizer.errors import LocalizerError
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding, Report


class MaskKeeper:
    def __init__(self, report: Report) -> None:
        self.accepted: Mask | None = None
        self._refused: Grid | None = None  # The last one, if it was refused. It may be meant for the next map.
        self._report = report

    @property
    def grid(self) -> Grid | None:
        return None if self.accepted is None else self.accepted.grid

    def offer(self, grid: Grid | None, map_grid: Grid | None) -> bool:
        """Take a mask, or None for none. Say whether that is a change. An unusable one raises, and the last stays."""
        if is_new := not is_same_mask(grid, self.grid):
            self._accept(None if grid is None else Mask(grid), map_grid)
        self._refused = None
        return is_new

    def offer_or_report(self, grid: Grid | None, map_grid: Grid | None) -> bool:
        """As `offer`, for a sender that cannot be told. A refused mask is kept for the next map."""
        try:
            return self.offer(grid, map_grid)
        except LocalizerError as error:
            self._refused = grid
            self.report_refusal(error)
            return False

    def fit_to(self, map_grid: Grid) -> None:
        """Give a new map the newest mask that it does not refuse, if there is one."""
        newest_first = [grid for grid in (self._refused, self.grid) if grid is not None]
        self.accepted = None
        if not any(self.offer_or_report(grid, map_grid) for grid in newest_first):
            self._refused = newest_first[0] if newest_first else None

    def report_refusal(self, error: LocalizerError) -> None:
        self._report(Finding("mask", f"Refused a mask: {error}.", "error"))

    def _accept(self, mask: Mask | None, map_grid: Grid | None) -> None:
        if mask is not None and map_grid is not None:
            if problem := mask.problem(map_grid):
                raise LocalizerError(problem)
            self._report(_describe(mask, map_grid))
        self.accepted = mask


def check_mask(grid: Grid | None, map_grid: Grid | None, parameters: Parameters) -> None:
    """Raise if the mask from a file cannot be used with a map."""
    if grid is not None and map_grid is not None and (problem := Mask(grid).problem(map_grid)):
        raise LocalizerError(f"{parameters.ignore_mask_file or 'the mask'} cannot be used: {problem}.")


def is_same_mask(first: Grid | None, second: Grid | None) -> bool:
    return first is second if first is None or second is None else first.same_as(second)


def _describe(mask: Mask, map_grid: Grid) -> Finding:
    if mask.is_empty:
        return Finding("mask", "Using a mask with no occupied cell, which hides nothing.", "info")
    if not mask.overlaps(map_grid):
        return Finding("mask", "The mask lies wholly off the map. Check its origin and resolution.")
    return Finding("mask", f"Using a mask that hides {mask.hidden_share(map_grid):.0%} of the map's walls.", "info")
