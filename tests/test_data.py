"""Data files as people save them."""

import io

import pytest

from seqopt import InputError
from seqopt.cli.data.files import opened
from seqopt.cli.data.reader import read_observations
from seqopt.cli.data.request import Request

VALUES = [1120.5, -963.25, 7.0]
CLEAN = "year,volume\n1871,1120.5\n1872,-963.25\n1873,7\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
PAIR = None, None


def read(content, *names, live=False, notes=None, sheet=None, **request):
    stream = io.BufferedReader(
        io.BytesIO(content if isinstance(content, bytes) else content.encode())
    )
    note = ([] if notes is None else notes).append
    with opened(stream, live, sheet, note) as source:
        return [x for _, x in read_observations(source, Request(names=names, **request), note)]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    "content",
    [
        *[
            CLEAN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ],
        *[CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,\n", ",\n", "\r\r\n")],
        *[CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", " , ", "|", "   ")],
        CLEAN.replace("year", "année").encode("cp1252"),
        CLEAN.replace("volume", ' " VOLUME "'),
        CLEAN.replace("-", "\u2212").replace("1120.5", '"1,120.5"'),
        CLEAN.replace("1872", '"two\nlines"').rstrip(),
        SEMICOLONS,
        SEMICOLONS.replace("1120", "1.120"),
        SEMICOLONS.replace("1120", "1\xa0120").encode("cp1252"),
        "sep=;\n" + SEMICOLONS,
        "Nile at Aswan, 1871\nSource: Cobb\n\n" + CLEAN,
        "Volume\n" + CLEAN,
        "```csv\n" + CLEAN + "```\n",
        "volume\n1120,5\n-963,25\n7\n",
    ],
)
def test_a_named_column(content, live):
    assert read(content, "Volume", live=live) == VALUES


@pytest.mark.parametrize(
    "content",
    [
        "1120.5\n-963.25\n7",
        "\n 1.1205e3 \n\n-963.25\n+7.\n\n",
        "1120,5\n-963,25\n7\n",
        'Flow report\n""\nvolume\n1120.5\n-963.25\n7\n',
        "day,volume\n2020-01-01,1120.5\n2020-01-02,-963.25\n2020-01-03,7\n",
        "a,1120.5\nb,-963.25\nc,7\n",
    ],
)
def test_the_only_numeric_column(content):
    assert read(content) == VALUES


def test_columns_by_number_and_in_pairs():
    assert read(CLEAN, "2") == read(CLEAN.partition("\n")[2], "2") == VALUES
    assert (
        read("state,y\n1,0.5\n", "y", "state", kinds=PAIR)
        == read("0.5 1\n", kinds=PAIR)
        == [(0.5, 1)]
    )


def test_names_in_a_code_page():
    assert read("год;Объём\n1;2\n".encode("cp1251"), "объём") == [2]


def test_what_is_passed_over_is_told():
    notes = []
    assert read("x\n1\n\n2\n", notes=notes) == [1, 2]
    assert "below line 1: 'x'" in notes[0] and "Line 3 is blank" in notes[1]


@pytest.mark.parametrize(
    ("content", "columns", "cause"),
    [
        *[
            (CLEAN.replace("1120.5", bad), ["volume"], "Line 2")
            for bad in ("", "NA", "nan", "inf", "1_0", "1e999", "12 kg")
        ],
        *[(f"{bad}\n1\n", [], "Line 1") for bad in ("NA", "#N/A", "1.2.3", '""')],
        ("x\nabc\n1\n", [], "Line 2"),
        ('x\n1\n""\n2\n', ["x"], "Line 3: the value is missing"),
        (CLEAN + "1874\n", ["volume"], "Line 5: the value is missing"),
        (CLEAN + "1874,8,5\n", ["volume"], "Line 5: it has 3 cells"),
        (CLEAN + "Total,164.25\n", ["volume"], "Line 5.*summary"),
        (CLEAN + '1874,"8\n', ["volume"], "Line 5.*quotes"),
        (SEMICOLONS + "1874;8.5\n", ["volume"], "Line 5.*decimal mark"),
        ('a,b\n1,"1,120"\n', ["b"], "--decimal"),
        ("a;b\n1;1.120\n2;963\n", ["b"], "--decimal"),
        ("1,5\n2,5\n", [], "--decimal"),
        (CLEAN, [], "'year', 'volume'. Choose"),
        (CLEAN, ["flow"], "The columns are 'year', 'volume'"),
        ("a,A\n1,2\n", ["a"], "Several columns"),
        (b"%PDF-1.7", [], "Save them as CSV"),
        ("1" * 2_000_000, [], "a line of over"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_nothing_is_misread_silently(content, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(content, *columns)


def test_the_decimal_option_settles_it():
    assert read("a;b\n1;1.120\n2;963\n", "b", decimal=",") == [1120, 963]
    assert read("1,5\n2,5\n", decimal=",", live=True) == [1.5, 2.5]
