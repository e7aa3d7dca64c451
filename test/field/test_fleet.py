"""A few of the random drives of `benchmark.fleet`."""

import pytest

from benchmark.fleet.drives import draw
from benchmark.fleet.trial import score


@pytest.mark.parametrize("seed", range(3))
def test_a_random_drive_meets_the_error_limits_and_is_no_worse_than_a_plain_filter(seed):
    result = score(seed)
    assert not result.is_harmful(), str(result)
    assert result.off <= max(result.plain_off, 0.02) and result.tracking > 0.75, str(result)


def test_a_seed_gives_the_same_drive_again():
    first, second = draw(7), draw(7)
    assert first.description == second.description and (first.grid.cells == second.grid.cells).all()
    assert (first.walkers == second.walkers).all() and first.description != draw(8).description
