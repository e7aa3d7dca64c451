"""A map that is out of date: what a drive shows of it, and the corrected map."""

import base64
import io
import re
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from scipy import ndimage

from mcl_localizer.cli.main import main
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.sensors.laser.field import LikelihoodField
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.files.maps import encode_map, load_map
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.map_changes.changes import MapChangeDetector
from mcl_localizer.offline.map_changes.rules import decide, weigh
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box, disc, office
from support.simulated import OFFICE_MAP
from support.trial import drawn_grid

ROOM, CRATE = box(0, 0, 10, 6), box(4.5, 4, 5.5, 5)
ANGLES = np.linspace(-np.pi, np.pi, 720, endpoint=False)
PATH = [(x, 2.0, 0.3) for x in np.arange(1, 9, 0.11)]


def changes(mapped, obstacles_at, path=PATH, state="tracking", resolution=0.05, error=lambda pose: 0, room=ROOM):
    """Drive through the room with exact odometry. `obstacles_at` gives what stands in it, and `error` spoils poses."""
    grid, detector = drawn_grid(World(ROOM, mapped), resolution), MapChangeDetector()
    for pose in map(np.array, path):
        ranges = World(room, obstacles_at(pose)).cast(pose[:2], pose[2] + ANGLES)
        scan = Scan.from_ranges(ranges, ANGLES[0], ANGLES[1] - ANGLES[0])
        detector.add(SimpleNamespace(state=state, pose=pose + error(pose), odometry=pose, observation=scan), grid)
    return detector.changes(LikelihoodField(grid))


def gaps(grid):
    return (grid.cells == FREE) & ndimage.binary_dilation(grid.cells == UNKNOWN, np.ones((3, 3)))


@pytest.mark.parametrize("resolution", [0.025, 0.05, 0.1])
def test_what_has_gone_is_cleared_what_is_new_is_drawn_and_the_rest_is_kept(resolution):
    places = [(5.0, 4.0), (5.0, 4.5), (5.0, 5.0), (5.0, 6.0)]  # Front, inside, back, and the wall behind it.
    gone = changes([CRATE], lambda _: [], resolution=resolution)
    assert gone.updated_map().state_at(places).tolist() == [FREE, FREE, FREE, OCCUPIED] and not len(gone.new)
    new = changes([], lambda _: [CRATE], resolution=resolution)
    assert new.updated_map().state_at(places).tolist() == [OCCUPIED, FREE, FREE, OCCUPIED] and not len(new.gone)
    same = changes([CRATE], lambda _: [CRATE], resolution=resolution)
    assert same.updated_map().same_as(same.grid) and same.grid.state_at(places)[1] == UNKNOWN and not same.findings()


@pytest.mark.parametrize(
    "person",
    [lambda pose: [disc(pose[0] + 0.8, 3.0, 0.2)], lambda pose: [disc(5, 3.5, 0.2)] * bool(4 < pose[0] < 6)],
    ids=["walks along", "stands a while"],
)
def test_passers_by_are_left_out(person):
    assert not len(changes([], person).new)


def test_one_viewpoint_and_ambiguous_poses_change_nothing():
    spinning = changes([CRATE], lambda _: [box(2, 3, 3, 4)], [(5.0, 2.0, 0.2 * step) for step in range(40)])
    assert spinning.updated_map().same_as(spinning.grid)
    assert changes([CRATE], lambda _: [], state="ambiguous") is None


@pytest.mark.parametrize(
    "error",
    [lambda pose: (0.12, -0.1, 0.01), lambda pose: (0.9 * (pose[0] < 5), 0, 0), lambda pose: (0, 0.5, 0)],
    ids=["a little off", "off until a jump", "off throughout"],
)
def test_a_wrong_pose_is_not_painted_into_a_true_map(error):
    found = changes([CRATE], lambda _: [CRATE], error=error)
    assert found.updated_map().same_as(found.grid) and str(found).startswith("none")


def test_only_what_came_after_a_jump_is_used():
    found = changes([CRATE], lambda _: [], error=lambda pose: (0.9 * (pose[0] < 4), 0, 0))
    assert found.used_metres == pytest.approx(4.8, abs=0.3) and found.updated_map().state_at([(5, 4.5)]) == FREE


def test_scans_from_before_a_kidnapping_are_used():
    grid, detector = drawn_grid(World(ROOM, [CRATE])), MapChangeDetector()
    for odometry in map(np.array, PATH):
        pose = odometry if odometry[0] < 6 else se2.compose((8, 1, 1.8), odometry - (6, 2, 0))
        scan = Scan.from_ranges(World(ROOM, [CRATE]).cast(pose[:2], pose[2] + ANGLES), ANGLES[0], np.pi / 360)
        detector.add(SimpleNamespace(state="tracking", pose=pose, odometry=odometry, observation=scan), grid)
    found = detector.changes(LikelihoodField(grid))
    assert found.used_metres > 6.5 and found.updated_map().same_as(grid)


def test_brief_ambiguous_states_do_not_discard_the_poses_between_them():
    grid, detector = drawn_grid(World(ROOM, [])), MapChangeDetector()
    for step, pose in enumerate(map(np.array, PATH)):
        scan = Scan.from_ranges(World(ROOM, [CRATE]).cast(pose[:2], pose[2] + ANGLES), ANGLES[0], np.pi / 360)
        state = "ambiguous" if step % 8 == 7 else "tracking"
        detector.add(SimpleNamespace(state=state, pose=pose, odometry=pose, observation=scan), grid)
    assert detector.changes(LikelihoodField(grid)).updated_map().state_at([(5, 4.0)]) == OCCUPIED


def test_a_new_passage_is_drawn_though_it_hides_the_mapped_walls():
    passage = [box(2, 1.4, 8, 1.6), box(2, 2.4, 8, 2.6)]
    places = [(x, y) for x in np.arange(2.2, 7.9, 0.1) for y in (1.6, 2.4)]
    assert (changes([], lambda _: passage).updated_map().state_at(places) == OCCUPIED).all()


def test_a_surface_that_is_drawn_a_little_off_is_not_doubled():
    found = changes([CRATE], lambda _: [box(4.5, 3.8, 5.5, 5)])
    assert found.updated_map().state_at([(5, 3.8), (5, 4.0)]).tolist() == [FREE, OCCUPIED]


def test_no_wall_is_put_where_the_robot_drove_and_one_that_was_there_goes():
    door, line = box(5, 1.7, 5.05, 2.3), box(7, 0.5, 7.04, 3)
    found = changes([line], lambda pose: [door] * bool(pose[0] < 4.8), PATH[:-12])
    assert (found.updated_map().state_at([(x, 2.0) for x in np.arange(1, 7.5, 0.02)]) == FREE).all()


def test_cleared_cells_never_border_on_unknown_space():
    doorway = np.array([(0, 0), (10, 0), (10, 6), (6, 6), (6, 8), (4, 8), (4, 6), (0, 6)])
    found = changes([], lambda _: [], room=doorway)
    assert found.updated_map().same_as(found.grid)
    found = changes([box(4, 3.5, 6, 5.5)], lambda _: [box(4, 4.5, 6, 5.5)])  # Half of it is left.
    updated = found.updated_map()
    assert updated.state_at([(5, 3.5), (5, 4), (5, 4.5), (5, 5)]).tolist() == [FREE, FREE, OCCUPIED, UNKNOWN]
    assert not (gaps(updated) & ~gaps(found.grid)).any()
    counts = map(int, re.findall(r"\d+", str(found))[:3])
    assert sum(counts) == np.count_nonzero(updated.cells != found.grid.cells)


@given(arrays(np.int8, (12, 12), elements=st.sampled_from([FREE, OCCUPIED, UNKNOWN])), st.integers(0, 1000))
def test_no_hit_and_pass_counts_make_free_space_border_on_unknown(cells, seed):
    grid, (hits, passes) = Grid(cells, 0.1), np.random.default_rng(seed).random((2, 12, 12)) < [[[0.03]], [[0.8]]]
    counts = 9 * hits.astype(np.uint8), 9 * passes.astype(np.uint8)
    gone, new, opened = decide(grid, weigh(grid, *counts, *np.zeros((2, 12, 12), bool)))
    updated = Grid(np.where(new, OCCUPIED, np.where(gone | opened, FREE, cells)), 0.1)
    assert not (gaps(updated) & ~gaps(grid)).any()


def test_the_share_of_the_route_is_that_near_the_change():
    found = changes([box(4.5, 2.5, 5.5, 3.5)], lambda _: [])
    assert found.tracked_metres == pytest.approx(7.8, abs=0.3) and 3 < found.affected_metres < 4.6


@given(st.lists(st.tuples(st.floats(-50, 50), st.floats(-50, 50)), min_size=1, max_size=5), st.floats(-3, 3))
def test_beams_may_start_and_end_anywhere(points, shift):
    grid, detector = (
        Grid(np.pad(np.zeros((7, 12)), 1, constant_values=OCCUPIED), 0.1, (-0.5, -0.5, 0.4)),
        MapChangeDetector(),
    )
    for step in range(12):
        pose = np.array([shift + 0.15 * step, 0, 0])
        scan = Scan(se2.transform(se2.invert(pose), np.reshape(8 * points, (-1, 2))))
        detector.add(SimpleNamespace(state="tracking", pose=pose, odometry=pose, observation=scan), grid)
    found = detector.changes(LikelihoodField(grid))
    assert not len(found.gone) + len(found.opened)  # Its only walls are on its edge, with the unknown beyond.


@given(st.tuples(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7), st.floats(-3, 3)), st.floats(0.001, 10))
def test_a_written_map_reads_back_in_the_very_same_frame(tmp_path_factory, origin, resolution):
    folder, grid = tmp_path_factory.getbasetemp(), Grid([[0, 100, -1], [100, 0, 0]], resolution, origin)
    for name, content in zip(("a.yaml", "a: #é.png"), encode_map(grid, "a: #é.png"), strict=True):
        (folder / name).write_bytes(content)
    assert load_map(folder / "a.yaml").same_as(grid)


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    """In the office, a cupboard has been taken away and a crate put down."""
    world = World(office.OUTLINE, [*office.WALLS, *office.CUPBOARDS[1:], *office.FURNITURE, box(3, 3.6, 4.2, 4.4)])
    drive = Drive(world, Route(office.START).visit(office.SOUTH_LOOP[:2], 1.0), [Laser(rate=5)], odometry_rate=10)
    return str(write_bag(tmp_path_factory.mktemp("changes") / "bag", drive.records()))


def test_check_the_report_and_the_updated_map_agree(bag, tmp_path, capfd):
    assert main(["check", bag, "--map", str(OFFICE_MAP)]) == 0
    facts = re.search(r"\d+ wall cells have gone, .* along \d+% of the \d+ m", said := capfd.readouterr().out)[0]
    assert "map again" not in said
    outputs = ["--updated-map", str(tmp_path / "new.yaml"), "--report", str(tmp_path / "report.html")]
    assert main(["replay", bag, "--map", str(OFFICE_MAP), *outputs]) == 0
    assert facts in (said := capfd.readouterr().out) and "Painted glass and keep-out lines count as gone" in said
    old, new = load_map(OFFICE_MAP), load_map(tmp_path / "new.yaml")
    assert (new.origin, new.resolution) == (old.origin, old.resolution)
    assert new.state_at([(5.2, 0.6), (3.6, 3.6)]).tolist() == [FREE, OCCUPIED]
    assert np.array_equal(new.cells[170:], old.cells[170:])  # The rooms that it did not see.
    png = base64.b64decode(re.search('"png":"(.*?)"', (tmp_path / "report.html").read_text())[1])
    drawn = np.array(Image.open(io.BytesIO(png)))
    assert np.array_equal(drawn == 3, (old.cells == OCCUPIED) & (new.cells == FREE))
    assert np.array_equal(drawn == 5, (old.cells == UNKNOWN) & (new.cells == FREE)) and (drawn == 5).any()
    assert np.array_equal(drawn == 4, (old.cells != OCCUPIED) & (new.cells == OCCUPIED))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--updated-map", "office.yaml"], "would replace the input"),
        (["--updated-map", "office.yml"], "would replace the input"),
        (["--updated-map", "new.png"], "YAML"),
        (["--updated-map", "new.yaml", "--initial-pose", "2", "2.2", "0", "-p", "laser_max_range:=0.2"], "tracked"),
    ],
)
def test_refusals_write_nothing(bag, tmp_path, monkeypatch, capfd, words, cause):
    monkeypatch.chdir(tmp_path)
    files = {file.name: file.read_bytes() for file in OFFICE_MAP.parent.iterdir()}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert main(["replay", bag, "--map", "office.yaml", *words]) == 2 and cause in capfd.readouterr().err
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == files
