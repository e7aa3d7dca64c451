"""Landmark lists and ceiling images."""

import numpy as np
import pytest
from PIL import Image

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.features import load_ceiling, load_landmarks


def test_tags_and_reflectors_share_a_list(tmp_path):
    (path := tmp_path / "l.yaml").write_text(
        "landmarks: [{id: /tag_6, x: 0.5, y: '-5', z: 1}, {x: 1e1, y: 2}, {id: 7, x: 0, y: 0}, {x: 3, y: 3, sigma: .1}]"
    )
    landmarks = load_landmarks(path)
    assert landmarks.ids == ("tag_6", "", "7", "")
    assert landmarks.places.tolist() == [[0.5, -5], [10, 2], [0, 0], [3, 3]]
    assert [part.tolist() for part in landmarks.reflectors()] == [[[10, 2], [3, 3]], [0.02, 0.1]]
    assert landmarks.area(2.0).state_at(np.array([(11.8, 3.8), (-1.3, -6.8), (9.0, -5.0)])).tolist() == [0, 0, -1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "lists no landmarks"),
        ("landmarks: []", "lists no landmarks"),
        ("landmarks: [", "not valid YAML"),
        ("landmarks: [[1, 2]]", "landmark 1 is"),
        ("landmarks: [{x: 1, y: 1}, {id: a, x: 1}]", "landmark 2 has no y"),
        ("landmarks: [{x: .nan, y: 1}]", "x is nan"),
        ("landmarks: [{id: a, x: 0,49, y: -4,95}]", r"x \(line 1\) has a decimal comma before 49"),
        ("landmarks: [{id: a, x: 1,5, y: 2,5}]", "decimal comma"),
        ("landmarks: [{x: 1, y: 1, sigma: -1}]", "sigma is -1"),
        ("landmarks: [{x: 1, y: 1, sigma: 3 cm}]", "sigma is '3 cm'"),
        ("landmarks: [{x: 1, y: 1, sigma: 0,03}]", "decimal comma"),
        ("landmarks: [{x: east, y: 1}]", "x is 'east'"),
        ("landmarks: [{name: a, x: 1, y: 1}]", "'name' but no id"),
        ("landmarks: [{id: [a], x: 1, y: 1}]", "id is"),
        ("landmarks: [{id: a, x: 1, y: 1}, {id: a, x: 2, y: 1}]", "repeats the id 'a'"),
        ("landmarks: [{x: 0, y: 0}, {x: 45000, y: 0}]", "in metres"),
    ],
)
def test_a_malformed_landmark_file_is_refused_with_the_place_and_the_cure(tmp_path, text, words):
    (path := tmp_path / "l.yaml").write_text(text)
    with pytest.raises(LocalizerError, match=f"l.yaml.*{words}"):
        load_landmarks(path)


@pytest.mark.parametrize(
    ("text", "ignored"),
    [
        ("id: site_3\nlandmarks: [{id: a, x: 1, y: 2}]", "'id' stands beside"),
        ("landmarks: [{id: a, x: 1, y: 2}]\ndocks: [{x: 3, y: 4}]", "'docks' stands beside"),
        ("landmarks: [{id: a, x: 1, y: 2}]\nretired: [{id: b, x: 3, y: 4}]", "'retired' stands beside"),
        ("landmarks: [{id: a, x: 1, y: 2, size: null}]", "'size' with no value"),
        ("landmarks: [{id: a,6, x: 1, y: 2}]", "'6' with no value"),
        ("hall: &hall [{id: a, x: 1, y: 2}]\nlandmarks: *hall", None),
        ("all: [&first {id: a, x: 1, y: 2}]\nlandmarks: [*first]", None),
        ("wall: &wall {x: 1, size: 0.2}\nlandmarks: [{<<: *wall, id: a, y: 2}]", None),
    ],
)
def test_lists_that_an_earlier_release_read_are_read_with_a_warning_of_what_is_ignored(tmp_path, text, ignored):
    (path := tmp_path / "l.yaml").write_text(text)
    warnings = []
    landmarks = load_landmarks(path, lambda _, message: warnings.append(message))
    assert (landmarks.ids, landmarks.places.tolist()) == (("a",), [[1, 2]])
    assert [ignored in warning for warning in warnings] == ([True] if ignored else [])


def test_a_ceiling_has_its_top_row_last_and_must_have_contrast(tmp_path):
    (path := tmp_path / "c.yaml").write_text("image: c.png\nresolution: 0.5\norigin: [1, 2, 0]\n")
    Image.fromarray(np.array([[255, 0], [51, 51]], np.uint8)).save(tmp_path / "c.png")
    assert load_ceiling(path).levels == pytest.approx(np.array([[0.2, 0.2], [1.0, 0.0]]))
    Image.new("L", (4, 4), 9).save(tmp_path / "c.png")
    with pytest.raises(LocalizerError, match="all one shade"):
        load_ceiling(path)
