"""What is chosen from a bag, for the layouts that robots have."""

import contextlib

import numpy as np
import pytest

from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.bags.bag import Bag
from mcl_localizer.offline.bags.records import MAP, SCAN, TRANSFORMS, Record
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.plan.frames import link_of
from mcl_localizer.offline.plan.plan import Plan
from mcl_localizer.offline.simulator import messages

SECOND = 10**9
NUMBERS = ("angle_min", "angle_max", "angle_increment", "time_increment", "scan_time", "range_min", "range_max")


def scans(topic="/scan", frame="laser"):
    fields = dict.fromkeys(NUMBERS, 1.0) | dict.fromkeys(("ranges", "intensities"), np.ones(1, np.float32))
    return [
        Record(t * SECOND, topic, SCAN, messages.Message(header=messages.header(t * SECOND, frame), **fields))
        for t in range(1, 12)
    ]


def tf(chain, topic="/tf", times=range(1, 12), x=0):
    frames = chain.split()
    links = list(zip(frames, frames[1:], strict=False))
    place = (x, 0, 0, 0, 0, 0)
    return [
        messages.tf(t * SECOND, [messages.transform(t * SECOND, *link, place) for link in links], topic) for t in times
    ]


def static(chain, topic="/tf_static", time=1, x=0):
    return tf(chain, topic, [time], x)


def odometry(parent, child, topic="/odom"):
    return [messages.odometry(t * SECOND, parent, child, (0, 0, 0))._replace(topic=topic) for t in range(1, 12)]


def grid(time, topic="/map", width=2):
    return [messages.occupancy_grid(time * SECOND, np.zeros((2, width), np.int8), 0.1, (0, 0, 0))._replace(topic=topic)]


MOUNT = static("base_link laser")
MOTION = tf("odom base_link") + MOUNT
ROBOTS = [
    record
    for name in ("r1", "r2")
    for record in scans(f"/{name}/scan")
    + tf(f"odom {name}_base", f"/{name}/tf")
    + static(f"{name}_base laser", f"/{name}/tf_static")
]


@pytest.fixture
def plan(tmp_path):
    with contextlib.ExitStack() as stack:

        def plan(records, settings=None, **options):
            path = write_bag(tmp_path / str(len(list(tmp_path.iterdir()))), sorted(records, key=lambda r: r.time))
            return Plan(stack.enter_context(Bag(path)), settings or {}, **options)

        yield plan


LAYOUTS = {
    "usual": (scans() + tf("odom base_footprint") + static("base_footprint base_link laser"), "odom base_footprint TF"),
    "footprint aside": (scans() + MOTION + tf("odom base_footprint"), "odom base_link TF"),
    "slashes": (scans(frame="/laser") + tf("/map /odom /base_link /laser"), "odom base_link TF"),
    "prefixes": (scans("/a/lidar", "a/laser") + tf("map a/odom a/base_link a/laser"), "a/odom a/base_link TF"),
    "own names": (scans() + tf("start chassis") + static("chassis laser"), "start chassis TF"),
    "ground truth": (scans() + MOTION + tf("world base_link"), "odom base_link TF"),
    "topic unneeded": (scans() + MOTION + odometry("odom", "base_link"), "odom base_link TF"),
    "topic only": (scans() + MOUNT + odometry("wheels", "base_link", "/pose"), "wheels base_link /pose"),
    "topic and moving mount": (scans() + tf("base_link laser") + odometry("odom", "base_link"), "odom base_link /odom"),
    "topic without frames": (scans() + MOUNT + odometry("", ""), "odom base_link /odom"),
    "late mount": (scans() + tf("odom base_link") + static("base_link laser", time=11), "odom base_link TF"),
    "TF stops": (
        scans() + MOUNT + tf("odom base_link", times=range(1, 6)) + odometry("odom", "base_link"),
        "odom base_link /odom",
    ),
    "TF starts late": (
        scans() + MOUNT + tf("odom base_link", times=range(8, 12)) + odometry("odom", "base_link"),
        "odom base_link /odom",
    ),
    "TF is static": (scans() + static("odom base_link laser") + odometry("odom", "base_link"), "odom base_link /odom"),
    "ground truth as a topic": (
        scans() + MOUNT + odometry("wheels", "base_link", "/pose") + odometry("map", "base_link", "/truth"),
        "wheels base_link /pose",
    ),
    "late odometry": (scans() + MOUNT + tf("odom base_link", times=range(8, 12)), "odom base_link TF"),
    "two robots on one TF": (
        scans() + MOTION + tf("odom2 base2") + odometry("odom2", "base2", "/other"),
        "odom base_link TF",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_unambiguous_choice_is_made_and_reported(plan, layout):
    records, expected = LAYOUTS[layout]
    odom, base, source = expected.split()
    chosen = plan(records)
    assert (chosen.parameters.odom_frame_id, chosen.parameters.base_frame_id) == (odom, base)
    assert f"Using odometry {odom} -> {base} from {source}." in [finding.message for finding in chosen.findings]
    fed = {record.topic for record in chosen.records() if record.type != TRANSFORMS}
    assert fed == {records[0].topic, source} - {"TF"}


@pytest.mark.parametrize("settings", [{}, {"odom_source": "auto"}])
@pytest.mark.parametrize("layout", ["TF stops", "TF starts late", "TF is static"])
def test_an_odometry_topic_that_replaces_tf_is_the_only_source(plan, layout, settings):
    assert plan(LAYOUTS[layout][0], settings).parameters.odom_source == "topic"


@pytest.mark.parametrize(
    ("records", "settings", "base"),
    [
        (scans(), {}, "laser"),
        (scans() + MOUNT, {"odom_source": "auto", "odom_frame_id": "odom", "odom_topic": "odom"}, "base_link"),
        (scans() + tf("map base_link laser"), {}, "base_link"),
        (scans() + static("odom base_footprint base_link laser"), {}, "base_footprint"),
        (scans() + MOTION + odometry("odom", "base_link"), {"odom_source": "laser"}, "base_link"),
        (LAYOUTS["own names"][0], {"odom_source": "laser"}, "chassis"),
    ],
)
def test_scan_odometry_is_used_without_wheel_odometry_or_on_request(plan, records, settings, base):
    chosen = plan(records, settings)
    assert (chosen.parameters.odom_source, chosen.parameters.base_frame_id) == ("laser", base)
    (said,) = [finding for finding in chosen.findings if "scans alone" in finding.message]
    assert (said.level == "info") == (settings.get("odom_source") == "laser")
    assert "/odom" not in {record.topic for record in chosen.records()}


def test_another_frame_in_odom_is_not_taken_for_late_odometry(plan):
    assert not plan(scans() + MOUNT + tf("odom dock") + odometry("odom", "base_link")).tf_fault


TWO_LASERS = scans("/front") + scans("/rear") + MOTION
TWO_ODOMETRIES = scans() + MOUNT + odometry("odom", "base_link", "/wheels") + odometry("odom", "base_link", "/fused")


@pytest.mark.parametrize(
    ("records", "settings", "cause"),
    [
        (MOTION, {}, r"no sensor_msgs/LaserScan topic[\s\S]*/tf_static"),
        (TWO_LASERS, {}, "/front, /rear.*scan_topic"),
        (TWO_ODOMETRIES, {}, "/fused, /wheels.*odom_topic"),
        (ROBOTS, {}, "/r1/scan, /r2/scan"),
        (scans("/lidar") + MOTION, {"scan_topic": "scan"}, r"/scan, which scan_topic names[\s\S]*/lidar"),
        (scans() + MOTION, {"odom_topic": "wheels"}, "/wheels, which odom_topic names"),
        (scans() + MOTION, {"odom_frame_id": "odometry"}, "from odometry to .*odom -> base_link"),
        (scans() + MOTION, {"base_frame_id": "base_footprint"}, "base_footprint.*odom -> base_link"),
        (TWO_ODOMETRIES + MOTION, {"odom_frame_id": "odometry"}, "no odometry from odometry"),
        (scans() + MOTION, {"odom_source": "topic"}, "no odometry"),
        (TWO_ODOMETRIES, {"odom_source": "tf"}, "no odometry"),
        (scans() + tf("map base_link laser"), {"odom_source": "tf"}, "no odometry.*odom_source:=laser"),
        (scans(), {"base_frame_id": "base_link"}, "base_link.*'laser'.*laser_mount"),
        (scans() + tf("odom base_link"), {}, "base_link.*'laser'.*laser_mount"),
        (scans() + MOUNT + odometry("map", "base_link"), {}, "also the map's frame.*-p global_frame_id:="),
        (
            scans() + MOUNT + tf("odom base_footprint") + static("base_link base_footprint"),
            {},
            "base_link -> base_footprint, which gives a frame a second parent.*laser_mount",
        ),
        (ROBOTS, {"scan_topic": "scan"}, "For /r1/scan, add --namespace /r1"),
    ],
)
def test_otherwise_the_choices_are_listed(plan, records, settings, cause):
    with pytest.raises(LocalizerError, match=cause):
        plan(records, settings)


def test_what_the_user_names_is_used(plan):
    assert [topic.name for topic in plan(TWO_LASERS, {"scan_topics": ["front", "/rear"]}).sensors] == [
        "/front",
        "/rear",
    ]
    assert [topic.name for topic in plan(TWO_LASERS, ignored=["front"]).sensors] == ["/rear"]
    assert "/fused" not in {record.topic for record in plan(TWO_ODOMETRIES, {"odom_topic": "wheels"}).records()}
    assert plan(LAYOUTS["usual"][0], {"base_frame_id": "base_link"}).parameters.base_frame_id == "base_link"
    assert plan(scans() + tf("odom base_link"), {"laser_mount": [0] * 6}).parameters.base_frame_id == "base_link"
    assert plan(scans() + MOTION, {"odom_topic": "odom"}).frames.on_tf


def test_one_robot_of_two(plan):
    for chosen in (plan(ROBOTS, namespace="r2"), plan(ROBOTS, {"scan_topic": "/r2/scan"})):
        assert {record.topic for record in chosen.records()} == {"/r2/scan", "/r2/tf", "/r2/tf_static"}
        assert chosen.parameters.base_frame_id == "r2_base"


def links(chosen):
    records = (record for record in chosen.records() if record.type == TRANSFORMS)
    return {(record.topic, *link_of(transform)) for record in records for transform in record.message.transforms}


def test_a_second_parent_is_left_out_and_a_mount_sent_once_is_static(plan):
    records = scans() + tf("odom base_link") + tf("world base_link") + tf("base_link laser", times=[1])
    assert links(plan(records)) == {("/tf", "odom", "base_link"), ("/tf_static", "base_link", "laser")}


def test_a_time_range_keeps_the_static_transforms_and_map_of_its_time(plan):
    records = scans() + MOTION + static("base_link laser", time=2, x=0.5) + grid(1) + grid(2, width=3)
    fed = list(plan(records + grid(2, "/global_costmap/costmap"), needs_map=True, start=5, end=7).records())
    assert [record.time // SECOND for record in fed if record.type == SCAN] == [6, 7, 8]
    assert [record.message.info.width for record in fed if record.type == MAP] == [3]
    assert [r.message.transforms[0].transform.translation.x for r in fed if r.topic == "/tf_static"] == [0.5]
    with pytest.raises(LocalizerError, match="lasts 10.0 s"):
        plan(records, start=11)


def test_a_late_map_comes_first_and_only_when_needed(plan):
    records = scans() + MOTION + grid(5)
    kinds = [record.type for record in plan(records, needs_map=True).records()]
    assert (kinds[0], kinds.count(MAP)) == (MAP, 1)
    assert MAP not in [record.type for record in plan(records).records()]
    with pytest.raises(LocalizerError, match="--map"):
        plan(scans() + MOTION + grid(5, "/local_costmap/costmap") + grid(5, "/keepout_filter_mask"), needs_map=True)


def test_recorded_initial_poses_yield_to_a_given_one(plan):
    click = messages.initial_pose(3 * SECOND, (0, 0, 0))
    records = [*scans(), *MOTION, click, click._replace(topic="/amcl_pose")]
    others = {"/scan", "/tf", "/tf_static"}
    assert {record.topic for record in plan(records).records()} - others == {"/initialpose"}
    assert {record.topic for record in plan(records, needs_start=False).records()} == others
