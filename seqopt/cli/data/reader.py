"""Observations from the lines of a table, in constant memory."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.cli.data.files import Source
from seqopt.cli.data.head import LOOK_AHEAD, Head, cells_of, is_decoration
from seqopt.cli.data.labels import Labels, ask_for_one
from seqopt.cli.data.layout import Layout, find_layout
from seqopt.cli.data.numbers import Ambiguous, Numbers, is_datum, is_error, is_number
from seqopt.cli.data.request import Request
from seqopt.cli.data.text import readings

_SUMMARIES = {
    word + end
    for word in ("total", "totals", "grand total", "subtotal", "sum", "mean", "average", "summe")
    for end in ("", ":", " ")
}
_REMEDY = "Correct it: leaving a value out may change the result."
_DATE = re.compile(r"\d+[-/]\d+[-/]\d+( [\d:.]+)?|\d+:\d\d[\d:.]*")
Reader = Labels | Numbers


def read_observations(
    source: Source, request: Request, note: Callable[[str], None]
) -> Iterator[tuple[int, Any]]:
    """(line number, observation), where an observation is one value or a tuple of several.

    `note` is told of lines that were passed over.
    """
    head = Head(source.lines)
    if not source.live:
        head.reach(LOOK_AHEAD)
    layout = find_layout(head, request, note)
    if layout is None:
        return
    ahead = head.lines[layout.first :]
    readers = _readers(ahead, layout, request, note)
    (only, read), *others = readers
    named_rows = 0 not in layout.columns
    blank, told, started = 0, False, False
    for line, cells in _rows(itertools.chain(ahead, head.source), layout):
        try:
            if len(cells) != layout.width:
                _check_width(cells, layout)
            if named_rows and cells[0].lower() in _SUMMARIES:
                raise ValueError
            x = tuple([each(cells[i]) for i, each in readers]) if others else read(cells[only])
        except (ValueError, IndexError):
            fault = source.fault(line, layout.columns)
            if not fault and cells != [""] and not "".join(cells).strip(" \t\x1a\xa0"):
                blank = blank or line
                continue
            if len(cells) == 1 and is_decoration(cells[0]):
                continue
            fault = fault or _fault(cells, layout, readers, request)
            if layout.headed and not started and _may_be_units(cells, request):
                fault += " If the row holds units, pass --units."
            raise InputError(f"Line {line}: {fault}") from None
        if blank and not told:
            note(
                f"Line {blank} is blank. Blank lines are passed over, not taken as missing values."
            )
            told = True
        started = True
        yield line, x


def _readers(
    lines: list[str], layout: Layout, request: Request, note: Callable[[str], None]
) -> list[tuple[int, Reader]]:
    """Each column with what reads it. The numbers of all columns share one decimal mark."""
    kinds = list(zip(layout.columns, request.kinds, strict=True))
    rows = (cells_of(line, layout.delimiter) for line in lines)
    sample = [cells[i] for cells in rows for i, labels in kinds if not labels and i < len(cells)]
    numbers = Numbers(request.decimal, layout.delimiter, sample, note)
    return [(column, labels or numbers) for column, labels in kinds]


def _rows(lines: Iterator[str], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    if layout.delimiter in (None, " "):
        for line, text in enumerate(lines, layout.first + 1):
            text = text.strip()
            plain = text and layout.delimiter is None and '"' not in text
            yield line, [text] if plain else cells_of(text, layout.delimiter)
        return
    reader = csv.reader(lines, delimiter=str(layout.delimiter), skipinitialspace=True, strict=True)
    line = layout.first + 1
    try:
        for cells in reader:
            yield line, [] if cells == [""] else cells
            line = layout.first + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} is not valid CSV ({error}). Check its quotes.") from None


def _check_width(cells: list[str], layout: Layout) -> None:
    """Cells that are too many, or too few between spaces, may have slid to another column."""
    if "".join(cells[layout.width :]).strip() or (
        layout.delimiter == " " and len(cells) < layout.width
    ):
        raise ValueError


def _may_be_units(cells: list[str], request: Request) -> bool:
    valued = any(is_number(cell) or request.needs_one(cell) for cell in cells)
    return None in request.kinds and not valued


def _fault(
    cells: list[str], layout: Layout, readers: Sequence[tuple[int, Reader]], request: Request
) -> str:
    if 0 not in layout.columns and cells[0].lower() in _SUMMARIES:
        return f"{shown(cells[0])} marks a summary, which is no observation. Remove that row."
    try:
        _check_width(cells, layout)
    except ValueError:
        hint = " Quote values that hold a comma." * (layout.delimiter == ",")
        return f"it has {len(cells)} cells where the table has {layout.width}. Correct it.{hint}"
    for column, read in readers:
        cell = cells[column] if column < len(cells) else ""
        text = readings(cell)[0].strip()
        try:
            read(cell)
        except Ambiguous:
            return (
                f'{shown(text)} may have a decimal or a thousands mark. Pass --decimal "." or ",".'
            )
        except ValueError:
            where = f" in column {column + 1}" * (len(readers) > 1)
            if not text:
                return f"the value{where} is missing. {_REMEDY}"
            return f"{shown(text)}{where} {_misfit(text, read, request)}"
    return f"it cannot be read. {_REMEDY}"


def _misfit(cell: str, read: Reader, request: Request) -> str:
    if is_error(cell):
        return f"is a spreadsheet's error. {_REMEDY}"
    if isinstance(read, Labels):
        return f"is none of the labels {read}. {_REMEDY}"
    if request.needs_one(cell):
        return f"is no number. {ask_for_one(cell)}"
    if is_number(cell) and ("," in cell or "." in cell):
        return f"does not fit the decimal mark {read.mark!r}. {_REMEDY}"
    if request.binary and not is_datum(cell):
        return "is no number. Correct it, or say which label is 1 and which 0: --one and --zero."
    if _DATE.fullmatch(cell):
        return "is a date or a time, not a number. Check the column, and the cell's format."
    return f"is not a finite number. {_REMEDY}"
