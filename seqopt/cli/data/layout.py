"""Finding a table in the first lines of a file: its delimiter, header and columns."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.cli.data.numbers import is_datum, is_number
from seqopt.cli.data.text import readings, same_name

MAX_PREAMBLE = 200
# None is a file of one column, and a space stands for any run of white space.
_DELIMITERS = ("\t", ";", "|", ",", " ", None)
_DATE = re.compile(r"\d[-/:.]\d")
# Excel's hint at the delimiter, and the fence around a table that was pasted from a chat.
_DECORATION = re.compile(r'\s*("?sep=.?"?|```\w*)\s*', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    width: int
    columns: list[int]
    first: int  # the index of the first line of data


class Head:
    """The first lines, read only as far as they are needed so that a live stream is not held up."""

    def __init__(self, source: Iterator[str]) -> None:
        self.source = source
        self.lines: list[str] = []
        self._size = 0

    def reach(self, count: int) -> bool:
        while len(self.lines) < count and self._size < 4_000_000:
            if (line := next(self.source, None)) is None:
                break
            self.lines.append(line)
            self._size += len(line)
        return len(self.lines) >= count

    def filled(self) -> Iterator[tuple[int, str]]:
        for index in range(MAX_PREAMBLE):
            if not self.reach(index + 1):
                return
            line = self.lines[index]
            if line.strip(' \t\n,;|"\x1a\xa0') and not is_decoration(line):
                yield index, line


def is_decoration(line: str) -> bool:
    return _DECORATION.fullmatch(line) is not None


def cells_of(line: str, delimiter: str | None) -> list[str]:
    line = line.strip("\n" if delimiter == "\t" else None)
    if delimiter == " ":
        line = line.replace("\t", " ")
    try:
        return next(csv.reader([line], delimiter=delimiter or "\x1f", skipinitialspace=True), [])
    except csv.Error:
        return [line]


def find_layout(head: Head, wanted: Sequence[str], count: int, mark: str | None) -> Layout | None:
    """`wanted` are names or numbers from 1, or empty to take the `count` numeric columns.

    None means that there are no data.
    """
    if not any(head.filled()):
        return None
    if wanted and not all(name.isascii() and name.isdigit() for name in wanted):
        return _by_name(head, wanted)
    return _by_shape(head, wanted, count, mark)


def find_totals(head: Head, wanted: Sequence[str], count: int, mark: str | None) -> Layout | None:
    """Columns n and total. Their order is assumed only if there is no header to contradict it."""
    try:
        return find_layout(head, wanted or ["n", "total"], count, mark)
    except InputError as error:
        first = next(head.filled())[1]
        if (
            not wanted
            and _is_data(first, "", mark)
            and len(cells_of(first, _delimiter(first, mark))) == count
        ):
            return _by_shape(head, wanted, count, mark)
        raise InputError(f"{error} --n-column names the count, and --column the total.") from None


def _by_name(head: Head, wanted: Sequence[str]) -> Layout:
    """The header is the last line with these names before the first numbers under them."""
    options: list[Layout] = []
    above = ""
    for index, line in head.filled():
        if named := [layout for d in _DELIMITERS if (layout := _named(line, d, wanted, index))]:
            options = named
            continue
        for layout in options:
            cells = cells_of(line, layout.delimiter)
            if len(cells) >= layout.width and is_number(cells[layout.columns[0]]):
                return _unique(layout, head, wanted)
        if not options and _is_data(line, above, None):
            later = head.lines[index:MAX_PREAMBLE]  # a title may look like data
            if not any(_named(text, d, wanted, 0) for text in later for d in _DELIMITERS):
                break
        above = line
    if options:
        return _unique(options[0], head, wanted)
    found = (
        _names(cells_of(above, _delimiter(above, None))) if above else "none: there is no header"
    )
    raise InputError(
        f"No column is named {' and '.join(map(shown, wanted))}. The columns are {found}. "
        "Give one of them, or a column's number."
    )


def _named(line: str, delimiter: str | None, wanted: Sequence[str], index: int) -> Layout | None:
    cells = cells_of(line, delimiter)
    if delimiter == " " and cells[:1] == ["#"]:
        cells = cells[1:]
    if delimiter is not None and len(cells) < 2:
        return None
    columns = [
        next((i for i, cell in enumerate(cells) if same_name(cell, name)), -1) for name in wanted
    ]
    return None if -1 in columns else Layout(delimiter, len(cells), columns, index + 1)


def _unique(layout: Layout, head: Head, wanted: Sequence[str]) -> Layout:
    cells = cells_of(head.lines[layout.first - 1], layout.delimiter)
    for name in wanted:
        if sum(same_name(cell, name) for cell in cells) > 1:
            raise InputError(f"Several columns are named {shown(name)}. Give the column's number.")
    return layout


def _by_shape(head: Head, wanted: Sequence[str], count: int, mark: str | None) -> Layout | None:
    above: list[tuple[int, str]] = []
    for index, line in head.filled():
        if _is_data(line, above[-1][1] if above else "", mark):
            break
        above.append((index, line))
    else:
        if len(above) > 1 or len(head.lines) >= MAX_PREAMBLE:
            raise InputError(
                f"The first {MAX_PREAMBLE} lines hold no numbers. Is this the data file?"
            )
        return None
    delimiter = _delimiter(line, mark)
    title = above[-1][1].lstrip("#") if above else ""
    if delimiter == "," and not wanted and count == 1 and _decimal_comma(head, index, title):
        delimiter = None
    cells, names = cells_of(line, delimiter), cells_of(title, delimiter)
    header = bool(above) and len(names) == len(cells)
    columns = [int(number[:9]) - 1 for number in wanted]
    if not all(0 <= column < len(cells) for column in columns):
        return _by_name(head, wanted)
    columns = columns or _numeric_columns(cells, names if header else None, count, delimiter)
    if not header:
        return Layout(delimiter, len(cells), columns, above[-1][0] + 1 if above else 0)
    if any(is_datum(names[column]) and names[column].strip() for column in columns):
        return Layout(delimiter, len(cells), columns, above[-1][0])  # data beside labels
    if len(above) > 1 and above[-2][0] == above[-1][0] - 1:
        earlier = cells_of(above[-2][1], delimiter)
        alike = len(earlier) == len(cells) and all(earlier) and not earlier[0].startswith("#")
        if alike and (delimiter or len(earlier[0].split()) == 1):
            raise InputError(
                f"Line {above[-1][0] + 1} is {shown(title.strip())}: either the header, or a value "
                "that is not a number. Correct it, or name the column with --column."
            )
    return Layout(delimiter, len(cells), columns, above[-1][0] + 1)


def _numeric_columns(
    cells: list[str], names: list[str] | None, count: int, delimiter: str | None
) -> list[int]:
    """The columns to read when none is named, if that leaves no choice."""
    if len(cells) == count:
        return list(range(count))
    columns = [
        index
        for index, (cell, name) in enumerate(zip(cells, names or cells, strict=True))
        if is_datum(cell) and (cell + name).strip() and (is_number(cell) or not _DATE.search(cell))
    ]
    if len(columns) == count:
        return columns
    listed = _names(names) if names else f"numbered 1 to {len(cells)}"
    remedy = (
        "y and the state with --column and --state-column" if count > 1 else "one with --column"
    )
    if delimiter == "," and not names:
        remedy += ', or pass --decimal "," if the comma is a decimal mark'
    raise InputError(f"The columns are {listed}. Choose {remedy}.")


def _decimal_comma(head: Head, index: int, title: str) -> bool:
    """Whether a line such as 1,5 is one number: the header or another line has one cell."""
    if not is_number(head.lines[index]):
        return False
    lines = [line.strip() for line in head.lines[index:] if line.strip()]
    if title.strip() and "," not in title and len(title.split()) == 1:
        return True
    return all(map(is_number, lines)) and any(
        re.fullmatch(r"-?\d+(,0\d+)?", line) for line in lines
    )


def _delimiter(line: str, mark: str | None) -> str | None:
    for delimiter in _DELIMITERS:
        cells = cells_of(line, delimiter)
        if delimiter == "," and mark == "," and is_number(line):
            continue
        if len(cells) > 1 and (delimiter != " " or all(map(is_datum, cells))):
            return delimiter
    return None


def _is_data(line: str, above: str, mark: str | None) -> bool:
    delimiter = _delimiter(line, mark)
    cells = cells_of(line, delimiter)
    if all(map(is_datum, cells)):
        return True
    return any(map(is_number, cells)) and len(cells_of(above, delimiter)) == len(cells)


def _names(cells: list[str]) -> str:
    return ", ".join(shown(readings(cell)[0].strip()) for cell in cells[:20])
