import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import HaloError, InputError
from drivers.files import limits
from drivers.files.text import parse_toml, quoted, read_text, read_toml
from drivers.files.write import write_atomic, write_csv

TEXT = 'angle = "20°"  # Größe\nname = "café"\n'


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings_give_the_same_text(tmp_path, encoding, ending):
    path = tmp_path / "a.toml"
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT
    assert read_toml(path) == {"angle": "20°", "name": "café"}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# Измерение антенной решётки\n", "cp1251"),
        ("# アンテナの測定結果を表す\n", "cp932"),
        ("# 相控阵天线的测量结果\n", "gbk"),
        ("theta (°),x\n", "gbk"),
        ("theta (°),x\n", "cp932"),
    ],
)
def test_other_code_pages(tmp_path, text, encoding):
    path = tmp_path / "a.txt"
    path.write_bytes(text.encode(encoding))
    assert read_text(path) == text


def test_one_stray_byte_spoils_no_other_character(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes('spacing = "0.5 λ"\n'.encode() + b"# caf\xe9\n")
    assert read_text(path) == 'spacing = "0.5 λ"\n# café\n'


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"PK\x03\x04abc", "save it as CSV"), (b"ab\0\0\1\2cdefghijklmnopq\0r", "not a text file")],
)
def test_what_is_not_text_is_named(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a.csv")


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "Positions.csv").touch()
    with pytest.raises(InputError, match=r"did you mean Positions\.csv"):
        read_text(tmp_path / "positons.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(limits.SETTINGS_BYTES.most + 1)
    with pytest.raises(InputError, match="the limit is 10,000,000 bytes"):
        read_toml(tmp_path / "big.toml")


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("a = “x”", "curly quotes"),
        ("a = 0,5", "decimal point"),
        ('a = "C:\\Users\\me"', "single quotes"),
        ("a = 3.5 GHz", "quote a value with a unit"),
        ("a = −3", "plain hyphen"),
        ("a = True", "lower case"),
        ("a = linear", "between quotes"),
        ("a\u00a0= 1", "no-break"),
        ("z = 2", "given twice"),
        ("```", "code fence"),
    ],
)
def test_toml_errors_name_the_line_and_the_fix(line, hint):
    with pytest.raises(InputError, match=rf"job\.toml, line 3: .*{hint}"):
        parse_toml(f"z = 1\n\n{line}\n", "job.toml")


def test_a_path_that_lost_its_backslash_is_caught_but_a_terminator_is_not():
    with pytest.raises(InputError, match=r"array\.positions: a backslash"):
        parse_toml('[array]\npositions = "data\\new.csv"', "job.toml")
    assert parse_toml('end = "\\r\\n"', "profile") == {"end": "\r\n"}


@given(st.text(max_size=60))
def test_any_toml_parses_or_gives_one_line(text):
    try:
        parse_toml(text, "job.toml")
    except InputError as error:
        assert str(error).isprintable()


def test_quoted_text_cannot_steer_a_terminal():
    assert "\x1b" not in quoted("\x1b[2J")


def test_csv_keeps_text_as_text_and_numbers_exact(tmp_path):
    write_csv(tmp_path / "a.csv", ["name", "x"], [["=1+1", -0.1], ["@é", np.float64(1 / 3)]])
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    assert rows == [["name", "x"], ["'=1+1", "-0.1"], ["'@é", repr(1 / 3)]]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    write_atomic(tmp_path / "a", "old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(HaloError, match="No space left"):
        write_atomic(tmp_path / "a", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(InputError, match="there is no folder"):
        write_atomic(tmp_path / "absent" / "a", "new")
