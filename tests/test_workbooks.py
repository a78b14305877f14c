"""Workbooks as spreadsheets and libraries save them."""

import datetime
import io
import re
import zipfile

import openpyxl
import pytest
from test_data import FAILS, VALUES, read

from seqopt import InputError
from seqopt.cli.data import workbook
from seqopt.cli.data.labels import ones_and_zeros

TABLE = [["year", "volume"], [1871, 1120.5], [1872, -963.25], [1873, 7]]
SHEET = "xl/worksheets/sheet1.xml"


def saved(rows, change=None, **others):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, table in {"Data": rows, **others}.items():
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(row)
    del book["Sheet"]
    if change:
        change(book["Data"])
    book.save(file)
    return file.getvalue()


def parts_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return file.getvalue()


def edited(content, old, new, part=SHEET):
    """For what openpyxl does not write."""
    parts = parts_of(content)
    parts[part], count = re.subn(old.encode(), new.encode(), parts[part])
    assert count
    return zipped(parts)


def column(*values):
    return saved([["volume"], *([value] for value in values)])


def test_tables_in_a_sheet():
    titled = [["Nile, 1871"], [], *([None, *row] for row in TABLE), [], [None, None, None, "ok"]]
    for content in (
        saved(TABLE),
        saved(titled[:-1], lambda sheet: sheet.merge_cells("A1:C1")),
        saved([TABLE[0], [None, "m³/s"], *TABLE[1:]], lambda sheet: sheet.merge_cells("A1:A2")),
        saved([TABLE[0], [*TABLE[1], 'a "wet"\tyear\n'], *TABLE[2:]]),
        saved([TABLE[0], *([datetime.date(2000 + i, 1, 1), x] for i, x in enumerate(VALUES))]),
        *(edited(saved(TABLE), 'ref="A1:B4"', f'ref="{ref}"') for ref in ("A1", "B2:XFD1048576")),
        edited(saved(TABLE), r' r="\w+"', ""),
    ):
        assert read(content, "Volume") == VALUES


def test_numbers_are_exact_and_text_follows_its_own_decimal_mark():
    assert read(column(963, 1.125, 1e-20, -1.5e300)) == [963, 1.125, 1e-20, -1.5e300]
    assert read(column(1.125, "1,5", " 7 ")) == read(column(1.125, "1.5", 7)) == [1.125, 1.5, 7]
    assert read(column(1.125, "1,120"), decimal=",") == [1.125, 1.12]
    with pytest.raises(InputError, match=r"Line 3.*--decimal"):
        read(column(1.5, "1,120"))


def test_booleans_and_labels():
    assert read(column(True, False)) == read(column("FAIL", "Pass"), kinds=[FAILS]) == [1, 0]
    assert read(column(True, False), kinds=[ones_and_zeros(["false"], [])]) == [0, 1]


def test_a_formula_gives_its_stored_result():
    assert read(edited(column(1, "=A2*2"), "<v ?/>|<v></v>", "<v>2</v>")) == [1, 2]
    zero = edited(column(1, "=A2*0"), "<v ?/>|<v></v>", "<v>0</v>")
    assert read(edited(zero, 'fullCalcOnLoad="1"', "", "xl/workbook.xml")) == [1, 0]
    with pytest.raises(InputError, match="A3 has a formula but not its result"):
        read(zero)  # as XlsxWriter saves every formula


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: column(1, "=A2", 3), "Line 3: cell A3 has a formula but not its result"),
        (lambda: saved([["=1"], [2]]), "Line 1: cell A1 has a formula"),
        (lambda: column("#DIV/0!", 1), "Line 2: '#DIV/0!' is a spreadsheet's error"),
        (lambda: column(1, datetime.date(2024, 5, 1)), "Line 3.* is a date"),
        (lambda: column(datetime.time(1, 30), 1), "Line 2.* is a date or a time"),
        (lambda: saved([[1], [2], [3]], lambda s: s.merge_cells("A1:A2")), "A2 is merged"),
        (lambda: saved([]), "no filled cell"),
        (lambda: column(1)[:-30], "damaged or cut short"),
        (lambda: edited(column(1, 2), 'row r="3"', 'row r="1"'), "row 1 follows row 2"),
        (lambda: edited(column(1), 'row r="2"', 'row r="99999999999"'), "damaged"),
        (lambda: edited(column(1), "<worksheet", "<!DOCTYPE a []><worksheet"), "document type"),
        (lambda: zipped({"content.xml": ""}), r"\.ods.*Save them as"),
        (lambda: zipped({"data.csv": "1"}), "Unpack it"),
    ],
)
def test_faults_are_named(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content())


def test_hidden_rows_are_read_and_told():
    notes, content = [], saved(TABLE, lambda sheet: sheet.row_dimensions.group(3, 4, hidden=True))
    assert read(content, "volume", notes=notes) == VALUES
    assert len(notes) == 1 and "Row 3 is hidden" in notes[0]


def test_a_sheet_is_chosen_only_if_no_other_can_be_meant():
    notes, content = [], saved([["Measured at Aswan"]], Empty=[], Nile=TABLE)
    assert read(content, "2", notes=notes) == VALUES and "sheet 'Nile'" in notes[0]
    content = saved(TABLE, Later=[["volume", "rain"], [5, 6]])
    assert read(content, "rain") == [6]
    assert read(content, "volume", sheet="later") == read(content, "volume", sheet="2") == [5]
    for sheet in None, "3":
        with pytest.raises(InputError, match=r"'Data', 'Later'.*--sheet"):
            read(content, "volume", sheet=sheet)
    with pytest.raises(InputError, match=r"--sheet is for an \.xlsx"):
        read("1\n", sheet="1")


@pytest.mark.parametrize("limit", ["MAX_UNPACKED", "MAX_HELD"])
def test_the_unpacked_size_is_limited(limit, monkeypatch):
    content = saved(TABLE, lambda sheet: [sheet.append([f"{i:999}"]) for i in range(200)])
    monkeypatch.setattr(workbook, limit, 100_000 if limit == "MAX_UNPACKED" else 1000)
    assert len(content) < 100_000
    with pytest.raises(InputError, match=r"unpacks? to .* the limit"):
        read(content, "volume")
