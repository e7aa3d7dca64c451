import pytest
from PIL import Image, ImageOps

from mcl_localizer.cli.main import main
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.simulator import Laser, Route, messages, office
from support.simulated import OFFICE_MAP, office_drive, slalom
from support.trial import edited, merged, office_cells, without


@pytest.fixture(scope="module")
def records():
    route = Route((5.0, 2.2, 0.0)).visit(office.SOUTH_LOOP[:2], speed=0.9)
    return list(office_drive(route, sensors=[Laser(beams=180)], odometry_rate=10).records())


@pytest.fixture(scope="module")
def bag(tmp_path_factory, records):
    return write_bag(tmp_path_factory.mktemp("check") / "bag", records)


@pytest.fixture
def check(capfd):
    """Run the command, and return its exit code and the lines that are no mere notes."""

    def check(*words):
        code = main(["check", "--verbose", *map(str, words)])
        check.text = "".join(capfd.readouterr())
        return code, "\n".join(line for line in check.text.splitlines() if not line.startswith("note: "))

    return check


@pytest.mark.parametrize("inputs", ["bag and map", "bag", "map"])
def test_nothing_is_found_on_clean_inputs(check, bag, inputs):
    words = [bag] * ("bag" in inputs) + ["--map", OFFICE_MAP] * ("map" in inputs)
    assert check(*words) == (0, "Found nothing wrong.")


def test_the_map_in_a_bag_is_used(check, records, tmp_path):
    grid = messages.occupancy_grid(records[0].time, office_cells(), office.RESOLUTION, office.ORIGIN)
    assert check(write_bag(tmp_path / "bag", merged(records, grid)))[0] == 0
    assert "tracking" in check.text


def test_misspelt_and_ineffective_parameters(check, tmp_path):
    (tmp_path / "nav2.yaml").write_text("amcl:\n  ros__parameters:\n    max_partcles: 900\n    z_short: 0.1\n")
    code, text = check("--params", tmp_path / "nav2.yaml")
    assert code == 1 and "did you mean max_particles" in text and "note: z_short has no effect" in check.text


def test_a_map_that_reads_but_is_unusable_is_a_warning(check, bag, tmp_path):
    Image.new("L", (20, 20), 254).save(tmp_path / "blank.png")
    (tmp_path / "map.yaml").write_text(OFFICE_MAP.read_text().replace("office.png", "blank.png"))
    for words in ([], [bag]):
        code, text = check(*words, "--map", tmp_path / "map.yaml")
        assert code == 1 and "no occupied cell" in text


def test_a_transparent_background_is_named_as_the_cause(check, tmp_path):
    walls = Image.open(OFFICE_MAP.with_suffix(".png")).convert("L").point(lambda grey: 255 * (grey == 0))
    Image.merge("LA", (Image.new("L", walls.size), walls)).save(tmp_path / "office.png")
    (tmp_path / "map.yaml").write_text(OFFICE_MAP.read_text())
    code, text = check("--map", tmp_path / "map.yaml")
    assert code == 1 and "is transparent, which reads as unknown" in text and "negate" not in text


def test_an_image_of_probabilities_is_usable_and_said_to_be(check, tmp_path):
    image = Image.open(OFFICE_MAP.with_suffix(".png")).convert("L")
    image.point(lambda grey: {0: 80, 205: 255}.get(grey, 5)).save(tmp_path / "office.png")
    (tmp_path / "map.yaml").write_text(OFFICE_MAP.read_text().replace("mode: trinary", "") + "\nmode: raw")
    assert check("--map", tmp_path / "map.yaml")[0] == 0 and "holds probabilities" in check.text


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ([], "nothing to check"),
        (["--map", "absent.yaml"], "absent.yaml"),
        (["-p", "max_particles:=2e9"], "max_particles"),
        (["-p", "landmarks_file:=absent.yaml"], "absent.yaml"),
        (["-p", "ceiling_file:=absent.yaml"], "absent.yaml"),
    ],
)
def test_refusals(check, words, named):
    code, text = check(*words)
    assert code == 2 and named in text


def test_a_wrong_topic_is_refused_but_a_wrong_frame_is_a_finding(check, bag):
    code, text = check(bag, "-p", "scan_topic:=lidar")
    assert code == 2 and "/lidar" in text and "/scan" in text
    code, text = check(bag, "-p", "odom_frame_id:=odometry")
    assert code == 1 and "odometry to base_footprint" in text and "odom -> base_footprint" in text


@pytest.mark.parametrize(
    ("topics", "words"),
    [(["/tf_static"], "laser_mount"), (["/tf"], "no odometry transform"), (["/tf", "/odom"], "there is no odometry")],
)
def test_missing_frames_are_named_and_the_scans_are_still_examined(check, records, tmp_path, topics, words):
    for topic in topics:
        records = without(records, topic)
    code, text = check(write_bag(tmp_path / "bag", edited(records, "/scan", lambda scan, _: scan.ranges[:144].fill(0))))
    assert code == 1 and words in text and "80% zero" in text


def test_a_time_range_without_scans_is_refused(check, bag):
    code, text = check(bag, "--start", 0.02, "--end", 0.03)
    assert code == 2 and "--start" in text and "Frames are missing" not in text


def test_odometry_that_is_static_on_tf_is_a_fault_but_one_recorded_late_is_not(check, records, tmp_path):
    start = records[0].time
    fixed = messages.tf(start, [messages.transform(start, "odom", "base_footprint", [0] * 6)], "/tf_static")
    code, text = check(write_bag(tmp_path / "static", merged(without(records, "/tf"), fixed)))
    assert code == 1 and "odom -> base_footprint is static" in text
    late = [record for record in records if record.topic != "/tf" or record.time > start + 5 * 10**9]
    assert check(write_bag(tmp_path / "late", late)) == (0, "Found nothing wrong.")


def test_scans_that_outlast_the_odometry_are_no_jump(check, records, tmp_path):
    end = [record.time for record in records if record.topic == "/scan"][-3]
    cut = [record for record in records if record.topic == "/scan" or record.time < end]
    assert check(write_bag(tmp_path / "bag", cut)) == (0, "Found nothing wrong.")


def test_names_in_a_parameter_file_are_relative_to_its_namespace(check, bag, records, tmp_path):
    (params := tmp_path / "nav2.yaml").write_text("/r2/amcl:\n  ros__parameters:\n    scan_topic: scan\n")
    robots = [record._replace(topic=name + record.topic) for record in records[:60] for name in ("/r1", "/r2")]
    for path, topic in ((write_bag(tmp_path / "robots", robots), "/r2/scan"), (bag, "/scan")):
        assert check(path, "--params", params, "--end", 1)[0] == 0
        assert f"Using scans from {topic}" in check.text


def test_scans_and_odometry_on_different_clocks(check, records, tmp_path):
    def late(scan, _):
        scan.header.stamp.sec -= 3

    code, text = check(write_bag(tmp_path / "bag", edited(records, "/scan", late)))
    assert code == 1 and "Against the odometry's clock, /scan is 3.00 s behind" in text


@pytest.mark.parametrize("seconds", [2, -2])
def test_a_slow_network_is_offered_only_for_stamps_that_are_behind(check, records, tmp_path, seconds):
    arrived = [record._replace(time=record.time + seconds * 10**9) for record in records]
    code, text = check(write_bag(tmp_path / "bag", arrived))
    assert code == 1 and "clock offset" in text and ("slow network" in text) == (seconds > 0)


def test_a_late_stamp_is_named_and_the_odometry_is_not_blamed(check, tmp_path):
    drive = office_drive(slalom(), sensors=[Laser(beams=180, rate=5, sweep=0.2, stamp_delay=0.2)])
    code, text = check(write_bag(tmp_path / "bag", drive.records()), "--map", OFFICE_MAP)
    assert (code, text) == (0, "Found nothing wrong.")
    assert "stamped at the end of their sweep" in check.text and "calibrate" not in check.text


def test_control_characters_in_names_from_the_bag_are_escaped(check, records, tmp_path):
    def rename(scan, _):
        scan.header.frame_id = "\x1b[2Jlaser"

    assert check(write_bag(tmp_path / "bag", edited(records, "/scan", rename)))[0] == 1
    assert "[2Jlaser" in check.text and "\x1b" not in check.text


REAL_BAGS = {
    "olin_turtlebot4_db3": (
        "mac_1st_floor_9_23.yaml",
        ["free_thresh 0.25"],
        ["turned by 90°", "% infinite", "/tf_static disagree", "both children of odom"],
    ),
    "mtu_turtlebot3_mcap": (None, ["clock offset", "s ahead"], ["% NaN", "count varies"]),
    "lisbon_pioneer_ros1": ("map.yaml", ["sensor's frame 'laser'"], ["% NaN", "% below range_min"]),
    "waterloo_gazebo_sim_time_mcap": (None, ["100% infinite", "use_sim_time"], []),
}


@pytest.mark.parametrize("name", REAL_BAGS)
def test_the_oddities_of_real_bags(check, mcl_data, name):
    folder, (map_file, warnings, notes) = mcl_data / "bags" / name, REAL_BAGS[name]
    code, text = check(folder, "--end", 25, *(["--map", folder / map_file] if map_file else []))
    assert code == 1 and [words for words in warnings if words not in text] == []
    assert [words for words in notes if words not in check.text] == []
    assert "fit the map" not in text and "fit nowhere" not in text


@pytest.mark.parametrize(
    ("bag", "map_file", "notes"),
    [
        ("bags/birmingham_pioneer_ros1", "meeting.yaml", ["% NaN", "% below range_min", "scan_topic: /base_scan"]),
        ("field/neato", "map.yaml", ["% zero or negative"]),
    ],
)
def test_a_recording_of_a_working_localizer_is_healthy(check, mcl_data, bag, map_file, notes):
    # Birmingham's map is a simulator's copy of the place, on which the pose jumps after 70 s.
    assert check(mcl_data / bag, "--map", mcl_data / bag / map_file, "--end", 65) == (0, "Found nothing wrong.")
    notes = [*notes, "`replay` compares it", "learnt from the turns"]
    assert [words for words in notes if words not in check.text] == []
    assert "fit the map" not in check.text and "fit nowhere" not in check.text


def test_a_real_bag_without_tf_whose_laser_is_upside_down_and_backwards(check, mcl_data, tmp_path):
    folder = mcl_data / "bags" / "shanghaitech_upside_down_ros1"
    with Image.open(folder / "gridmap.png") as image:
        ImageOps.flip(image).save(tmp_path / "map.png")
    (tmp_path / "map.yaml").write_text("image: map.png\nresolution: 0.05\norigin: [-7.5, -9.5, 0]")
    code, text = check(folder, "--map", tmp_path / "map.yaml", "--end", 40)
    assert code == 1
    for words in ("upside down and turned by 180°", "no odometry transform", "frame 'laser'", "laser_min_range"):
        assert words in text


def test_two_faults_at_once_get_one_verdict(check, mcl_data):
    bag, mirrored = mcl_data / "bags/shanghaitech_upside_down_ros1", mcl_data / "faults/shanghaitech_mirrored.yaml"
    code, text = check(bag, "--map", mirrored)
    assert code == 1 and "mirror image" in text and "upside down and turned by 180°" in text
    assert [
        words for words in ("The state over", "fit nowhere", "map again", "calibrate", "Add ") if words in check.text
    ] == []
    levels = [line.partition(":")[0] for line in check.text.splitlines()[:-1]]
    assert levels == sorted(levels, key=["error", "warning", "note"].index)


def test_real_maps_open_except_the_one_with_a_nan_origin(check, mcl_data):
    paths = sorted((mcl_data / "maps").glob("*/*.yaml"))
    refused = {path.parent.name: text for path in paths for code, text in [check("--map", path)] if code == 2}
    assert len(paths) == 16 and list(refused) == ["origin_nan"] and "origin yaw" in refused["origin_nan"]


def test_an_input_that_fails_is_named_with_what_the_lock_would_do(check, records, tmp_path):
    start = records[0].time
    kept = [record for record in records if record.topic != "/tf" or not 2e9 < record.time - start < 6e9]
    code, text = check(write_bag(tmp_path / "bag", kept), "--map", OFFICE_MAP)
    assert code == 1 and "waited for odometry on /tf" in text and "The lock would have shut for 2." in text
