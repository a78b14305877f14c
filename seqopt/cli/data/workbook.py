"""A sheet of an .xlsx workbook as lines of tab-separated cells, one for each of its rows."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils.cell import get_column_letter

from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.cli.data.head import MAX_PREAMBLE, listed
from seqopt.cli.data.numbers import POINT
from seqopt.cli.data.request import Request
from seqopt.cli.data.survey import Survey
from seqopt.cli.data.text import as_typed, same_name

MAX_UNPACKED = 256_000_000  # a full sheet of five columns
# Sheets are streamed, but openpyxl holds these parts in memory, at many times their size.
MAX_HELD = 32_000_000
_HELD = re.compile(r"(sharedStrings|styles|workbook|Content_Types\])\.xml$|\.rels$", re.IGNORECASE)
_OTHER_FORMATS = {
    "content.xml": "an OpenDocument (.ods) file",
    "xl/workbook.bin": "a binary (.xlsb) workbook",
    "Index/Document.iwa": "a Numbers file",
}
# Has the form of a spreadsheet's error, so that it is never taken for a name or a blank.
_UNCALCULATED = "#FORMULA!"


class Sheet:
    def __init__(self, book: ExcelReader, sheet: Any, note: Callable[[str], None]) -> None:
        self._sheet, self._note = sheet, note
        self._survey = survey = _surveyed(book, sheet)
        self._uncalculated = survey.uncalculated
        # Some libraries store 0 for every formula, and ask the spreadsheet to calculate on opening.
        settings = book.archive.read(book.parser.workbook_part_name)
        if not survey.calculated and re.search(rb'fullCalcOnLoad="(1|true)"', settings):
            for row, columns in survey.zeros.items():
                self._uncalculated[row] += columns
        self._covered: dict[int, list[int]] = {}  # by row, the columns under another cell's value

    def lines(self) -> Generator[str, None, None]:
        survey = self._survey
        waiting = sorted(survey.merged, reverse=True)
        merged: list[tuple[int, int, int, int]] = []
        self._sheet.reset_dimensions()
        rows = self._sheet.iter_rows(max_col=max(survey.width, 1), values_only=True)
        for row, values in enumerate(_guarded(rows), 1):
            cells = list(map(_as_text, values))
            for column in self._uncalculated.get(row, ()):
                if column <= len(cells):
                    cells[column - 1] = _UNCALCULATED
            merged = [area for area in merged if area[1] >= row]
            while waiting and waiting[-1][0] <= row:
                area = waiting.pop()
                if any(cells[area[2] - 1 : area[3]]):
                    merged.append(area)
            for top, _, left, right in merged:
                for column in range(left + (row == top), min(right, len(cells)) + 1):
                    cells[column - 1] = ""  # it may keep a value that nobody sees
                    self._covered.setdefault(row, []).append(column)
            if row == survey.first_hidden:
                self._note(
                    f"Row {row} is hidden. Hidden and filtered rows are read like any other."
                )
            yield "\t".join(cells) + "\n"

    def fault(self, row: int, columns: Sequence[int]) -> str | None:
        for column in (index + 1 for index in columns):
            cell = f"cell {get_column_letter(column)}{row}"
            if column in self._covered.get(row, ()):
                return f"{cell} is merged with another. Unmerge them, and give each its value."
            if column in self._uncalculated.get(row, ()):
                return (
                    f"{cell} has a formula but not its result. Open the workbook in a spreadsheet "
                    "program, recalculate it and save it."
                )
        return None


def open_sheet(stream: IO[bytes], request: Request, note: Callable[[str], None]) -> Sheet:
    """The sheet that is asked for, or else the only visible one that can hold the data."""
    if not stream.seekable():  # a zip file's index is at its end
        stream = io.BytesIO(packed := stream.read(MAX_UNPACKED + 1))
        _check_size("The workbook has over", len(packed), MAX_UNPACKED)
    with _reading():
        _check_archive(zipfile.ZipFile(stream))
        book = ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
        book.read()
        sheets, name = book.wb.worksheets, request.sheet
        sheet = _only(book, request) if name is None else _named(sheets, name)
        if len(sheets) > 1 and name != sheet.title:
            note(f"Reading the sheet {shown(sheet.title)}.")
        return Sheet(book, sheet, note)


def _check_archive(archive: zipfile.ZipFile) -> None:
    """zipfile unpacks no more than the sizes that an archive states."""
    names, parts = archive.namelist(), archive.infolist()
    for name, kind in _OTHER_FORMATS.items():
        if name in names:
            raise InputError(f"The data are {kind}. Save them as .xlsx or CSV.")
    if "[Content_Types].xml" not in names:
        raise InputError("The data are a zip archive, and no .xlsx workbook. Unpack it first.")
    _check_size("The workbook unpacks to", sum(part.file_size for part in parts), MAX_UNPACKED)
    held = sum(part.file_size for part in parts if _HELD.search(part.filename))
    _check_size("The workbook's texts and styles unpack to", held, MAX_HELD)


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{what} {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:.0f} MB. Save the sheet "
            "as CSV, which may have any length."
        )


def _only(book: ExcelReader, request: Request) -> Any:
    filled = [sheet for sheet in book.wb.worksheets if _surveyed(book, sheet, whole=False).width]
    visible = [sheet for sheet in filled if sheet.sheet_state == "visible"]
    if not filled:
        raise InputError("The workbook has no filled cell. Is this the data file?")
    if len(visible) > 1:
        visible = [sheet for sheet in visible if _suits(book, sheet, request)]
    if len(visible) != 1:
        raise InputError(f"The workbook has the sheets {_titles(filled)}. Choose one with --sheet.")
    return visible[0]


def _suits(book: ExcelReader, sheet: Any, request: Request) -> bool:
    """Tells a sheet of data from one of notes."""
    if not request.by_name and _surveyed(book, sheet, whole=False).uncalculated:
        return True
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=MAX_PREAMBLE, values_only=True)
    return any(request.suits([str(value) for value in row if value is not None]) for row in rows)


def _named(sheets: list[Any], name: str) -> Any:
    for matching in (
        [sheet for sheet in sheets if sheet.title == as_typed(name)],
        [sheet for sheet in sheets if same_name(sheet.title, name)],
        [sheet for number, sheet in enumerate(sheets, 1) if str(number) == name],
    ):
        if len(matching) == 1:
            return matching[0]
    raise InputError(
        f"No sheet is named {shown(name)}. The sheets are {_titles(sheets)}. Give --sheet one of "
        "them, or a sheet's number."
    )


def _titles(sheets: list[Any]) -> str:
    return listed([sheet.title for sheet in sheets])


def _surveyed(book: ExcelReader, sheet: Any, whole: bool = True) -> Survey:
    paths = {entry.name: link.target for entry, link in book.parser.find_sheets()}
    with book.archive.open(paths[sheet.title]) as xml:
        return Survey(xml, whole)


def _as_text(value: Any) -> str:
    """A number is written so that it says nothing on the decimal mark of numbers stored as text."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", POINT)
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if re.search('[",;| ]', text) else text


def _guarded(rows: Iterator[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    def following() -> tuple[Any, ...] | None:
        with _reading():
            return next(rows, None)

    return iter(following, None)


@contextmanager
def _reading() -> Iterator[None]:
    """openpyxl raises all kinds of error for a damaged file, and warns of what it cannot save."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = shown(str(error.__cause__ or error))
        raise InputError(
            f"The workbook is damaged or cut short ({cause}). Copy it again, or open it in a "
            "spreadsheet program and save it as .xlsx or CSV."
        ) from None
