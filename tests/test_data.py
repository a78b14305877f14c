"""Data files as people save them."""

import gzip
import io
import lzma
import os

import pytest

from seqopt import InputError
from seqopt.cli.data import compressed
from seqopt.cli.data.files import opened
from seqopt.cli.data.labels import Labels, ones_and_zeros
from seqopt.cli.data.reader import read_observations
from seqopt.cli.data.request import Request

VALUES = [1120.5, -963.25, 7.0]
CLEAN = "year,volume\n1871,1120.5\n1872,-963.25\n1873,7\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
PAIR = None, None
GRADES = Labels({label: label for label in ("good", "très bon", "poor, torn", "Total")})
FAILS = ones_and_zeros(["fail"], [])


def read(content, *names, live=False, notes=None, **options):
    stream = io.BufferedReader(
        io.BytesIO(content if isinstance(content, bytes) else content.encode())
    )
    note = ([] if notes is None else notes).append
    request = Request(names=names, **options)
    with opened(stream, live, request, note) as source:
        return [x for _, x in read_observations(source, request, note)]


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
    assert "below 'x'" in notes[0] and "Line 3 is blank" in notes[1]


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
        (b"%PDF-1.7", [], "a PDF. Save them as CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", [], r"an \.xls workbook"),
        ("<html><table>", [], "a web page"),
        (lzma.compress(CLEAN.encode()), [], "not by gzip"),
        ("x\n1\n2\n3\n", ["2"], "Line 2 has 1 column"),
        ("1,3\n2,5\n", ["3"], "Line 1 has 2 columns"),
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


def test_a_header_may_look_like_units_or_words():
    assert read("Run 7,\nt,V\n0,1.5\n", "2") == read("Lab\nRun seven\nt\n1.5\n") == [1.5]
    assert read("Trial,\nn,y\n5,1\n", "2", binary=True) == [1]
    assert read("y\n", binary=True) == []


def test_a_year_may_be_a_name():
    assert read("2019,2020\n1,2\n", "2020") == [2]


@pytest.mark.parametrize("content", ["oops\n1\n", "1871,oops\n1872,1\n", "oops\n"])
def test_a_header_that_was_not_named_is_told(content):
    notes = []
    read(content, str(content.count(",") // 2 + 1), notes=notes)
    assert "below 'oops'" in notes[0]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1.5,2,3\n4.5,5,6\n", ""),
        ("day,x,y,z\nMon,1.5,2,3\nTue,4.5,5,6\n", ""),
        ("z;id;y;x\nm;;s;kg\n3;1;2;1,5\n6;2;5;4,5\n", "xyz"),
        ("3 2 1.5\n6 5 4.5\n", "321"),
        (",0,1,2\n0,1.5,2,3\n1,4.5,5,6\n", "012"),
    ],
)
def test_vectors(content, names):
    assert read(content, *names, kinds=[None] * 3) == [(1.5, 2, 3), (4.5, 5, 6)]


@pytest.mark.parametrize(
    ("content", "names", "cause"),
    [
        ("x\n1\n", "", "2 values, but line 2 has 1"),
        ("id,x,y\n1,2,3\n", "", "'id', 'x', 'y'. Choose"),
        ("x,y\n1,2\n3\n", "", "Line 3: the value in column 2 is missing"),
        ("1,oops\n2,3\n", "", "Line 1: 'oops' in column 2"),
        ("0,1\n0.5,0.25\n", "", "Line 1 counts from 0"),
        ("x,y\n1,2\n", "xx", "given twice"),
        ("x,y\n1,2\n", "xz", "No column is named 'z'"),
    ],
)
def test_faults_in_vectors(content, names, cause):
    with pytest.raises(InputError, match=cause):
        read(content, *names, kinds=PAIR)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    "content",
    [
        "poor, torn\ntrès bon\nTotal\n",
        'grade\n"Poor, torn"\n  TRÈS  BON \ntotal\n',
        "grade\n(a word)\npoor, torn\ntre\u0300s bon\nTotal\n",
        "1;poor, torn\n2;très bon\n3;Total\n".encode("cp1252"),
        "Lot 7\n\nid\tgrade\tmm\nA1\tpoor, torn\t5\nA2\ttrès bon\t6\nA3\tTotal\t7\n",
    ],
)
def test_labels_come_as_the_model_spells_them(content, live):
    assert read(content, kinds=[GRADES], live=live) == ["poor, torn", "très bon", "Total"]


def test_labels_that_look_like_something_else():
    odd = Labels({label: label for label in ("a", "A", "NA", "01")})
    assert read("A\na\nna\n1.0\n", kinds=[odd]) == ["A", "a", "NA", "01"]
    assert read("pass\npass\nfail\n", "pass", kinds=[FAILS]) == [0, 1]
    assert read("good 1.5\ngood 2\n", kinds=[GRADES, None]) == [("good", 1.5), ("good", 2)]


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("result\npass\nfial\n", 3),
        ("result\npass\n1\n", 3),
        *[(f"{first}\npass\n", 1) for first in ("pas", "fial", "F", "skipped", "NA", "0")],
        ("pas\n", 1),
        ("Test result\npurple\npass\n", 2),
        ("1,purple\n2,pass\n", 1),
        ("A9,purple\nA10,pass\n", 1),
        (",result\nann,purple\nbob,pass\n", 2),
        ("id,result\n1,purple\n2,pass\n", 2),
        ("id,result\nA,\nB,pass\n", 2),
        ("id,pass\n1,pass\n", 1),
        ("result\nyes\nno\n", 2),
    ],
)
def test_an_unknown_label_is_named_by_its_line_even_the_first(content, line):
    with pytest.raises(InputError, match=rf"Line {line}\b"):
        read(content, kinds=[FAILS])


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("PASS\n", []),
        ("result\nyes\nno\n", []),
        ("y\nY\nN\n", ["y"]),
        ("lot,result\n7,pass\n7,fail\n", []),
        ("lot,result\n1,pass\n", ["2"]),
        ("x\n1\nno\n", []),
        ("x\nscratched\nsmooth\n", []),
    ],
)
def test_which_word_is_1_is_never_guessed(content, names, live):
    with pytest.raises(InputError, match="--one"):
        read(content, *names, binary=True, live=live)


@pytest.mark.parametrize(
    "content", ["y\n1\n0\n", "pass\n1\n0\n", "TRUE\nfalse\n", "smoker,ill\nno,1\nyes,0\n"]
)
def test_ones_and_zeros_need_no_option(content):
    assert read(content, binary=True) == [1, 0]


def test_ones_and_zeros_beside_words_are_read_with_a_note():
    notes = []
    assert read("smoker,ill\nno,0\nyes,0\n", binary=True, notes=notes) == [0, 0]
    assert "--column and --one would read the words" in notes[-1]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("name", ["volume", "2"])
@pytest.mark.parametrize(
    "units", ["yr,10^8 m³", ",m3/s", "[-],[barrels]", "-,1/s", "n/a,°C", "year,barrels", "s,µg/mL"]
)
def test_a_row_of_units(units, name, live):
    notes, content = [], CLEAN.replace("\n", f"\n{units}\n", 1)
    assert read(content, name, live=live, notes=notes) == VALUES
    assert read(content.encode("cp1252"), name, live=live) == VALUES
    assert "Line 2 is taken for units" in notes[-1]


@pytest.mark.parametrize(
    "first",
    ["1871,m", "1871,", "yr,NA", "NA,NA", "-,-", ",(5)", ",(blank)", ",5 m", "lost,lost", ",#REF!"],
)
def test_a_damaged_first_row_is_not_taken_for_units(first):
    for name in "volume", "2":
        with pytest.raises(InputError, match="Line 2"):
            read(CLEAN.replace("\n", f"\n{first}\n", 1), name)


def test_the_units_option_takes_any_units_but_no_data():
    for names in [], ["x"]:
        with pytest.raises(InputError, match="--units"):
            read("x\nbarrels\n1\n", *names)
        assert read("x\nbarrels\n1\n", *names, units=True) == [1]
        assert read("x\n1000 t\n1\n", *names, units=True) == [1]
        with pytest.raises(InputError, match="Line 2 holds data"):
            read("x\n2\n1\n", *names, units=True)


@pytest.mark.parametrize("live", [False, True])
def test_gzip(live):
    text = SEMICOLONS.encode("utf-16")
    joined = gzip.compress(text[:30]) + gzip.compress(b"") + gzip.compress(text[30:]) + bytes(9)
    assert read(gzip.compress(text), "volume", live=live) == read(joined, "volume") == VALUES
    assert read(gzip.compress(b"1\n2\n" * 50_000), live=live) == [1, 2] * 50_000


def test_gzip_that_is_cut_anywhere_is_refused():
    packed = gzip.compress(CLEAN.encode())
    for size in range(2, len(packed)):
        with pytest.raises(InputError, match="cut short"):
            read(packed[:size], "volume")


@pytest.mark.parametrize(("ended", "told"), [(True, 0), (False, 1)])
def test_an_open_gzip_stream_is_not_waited_for(ended, told, monkeypatch):
    monkeypatch.setattr(compressed, "_PATIENCE", 0.01)
    (reading, writing), notes = os.pipe(), []
    with open(reading, "rb") as stream, open(writing, "wb", buffering=0) as pipe:
        pipe.write(gzip.compress(b"2\n3\n")[: None if ended else -8])
        with opened(stream, True, Request(), notes.append) as source:
            assert next(read_observations(source, Request(), notes.append)) == (1, 2)
    assert sum("checksum was not checked" in note for note in notes) == told


PASSES = Labels({"pass": "pass", "fail": "fail"})


@pytest.mark.parametrize(
    ("content", "names", "kinds"),
    [
        ("site,2023,2024\nLeeds,1.5,1\nYork,1.5,1", (), PAIR),
        ("Ort,2023,2024\nLeeds,1900,2100\nYork,1950,2200", (), PAIR),
        (",450,550\nLeeds,1.5,1\nYork,1.5,1", (), PAIR),
        ("when,450,550\n2024-01-01,460,500\n2024-01-02,440,600", (), PAIR),
        ("id,2023,2024\n1,1.5,1\n2,1.5,1", ("2", "3"), PAIR),
        ("site,2023\nLeeds,1.5\nYork,1.5", (), [None]),
        ("date,450\n2024-01-01,460\n2024-01-02,440", (), [None]),
        ("student,pass\nAnna,fail\nBob,fail", (), [PASSES]),
        ("pupil,pass\nAnna,fail\nBob,fail", ("2",), [PASSES]),
        ("Part,OK\nA17,NOK\nA18,NOK", (), [ones_and_zeros(["nok"], [])]),
        ("Teil,OK\nA17,NOK\nA18,NOK", (), [ones_and_zeros(["nok"], [])]),
    ],
)
def test_a_header_that_looks_like_values_is_not_read(content, names, kinds):
    with pytest.raises(InputError, match=r"Line 1 is .* either the header or an observation"):
        read(content, *names, kinds=kinds)


def test_such_a_header_can_be_named():
    assert read("site,2023,2024\nLeeds,1.5,1", "2023", "2024", kinds=PAIR) == [(1.5, 1)]
    assert read("student,pass\nAnna,fail\nBob,pass", "pass", kinds=[PASSES]) == ["fail", "pass"]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("content", "names", "kinds", "values"),
    [
        ("Leeds,2023\nYork,1.5", (), [None], [2023, 1.5]),
        ("control,2000\nA17,4\nA18,3", (), [None], [2000, 4, 3]),
        ("start,0\n1,0.5\n2,3", ("2",), [None], [0, 0.5, 3]),
        ("sample,2.5\nA17,4\nA18,3", (), [None], [2.5, 4, 3]),
        ("Hull,3,4\nYork,1.5,1", (), PAIR, [(3, 4), (1.5, 1)]),
        ("2023,2024\n1.5,1", (), PAIR, [(2023, 2024), (1.5, 1)]),
        ("Zoe,pass\nAnna,fail", (), [PASSES], ["pass", "fail"]),
    ],
)
def test_a_first_line_that_could_be_a_header_is_told(content, names, kinds, values, live):
    notes = []
    assert read(content, *names, kinds=kinds, live=live, notes=notes) == values
    assert len(notes) == 1 and notes[0].startswith("Line 1 is read as data")


def test_plain_data_need_no_note():
    notes = []
    assert read("1,100\n2,200", kinds=PAIR, notes=notes) == [(1, 100), (2, 200)]
    assert read("fail\npass\nfail", kinds=[PASSES], notes=notes) == ["fail", "pass", "fail"]
    assert not notes


@pytest.mark.parametrize(("header", "order"), [("res,w\n", "w,res"), ("", "2,1")])
def test_columns_in_another_order(header, order):
    content, kinds = f"{header}fail,100\n", [None, PASSES]
    with pytest.raises(InputError, match=f"Pass --column {order}"):
        read(content, kinds=kinds)
    assert read(content, *order.split(","), kinds=kinds) == [(100, "fail")]


def test_a_decimal_comma_that_only_semicolons_suggest_is_told():
    notes = []
    assert read("x;y\n1,120;1,200", "x", "y", kinds=PAIR, notes=notes) == [(1.12, 1.2)]
    assert len(notes) == 1 and "decimal comma" in notes[0]
    assert read("x;y\n1,120;1,200", kinds=PAIR, decimal=".") == [(1120, 1200)]
