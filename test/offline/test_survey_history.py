"""What a survey concludes from each drive's cells and reflectors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.offline.map_changes.regions import maximum_filter
from mcl_localizer.offline.map_changes.rules import CellEvidence
from mcl_localizer.offline.simulator import World, box
from mcl_localizer.offline.simulator.odometry import chain
from mcl_localizer.offline.survey import pose_graph
from mcl_localizer.offline.survey.history import CellHistory
from mcl_localizer.offline.survey.lattice import Lattice
from mcl_localizer.offline.survey.reflector_fit import DriveReflectors
from mcl_localizer.offline.survey.reflectors import VIEW_SPACING_M, ReflectorHistory

ROOM, CRATE, FACE = box(0, 0, 12, 6), box(4, 3, 5, 4), [(4.5, 3.0)]


def drawn(obstacles, shift=0.0):
    return Grid(World(ROOM, obstacles).draw(0.05, (-0.525 + shift, -0.525, 0), 260, 140), 0.05, (-0.525, -0.525, 0))


def conclusion(mapped, days):
    """Each day is a grid, of which the drive sees every cell."""
    history = CellHistory(mapped)
    for day in days:
        solid, nothing = day.cells == OCCUPIED, np.zeros(day.cells.shape, bool)
        clear = (day.cells == FREE) & ~maximum_filter(solid, 1)
        history.add((slice(None), slice(None)), CellEvidence(solid, solid, clear, clear, nothing, nothing))
    return history.conclude()


@pytest.mark.parametrize(
    ("presence", "verdict"),
    [
        ("0 000", "same"),
        ("1 111", "same"),
        ("0 111", "changed"),
        ("1 00", "changed"),
        ("0 011", "changed"),
        ("0 1", "undecided"),
        ("0 001", "masked"),
        ("0 101", "masked"),
        ("0 110", "masked"),
        ("1 011", "masked"),
        ("0 00011", "masked"),
    ],
)
def test_only_what_changed_once_and_stayed_goes_into_the_map(presence, verdict):
    """`presence` says whether a crate is on the map, and then on each day."""
    mapped, *days = (drawn([CRATE] * int(digit)) for digit in presence.replace(" ", ""))
    found = conclusion(mapped, days)
    assert found.updated_map().state_at(FACE) == (days[-1] if verdict == "changed" else mapped).state_at(FACE)
    assert found.updated_map().same_as(mapped) == (verdict != "changed")
    assert (found.mask().state_at(FACE) == OCCUPIED) == bool(len(found.masked)) == (verdict == "masked")
    assert bool(len(found.undecided)) == (verdict == "undecided")


def test_errors_of_the_pose_are_no_change():
    found = conclusion(drawn([CRATE]), [drawn([CRATE], shift) for shift in (0.05, -0.05, 0.0, 0.05)])
    assert not len(found.masked) and found.updated_map().same_as(found.grid)


def test_a_pallet_that_stood_still_among_stock_is_masked_and_the_wall_behind_it_is_not():
    def row(slots):
        return drawn([box(2 + slot, 4.6, 2.8 + slot, 5.8) for slot in slots])

    found = conclusion(row([0, 1, 6]), [row([1, 3, 4]), row([0, 2, 3, 6]), row([1, 3, 5])])
    assert found.updated_map().same_as(found.grid)
    assert (found.mask().state_at([(x, 4.6) for x in np.arange(2, 8.8, 0.1)]) == OCCUPIED).all()
    assert (found.mask().state_at([(x, 6.0) for x in np.arange(2, 8.8, 0.1)]) == FREE).all()


@pytest.mark.parametrize(
    ("days", "place", "reason"),
    [
        ("111", (3, 0), None),
        ("1", (3, 0), None),
        ("011", (3, 0), None),
        ("1--", (3, 0), None),
        ("11", (3, 2), None),
        ("1", (3, 2), "off_the_walls"),
        ("110", (3, 0), "moved"),
        ("101", (3, 0), "moved"),
        ("001", (3, 0), "seen_once"),
    ],
)
def test_a_reflector_that_a_drive_looked_for_in_vain_is_left_out(days, place, reason):
    """A drive saw it (1), looked there in vain (0), or went elsewhere (-)."""
    history, squares = ReflectorHistory(grid := drawn([])), np.arange(Lattice(grid, VIEW_SPACING_M).size)
    for day in days:
        places = np.reshape([place] * (day == "1"), (-1, 2))
        covariances = np.tile(0.1**2 * np.eye(2), (len(places), 1, 1))
        history.add(DriveReflectors(places, covariances, squares[: 0 if day == "-" else None], None))
    (found,) = history.conclude(grid, lambda points: [False])
    assert found.left_out == reason and (found.x, found.y) == place
    assert found.sigma == pytest.approx(np.sqrt(0.1**2 / days.count("1") + 0.025**2))


def graph(scale, turn, pinned):
    """An arc of 30 m with exact sightings, whose odometry is out of scale. Return the fit and the true landmarks."""
    steps = np.tile((0.3, 0.0, turn), (100, 1))
    truth = chain(steps)
    places = se2.compose(truth[10::20], (0.0, 1.0, 0.0))[:, :2]
    nodes, numbers = np.nonzero(np.linalg.norm(truth[:, None, :2] - places, axis=2) < 2)
    points = se2.between(truth[nodes], np.c_[places[numbers], 0 * numbers])[:, :2]
    information = np.zeros((101, 3, 3))
    information[pinned] = 1e4 * np.eye(3)
    wheels = steps / (scale, 1, 1)
    sightings = pose_graph.Sightings(nodes, points, np.full(len(nodes), 0.03), numbers)
    return pose_graph.fit(chain(wheels), wheels, pose_graph.Anchors(truth, information), sightings), places


@settings(max_examples=15)
@given(st.floats(0.94, 1.06), st.floats(-0.04, 0.04))
def test_the_fit_finds_the_landmarks_and_the_wheels_scale(scale, turn):
    fit, places = graph(scale, turn, [0, -1])
    assert fit.places == pytest.approx(places, abs=0.02) and fit.scale == pytest.approx(scale, abs=0.003)


def test_a_landmark_is_less_sure_the_further_it_is_from_where_the_map_pins_the_pose():
    one_end, both_ends = (graph(1.0, 0.0, pinned)[0].covariances[:, 0, 0] for pinned in ([0], [0, -1]))
    assert (np.diff(one_end) > 0).all() and both_ends.argmax() == 2 and (both_ends < one_end).all()
