"""The quick readers against rosbags' own decoder, which also takes over where they cannot read."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags.typesys import Stores, get_typestore

from mcl_localizer.offline.bags.decoding import decoder
from mcl_localizer.offline.bags.records import CLOUD, Record
from mcl_localizer.offline.bags.storage import Channel
from mcl_localizer.offline.simulator import messages
from support.simulated import assert_same_fields, office_drive

STORE = get_typestore(Stores.ROS2_HUMBLE)
frames = st.text("abc/_é", max_size=17)  # every length, hence every alignment
links = st.tuples(st.integers(0, 2**31 * 10**9 - 1), frames, frames, st.tuples(*[st.floats(-1e6, 1e6)] * 6))


def encoded(record, little_endian=True):
    return bytes(STORE.serialize_cdr(record.message, record.type, little_endian=little_endian))


def decoded(record, data):
    return decoder(Channel(record.topic, record.type, "cdr"))(data)


@given(st.lists(links, min_size=1, max_size=3))
def test_transforms_and_odometry(links):
    transforms = messages.tf(0, [messages.transform(*link) for link in links])
    for record in (transforms, messages.odometry(*links[0][:3], links[0][3][:3])):
        message = decoded(record, encoded(record))
        assert isinstance(message, SimpleNamespace)
        assert_same_fields(message, STORE.deserialize_cdr(encoded(record), record.type))


@given(
    frames, st.lists(st.text("xyzt_", min_size=1, max_size=9), min_size=1, max_size=5, unique=True), st.integers(0, 3)
)
def test_clouds(frame, names, width):
    points = np.ones((2, width), [(name, ("u1", ">f8", "i2")[len(name) % 3]) for name in names])
    record = Record(0, "/points", CLOUD, messages.point_cloud(5, frame, points))
    message = decoded(record, encoded(record))
    assert isinstance(message, SimpleNamespace)
    assert_same_fields(message, STORE.deserialize_cdr(encoded(record), CLOUD))


def test_a_scan_in_either_byte_order_and_cut_short():
    record = next(record for record in office_drive().records() if record.topic == "/scan")
    assert_same_fields(decoded(record, encoded(record)), STORE.deserialize_cdr(encoded(record), record.type))
    np.testing.assert_array_equal(decoded(record, encoded(record, little_endian=False)).ranges, record.message.ranges)
    with pytest.raises(ValueError):
        decoded(record, encoded(record)[:200])
