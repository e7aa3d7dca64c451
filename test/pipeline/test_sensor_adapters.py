"""The sonar, ceiling and tag adapters, with unusual and malformed messages."""

import math
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import quaternion_of
from mcl_localizer.offline.simulator import messages
from mcl_localizer.offline.simulator.sonar import range_message
from mcl_localizer.parameters import Parameters, read_settings
from mcl_localizer.pipeline.adapters.base import MessageContext, adapter_for
from mcl_localizer.pipeline.adapters.ceiling import brightness_of
from mcl_localizer.pipeline.adapters.tags import Tags


def echo(reading, pitch=0.0, **fields):
    message = range_message(0, "sonar", 0.4, reading, 4.0)
    vars(message).update(fields)
    mount = Transform((0.1, 0.2, 0.3), quaternion_of(0.0, pitch, 1.0))
    return adapter_for(message).read(message, MessageContext(0, np.zeros(3), mount, None, Parameters()))


def test_a_range_is_placed_by_its_mount_and_infinity_is_no_echo():
    assert echo(2.0)[1:] == pytest.approx((1.0, 0.4, 2.0, 4.0)) and echo(2.0).origin == (0.1, 0.2)
    assert echo(math.inf).range == echo(4.0).range == echo(4.0).max_range


def test_ranges_without_a_measurement_are_skipped_and_malformed_ones_refused():
    assert [echo(math.nan), echo(-math.inf), echo(0.0), echo(0.01), echo(1.0, pitch=1.5)] == [None] * 5
    assert echo(math.inf, min_range=4.0) is None
    with pytest.raises(LocalizerError, match="field_of_view is 30"):
        echo(1.0, field_of_view=30.0)


def image(encoding, pixel, dtype="u1", padding=3):
    """Black but for the centre."""
    pixels = np.zeros((20, 30, len(pixel)), dtype)
    pixels[8:12, 13:17] = pixel
    rows = np.pad(pixels.reshape(20, -1).view("u1"), ((0, 0), (0, padding)))
    big = dtype.startswith(">")
    return SimpleNamespace(
        encoding=encoding, height=20, width=30, step=len(rows[0]), is_bigendian=big, data=rows.tobytes()
    )


@pytest.mark.parametrize(
    ("encoding", "pixel", "dtype"),
    [
        ("mono8", [90], "u1"),
        ("mono16", [90], ">u2"),
        ("16UC1", [90], "<u2"),
        ("bgr8", [30, 90, 150], "u1"),
        ("rgba8", [30, 90, 150, 255], "u1"),
        ("yuv422", [128, 90], "u1"),
        ("yuv422_yuy2", [90, 128], "u1"),
        ("bayer_rggb8", [90], "u1"),
    ],
)
def test_the_centre_of_an_image_is_its_brightness(encoding, pixel, dtype):
    assert brightness_of(image(encoding, pixel, dtype)) == 90


def test_unusable_brightness_is_refused_by_name():
    for message, words in [
        (image("h264", [1]), "'h264' is not supported; send mono8"),
        (image("rgb8", [1]), "not 30 x 20 pixels"),
        (SimpleNamespace(illuminance=math.nan), "brightness is nan"),
    ]:
        with pytest.raises(LocalizerError, match=words):
            brightness_of(message)


def test_only_listed_tags_are_detections_and_only_unlisted_tags_are_reported():
    findings, links = [], [("camera", "/post_1"), ("camera", "post_9"), ("map", "post_2"), ("base_link", "wheel_1")]
    tags = Tags(["", "post_1", "post_2"], findings.append)
    message = messages.tf(0, [messages.transform(5, *link, (1, 0, 0, 0, 0, 0)) for link in links]).message
    for _ in range(2):
        rest, (seen,) = tags.split(message, Parameters())
    assert list(seen.tags) == [1] and len(rest.transforms) == 3
    assert len(findings) == 1 and "'post_9': landmarks_file does not list it" in findings[0].message


def test_a_setting_of_a_disabled_sensor_is_reported():
    assert read_settings({"ceiling_topic": "up"})[1] == ["ceiling_topic has no effect: ceiling_file is not given"]


def test_a_laser_user_imports_no_other_sensor():
    code = (
        "import sys, mcl_localizer.offline.replay.replay, mcl_localizer.compiling.warmup;"
        "import mcl_localizer.pipeline.adapters.laser;"
        "print([name for name in sys.modules if name.endswith(('.sonar', '.landmarks', '.ceiling'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
