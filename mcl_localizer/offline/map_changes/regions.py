"""Neighbourhoods and connected regions of cells."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel


def maximum_filter(values: Array, radius: int) -> Array:
    """Return the largest value within a square of `radius` cells about each cell. On a mask, that is dilation."""
    for _ in range(2):
        grown = values.copy()
        for shift in range(1, radius + 1):
            np.maximum(grown[shift:], values[:-shift], out=grown[shift:])
            np.maximum(grown[:-shift], values[shift:], out=grown[:-shift])
        values = grown.T
    return values


class Regions:
    """The 8-connected components of a mask. `labels` numbers them from 1, and is 0 elsewhere."""

    def __init__(self, mask: Array) -> None:
        self.labels = np.zeros(mask.shape, np.int32)
        _label(np.ascontiguousarray(mask), np.empty(np.count_nonzero(mask), np.int32), self.labels)
        self.sizes = np.bincount(self.labels[mask], minlength=1)

    def count(self, marked: Array) -> Array:
        """Return how many cells of each region are marked."""
        return np.bincount(self.labels[marked], minlength=len(self.sizes))

    def where(self, chosen: Array) -> Array:
        """Return the mask of the chosen regions."""
        return np.append(False, chosen[1:])[self.labels]


@kernel
def _label(mask: Array, queue: Array, labels: Array) -> None:
    height, width = mask.shape
    label = 0
    for seed in range(height * width):
        if not mask[seed // width, seed % width] or labels[seed // width, seed % width]:
            continue
        label += 1
        size = 1
        done = 0
        labels[seed // width, seed % width] = label
        queue[0] = seed
        while done < size:
            row = queue[done] // width
            column = queue[done] % width
            done += 1
            for near_row in range(max(row - 1, 0), min(row + 2, height)):
                for near_column in range(max(column - 1, 0), min(column + 2, width)):
                    if mask[near_row, near_column] and not labels[near_row, near_column]:
                        labels[near_row, near_column] = label
                        queue[size] = near_row * width + near_column
                        size += 1
