"""The survey command, from its arguments to its files."""

import contextlib
import io
import json
import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.core.maps.grid import OCCUPIED
from mcl_localizer.files.features import load_landmarks
from mcl_localizer.files.maps import load_map
from mcl_localizer.offline.bags.records import SCAN
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.simulator import Drift, Drive, Laser, Route, World, box, office, warehouse
from mcl_localizer.offline.survey import workers
from support.browser import probed
from support.features import write_grid
from support.simulated import OFFICE_MAP
from support.trial import drawn_grid
from support.worlds import with_intensities

MARKUP = "<img src=x onerror=alert(1)>$data"
PROBE = """
window.addEventListener("load", () => setTimeout(() => {
  const pixels = map.getContext("2d").getImageData(0, 0, map.width, map.height).data, counts = {};
  for (let i = 0; i < pixels.length; i += 4) {
    const key = "#" + [0, 1, 2].map((k) => pixels[i + k].toString(16).padStart(2, "0")).join("");
    counts[key] = (counts[key] ?? 0) + 1;
  }
  const names = ["tracking", "masked", "weak", "reflector", "cloud", "lost"], text = document.body.innerText;
  document.querySelector("[data-place]").click();
  const { left, top, width, height } = map.getBoundingClientRect();
  map.dispatchEvent(new PointerEvent("pointermove", { clientX: left + width / 2, clientY: top + height / 2 }));
  const drawn = names.filter((name) => counts[colour(name)] > 20);
  document.title = JSON.stringify({ drawn, text, middle: byId("moment").textContent, images: document.images.length });
}, 200));
"""


def run(*words):
    with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.redirect_stderr(said):
        code = main([str(word) for word in words])
    return code, said.getvalue()


def middle(seen):
    return tuple(map(float, re.search(r"x (\S+), y (\S+)", seen["middle"]).groups()))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The demo's warehouse, and what the commands that it prints have said."""
    folder = tmp_path_factory.mktemp("site")
    _, said = run("demo", "--warehouse", folder)
    results = [run(*shlex.split(line)[3:]) for line in said.splitlines() if line.startswith("  ")]
    assert [code for code, _ in results] == [0, 0, 0]
    return folder, [text for _, text in results]


def test_the_survey_of_the_demos_warehouse_cures_a_later_day(site):
    before, after = (float(re.search(r"95th percentile (\S+) m", site[1][number])[1]) for number in (0, 2))
    assert before > 0.15 and after < 0.03


def test_the_cabinet_is_added_and_the_stock_is_masked(site):
    old, new, mask = (load_map(site[0] / f"{name}.yaml") for name in ("map", "new_map", "mask"))
    changed = old.to_world(np.argwhere(old.cells != new.cells)[:, ::-1] + 0.5)
    assert new.state_at([(13.0, 15.3)]) == OCCUPIED and (np.abs(changed - (13, 15.65)) < (1.1, 0.45)).all()
    assert (mask.state_at(np.add(warehouse.SLOTS, (0.4, 0.6))) == OCCUPIED).all()
    assert (mask.state_at(np.vstack([warehouse.OUTLINE, warehouse.CABINET, *warehouse.FIXTURES])) != OCCUPIED).all()


def test_the_reflectors_are_listed_within_their_deviations(site):
    listed = load_landmarks(site[0] / "reflectors.yaml")
    assert (np.hypot(*(listed.places - warehouse.REFLECTORS).T) < 2 * listed.sigmas).all()
    assert listed.sigmas.max() < 0.05


def test_the_page_draws_the_site_and_leads_to_the_gap_between_the_reflectors(site, tmp_path):
    seen = probed((site[0] / "site.html").read_text("utf-8"), PROBE, tmp_path)
    assert seen["drawn"] == ["tracking", "masked", "weak", "reflector", "cloud"] and "3 of 3 used" in seen["text"]
    assert middle(seen)[0] == pytest.approx((35.2 + 51.3) / 2, abs=1.5)


def test_a_corridor_is_surveyed_with_wheels_out_of_scale_and_a_vest_that_walks_along_the_wall(tmp_path):
    world, strips = World(box(0, 0, 30, 2.4)), [(4.1, 0), (9.3, 2.4), (13.0, 0), (18.2, 2.4), (22.0, 0), (26.6, 2.4)]
    route = Route((2, 1.2, 0)).park(1).move(26, 1.0)
    drive = Drive(world, route, [Laser(beams=540, rate=5, range_max=6.0)], Drift(0.04), 10)
    records = with_intensities(drive, drive.records(), lambda seconds, _: [*strips, (8 + 0.3 * seconds, 2.4)])
    inputs = [write_bag(tmp_path / "bag", records), "--map", write_grid(tmp_path, "map", drawn_grid(world))]
    outputs = ["--reflectors", tmp_path / "list.yaml", "--json", tmp_path / "out.json"]
    assert run("survey", *inputs, "--initial-pose", *route.start, *outputs)[0] == 0
    assert load_landmarks(tmp_path / "list.yaml").places == pytest.approx(np.array(strips), abs=0.04)
    (bag,) = json.loads((tmp_path / "out.json").read_text())["bags"]
    assert bag["wheel_scale"] == pytest.approx(1 / 1.04, abs=0.01)


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    """Short drives in the office, by name. A crate stands there on days 2 and 3, and scans pause on day 0."""
    folder, route = tmp_path_factory.mktemp("office"), Route(office.START).move(5, 0.7)
    for day in range(4):
        world = World(office.OUTLINE, [*office.world().obstacles, *[box(3, 3.6, 4.2, 4.4)] * (day > 1)])
        drive = Drive(world, route, [Laser(rate=5)], odometry_rate=10, seed=day, start_stamp=(day + 1) * 10**14)
        paused = range(drive.stamp(2), drive.stamp(3.8)) if day == 0 else ()
        write_bag(
            folder / f"day{day}", (each for each in drive.records() if each.type != SCAN or each.time not in paused)
        )
    return folder


@pytest.fixture
def survey(bags, tmp_path, monkeypatch):
    """Run in a folder that has the bags and a copy of the map."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(bags, tmp_path, dirs_exist_ok=True)
    for file in (OFFICE_MAP, OFFICE_MAP.with_suffix(".png")):
        shutil.copy(file, tmp_path)
    return lambda words, *more: run("survey", *more, "--map", "office.yaml", "--jobs", 1, *words.split())


def test_a_site_that_did_not_change_has_an_empty_mask_and_the_same_map(survey):
    code, said = survey("--mask mask.yaml --updated-map new.yaml", "day0", "day1")
    assert code == 0 and "intensities are empty" in said and "[2/2] day1" in said
    assert load_map("new.yaml").same_as(load_map(OFFICE_MAP)) and not load_map("mask.yaml").cells.any()


def test_a_single_drive_or_its_copy_changes_nothing_and_says_why(survey):
    shutil.copytree("day2", "copy")
    code, said = survey("--updated-map new.yaml", "day2", "copy")
    assert code == 0 and "same recording as day2" in said and "A single drive cannot tell" in said
    assert load_map("new.yaml").same_as(load_map(OFFICE_MAP))


def test_bags_count_in_the_order_of_recording_and_alike_in_worker_processes(survey):
    for jobs in (1, 2):
        assert survey(f"--updated-map new.yaml --json {jobs}.json --jobs {jobs}", "day3", "day1", "day2")[0] == 0
        assert load_map("new.yaml").state_at([(3.6, 3.6)]) == OCCUPIED
    assert Path("1.json").read_text() == Path("2.json").read_text()
    assert [bag["bag"] for bag in json.loads(Path("1.json").read_text())["bags"]] == ["day3", "day1", "day2"]


def test_a_bad_bag_is_named_and_left_out_and_the_page_shows_a_halt(survey, tmp_path):
    Path(f"{MARKUP}.mcap").write_text("no bag")
    code, said = survey("--json out.json --report out.html", "day0", f"{MARKUP}.mcap", "absent", "day1")
    assert code == 0 and f"{MARKUP}.mcap is left out" in said and "absent is left out" in said
    result = json.loads(Path("out.json").read_text())
    assert [bool(bag["left_out"]) for bag in result["bags"]] == [False, True, True, False]
    assert all({"version", "states", "jumps", "findings"} <= bag.keys() for bag in result["bags"])
    documented = set(re.findall(r"`(\w+)`", (OFFICE_MAP.parents[1] / "docs" / "json.md").read_text()))
    assert set(re.findall(r'"(\w+)":', Path("out.json").read_text())) <= documented
    seen = probed(Path("out.html").read_text("utf-8"), PROBE, tmp_path)
    assert MARKUP in seen["text"] and not seen["images"] and "lost" in seen["drawn"]
    assert middle(seen) == pytest.approx((2 + 0.7 * 2, 2.2), abs=0.5)  # Where the scans stopped.


@pytest.mark.parametrize(
    ("bag", "words", "cause"),
    [
        ("absent", "", "none of the bags"),
        ("day1", "--reflectors list.yaml", "intensities are empty"),
        ("day1", "--reflectors list.yaml -p reflector_min_intensity:=100", "no fixed reflector"),
        ("day1", "--updated-map office.yaml", "--overwrite"),
        ("day1", "--updated-map office.yml", "the input office.png"),
        ("day1", "--report office.yaml --overwrite", "the input office.yaml"),
        ("day1", "--updated-map day1/metadata.yaml --overwrite", "the input day1/metadata.yaml"),
        ("day1", "--updated-map mask.yml", "another output"),
        ("day1", "--report no/page.html", "no/page.html"),
        ("day1", "--jobs 0", "--jobs"),
    ],
)
def test_a_refusal_writes_nothing(survey, tmp_path, bag, words, cause):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = contents()
    code, said = survey(f"--mask mask.yaml --json out.json {words}", bag)
    assert code == 2 and cause in said and contents() == before


def test_the_map_is_replaced_if_told_to(survey):
    assert survey("--updated-map office.yaml --overwrite", "day2", "day3")[0] == 0
    assert load_map("office.yaml").state_at([(3.6, 3.6)]) == OCCUPIED


def test_a_worker_that_dies_takes_no_other_with_it():
    class Fatal:
        def __reduce__(self):
            return os._exit, (3,)

    first, died, last = workers.in_order([callable, Fatal(), callable], 2, print)
    assert first is True and last is True and isinstance(died, workers.Died) and died == 3
