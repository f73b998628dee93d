import csv
import tracemalloc

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxsapg.io import ReadWarning, read_image, read_text, write_image
from jaxsapg.io._tables import parse_table

COUNTS = [1200.5, 980.25, 1500.0, 20.5, 1100.75, 7.5]


@pytest.fixture
def read(tmp_path):
    def from_text(content):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_image(tmp_path / "a.csv")

    return from_text


@pytest.mark.parametrize(
    "content",
    [
        b"0.5 0.25\n1 2\n",
        b"\xef\xbb\xbf0.5,0.25\r\n\r\n1,2\r\n",
        "0,5\t0,25\r\n1\t2\r\n".encode("utf-16"),
        "0.5, 0.25\n1, 2".encode("utf-16-le"),
        b"sep=;\n0,5;0,25;\n;;\n1;2;\n",
        b'# measured \xb5m\r"0,5","0,25"\r"1","2"',
        b'"0,5","0,25"\n1,2',
        "0,5 0,25\n1 2",
        "```csv\n0.5,0.25\n1,2\n```\n",
        "Kernel 3,\n,\nExposure,0.1\n0.5,0.25\n1,2\nEnd of export,\n",
        ",0,1\n0,0.5,0.25\n1,1,2\n",
        "0,1\n0.5,0.25\n1,2\n",
        '"","V1","V2"\n"1",0.5,0.25\n"2",1,2\n',
        "０.５|2.5e-1\n+1|2.",
        "测量\n0.5,0.25\n1,2".encode("gbk"),
    ],
)
def test_a_matrix_as_people_save_it(content, read):
    np.testing.assert_array_equal(read(content).values, [[0.5, 0.25], [1, 2]])


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.lists(st.integers(-(10**8), 10**8), min_size=3, max_size=3), min_size=1),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([".", ",.", ".,", "\xa0,", "'.", ","]),
    st.sampled_from(["", "A title\n\n", "# a comment, with 2 numbers: 1\n"]),
)
@example([[1, 2, 3]], ",", ".", "")
def test_any_locale_s_numbers_come_back(cents, separator, marks, title):
    swap = str.maketrans({",": marks[:-1], ".": marks[-1]})
    rows = [[f"{value / 100:,.2f}".translate(swap) for value in row] for row in cents]
    text = "\n".join(separator.join(f'"{c}"' if separator in c else c for c in row) for row in rows)
    np.testing.assert_allclose(parse_table(title + text).values, np.divide(cents, 100))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{x} {y}"),
        ("# λ (nm),counts\n", "{x},{y}"),
        ("Spectrum\nRuns;5\n\nλ;counts\nnm;\n", "{x};{y}"),
        ("counts,λ [nm]\n", '"{y:,}",{x}'),
        (",λ (nm),counts,note\n", "{i},{x},{y},fine"),
    ],
)
def test_a_signal_comes_with_its_axis(header, row, read):
    rows = (row.format(i=i, x=400 + 2 * i, y=y) for i, y in enumerate(COUNTS))
    image = read(header + "\n".join(rows))
    assert (image.values.tolist(), image.axes) == (COUNTS, "X")
    assert image.scales == {"X": (2, "nm" if header else "")}


@pytest.mark.parametrize("mark", ["#N/A", "#DIV/0!", "", "NaN", "n/a"])
def test_a_cell_with_no_number_is_missing(mark, read):
    image = read("t,y\n" + "".join(f"{t},{mark if t == 2 else t % 3}\n" for t in range(8)))
    np.testing.assert_array_equal(image.opaque, np.arange(8) != 2)


def test_a_signal_may_lie_in_a_row_below_its_axis(read):
    assert read("1,2,3,4,5,6,7,8,9,10\n3,1,4,1,5,9,2,6,5,3").values.shape == (10,)


def test_a_gap_in_the_axis_is_reported(read):
    with pytest.warns(ReadWarning, match="vary from 1 to 4"):
        read("".join(f"{t},{t % 3}.5\n" for t in (0, 1, 2, 6, 7, 8)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n\n3", "line 3 has 1"),
        ("1 2\n3 4\n5\n6 7\n8 9", "line 3 has 1"),
        ("1,2,3\n4,five,6\n7,8,9", "line 2 has 'five'"),
        ("about 1,2\n3,4\n5,6", "line 1 has 'about 1'"),
        ("0,5\n0,3", "decimal marks"),
        ("1.200;1\n980;2\n1.500;3", "'1.200' on line 1"),
        ('"1,200",1\n"1,980",2', "'1,200' on line 1"),
        ("1.5;2,5", "line 1 has '2,5'"),
        ("a,b\n", "no numbers"),
        ("", "empty"),
    ],
)
def test_a_table_that_cannot_be_read_says_why(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_written_table_keeps_its_other_columns_and_runs_no_formula(read, tmp_path):
    image = read("t;=cmd();note\n" + "".join(f"{t},5;{y};@a\n" for t, y in enumerate("314159")))
    write_image(tmp_path / "b.csv", image.values / 2, like=image)
    rows = list(csv.reader(read_text(tmp_path / "b.csv").splitlines()))
    assert rows[:2] == [["t", "'=cmd()", "note"], ["0.5", "1.5", "'@a"]]


def test_a_stray_byte_spoils_no_other_letter(tmp_path):
    (tmp_path / "a.toml").write_bytes("λ µm ".encode() + b"\xe9\x81")
    assert read_text(tmp_path / "a.toml") == "λ µm é\ufffd"


def test_a_tall_table_takes_no_more_memory_than_the_guard_allows(read):
    text = "".join(f"{row / 8},{row**2 % 977}\n" for row in range(20_000))
    read(text[:200].rpartition("\n")[0])  # what it imports does not count
    tracemalloc.start()
    read(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150 * 2 * 20_000
