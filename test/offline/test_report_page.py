import io
import json
import re
from functools import partial

import numpy as np
import pytest
from PIL import Image

from mcl_localizer.cli.main import main
from mcl_localizer.core.base.state import State
from mcl_localizer.core.maps.grid import OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import compose
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.bags.records import SCAN
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.finding_log import FindingLog
from mcl_localizer.offline.report.page import render
from mcl_localizer.offline.report.picture import map_picture
from mcl_localizer.offline.report.timeline import Timeline
from mcl_localizer.offline.result.result import RunResult
from mcl_localizer.offline.simulator import Laser, Route, office
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result
from support.browser import probed
from support.simulated import OFFICE_MAP, office_drive, with_localizer, write_truth
from support.trial import parameters

MARKUP = "</script><img src=x onerror=alert(1)><!--$data&amp;"
# Runs after the page's own script, as a reader would: moves the slider, then looks at what is drawn.
PROBE = """
window.addEventListener("load", () => setTimeout(() => {
  const before = byId("moment").textContent;
  slider.value = slider.max;
  slider.dispatchEvent(new Event("input"));
  const pen = byId("map").getContext("2d"), { width, height } = byId("map");
  const pixels = pen.getImageData(0, 0, width, height).data;
  const colours = {};
  let scan = 0, onWall = 0;
  for (let i = 0; i < pixels.length; i += 4) {
    const key = "#" + [0, 1, 2].map((k) => pixels[i + k].toString(16).padStart(2, "0")).join("");
    colours[key] = (colours[key] ?? 0) + 1;
  }
  const dark = (i) => pixels[i + 3] && pixels[i] < 130 && pixels[i + 1] < 130;
  const isScan = (i) => pixels[i] === 0xc2 && pixels[i + 1] === 0x29;
  for (let i = 16 * width; i < pixels.length - 16 * width; i += 4) {
    if (!isScan(i)) continue;
    scan++;
    onWall += [-4, -3, -2, 2, 3, 4].some((d) => dark(i + 4 * d) || dark(i + 4 * d * width));
  }
  document.title = JSON.stringify({
    before, after: byId("moment").textContent, scan, onWall, path: colours[colour("tracking")] ?? 0,
    poor: colours[colour("poor")] ?? 0, recorded: colours[colour("recorded")] ?? 0,
    images: document.images.length, text: document.body.innerText,
    charts: [...document.querySelectorAll("figure")].filter((figure) => !figure.hidden).length,
  });
}, 200));
"""


@pytest.fixture
def browse(tmp_path):
    return partial(probed, probe=PROBE, folder=tmp_path)


def data_of(page):
    return json.loads(re.search('type="application/json">(.*?)</script>', page)[1])


def result(number, observation, state=State.TRACKING, fit=0.9, confidence=0.99):
    pose = np.array([number * 0.01, np.sin(number * 0.001), 0.0])
    return Result(number * 10**8, state, fit, confidence, pose, np.eye(3) * 1e-4, 500, None, True, pose, observation)


def test_the_page_shows_a_replay_and_keeps_names_as_text(browse, tmp_path):
    route = Route((5.0, 2.2, 0.0)).visit(office.SOUTH_LOOP[:2], speed=0.9)
    drive = office_drive(route, sensors=[Laser(frame=MARKUP)], odometry_rate=10)
    records = list(drive.records())
    truth = write_truth(tmp_path / "truth.tum", drive, [stamp_of(r.message) for r in records if r.type == SCAN])
    turned, frame = tmp_path / "turned.yaml", (3.0, -2.0, 0.6)
    origin = compose(frame, office.ORIGIN).tolist()
    turned.write_text(f"image: {OFFICE_MAP.with_suffix('.png')}\nresolution: 0.05\norigin: {origin}")
    words = [write_bag(tmp_path / "<b>run", records), "--map", turned, "--reference", truth, "--seed", 77]
    assert main(["replay", *map(str, words), "-p", "max_beam:=9", "--report", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert not re.search(r"https?:|\bsrc=\"", page)
    seen = browse(page)
    assert seen["images"] == 0 and MARKUP in seen["text"] and "<b>run" in seen["text"]
    assert "did you mean max_beams" in seen["text"] and re.search(r"Seed\s+77", seen["text"])
    x, y = map(float, re.search(r"x (\S+), y (\S+),", seen["after"]).groups())
    assert seen["before"] != seen["after"] and np.hypot(*(compose(frame, route.end)[:2] - (x, y))) < 0.2
    assert seen["charts"] == 4 and seen["path"] > 100 and not seen["poor"]
    assert seen["scan"] > 200 and seen["onWall"] > 0.6 * seen["scan"]


def test_the_page_shows_the_scan_at_both_poses(browse, tmp_path):
    drive = office_drive(Route(office.START).visit(office.SOUTH_LOOP[:1]), sensors=[Laser(rate=5)], odometry_rate=10)
    bag = write_bag(tmp_path / "bag", with_localizer(drive, list(drive.records()), lambda s: (0, 0.7 * (s > 3), 0)))
    words = [bag, "--map", OFFICE_MAP, "--initial-pose", *office.START, "--report", tmp_path / "report.html"]
    assert main(["replay", *map(str, words)]) == 0
    seen = browse((tmp_path / "report.html").read_text("utf-8"))
    assert seen["charts"] == 5 and seen["scan"] > 200 and seen["recorded"] > 200
    assert re.search(r"0\.(69|7[01]) m from the recorded pose", seen["after"]) and "ours fits better" in seen["text"]


def test_a_small_and_brief_difference_can_be_shown_in_a_thinned_report(browse, tmp_path, monkeypatch):
    monkeypatch.setattr("mcl_localizer.offline.report.timeline._MAX_FRAMES", 4)
    drive = office_drive(Route(office.START).visit(office.SOUTH_LOOP[:1]), sensors=[Laser(rate=5)], odometry_rate=10)
    records = with_localizer(drive, list(drive.records()), lambda seconds: (0, 0.15 * (2.1 < seconds < 2.3), 0))
    words = [write_bag(tmp_path / "bag", records), "--map", OFFICE_MAP, "--report", tmp_path / "report.html"]
    assert main(["replay", *map(str, words)]) == 0
    seen = browse((tmp_path / "report.html").read_text("utf-8"))
    assert "Show both" in seen["text"] and re.search(r"0\.1[456] m from the recorded pose", seen["before"])


def test_the_page_needs_neither_a_map_nor_points(browse):
    timeline = Timeline()
    timeline.add(result(0, None)._replace(pose=None, covariance=None), (np.empty((0, 3)), np.empty(0)))
    for number in range(1, 300):
        timeline.add(result(number, object()), (np.zeros((5, 3)), np.ones(5)))
    seen = browse(render(timeline, "landmarks", RunResult("replay", []), parameters(), None))
    assert (
        seen["charts"] == 3 and "confidence 0.99" in seen["after"] and seen["path"] > 100 and "29.9 s" in seen["after"]
    )


def test_a_tracked_path_changes_its_colour_where_the_fit_is_poor(browse):
    timeline = Timeline()
    for number in range(900):
        timeline.add(result(number, None, fit=0.22 if 300 < number < 600 else 0.9), None)
    poor = browse(render(timeline, "stock", RunResult("replay", []), parameters(), None))
    assert poor["poor"] > 100 and poor["path"] > 100 and "with a fit under 0.5" in poor["text"]


def test_an_hour_stays_small_and_keeps_a_brief_loss():
    rng, timeline, log = np.random.default_rng(0), Timeline(), FindingLog()
    scan, cloud = Scan(rng.uniform(-9, 9, (1081, 2))), (rng.normal(size=(500, 3)), np.ones(500))
    for number in range(36_000):
        odd = {"state": State.LOST, "fit": -0.2, "confidence": 0.01} if number == 12_345 else {}
        timeline.add(result(number, scan, **odd), cloud if timeline.wants_cloud else None)
        log.add(Finding("jump", f"The pose jumped {number} m."), number / 10)
    page = render(timeline, "hour", RunResult("replay", log.entries()), parameters(), None)
    data = data_of(page)
    assert len(page) < 3e6 and "35980 more" in page and len(data["frames"]) >= 700
    (lost,) = [row for row in data["samples"] if data["states"][row[4]] == "lost"]
    assert lost[0] == pytest.approx(1234.5, abs=1) and lost[5] == -0.2 and lost[8] == 0.01


def test_the_report_s_time_runs_on_across_clock_jumps():
    timeline = Timeline()
    for number in [*range(100), *range(100), 10**6, *range(100, 200)]:
        timeline.add(result(number, None), None)
    times = [sample.time for sample in timeline.samples]
    assert times == sorted(times) and times[-1] == pytest.approx(30, abs=0.5)


def test_a_huge_map_is_shrunk_and_loses_no_thin_wall():
    cells = np.zeros((5314, 6006), np.int8)
    cells[1001, :] = cells[:, 6005] = OCCUPIED
    png, factor = map_picture(Grid(cells, 0.05))
    ranks = np.array(Image.open(io.BytesIO(png)))
    assert factor == 2 and (ranks[500] == 2).all() and (ranks[:, -1] == 2).all() and (ranks[:500, :-1] == 1).all()


def test_the_report_may_not_replace_an_input(tmp_path, capfd):
    bag = write_bag(tmp_path / "bag", office_drive(Route(office.START).park(1)).records())
    assert main(["replay", str(bag), "--map", str(OFFICE_MAP), "--report", str(bag / "metadata.yaml")]) == 2
    assert "would replace" in capfd.readouterr().err
