import contextlib
import math

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.yaml_reader import MAX_BYTES, parse_yaml, read_yaml, unambiguous

TEXT = "# Größe\nname: café\nsize: [1, 2.5]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_yaml(tmp_path / "a") == {"name": "café", "size": [1, 2.5]}


def test_a_code_page_matters_only_in_a_value_that_is_used(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252"))
    document = read_yaml(tmp_path / "a")
    assert unambiguous(document["size"], "size") == [1, 2.5]
    with pytest.raises(LocalizerError, match="line 2.*UTF-8"):
        unambiguous(document["name"], "name")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-2", 0.01),
        ("5.E+1", 50.0),
        ("-.5", -0.5),
        ("\u22120.5", -0.5),
        ("010", 10),
        ("1:30", "1:30"),
        ("2024-01-02", "2024-01-02"),
        ("-.INF", -math.inf),
        ("TRUE", True),
        ("'1'", "1"),
        ("\t1\xa0\t# note", 1),
        (r'"C:\new\map.pgm"', "C:/new/map.pgm"),
        (r'"caf\xe9"', "café"),
        ("!!python/object/apply:os.getcwd []", []),
    ],
)
def test_scalars(text, value):
    assert parse_yaml(f"y: {text}", "test") == {"y": value}


def test_aliases_merge_keys_and_repeated_sections():
    text = "%YAML:1.0\n---\na: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}\nb: {z: 4}\n---\n"
    assert parse_yaml(text, "test") == {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3, "z": 4}}


def test_a_repeated_key_must_agree():
    document = parse_yaml("a: 1\na: 1\nb: 1\nb: 2", "test")
    assert document["a"] == 1
    with pytest.raises(LocalizerError, match="twice"):
        unambiguous(document["b"], "b")


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(50))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 100_000, "nest(ed|ing)"),
        (CHAIN, "nested"),
        (BOMB, "more values"),
        ("a: &a [*a]", "no finished"),
        ("#" * (MAX_BYTES + 1), "larger"),
        ("a:\n\tb: 1", "line 2.*tabs"),
        ("a: [1, 2\nb: 3", "line 2"),
        ("some text\0 and more", "not a text file"),
    ],
    ids=range(8),
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(LocalizerError, match=f"bad.yaml.*{cause}"):
        read_yaml(tmp_path / "bad.yaml")


WORDS = st.text("abcxz_/", min_size=1, max_size=5)
TREES = st.recursive(
    st.integers(-(10**9), 10**9) | st.floats(allow_nan=False) | st.booleans() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=50)
@given(TREES, st.booleans())
def test_reads_what_pyyaml_writes(tree, flow):
    assert parse_yaml(yaml.safe_dump(tree, default_flow_style=flow), "test") == tree


@given(st.text("a1:-[]{},&*!<?|'\"\\#% \t\n\x01", max_size=20))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(LocalizerError):
        parse_yaml(text, "test")


def test_a_decimal_comma_between_braces_is_no_second_key():
    entries = parse_yaml("{x: 1,5, y: 2, 3: 4, flag, z: 0.5}", "f")
    assert list(entries) == ["x", "y", "3", "flag", "z"] and entries["y"] == 2
    with pytest.raises(LocalizerError, match="x .line 1. has a decimal comma"):
        unambiguous(entries["x"], "x")
