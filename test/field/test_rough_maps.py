"""Maps that are old, rough or of another place: no pose jump, and no `tracking` while wrong."""

import numpy as np
import pytest
from PIL import Image, ImageDraw

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box, office
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, office_cells
from support.worlds import aisles, warehouse

LASER = Laser(rate=5.0)


def tour(laser=LASER):
    return office_drive(Route(office.START).visit(office.TOUR[:6], speed=0.8), sensors=[laser])


def office_map(cells):
    return Grid(np.array(cells, np.int8), office.RESOLUTION, office.ORIGIN)


def with_boxes_that_have_gone(cells):
    """Many, on both sides of the path, as if the map had been made on removal day."""
    rng, path = np.random.default_rng(0), tour().route.poses(np.arange(0, 60, 0.2))[:, :2]
    places = [p for p in rng.uniform((0, 0), (19, 9), (70, 2)) if np.hypot(*(path - p).T).min() > 0.8]
    boxes = [box(x - 0.3, y - 0.3, x + 0.3, y + 0.3) for x, y in places]
    drawn = World(office.OUTLINE, boxes).draw(office.RESOLUTION, office.ORIGIN, office.WIDTH, office.HEIGHT)
    return np.where((cells == FREE) & (drawn != FREE), drawn, cells)


def with_walls_missing(cells, share=0.6):
    missing = np.kron(np.random.default_rng(1).random((10, 14)) < share, np.ones((30, 30), bool))[:300, :400]
    return np.where(missing & (cells == OCCUPIED), FREE, cells)


def refurnished(cells):
    return with_boxes_that_have_gone(with_walls_missing(cells, 0.35))


def with_text_across_the_path(cells):
    text = Image.new("1", (office.WIDTH, office.HEIGHT))
    for x, y, _ in tour().route.poses(np.arange(0, 40, 5.0)):
        ImageDraw.Draw(text).text((20 * x - 12, 20 * y + 5), "Office 12", fill=1)
    return np.where(np.array(text), OCCUPIED, cells)


def with_a_room_rebuilt(cells):
    cells = cells.copy()
    cells[12:116, 133:229] = cells[12:116, 133:229][::-1, ::-1]
    cells[40:80, 150:154] = cells[60:64, 190:229] = OCCUPIED
    return cells


def with_glass_painted_in(cells):
    cells = cells.copy()
    cells[130, 20:380] = cells[158, 20:380] = OCCUPIED  # Along both sides of the corridor, before its real walls.
    return cells


def assert_tracks_without_a_jump(trial, tracking=0.9):
    assert trial.errors()[0].max() < 0.3, trial.findings
    assert np.mean(np.array(trial.states()) == "tracking") >= tracking, trial.findings
    assert "lost" not in trial.states() and not trial.said("jumped")


@pytest.mark.parametrize(
    "degrade",
    [
        with_boxes_that_have_gone,
        with_walls_missing,
        refurnished,
        with_text_across_the_path,
        with_a_room_rebuilt,
        with_glass_painted_in,
    ],
)
def test_a_degraded_map_causes_no_relocalization(degrade):
    assert_tracks_without_a_jump(Trial(tour(), grid=office_map(degrade(office_cells()))).play())


def test_a_short_laser_on_an_old_map():
    trial = Trial(tour(Laser(rate=5.0, range_max=3.5)), grid=office_map(refurnished(office_cells())))
    assert_tracks_without_a_jump(trial.play(), tracking=0.75)


def test_a_poor_fit_is_reported_as_an_outdated_map():
    cells = office_cells().copy()
    cells[:120, 128:240] = FREE  # Nothing of the second room is on the map.
    trial = Trial(tour(Laser(rate=5.0, range_max=3.5)), grid=office_map(cells)).play()
    assert_tracks_without_a_jump(trial, tracking=0.75)
    assert min(result.fit for result in trial.results) < 0.4
    assert trial.said("out of date")


@pytest.mark.parametrize("seed", range(3))
def test_a_warehouse_that_has_been_restocked(seed):
    route = Route((1.5, 5.5, 0.0)).visit([(28.5, 5.5)], speed=1.0)
    drive = Drive(warehouse(seed), route, [LASER], seed=seed)
    assert_tracks_without_a_jump(Trial(drive, grid=drawn_grid(warehouse(seed + 10))).play())


@pytest.mark.parametrize("start", [(4.0, 4.0, 0.0), (30.0, 7.0, np.pi)])
def test_a_short_laser_in_another_building_is_never_tracking(start):
    drive = Drive(aisles(), Route(start).move(15, forward=0.8), [Laser(rate=5.0, range_max=5.0)])
    trial = Trial(drive, start=None).play()
    assert "tracking" not in trial.states()
    assert max(result.confidence for result in trial.results) < 0.9


def test_one_straight_wall_does_not_constrain_the_position_along_it():
    hall = World(box(0, 0, 45, 20))
    route = Route((3.0, 3.0, 0.0)).visit([(9.0, 7.0), (20.0, 7.0), (24.0, 3.0), (28.0, 3.0)], speed=1.5)
    trial = Trial(Drive(hall, route, [Laser(rate=5.0, range_max=5.0)]), grid=drawn_grid(hall, 0.1)).play()
    blind = next(result for result in reversed(trial.results) if not len(result.observation.points))
    last = trial.results[-1]
    assert last.covariance[1, 1] < 0.1**2  # Across the wall, the variance is small again.
    assert last.covariance[0, 0] > 0.3**2 and last.covariance[0, 0] > 0.3 * blind.covariance[0, 0]
    assert abs(last.pose[0] - trial.truth()[-1, 0]) < 3 * np.sqrt(last.covariance[0, 0])
    assert last.state != "tracking" and last.confidence < 0.9


def test_confidence_is_high_only_while_the_pose_is_right():
    route = Route((3.2, 2.2, 0.0)).move(3, forward=0.5).carry((9.0, 6.4, 0.0)).move(8, forward=0.5)
    trial = Trial(office_drive(route), grid=office_map(refurnished(office_cells())), start=(3.2, 2.2, 0.0)).play()
    confidence, wrong = np.array([result.confidence for result in trial.results]), trial.errors()[0] > 0.5
    assert ((confidence >= 0) & (confidence <= 1)).all()
    assert wrong.any() and confidence[wrong].max() < 0.99
    assert confidence[25] > 0.99 and confidence[-1] > 0.99 and not wrong[-1]
    assert len(trial.said("jumped")) == 1
