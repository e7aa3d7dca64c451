import contextlib
import io
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.maps import load_map

GREYS = np.array([[0, 254, 205], [255, 128, 10]], np.uint8)
CELLS = [[0, -1, 100], [100, 0, -1]]  # The image's bottom row comes first.
USUAL = {"image": "map.pgm", "resolution": 0.05, "origin": "[1, -2, 0]", "negate": 0}
USUAL |= {"occupied_thresh": 0.65, "free_thresh": 0.196}


def encoded(image, kind="PNG", **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def png(width, height, depth, colour, rows):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = chunk(b"IHDR" + struct.pack(">IIBB3x", width, height, depth, colour))
    pixels = chunk(b"IDAT" + zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows)))
    return b"\x89PNG\r\n\x1a\n" + header + pixels + chunk(b"IEND")


GREY = Image.fromarray(GREYS)
DEEP = (GREYS.astype(np.uint16) * 257).astype(">u2")
FORMS = {
    "P5": b"P5\n# CREATOR: 5 5\n3 2\n255\n" + GREYS.tobytes(),
    "P5 Windows": b"P5\r\n3 2\r\n255\r\n" + GREYS.tobytes(),
    "P5 16-bit": b"P5 3 2 65535\n" + DEEP.tobytes(),
    "P5 to 15": b"P5 3 2 15\n" + bytes([0, 15, 12, 15, 7, 1]),
    "P2": b"P2\n3 2\n255\n  0 254\r\n205 # note\n255 128 10",
    "P3": b"P3 3 2 255 " + " ".join(map(str, GREYS.repeat(3))).encode(),
    "P6": b"P6 3 2 255\n" + GREYS.repeat(3).tobytes(),
    "PNG 16-bit": png(3, 2, 16, 0, DEEP),
    "PNG 16-bit colour": png(3, 2, 16, 2, DEEP.repeat(3, axis=1)),
    "BMP": encoded(GREY, "BMP"),
    "TIFF": encoded(GREY, "TIFF"),
    **{f"PNG {mode}": encoded(GREY.convert(mode)) for mode in ("L", "LA", "P", "RGB", "RGBA")},
}


@pytest.fixture
def load(tmp_path):
    def load(data=FORMS["P5"], **entries):
        (tmp_path / "map.pgm").write_bytes(data)
        lines = [f"{key}: {value}\n" for key, value in (USUAL | entries).items() if value is not None]
        (tmp_path / "map.yaml").write_text("".join(lines))
        load.said = []
        return load_map(tmp_path / "map.yaml", lambda code, _: load.said.append(code))

    return load


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_image_gives_the_same_map(load, form):
    grid = load(FORMS[form])
    assert grid.cells.tolist() == CELLS
    assert (grid.resolution, tuple(grid.origin), load.said) == (0.05, (1, -2, 0), [])


@pytest.mark.parametrize(
    ("entries", "cells"),
    [
        ({"negate": "True"}, [[100, -1, 0], [0, 100, 100]]),
        ({"mode": "Scale", "free_thresh": 0.1, "occupied_thresh": 0.9}, [[0, 50, 100], [100, 0, 12]]),
        ({"mode": "RAW", "negate": 1}, [[-1, -1, 10], [0, -1, -1]]),
        ({"free_thresh": 0, "occupied_thresh": 1}, [[0, -1, -1], [100, -1, -1]]),
        ({"resolution": None, "Resolution": "'5e-2'", "negate": '"0"', "origin": "['1', -2., +0]"}, CELLS),
    ],
)
def test_modes_and_spellings(load, entries, cells):
    assert load(**entries).cells.tolist() == cells


def test_transparent_pixels_are_unknown_except_in_raw_mode(load):
    alpha = np.where(GREYS == 0, 254, 255).astype(np.uint8)
    blended = encoded(Image.fromarray(np.dstack([GREYS] * 3 + [alpha])))
    for data in (blended, encoded(GREY, transparency=0), encoded(GREY.convert("P"), transparency=0)):
        assert load(data).cells.tolist() == [[0, -1, 100], [-1, 0, -1]]
    assert load(blended, mode="raw").cells[1, 0] == 0


@pytest.mark.parametrize(
    ("entries", "code"),
    [
        ({"free_thresh": 0.25}, "map_unknown_as_free"),
        ({"origin": "[0, 0, 1.56]"}, "map_origin_yaw"),
        ({"image": "/home/robot/maps/map.pgm"}, "map_image_moved"),
        ({"image": r'"C:\new\maps\MAP.PGM"'}, "map_image_moved"),
        ({"negate": None}, "map_key_missing"),
    ],
)
def test_oddities_load_with_a_warning(load, entries, code):
    assert load(**entries).cells[0].tolist() == CELLS[0]
    assert load.said == [code]


@pytest.mark.parametrize("grey", [205, 206, 208, 221])
def test_the_suggested_free_thresh_makes_the_grey_unknown(load, tmp_path, grey):
    data, said = b"P5 3 1 255\n" + bytes([0, 254, grey]), []
    load(data, free_thresh=0.25)
    load_map(tmp_path / "map.yaml", lambda _, message: said.append(message))
    assert f"({grey}, 33% of the map)" in said[0]
    assert load(data, free_thresh=said[0].split()[-1][:-1]).cells.tolist() == [[100, 0, -1]] and load.said == []


def test_a_grey_floor_is_no_unknown_space(load):
    assert load(b"P5 2 1 255\n" + bytes([0, 215])).cells.tolist() == [[100, 0]] and load.said == []


def test_in_scale_mode_unknown_read_as_free_suggests_trinary_mode(load, tmp_path):
    load(mode="scale")
    said = []
    load_map(tmp_path / "map.yaml", lambda _, message: said.append(message))
    assert len(said) == 1 and said[0].endswith("Set mode to trinary.")


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"image": "other.pgm"}, "other.pgm does not exist"),
        ({"resolution": 0}, "resolution"),
        ({"resolution": "0,05"}, "resolution"),
        ({"resolution": None}, "no resolution"),
        ({"RESOLUTION": 0.1}, "twice"),
        ({"origin": "[0, 0, nan]"}, "origin yaw"),
        ({"origin": "[1,5, 2, 0]"}, "origin"),
        ({"occupied_thresh": 65}, "occupied_thresh"),
        ({"mode": "binary"}, "trinary"),
        ({"negate": "maybe"}, "negate"),
        ({"data": b"P5 900000 900000 255\n"}, "900000"),
        ({"data": png(900000, 900000, 8, 0, [])}, "limit"),
        ({"data": b"P5 9000 9000 255\n1"}, "ends before"),
        ({"data": b"P2 3 2 255\n1 2 3 4 5"}, "ends before"),
        ({"data": b"P2 3 2 255\n1 2 3 4 5 x"}, "grey levels"),
        ({"data": FORMS["PNG L"][:45]}, "damaged"),
        ({"data": b""}, "not an image"),
    ],
)
def test_refusals_name_the_file_and_the_cause(load, entries, cause):
    with pytest.raises(LocalizerError, match=rf"map\.(yaml|pgm).*{cause}"):
        load(**entries)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(sorted(FORMS)), st.integers(0, 70), st.binary(max_size=3))
def test_a_damaged_image_is_read_or_refused(load, form, at, patch):
    with contextlib.suppress(LocalizerError):
        assert load(FORMS[form][:at] + patch + FORMS[form][at + 1 :]).cells.dtype == np.int8


def test_a_large_image_is_joined_from_strips_without_copies(load):
    pixels = np.random.default_rng(0).choice(GREYS[0], (3000, 4000))
    data = b"P5 4000 3000 255\n" + pixels.tobytes()
    tracemalloc.start()
    cells = load(data).cells
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * pixels.size
    assert np.array_equal(cells[::-1] == 100, pixels == 0)


def test_real_maps_match_a_plain_reading(mcl_data):
    paths = sorted(mcl_data.glob("maps/*/*.yaml"))
    assert paths
    for path in paths:
        if path.parent.name == "origin_nan":
            with pytest.raises(LocalizerError, match="origin yaw is nan"):
                load_map(path)
            continue
        cells = load_map(path).cells[::-1][::7, ::7]
        if path.parent.name.startswith("p2_"):  # The oldest Pillow that we support cannot read it.
            assert set(np.unique(cells)) >= {0, 100}
            continue
        entries = yaml.safe_load(path.read_text())
        with Image.open(path.with_name(entries["image"].rpartition("/")[2])) as image:
            shade = np.asarray(image.convert("RGB"))[::7, ::7].mean(axis=2) / 255
        occupancy = shade if entries["negate"] else 1 - shade
        assert (cells[occupancy > entries["occupied_thresh"]] == 100).all(), path
        assert (cells[occupancy < entries["free_thresh"]] == 0).all(), path
        between = (occupancy > entries["free_thresh"] + 0.01) & (occupancy < entries["occupied_thresh"] - 0.01)
        assert not np.isin(cells[between], (0, 100)).any(), path


@pytest.mark.parametrize(("key", "meant"), [("mod", "mode"), ("yaw", "origin"), ("surveyed_by", None)])
def test_a_misspelt_key_is_reported(tmp_path, key, meant):
    (tmp_path / "map.pgm").write_bytes(FORMS["P5"])
    (path := tmp_path / "map.yaml").write_text("".join(f"{k}: {v}\n" for k, v in (USUAL | {key: 1}).items()))
    said = []
    load_map(path, lambda code, message: said.append(message))
    assert [f"Did you mean {meant}?" in message for message in said] == [True] * bool(meant)
