import contextlib
import shutil
import sqlite3
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.bags.bag import Bag, Topic
from mcl_localizer.offline.bags.records import SCAN
from mcl_localizer.offline.bags.storage import zstd

COUNT = 150
ROS1, ROS2 = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_HUMBLE)


def ranges(number):
    return np.random.default_rng(number).random(300 + 900 * (number % 3), np.float32)  # Some span database pages.


def scan(number):
    header = SimpleNamespace(seq=0, stamp=SimpleNamespace(sec=number, nanosec=0), frame_id="laser")
    numbers = ("angle_min", "angle_max", "angle_increment", "time_increment", "scan_time", "range_min", "range_max")
    empty = np.zeros(0, np.float32)
    return SimpleNamespace(header=header, ranges=ranges(number), intensities=empty, **dict.fromkeys(numbers, 1.0))


def write(folder, form, numbers=range(COUNT)):
    """Write scans as "storage" or "storage compression", and return the one file."""
    storage, _, compression = form.upper().partition(" ")
    if storage == "ROS1":
        folder.mkdir()
        writer, store, encode = rosbag1.Writer(folder / "run.bag"), ROS1, ROS1.serialize_ros1
        writer.chunk_threshold = 50_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
        store, encode = ROS2, ROS2.serialize_cdr
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection("/scan", SCAN, typestore=store)
        writer.add_connection("/silent", SCAN, typestore=store)
        for number in numbers:
            writer.write(connection, (number + 1) * 10**9, encode(scan(number), SCAN))
    return next(file for file in folder.iterdir() if file.suffix != ".yaml")


FORMS = ["mcap", "mcap storage", "mcap file", "mcap message", "sqlite3", "sqlite3 file", "sqlite3 message"]
FORMS += ["ros1", "ros1 lz4", "ros1 bz2"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return {form: write(tmp_path_factory.mktemp("bags") / "run", form) for form in FORMS}


def read(path, *times, check=True):
    """Return the numbers of a bag's scans and the codes of its warnings."""
    said, numbers = [], []
    with Bag(path, lambda code, _: said.append(code)) as bag:
        for record in bag.read([topic for topic in bag.topics if topic.type == SCAN], *times):
            numbers.append(stamp_of(record.message) // 10**9)
            assert not check or np.array_equal(record.message.ranges, ranges(numbers[-1]))
    return numbers, said


@pytest.mark.parametrize("form", FORMS)
def test_every_form_opens_as_a_folder_and_bare(files, form, tmp_path):
    with Bag(files[form].parent) as bag:
        assert (bag.topics, bag.start, bag.end) == ([Topic("/scan", SCAN, COUNT)], 10**9, COUNT * 10**9)
    assert read(files[form].parent) == (list(range(COUNT)), [])
    renamed = shutil.copy(files[form], tmp_path / "50% of #1?.dat")
    assert read(renamed, 11 * 10**9, 13 * 10**9) == ([10, 11, 12], [])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("padding", [0, 100_000])
def test_a_cut_off_bag_is_read_as_far_as_it_goes(files, form, padding, tmp_path):
    data = files[form].read_bytes()
    (tmp_path / files[form].name).write_bytes(data[: len(data) * 6 // 10] + bytes(padding))
    numbers, said = read(tmp_path, check=not padding)
    assert numbers[:-1] == list(range(len(numbers) - 1))
    assert 0.4 * COUNT < len(numbers) < 0.8 * COUNT
    assert "bag_cut_off" in said


def test_a_ros1_chunk_that_was_never_finished(tmp_path):
    data = bytearray(write(tmp_path / "run", "ros1", range(5)).read_bytes())
    index = data.index(b"index_pos=") + 10
    data[index : index + 8] = bytes(8)
    chunk = 13 + 4096 + 8 * (data[4109:4113] == b"    ")
    size = chunk + 4 + int.from_bytes(data[chunk : chunk + 4], "little")
    end = size + 4 + int.from_bytes(data[size : size + 4], "little")
    data[size : size + 4] = bytes(4)
    (tmp_path / "run.bag.active").write_bytes(data[: end - 10])
    assert read(tmp_path / "run.bag.active") == ([0, 1, 2, 3], ["bag_cut_off"])


def test_messages_left_in_the_database_journal(files, tmp_path):
    (crashed := tmp_path / "crashed").mkdir()
    with contextlib.closing(sqlite3.connect(shutil.copy(files["sqlite3"], tmp_path / "a.db3"))) as database:
        database.execute("PRAGMA journal_mode=WAL")
        row = (10**12, ROS2.serialize_cdr(scan(COUNT), SCAN))
        database.execute("INSERT INTO messages (topic_id, timestamp, data) VALUES (1, ?, ?)", row)
        database.commit()
        for file in tmp_path.glob("a.db3*"):
            shutil.copy(file, crashed)
    before = {file: file.read_bytes() for file in crashed.iterdir()}
    assert read(crashed) == (list(range(COUNT + 1)), ["bag_cut_off"])
    assert {file: file.read_bytes() for file in crashed.iterdir()} == before


def test_an_old_database_without_definitions_and_with_a_bad_message(files, tmp_path):
    with contextlib.closing(sqlite3.connect(shutil.copy(files["sqlite3"], tmp_path / "a.db3"))) as database:
        database.executescript(
            "DROP TABLE message_definitions; DROP TABLE schema; UPDATE messages SET data = x'0001' WHERE id < 3"
        )
    assert read(tmp_path) == (list(range(2, COUNT)), ["bag_bad_message"])


def test_damage_in_the_middle_loses_only_that_chunk(files, tmp_path):
    data = bytearray(files["ros1 bz2"].read_bytes())
    data[len(data) // 2 : len(data) // 2 + 50] = bytes(50)
    (tmp_path / "a.bag").write_bytes(data)
    numbers, said = read(tmp_path, check=False)
    assert (numbers[0], numbers[-1], said) == (0, COUNT - 1, ["bag_damaged"])
    assert COUNT - 20 < len(numbers) == len(set(numbers)) < COUNT


def test_a_converted_ros1_mcap_with_one_topic_after_the_other(tmp_path):
    def record(kind, head, *texts, tail=b""):
        body = head + b"".join(struct.pack("<I", len(text)) + text for text in texts) + tail
        return struct.pack("<BQ", kind, len(body)) + body

    data = record(1, b"", b"ros1", b"") + record(3, b"\1\0", b"sensor_msgs/LaserScan", b"ros1msg", b"")
    for key, topic in enumerate([b"front", b"rear"]):
        data += record(4, struct.pack("<HH", key, 1), topic, b"ros1", b"")
        for number in range(key, 10, 2):
            head = struct.pack("<HIQQ", key, 0, number * 10**9, 0)
            data += record(5, head, tail=bytes(ROS1.serialize_ros1(scan(number), SCAN)))
    magic = b"\x89MCAP0\r\n"
    (tmp_path / "a.mcap").write_bytes(magic + data + record(15, bytes(4)) + record(2, bytes(20)) + magic)
    assert read(tmp_path) == (list(range(10)), [])


def test_split_bags_with_and_without_metadata(tmp_path):
    (folder := tmp_path / "split").mkdir()
    names = [f"run_{part}.mcap" for part in range(12)]
    for part, name in enumerate(names):
        write(tmp_path / name, "mcap", [part]).rename(folder / name)
    (folder / "run_3.mcap.zstd").write_bytes(zstd.compress((folder / "run_3.mcap").read_bytes())[:20])
    (folder / "metadata.yaml").touch()
    assert read(folder) == (list(range(12)), [])
    (folder / "run_11.mcap").write_bytes(b"")
    (folder / "run_5.mcap").unlink()
    (folder / "metadata.yaml").write_text(f"rosbag2_bagfile_information:\n  relative_file_paths: {names}")
    assert read(folder / "metadata.yaml") == ([0, 1, 2, 3, 4, 6, 7, 8, 9, 10], ["bag_part_missing", "bag_cut_off"])


def test_parts_that_are_numbered_first_need_no_metadata(tmp_path):
    (folder := tmp_path / "split").mkdir()
    for part in range(8, 12):  # The oldest were deleted, and local time went back by an hour.
        name = f"{part}_run_2_2026_10_25-02_{(5 * part + 10) % 60:02d}_00.mcap"
        write(tmp_path / name, "mcap", [part]).rename(folder / name)
    assert read(folder) == ([8, 9, 10, 11], [])
    (folder / "8_run_2_2026_10_26-09_00_00.mcap").touch()
    with pytest.raises(LocalizerError, match="several bags"):
        Bag(folder)


@pytest.mark.parametrize("form", ["mcap", "sqlite3", "ros1"])
def test_an_empty_bag_is_refused(tmp_path, form):
    with pytest.raises(LocalizerError, match="run.* is empty"):
        Bag(write(tmp_path / "run", form, []))


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ({}, "holds no .mcap"),
        ({"a.mcap": b""}, "is empty"),
        ({"a.bag": b"hello"}, "a.bag is not a bag"),
        ({"a.db3": b"version https://git-lfs.github.com/spec/v1"}, "git lfs pull"),
        ({"a.bag": b"", "b.bag": b""}, "several bags.*a.bag.*b.bag"),
    ],
)
def test_what_is_no_bag_is_refused(tmp_path, contents, cause):
    for name, data in contents.items():
        (tmp_path / name).write_bytes(data)
    with pytest.raises(LocalizerError, match=cause):
        Bag(tmp_path)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return [write(tmp_path_factory.mktemp("small") / "run", form, range(3)) for form in FORMS]


@settings(max_examples=150)
@given(st.data())
def test_any_damage_is_survived_or_refused(small, data):
    source = data.draw(st.sampled_from(small))
    content = bytearray(source.read_bytes())
    at = data.draw(st.integers(0, len(content) - 1))
    content[at : at + 4] = data.draw(st.binary(min_size=4, max_size=4))
    damaged = source.with_name("damaged")
    damaged.write_bytes(content[: data.draw(st.none() | st.integers(0, len(content)))])
    with contextlib.suppress(LocalizerError):
        assert len(read(damaged, check=False)[0]) <= 3
