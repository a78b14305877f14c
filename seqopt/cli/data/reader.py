"""Observations from CSV, TSV or one number a line, in constant memory."""

import csv
import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.cli.data.layout import Head, Layout, cells_of, find_layout, is_decoration
from seqopt.cli.data.numbers import Ambiguous, Numbers, is_number
from seqopt.cli.data.text import lines_of, readings

_LOOK_AHEAD = 1000
_SUMMARIES = {
    word + end
    for word in ("total", "totals", "grand total", "subtotal", "sum", "mean", "average", "summe")
    for end in ("", ":", " ")
}


def read_observations(
    stream: io.BufferedReader,
    columns: Sequence[str],
    count: int,
    decimal: str | None,
    live: bool,
    note: Callable[[str], None],
    find: Callable[..., Layout | None] = find_layout,
) -> Iterator[tuple[int, Any]]:
    """(line number, observation), where an observation is one number or a pair of `count` = 2.

    A `live` stream is not read ahead. `note` is told of lines that were passed over.
    """
    head = Head(lines_of(stream))
    if not live:
        head.reach(_LOOK_AHEAD)
    layout = find(head, columns, count, decimal)
    if layout is None:
        return
    above = [line for line in head.lines[: layout.first] if line.strip()]
    if not columns and find is find_layout and above and not is_decoration(above[-1]):
        last = shown(readings(above[-1])[0].strip())
        note(f"Reading from line {layout.first + 1}, below {last}.")
    ahead = head.lines[layout.first :]
    rows = (cells_of(line, layout.delimiter) for line in ahead)
    sample = [cells[i] for cells in rows for i in layout.columns if i < len(cells)]
    number = Numbers(decimal, layout.delimiter, sample)
    blank, told = 0, False
    only = layout.columns[0] if count == 1 else None
    for line, cells in _rows(itertools.chain(ahead, head.source), layout):
        try:
            if len(cells) != layout.width:
                _check_width(cells, layout)
            if only != 0 and cells[0].lower() in _SUMMARIES:
                raise ValueError
            x = (
                tuple(number(cells[i]) for i in layout.columns)
                if only is None
                else number(cells[only])
            )
        except (ValueError, IndexError):
            if cells != [""] and not "".join(cells).strip(" \t\x1a\xa0"):
                blank = blank or line
                continue
            if len(cells) == 1 and is_decoration(cells[0]):
                continue
            raise InputError(f"Line {line}: {_fault(cells, layout, number)}") from None
        if blank and not told:
            note(
                f"Line {blank} is blank. Blank lines are passed over, not taken as missing values."
            )
            told = True
        yield line, x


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


def _fault(cells: list[str], layout: Layout, number: Numbers) -> str:
    remedy = "Correct it: leaving a value out may change the result."
    if cells[0].lower() in _SUMMARIES:
        return f"{shown(cells[0])} marks a summary, which is no observation. Remove that row."
    try:
        _check_width(cells, layout)
    except ValueError:
        hint = " Quote numbers that hold a comma." * (layout.delimiter == ",")
        return f"it has {len(cells)} cells where the table has {layout.width}. Correct it.{hint}"
    for column in layout.columns:
        cell = readings(cells[column])[0].strip() if column < len(cells) else ""
        try:
            number(cell)
        except Ambiguous:
            return (
                f'{shown(cell)} may have a decimal or a thousands mark. Pass --decimal "." or ",".'
            )
        except ValueError:
            if is_number(cell) and ("," in cell or "." in cell):
                return f"{shown(cell)} does not fit the decimal mark {number.mark!r}. {remedy}"
            if not cell:
                return f"the value is missing. {remedy}"
            return f"{shown(cell)} is not a finite number. {remedy}"
    return f"it cannot be read. {remedy}"
